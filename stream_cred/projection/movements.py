"""Gather from a ledger the changes to its totals, of which development triangles are made."""

import math

import numpy as np

from stream_cred.events.days import day_of, end_of, start_of
from stream_cred.events.record import DAY, Periods, month_of, period_number, period_start
from stream_cred.jit.compile import Floats, inline, kernel
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.identity import has_total
from stream_cred.ledger.known import AsKnown, cover_end, known_from, stated_day
from stream_cred.ledger.versions import is_newest
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation.development import Changes

_YEARS = 40  # older losses are left out of a triangle
AMOUNT, CLAIMS, VERSIONS = range(3)


def changes_of(source: ValuedSource) -> Changes:
    years = Periods.of("year", source.basis.calendar.year_start)
    earliest, last = (
        int(period_number(start_of(day), True, years))
        for day in (min(source.date.earliest, source.day), source.day)
    )
    first_year = max(earliest, last - _YEARS)
    first, following = month_of(period_start(first_year, years)), month_of(end_of(source.day))
    size = 12 * (last + 1 - first_year)
    sums = np.zeros((3, size, size))
    found = _gather(source.ledger.entries, source.as_known, source.as_of, first, sums)
    return Changes(first, following - first, sums[AMOUNT], sums[CLAIMS], sums[VERSIONS], *found)


@inline
def _add(entries: Entries, version: int, day: int, sign: int, first: int, sums: Floats) -> None:
    event = entries.records[version]
    origin = month_of(event["time"]) - first
    known = month_of(start_of(day)) - first
    if origin >= 0:
        for kind, total in ((AMOUNT, event["amount"]), (CLAIMS, event["count"])):
            sums[kind, origin, known] += 0.0 if math.isnan(total) else sign * total
        sums[VERSIONS, origin, known] += sign > 0


@kernel
def _gather(
    entries: Entries, as_known: AsKnown, as_of: float, first: int, sums: Floats
) -> tuple[float, int, int]:
    """Each version is added on the day it became known, and taken off when a higher one did."""
    longest, dated, undated = 0.0, 0, 0
    for newest in range(as_known.arrived):
        version = newest if is_newest(entries, newest, as_known.arrived) else -1
        replaced = as_known.day + 1
        while version >= 0:
            day, older = known_from(entries, version, as_known)
            event = entries.records[version]
            if day < replaced:
                own, below = stated_day(entries, version, as_known.arrived)
                dated, undated = dated + (own > 0), undated + (own == 0 and below >= 0)
                is_void = entries.notes[version]["void"]
                if not is_void and has_total(event) and event["time"] <= as_of:
                    start = max(day, day_of(event["time"]))
                    if start < replaced:
                        _add(entries, version, start, 1, first, sums)
                        if replaced <= as_known.day:
                            _add(entries, version, replaced, -1, first, sums)
                    if abs(event["exposure"]) > 0:
                        cover = cover_end(entries, version, as_known) - event["time"]
                        longest = max(longest, cover / DAY)
                replaced = day
            version = older
    return longest, dated, undated
