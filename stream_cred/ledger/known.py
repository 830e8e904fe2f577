"""Kernels that say what was known on a day: which version of each event, and until when it covers.

A version is known from its `reported`, or else from its revision if that is a date, or else with
the version that it replaces. A first version with neither is known from its time. But a row with
both cover and a total is known from its end, or from the day it was accepted if that is earlier.

`known` is how many entries had arrived, and `months` is how long cover lasts without an `until`.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from stream_cred.events import revisions
from stream_cred.events.days import EPOCH, OPEN, add_months, day_of, end_of, start_of
from stream_cred.events.record import DAY, Periods, Record, period_number, period_start
from stream_cred.events.times import days, is_day
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger import order
from stream_cred.ledger.entries import RUNS, Entries, is_late, is_void
from stream_cred.ledger.identity import holder_of
from stream_cred.ledger.versions import below, reported_of, until_of, voids


class Sight(NamedTuple):
    """How much of a ledger can be seen."""

    day: int
    known: int
    months: int
    lengths: Array  # from `cover_lengths`
    pieces: Array  # the `year_starts` of a book's stored pieces, which end with their periods


@cache
def cover_lengths(months: int) -> Array:
    """For each day, the days in so many months from it. Kernels fill it in as they need it, since
    the calendar costs more than all their other work.
    """
    return np.zeros(OPEN + 1, np.int16)


@inline
def has_total(event: Record) -> bool:
    return abs(event["amount"]) > 0 or abs(event["count"]) > 0


@inline
def with_known(sight: Sight, known: int) -> Sight:
    return Sight(sight.day, known, sight.months, sight.lengths, sight.pieces)


@inline
def _at_most_accepted(entries: Entries, entry: int, day: int) -> int:
    """The day, or the one on which the entry was accepted if that is earlier."""
    if day <= day_of(entries.accepted[0]):
        return day
    low, high = 0, entries.counters[RUNS]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if entries.runs[middle] <= entry else (low, middle)
    return min(day, day_of(entries.accepted[low]))


@inline
def _own_end(entries: Entries, entry: int, sight: Sight) -> float:
    time, until = entries.records[entry]["time"], until_of(entries, entry, sight.known)
    if not until and entry < len(sight.pieces) and sight.pieces[entry]:
        periods = Periods(sight.months, int(sight.pieces[entry]))
        return period_start(int(period_number(time, True, periods)) + 1, periods)
    if not until:
        day = day_of(time)
        if not sight.lengths[day]:
            sight.lengths[day] = day_of(add_months(start_of(day), sight.months)) - day
        return time + sight.lengths[day] * DAY
    return math.inf if until == OPEN else end_of(max(until, day_of(time)))


@inline
def _default_day(entries: Entries, entry: int, sight: Sight) -> int:
    event = entries.records[entry]
    if math.isnan(event["time"]):  # a void that came before its event
        return OPEN
    if not (abs(event["exposure"]) > 0 and has_total(event)):
        return day_of(event["time"])
    last = day_of(min(_own_end(entries, entry, sight), end_of(OPEN)) - 1000)
    return max(_at_most_accepted(entries, entry, last), day_of(event["time"]))


@inline
def stated_day(entries: Entries, entry: int, known: int) -> tuple[int, int]:
    """The day that a version itself says it became known, or 0; and the version below it."""
    day, _, older = reported_of(entries, entry, known)
    revision, _ = revisions.parts(entries.notes[entry]["revision"])
    if not day and 10**7 <= revision < 10**8:
        year, month = revision // 10_000, revision // 100 % 100
        if is_day(year, month, revision % 100):
            day = days(year, month, revision % 100) + EPOCH
    return day, older


@inline
def known_from(entries: Entries, entry: int, sight: Sight) -> tuple[int, int]:
    """The day from which a version is known, and the next version down that is known from a day of
    its own, or -1.
    """
    day, older = stated_day(entries, entry, sight.known)
    while not day and older >= 0:
        entry = older
        day, older = stated_day(entries, entry, sight.known)
    return day or _default_day(entries, entry, sight), older


@inline
def is_newest(entries: Entries, entry: int, known: int) -> bool:
    """Whether no entry that had arrived outranks this one."""
    if entry >= known or is_late(entries, entry):
        return False
    if not is_void(entries, entry):
        return not 0 < entries.notes[entry]["ended"] <= known
    newest = holder_of(entries, entry)
    while newest >= known or is_late(entries, newest):
        newest = below(entries, newest, known)
    return newest == entry


@inline
def version_of(entries: Entries, entry: int, sight: Sight) -> int:
    """For an event's newest entry, the version that counted on the day. Otherwise -1."""
    if not is_newest(entries, entry, sight.known):
        return -1
    while entry >= 0:
        day, older = known_from(entries, entry, sight)
        if day <= sight.day:
            return -1 if voids(entries, entry) else entry
        entry = older
    return -1


@inline
def cancels(entries: Entries, entry: int, sight: Sight) -> bool:
    """Whether it is a negative exposure that does not say when it ends."""
    return entries.records[entry]["exposure"] < 0 and not until_of(entries, entry, sight.known)


@kernel
def _cancelled_end(entries: Entries, entry: int, sight: Sight) -> float:
    """The end of the cover that started last among those in force at the entry's time."""
    event = entries.records[entry]
    start, end = -math.inf, _own_end(entries, entry, sight)
    other = entries.contracts[event["contract"]]["newest"] - 1
    while other >= 0:
        cover = version_of(entries, other, sight)
        if cover >= 0 and entries.records[cover]["exposure"] > 0:
            span = entries.records[cover]["time"], _own_end(entries, cover, sight)
            if span[0] <= event["time"] < span[1] and span > (start, end):
                start, end = span
        other = entries.records[other]["previous"] - 1
    return end


@inline
def cover_end(entries: Entries, entry: int, sight: Sight) -> float:
    """The instant at which a version's cover ends: infinite if open, and NaN without cover."""
    if not abs(entries.records[entry]["exposure"]) > 0:
        return math.nan
    if cancels(entries, entry, sight):
        return _cancelled_end(entries, entry, sight)
    return _own_end(entries, entry, sight)


@kernel
def choose(entries: Entries, sight: Sight, found: Array, contracts: Array) -> int:
    """Turn entries into the versions that counted on the day, in place. Returns their number.

    It adds them to their contracts' `events`. It flags a contract as `irregular` if a further event
    could change how these are to be read.
    """
    kept = 0
    for i in range(len(found)):
        if i + 2 * AHEAD < len(found):
            prefetch(entries.records, found[i + 2 * AHEAD])
            prefetch(entries.notes, found[i + AHEAD])
            prefetch(entries.days, found[i + AHEAD])
            prefetch(contracts, entries.records[found[i + AHEAD]]["contract"])
        version = version_of(entries, found[i], sight)
        if version >= 0:
            contract = contracts[entries.records[version]["contract"]]
            contract["events"] += 1
            if version != found[i] or cancels(entries, version, sight):
                contract["irregular"] = True
            found[kept], kept = version, kept + 1
    return kept


@kernel
def sort_each(entries: Entries, found: Array, spare: Array) -> None:
    """Put each contract's versions, which lie together, in the order of the fold."""
    start = 0
    for stop in range(1, len(found) + 1):
        contract = entries.records[found[start]]["contract"]
        if stop == len(found) or entries.records[found[stop]]["contract"] != contract:
            order.sort(entries, found[start:stop], spare)
            start = stop


@kernel
def cover_ends(entries: Entries, sight: Sight, versions: Array, ends: Floats) -> None:
    for i in range(len(versions)):
        ends[i] = cover_end(entries, versions[i], sight)


@inline
def _moving_day(entries: Entries, entry: int, sight: Sight) -> int:
    """The day to which a claim or a version moves the book's date, or 0. One that was not past when
    it was accepted moves nothing.
    """
    day, _ = stated_day(entries, entry, sight.known)
    if not day and has_total(entries.records[entry]):
        day = _default_day(entries, entry, sight)
    return day if _at_most_accepted(entries, entry, day) == day else 0


@kernel
def extent(entries: Entries, start: int, sight: Sight) -> tuple[int, int, int]:
    """Of the entries from `start` on: the earliest day of their times, and the latest day to which
    they move the book's date, or 0.

    A late entry can change the days of its event's other versions. The third number is the latest
    day that an earlier entry has lost in that way, or 0.
    """
    earliest, latest, lost = OPEN, 0, 0
    before = with_known(sight, start)
    for entry in range(start, sight.known):
        if not math.isnan(entries.records[entry]["time"]):
            earliest = min(earliest, day_of(entries.records[entry]["time"]))
        latest = max(latest, _moving_day(entries, entry, sight))
        other = holder_of(entries, entry) if start and is_late(entries, entry) else -1
        while other >= 0:
            if other < start:
                old, new = _moving_day(entries, other, before), _moving_day(entries, other, sight)
                latest, lost = max(latest, new), max(lost, old if new < old else 0)
            other = below(entries, other, sight.known)
    return earliest, latest, lost
