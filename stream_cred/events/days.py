"""Whole days, which is how `until`, `reported` and the valuation date are kept.

A day is its ordinal, as in `date.toordinal`, so that zero can stand for none.
"""

import re
from calendar import monthrange
from datetime import date
from typing import Any

from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.record import DAY, month_of, start_of_month
from stream_cred.events.times import DATES, read_time
from stream_cred.jit.compile import inline

EPOCH = date(1970, 1, 1).toordinal()
OPEN = date.max.toordinal()  # as `until`, cover that has no end
YEAR = 365.25 * DAY

_SPAN = re.compile(r"([1-9]\d{3})(?:\.0|-(0[1-9]|1[0-2])|[- ]?[Qq]([1-4]))?")


@inline
def day_of(time: float) -> int:
    return int(time) // int(DAY) + EPOCH  # floats would divide ten times as slowly


@inline
def start_of(day: int) -> float:
    return (day - EPOCH) * DAY


@inline
def end_of(day: int) -> float:
    return (day - EPOCH + 1) * DAY


@inline
def add_months(time: float, months: int) -> float:
    """The same day of another month. If that month is too short, the start of the next."""
    month = month_of(time)
    moved = start_of_month(month + months) + time - start_of_month(month)
    return min(moved, start_of_month(month + months + 1))


def read_day(value: Any, pattern: str | None = None, calendar: Calendar = GREGORIAN) -> int:
    """The rule for one day. A year, a quarter or a month is its last day."""
    value = getattr(value, "end_time", value)  # of a Period of pandas
    text = getattr(value, "iso", str(value)).strip()
    if span := _SPAN.fullmatch(text):
        year, month, quarter = span.groups()
        last = int(month or 3 * int(quarter or 0) or calendar.year_start + 11)
        return _last_day(int(year), last)
    if text == "9999-12-31":  # it is written so whatever the form of the other dates
        return OPEN
    kind, time = read_time(value, pattern, calendar)
    if kind != DATES:
        raise ValueError("is not a date like 2026-03-01")
    day = date.fromordinal(int(time // DAY) + EPOCH)
    if pattern and "%" in pattern and not re.search("%[dejxcF]", pattern):
        return _last_day(day.year, day.month + (0 if re.search("%[mbB]", pattern) else 11))
    return day.toordinal()


def _last_day(year: int, month: int) -> int:
    """The month may be one of the next year, as 13 or more."""
    year, month = min((year + (month - 1) // 12, (month - 1) % 12 + 1), (9999, 12))
    return date(year, month, monthrange(year, month)[1]).toordinal()


def show_day(day: int) -> str:
    return date.fromordinal(day).isoformat()
