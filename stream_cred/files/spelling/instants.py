"""Turn cells of dates into instants, in microseconds, by the plans of `date_formats.py`."""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.events import times
from stream_cred.events.plain_cells import ZERO
from stream_cred.files.spelling.date_formats import (
    ALL_DAY,
    DAY_DATE,
    DAY_OR_MONTH_FIRST,
    MONTH,
    PM,
    POLICY_YEAR,
    QUARTER,
    YEAR_MAY_BE_FIRST,
)
from stream_cred.jit.compile import Array, inline, kernel

NO_INSTANT = np.iinfo(np.int64).min  # numpy's NaT, which is less than any instant
_PIVOT = 69  # the first two-digit year of the 1900s, as for strptime
_FIRST_YEAR = 1000  # before it, `times.from_number` would not take the digits for a date
_SHORTEST_MONTH = 28
_MINUTES_A_DAY = 24 * 60
_MICROSECOND_DIGITS = 6


class _Date(NamedTuple):
    """A date that the calendar may not have."""

    year: int
    month: int
    day: int


@kernel
def read_instants(
    offsets: Array,
    text: Array,
    codes: Array,
    plans: Array,
    to_end: bool,
    year_start: int,
    day_first: Array,
    month_first: Array,
) -> None:
    """Write each cell's instant under both readings, or NO_INSTANT where it has none.

    A period is its first day, or with `to_end` its last. A policy year starts in the month
    `year_start`.
    """
    for row in range(len(codes)):
        plan = plans[codes[row]]
        cell = offsets[row]
        day_first[row] = NO_INSTANT
        month_first[row] = NO_INSTANT
        if plan["kind"] < DAY_DATE:
            continue
        time = _time_of_day(text, cell, plan)
        if time == NO_INSTANT:
            continue
        date = _written_date(text, cell, plan)
        if plan["kind"] >= MONTH:
            date = _day_of_period(plan["kind"], date, to_end, year_start)
        day_first[row] = _instant(date, time)
        if plan["kind"] in (DAY_OR_MONTH_FIRST, YEAR_MAY_BE_FIRST):
            month_first[row] = _instant(_Date(date.year, month=date.day, day=date.month), time)
        else:
            month_first[row] = day_first[row]


@inline
def _number(text: Array, cell: int, span: Any) -> int:
    """The digits in this span of the cell that starts at `cell`, or 0 if it is empty."""
    value = 0
    for place in range(span["start"], span["stop"]):
        value = 10 * value + int(text[cell + place]) - ZERO
    return value


@inline
def _length(span: Any) -> int:
    return int(span["stop"] - span["start"])


@inline
def _written_date(text: Array, cell: int, plan: Any) -> _Date:
    year = _number(text, cell, plan["year"])
    if _length(plan["year"]) == 2:
        year += 1900 if year >= _PIVOT else 2000
    month = int(plan["named_month"]) + _number(text, cell, plan["month"])  # one of them is 0
    return _Date(year, month, _number(text, cell, plan["day"]))


@inline
def _day_of_period(kind: int, written: _Date, to_end: bool, year_start: int) -> _Date:
    """The first or last day of a month, a quarter or a policy year."""
    year = written.year
    month = written.month
    if kind == QUARTER:
        last_month = 3 * written.month
        month = last_month if to_end else last_month - 2
    elif kind == POLICY_YEAR:
        if written.month not in (year + 1, (year + 1) % 100):
            return _Date(0, 0, 0)
        month = year_start + 11 if to_end else year_start
        if month > 12:
            year += 1
            month -= 12
    day = 31 if to_end else 1
    while day > _SHORTEST_MONTH and _instant(_Date(year, month, day), 0) == NO_INSTANT:
        day -= 1
    return _Date(year, month, day)


@inline
def _time_of_day(text: Array, cell: int, plan: Any) -> int:
    """The microseconds from midnight in UTC, or NO_INSTANT if no clock shows that time."""
    hour = _number(text, cell, plan["hour"])
    minute = _number(text, cell, plan["minute"])
    second = _number(text, cell, plan["second"])
    zone = 60 * _number(text, cell, plan["zone_hour"]) + _number(text, cell, plan["zone_minute"])
    last_hour = 23 if plan["half"] == ALL_DAY else 12
    if hour > last_hour or minute > 59 or second > 59 or zone >= _MINUTES_A_DAY:
        return NO_INSTANT
    if plan["half"] != ALL_DAY:
        hour %= 12
    if plan["half"] == PM:
        hour += 12
    microseconds = _number(text, cell, plan["fraction"])
    if microseconds:
        microseconds *= 10 ** (_MICROSECOND_DIGITS - _length(plan["fraction"]))
    minutes = 60 * hour + minute - int(plan["zone_sign"]) * zone
    return (60 * minutes + second) * 1_000_000 + microseconds


@inline
def _instant(date: _Date, time_of_day: int) -> int:
    """The instant on that day, or NO_INSTANT if the calendar has no such day."""
    yyyymmdd = date.year * 10_000 + date.month * 100 + date.day
    kind, midnight = times.from_number(float(yyyymmdd), 1)
    if kind != times.DATES or date.year < _FIRST_YEAR:
        return NO_INSTANT
    return int(midnight) + time_of_day
