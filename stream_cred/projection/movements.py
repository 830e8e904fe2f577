"""Gather from a ledger the movements of its totals, of which development triangles are made."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.events.days import day_of, end_of, start_of
from stream_cred.events.record import DAY, Periods, month_of, period_number, period_start
from stream_cred.jit.compile import Floats, inline, kernel
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.identity import has_total
from stream_cred.ledger.known import AsKnown, cover_end, known_from, stated_day
from stream_cred.ledger.versions import is_newest
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation.development import Movements

_MOST_YEARS = 40  # older losses are left out of a triangle


class _Tables(NamedTuple):
    """Those of `Movements`, for the kernel to fill."""

    first_month: int
    amount: Floats
    claims: Floats
    versions: Floats


def movements_of(source: ValuedSource) -> Movements:
    years = Periods.of("year", source.basis.calendar.year_start)
    last_year = _year_of(source.day, years)
    earliest_year = _year_of(min(source.date.earliest, source.day), years)
    first_year = max(earliest_year, last_year - _MOST_YEARS)
    first_month = month_of(period_start(first_year, years))
    months = 12 * (last_year + 1 - first_year)

    shape = (months, months)
    tables = _Tables(first_month, np.zeros(shape), np.zeros(shape), np.zeros(shape))
    longest_cover, dated_versions, undated_revisions = _gather(
        source.ledger.entries, source.as_known, source.as_of, tables
    )
    return Movements(
        first_month=first_month,
        complete_months=month_of(end_of(source.day)) - first_month,
        amount=tables.amount,
        claims=tables.claims,
        versions=tables.versions,
        longest_cover=longest_cover,
        dated_versions=dated_versions,
        undated_revisions=undated_revisions,
    )


def _year_of(day: int, years: Periods) -> int:
    return int(period_number(start_of(day), True, years))


@inline
def _move(entries: Entries, version: int, day: int, sign: int, tables: _Tables) -> None:
    """Put a version's totals on the books on this day, or with a sign of -1 take them off."""
    event = entries.records[version]
    origin = month_of(event["time"]) - tables.first_month
    known = month_of(start_of(day)) - tables.first_month
    if origin >= 0:
        if not math.isnan(event["amount"]):
            tables.amount[origin, known] += sign * event["amount"]
        if not math.isnan(event["count"]):
            tables.claims[origin, known] += sign * event["count"]
        if sign > 0:
            tables.versions[origin, known] += 1


@kernel
def _gather(
    entries: Entries, as_known: AsKnown, as_of: float, tables: _Tables
) -> tuple[float, int, int]:
    """Each version is added on the day it became known, and taken off when a higher one did.

    Returns the last three fields of `Movements`.
    """
    longest_cover = 0.0
    dated_versions = 0
    undated_revisions = 0
    for newest in range(as_known.arrived):
        if not is_newest(entries, newest, as_known.arrived):
            continue
        # Go through this event's versions, from the newest to the oldest.
        older = newest
        replaced_on = as_known.day + 1
        while older >= 0:
            version = older
            known_on, older = known_from(entries, version, as_known)
            if known_on >= replaced_on:  # it never counted
                continue
            stated, predecessor = stated_day(entries, version, as_known.arrived)
            if stated > 0:
                dated_versions += 1
            elif stated == 0 and predecessor >= 0:
                undated_revisions += 1

            event = entries.records[version]
            is_void = entries.notes[version]["void"]
            if not is_void and has_total(event) and event["time"] <= as_of:
                booked_on = max(known_on, day_of(event["time"]))
                if booked_on < replaced_on:
                    _move(entries, version, booked_on, 1, tables)
                    if replaced_on <= as_known.day:
                        _move(entries, version, replaced_on, -1, tables)
                if abs(event["exposure"]) > 0:
                    cover = cover_end(entries, version, as_known) - event["time"]
                    longest_cover = max(longest_cover, cover / DAY)
            replaced_on = known_on
    return longest_cover, dated_versions, undated_revisions
