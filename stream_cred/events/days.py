"""Whole days, which is how `until`, `reported` and the valuation date are kept.

A day is its ordinal, as in `date.toordinal`, so that zero can stand for none. Days are cut in UTC.
"""

import calendar
import re
from datetime import date
from typing import Any

from stream_cred.events.record import DAY, period_of
from stream_cred.events.times import DATES, days, read_time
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
def start_of_month(month: int) -> float:
    """Months are numbered from January of year 0, as `period_of` numbers them."""
    return days(month // 12, month % 12 + 1, 1) * DAY


@inline
def add_months(time: float, months: int) -> float:
    """The same day of another month. If that month is too short, the start of the next."""
    month = int(period_of(time, True, 1))
    moved = start_of_month(month + months) + time - start_of_month(month)
    return min(moved, start_of_month(month + months + 1))


def read_day(value: Any, pattern: str | None = None) -> int:
    """The rule for one day. A year, a quarter or a month is its last day."""
    text = getattr(value, "iso", str(value)).strip()
    if span := _SPAN.fullmatch(text):
        year, month, quarter = span.groups()
        return _last_day(int(year), int(month or 3 * int(quarter or 4)))
    if text == "9999-12-31":  # it is written so whatever the form of the other dates
        return OPEN
    kind, time = read_time(value, pattern)
    if kind != DATES:
        raise ValueError("is not a date like 2026-03-01")
    day = date.fromordinal(int(time // DAY) + EPOCH)
    if pattern and "%" in pattern and not re.search("%[dejxcF]", pattern):
        return _last_day(day.year, day.month if re.search("%[mbB]", pattern) else 12)
    return day.toordinal()


def _last_day(year: int, month: int) -> int:
    return date(year, month, calendar.monthrange(year, month)[1]).toordinal()


def show_day(day: int) -> str:
    return date.fromordinal(day).isoformat()
