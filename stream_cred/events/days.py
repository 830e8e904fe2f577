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

# A year (2024, or 2024.0 from a column of floats), a month (2024-02) or a quarter (2024 Q1).
_SPAN = re.compile(
    r"(?P<year>[1-9]\d{3})(?:\.0|-(?P<month>0[1-9]|1[0-2])|[- ]?[Qq](?P<quarter>[1-4]))?"
)
# The directives of strptime that give a day, and those that give a month.
_DAY_DIRECTIVE = re.compile("%[dejxcF]")
_MONTH_DIRECTIVE = re.compile("%[mbB]")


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
    """The rule for one day. A year, a quarter or a month stands for its last day."""
    value = getattr(value, "end_time", value)  # of a Period of pandas
    text = getattr(value, "iso", str(value)).strip()  # of a WrittenTime
    if span := _SPAN.fullmatch(text):
        return _last_day_of_span(span, calendar)
    if text == "9999-12-31":  # open cover is written so whatever the form of the other dates
        return OPEN

    kind, time = read_time(value, pattern, calendar)
    if kind != DATES:
        raise ValueError("is not a date like 2026-03-01")
    day = date.fromordinal(int(time // DAY) + EPOCH)
    if pattern is None or "%" not in pattern or _DAY_DIRECTIVE.search(pattern):
        return day.toordinal()
    # The pattern gives only a month or a year, and `day` is the first of it.
    if _MONTH_DIRECTIVE.search(pattern):
        return _last_day_of_month(day.year, day.month)
    return _last_day_of_month(day.year, day.month + 11)


def _last_day_of_span(span: re.Match[str], calendar: Calendar) -> int:
    if span["month"]:
        last_month = int(span["month"])
    elif span["quarter"]:
        last_month = 3 * int(span["quarter"])
    else:
        last_month = calendar.year_start + 11
    return _last_day_of_month(int(span["year"]), last_month)


def _last_day_of_month(year: int, month: int) -> int:
    """The last day of a month. Months from 13 on are those of the next year."""
    if month > 12:
        year += 1
        month -= 12
    if year > date.max.year:
        return OPEN
    _, length = monthrange(year, month)
    return date(year, month, length).toordinal()


def show_day(day: int) -> str:
    return date.fromordinal(day).isoformat()
