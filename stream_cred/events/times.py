"""Times: period numbers, or instants held as microseconds since 1970 on the book's clock."""

import math
import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array, Floats, inline, kernel

# As a caller gives it.
Time: TypeAlias = str | float | Decimal | date | np.datetime64 | np.integer | np.floating
TimeKind: TypeAlias = Literal["none", "periods", "dates"]
KINDS: tuple[TimeKind, ...] = ("none", "periods", "dates")
NO_TIME, PERIODS, DATES, UNREADABLE = range(4)  # a kind in a kernel: its place in KINDS
# Kinds for a Kafka message's timestamp. It is used if the event has no time and revises none that
# has: STAMP_IF_DATED only in a book that has dates, STAMP also in a book that has no events yet.
STAMP_IF_DATED, STAMP = range(4, 6)
PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
EARLIEST = float((datetime(1000, 1, 1) - _NAIVE_EPOCH) // _MICROSECOND)
LATEST = float((datetime(9999, 12, 31, 23, 59, 59) - _NAIVE_EPOCH) // _MICROSECOND)
_EPOCH_UNITS = {"epoch-days": DAY, "epoch-seconds": 1e6, "epoch-milliseconds": 1e3}
_EPOCH_UNITS |= {"epoch-microseconds": 1.0, "epoch-nanoseconds": 1e-3}
_is_number = re.compile(PLAIN_NUMBER).match
SERIALS = {"excel": 25_569, "excel-1904": 24_107}  # a spreadsheet's number for 1 January 1970
SERIALS["sas"] = 3653
_FIRST_SERIAL = 10_000  # around 1930. A smaller number is more likely a year or a period.
_YEARS = range(1900, 2200)  # which no format takes for serials
# Epoch times start in 1979, above any YYYYMMDDHHMM.
_FIRST_SECOND, _FIRST_MILLISECOND = 3e8, 3e11


class WrittenTime(str):
    """A cell that stays as it was written, because it is an id too, with its time in ISO form."""

    iso: str


def from_serials(serials: Any, system: str) -> Any:
    """Serial numbers of days as instants, to the millisecond. NaN where there is none."""
    is_year = (serials >= _YEARS.start) & (serials < _YEARS.stop)
    least = -1e6 if system == "sas" else _FIRST_SERIAL
    sound = np.where(
        (serials >= least) & (serials < 1e7) & np.logical_not(is_year), serials, np.nan
    )
    return np.rint((sound - SERIALS[system]) * (DAY / 1e3)) * 1e3


def read_time(
    value: Any, pattern: str | None = None, calendar: Calendar = GREGORIAN
) -> tuple[int, float]:
    """The kind and the number of a time. `pattern` is the value of --time-format."""
    if isinstance(value, str):
        value = value.iso if isinstance(value, WrittenTime) else value.strip()
        if pattern is None and not _is_number(value):
            return _from_moment(_from_iso(value), calendar)
    elif isinstance(value, np.datetime64):
        return _from_instant(float(value.astype("M8[us]").astype(np.int64)))
    elif isinstance(value, date):
        return _from_moment(value, calendar)
    elif isinstance(value, bool) or not isinstance(value, Real | Decimal):
        if hasattr(value, "start_time"):  # a Period of pandas
            return _from_moment(value.start_time, calendar)
        raise ValueError("is not a date or a period number")
    if pattern is not None:
        return _from_pattern(str(value).removesuffix(".0"), pattern, calendar)
    kind, time = from_number(number := float(str(value)), calendar.year_start)  # or it overflows
    if kind == UNREADABLE:
        raise ValueError(
            "is not a period number under 1000, a year, a YYYYMMDD date, or an epoch time in "
            "seconds or milliseconds; name its form with --time-format"
        )
    return _from_epoch(time, calendar) if is_epoch(number) else (kind, time)


def is_epoch(number: Any) -> Any:
    """Of a number, or a column of them, that `from_number` has read."""
    return number >= _FIRST_SECOND


def _from_iso(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(
            "is not a date like 2026-03-01; name its form with --time-format"
        ) from None


def _from_pattern(text: str, pattern: str, calendar: Calendar) -> tuple[int, float]:
    try:
        if pattern in _EPOCH_UNITS:
            time = round(float(text) * _EPOCH_UNITS[pattern], 0)
            return _from_epoch(time, GREGORIAN if pattern == "epoch-days" else calendar)
        if pattern.startswith("excel") and float(text) in _YEARS:
            return from_number(float(text), calendar.year_start)
        if pattern in SERIALS:
            return _from_instant(float(from_serials(float(text), pattern)))
        moment = datetime.strptime(text, pattern)
        if not re.search("%[mbBjxcFUWV]", pattern):
            moment = moment.replace(month=calendar.year_start)
        return _from_moment(moment, calendar)
    except (ValueError, re.error):
        raise ValueError(f'is not a date in the form "{pattern}"') from None


def _from_moment(moment: date, calendar: Calendar) -> tuple[int, float]:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    if moment != moment:  # pandas' NaT
        raise ValueError("is not a date")
    if moment.utcoffset() is None:
        return _from_instant(float((moment - _NAIVE_EPOCH) // _MICROSECOND))
    return _from_epoch(float((moment - _EPOCH) // _MICROSECOND), calendar)


def _from_epoch(time: float, calendar: Calendar) -> tuple[int, float]:
    is_moved = calendar.zone and EARLIEST <= time <= LATEST
    return _from_instant(time + _offset(time, calendar) if is_moved else time)


def _offset(time: float, calendar: Calendar) -> float:
    """How far the book's clock is ahead of UTC. The last day stands for "never", and stays."""
    if time > LATEST - DAY:
        return 0.0
    return (to_moment(time).astimezone(calendar.clock).utcoffset() or timedelta()) / _MICROSECOND


def on_clock(instants: Floats, calendar: Calendar) -> Floats:
    """Instants in UTC as the book's clock shows them. Any that is no date stays as it is."""
    if not calendar.zone:
        return instants
    rows = np.flatnonzero((instants >= EARLIEST) & (instants <= LATEST))
    midnights, places = np.unique(instants[rows] // DAY * DAY, return_inverse=True)
    early, late = (
        np.array([_offset(time + part, calendar) for time in midnights.tolist()])[places]
        for part in (0, DAY - 1e6)
    )
    for place in np.flatnonzero(early != late):  # on the days when clocks change
        early[place] = _offset(instants[rows[place]], calendar)
    shown = instants.copy()
    shown[rows] += early
    return shown


def _from_instant(time: float) -> tuple[int, float]:
    if not EARLIEST <= time <= LATEST:
        raise ValueError("is not a date in the years 1000 to 9999")
    return DATES, time


@inline
def days(year: int, month: int, day: int) -> int:
    """Days since 1970. Years start in March here, so that the leap day comes last."""
    year, month = (year, month - 3) if month > 2 else (year - 1, month + 9)
    leap_days = year // 4 - year // 100 + year // 400
    return 365 * year + leap_days + (153 * month + 2) // 5 + day - 719_469


@inline
def is_day(year: int, month: int, day: int) -> bool:
    if not (1 <= month <= 12 and day >= 1):
        return False
    return day <= 28 or days(year, month, day) < days(year, month + 1, 1)


@kernel
def from_number(number: float, year_start: int) -> tuple[int, float]:
    """Read a number as a time by its size."""
    if abs(number) < 1000:
        return PERIODS, number
    if _FIRST_SECOND <= number < 1e10:
        return DATES, np.rint(number * 1e6)
    if _FIRST_MILLISECOND <= number < 1e13:
        return DATES, np.rint(number * 1e3)
    if 1000 <= number < 10_000 and number == np.floor(number):
        return DATES, days(int(number), year_start, 1) * DAY
    if 1e7 <= number < 1e8 and number == np.floor(number):
        year, month, day = int(number) // 10_000, int(number) // 100 % 100, int(number) % 100
        if is_day(year, month, day):
            return DATES, days(year, month, day) * DAY
    return UNREADABLE, math.nan


@kernel
def from_numbers(numbers: Floats, year_start: int, kinds: Array, times: Floats) -> None:
    for i in range(len(numbers)):
        kinds[i], times[i] = from_number(numbers[i], year_start)


def to_moment(time: float) -> datetime:
    return _EPOCH + timedelta(microseconds=time)


def show_time(time: float, kind: int) -> str:
    if kind != DATES:
        return f"{time:g}"
    return to_moment(time).isoformat().removesuffix("+00:00").removesuffix("T00:00:00")


def years_between(start: Floats, end: Floats) -> Floats:
    """Whole years by anniversaries, and the rest as a share of the year that it falls in."""
    known = ~np.isnan(end - start)
    start, end = (
        np.where(known, time, 0).astype(np.int64).astype("M8[us]") for time in (start, end)
    )
    month = start.astype("M8[M]")

    def anniversary(years: Array) -> Array:
        return (month + 12 * years).astype("M8[us]") + (start - month)

    years = (end.astype("M8[M]") - month).astype(np.int64) // 12
    years -= anniversary(years) > end
    last, following = anniversary(years), anniversary(years + 1)
    return np.where(known, years + (end - last) / (following - last), np.nan)
