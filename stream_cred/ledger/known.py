"""Kernels that say what was known on a day: which version of each event, and until when it covers.

A version is known from its `reported`, or else from its revision if that is a date, or else with
the version that it replaces. A first version with neither is known from its time. But a row with
both cover and a total is known from its end, or from the day it was accepted if that is earlier.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_cred.events import revisions
from stream_cred.events.days import EPOCH, OPEN, add_months, day_of, end_of, start_of
from stream_cred.events.record import DAY, Periods, period_number, period_start
from stream_cred.events.times import days, is_day
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.acceptance import accepted_at
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.event_ids import look_up_entry
from stream_cred.ledger.identity import has_total
from stream_cred.ledger.versions import below, is_newest, repeats_of, until_of

MILLISECOND = 1000  # the last instant before another is this much earlier, which floats can tell
_EIGHT_DIGITS = (10**7, 10**8)  # a revision in this range may be a date, as 20241231


class AsKnown(NamedTuple):
    """How a ledger is read: as it was known at the end of a day."""

    day: int
    arrived: int  # how many entries had come
    months: int  # how long cover lasts without an `until`
    cover_lengths: Array  # from `cover_lengths`
    piece_year_starts: Array  # for pieces of terms, which end with their periods: see `is_piece`


class Extent(NamedTuple):
    """The days that some entries span."""

    earliest: int  # of their times
    latest: int  # to which they move the valuation date, or 0
    # A late entry can give an earlier day to another version of its event. This is the latest day
    # that a version has given up in that way, or 0.
    given_up: int


@cache
def cover_lengths(months: int) -> Array:
    """For each day, the days in so many months from it. Kernels fill it in as they need it, since
    the calendar costs more than all their other work.
    """
    return np.zeros(OPEN + 1, np.int16)


@inline
def with_arrived(known: AsKnown, arrived: int) -> AsKnown:
    return AsKnown(known.day, arrived, known.months, known.cover_lengths, known.piece_year_starts)


@inline
def is_piece(known: AsKnown, entry: int) -> bool:
    """Whether an entry is a piece of a term that was cut before the book had a valuation. Its
    number in `piece_year_starts` is then the month in which years started at that time.
    """
    return entry < len(known.piece_year_starts) and known.piece_year_starts[entry] > 0


@inline
def _at_most_accepted(entries: Entries, entry: int, day: int) -> int:
    """The day, or the one on which the entry was accepted if that is earlier."""
    if day <= day_of(entries.accepted[0]):  # which spares most entries the search
        return day
    return min(day, day_of(accepted_at(entries, entry)))


@inline
def _term_end(entries: Entries, entry: int, known: AsKnown) -> float:
    """The instant at which a version's cover ends, whatever other events there are."""
    time = entries.records[entry]["time"]
    until = until_of(entries, entry, known.arrived)
    if until == OPEN:
        return math.inf
    if until:
        return end_of(max(until, day_of(time)))
    if is_piece(known, entry):
        periods = Periods(known.months, int(known.piece_year_starts[entry]))
        return period_start(int(period_number(time, True, periods)) + 1, periods)
    day = day_of(time)
    if not known.cover_lengths[day]:
        known.cover_lengths[day] = day_of(add_months(start_of(day), known.months)) - day
    return time + known.cover_lengths[day] * DAY


@inline
def _default_day(entries: Entries, entry: int, known: AsKnown) -> int:
    """The day from which a first version is known, if it does not say."""
    event = entries.records[entry]
    if math.isnan(event["time"]):  # a void that came before its event
        return OPEN
    first_day = day_of(event["time"])
    if not (abs(event["exposure"]) > 0 and has_total(event)):
        return first_day
    end = min(_term_end(entries, entry, known), end_of(OPEN))
    last_day = day_of(end - MILLISECOND)
    return max(_at_most_accepted(entries, entry, last_day), first_day)


@inline
def _day_of_revision(revision: int) -> int:
    """The day that a revision names, or 0 if it is no date."""
    digits, _ = revisions.parts(revision)
    least, beyond = _EIGHT_DIGITS
    if not least <= digits < beyond:
        return 0
    year = digits // 10_000
    month = digits // 100 % 100
    day = digits % 100
    return days(year, month, day) + EPOCH if is_day(year, month, day) else 0


@inline
def stated_day(entries: Entries, entry: int, arrived: int) -> tuple[int, int]:
    """The day that a version itself says it became known, or 0; and the version below it."""
    repeats = repeats_of(entries, entry, arrived)
    day = repeats.reported or _day_of_revision(entries.notes[entry]["revision"])
    return day, repeats.older


@inline
def known_from(entries: Entries, entry: int, known: AsKnown) -> tuple[int, int]:
    """The day from which a version is known, and the next version down that is known from a day of
    its own, or -1.
    """
    day, older = stated_day(entries, entry, known.arrived)
    while not day and older >= 0:
        entry = older
        day, older = stated_day(entries, entry, known.arrived)
    return day or _default_day(entries, entry, known), older


@inline
def counting_version(entries: Entries, entry: int, known: AsKnown) -> int:
    """For an event's newest entry, the version that counted on the day. Otherwise -1."""
    if not is_newest(entries, entry, known.arrived):
        return -1
    while entry >= 0:
        day, older = known_from(entries, entry, known)
        if day <= known.day:
            return -1 if entries.notes[entry]["void"] else entry
        entry = older
    return -1


@inline
def is_cancellation(entries: Entries, entry: int, known: AsKnown) -> bool:
    """Whether an entry is a negative exposure that does not say when it ends."""
    return entries.records[entry]["exposure"] < 0 and not until_of(entries, entry, known.arrived)


@kernel
def _cancelled_end(entries: Entries, entry: int, known: AsKnown) -> float:
    """The end of the cover that started last among those in force at a cancellation's time."""
    event = entries.records[entry]
    latest_start = -math.inf
    its_end = _term_end(entries, entry, known)
    other = entries.contracts[event["contract"]]["newest"] - 1
    while other >= 0:
        cover = counting_version(entries, other, known)
        if cover >= 0 and entries.records[cover]["exposure"] > 0:
            start = entries.records[cover]["time"]
            end = _term_end(entries, cover, known)
            is_in_force = start <= event["time"] < end
            if is_in_force and (start, end) > (latest_start, its_end):
                latest_start = start
                its_end = end
        other = entries.records[other]["previous"] - 1
    return its_end


@inline
def cover_end(entries: Entries, entry: int, known: AsKnown) -> float:
    """The instant at which a version's cover ends: infinite if open, and NaN without cover."""
    if not abs(entries.records[entry]["exposure"]) > 0:
        return math.nan
    if is_cancellation(entries, entry, known):
        return _cancelled_end(entries, entry, known)
    return _term_end(entries, entry, known)


@kernel
def cover_ends(entries: Entries, known: AsKnown, versions: Array, ends: Floats) -> None:
    for i in range(len(versions)):
        ends[i] = cover_end(entries, versions[i], known)


@inline
def _moves_date_to(entries: Entries, entry: int, known: AsKnown) -> int:
    """The day to which a claim or a version moves the valuation date, or 0. One that was still to
    come when the entry was accepted moves nothing.
    """
    day, _ = stated_day(entries, entry, known.arrived)
    if not day and has_total(entries.records[entry]):
        day = _default_day(entries, entry, known)
    return day if _at_most_accepted(entries, entry, day) == day else 0


@kernel
def extent(entries: Entries, start: int, known: AsKnown) -> Extent:
    """The extent of the entries from `start` on."""
    earliest = OPEN
    latest = 0
    given_up = 0
    known_before = with_arrived(known, start)
    for entry in range(start, known.arrived):
        if not math.isnan(entries.records[entry]["time"]):
            earliest = min(earliest, day_of(entries.records[entry]["time"]))
        latest = max(latest, _moves_date_to(entries, entry, known))
        if not (start and entries.notes[entry]["late"]):
            continue
        version = look_up_entry(entries, entry).holder
        while version >= 0:
            if version < start:
                old_day = _moves_date_to(entries, version, known_before)
                new_day = _moves_date_to(entries, version, known)
                latest = max(latest, new_day)
                if new_day < old_day:
                    given_up = max(given_up, old_day)
            version = below(entries, version, known.arrived)
    return Extent(earliest, latest, given_up)
