"""Times: period numbers, or instants held as microseconds since 1970 on the book's clock."""

import math
import re
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np

from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.record import DAY, days_to_month
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, Floats, inline, kernel

# A time as a caller gives it.
Time: TypeAlias = str | float | Decimal | date | np.datetime64 | np.integer | np.floating

TimeKind: TypeAlias = Literal["none", "periods", "dates"]
KINDS: tuple[TimeKind, ...] = ("none", "periods", "dates")
# A kind in a kernel. The first three are places in KINDS.
NO_TIME = 0
PERIODS = 1
DATES = 2
UNREADABLE = 3
# A Kafka message's timestamp, which is used if the event has no time and revises none that has.
STAMP_IF_DATED = 4  # only in a book that has dates
STAMP = 5  # also in a book that has no events yet

PLAIN_NUMBER = r"^[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?$"
is_plain_number = re.compile(PLAIN_NUMBER).match

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_NAIVE_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)
_MILLISECOND = 1e3  # in microseconds
_SECOND = 1e6
EARLIEST = float((datetime(1000, 1, 1) - _NAIVE_EPOCH) // _MICROSECOND)
LATEST = float((datetime(9999, 12, 31, 23, 59, 59) - _NAIVE_EPOCH) // _MICROSECOND)

# Without a time format, a number's size says what it is. No two of these ranges overlap.
_FIRST_YEAR = 1000  # anything smaller is a period number
_LAST_YEAR = 9999
_FIRST_YYYYMMDD = 1000_01_01
_LAST_YYYYMMDD = 9999_12_31
# Epoch times run from 1979 to 2286. Earlier milliseconds could be taken for YYYYMMDDHHMM.
_FIRST_SECOND = 3e8
_END_OF_SECONDS = 1e10
_FIRST_MILLISECOND = 3e11
_END_OF_MILLISECONDS = 1e13

# The time formats that count from 1970, with their unit in microseconds.
_EPOCH_UNITS = {
    "epoch-days": DAY,
    "epoch-seconds": _SECOND,
    "epoch-milliseconds": _MILLISECOND,
    "epoch-microseconds": 1.0,
    "epoch-nanoseconds": 1e-3,
}
# The time formats that are serial numbers of days, with their number for 1 January 1970.
SERIALS = {"excel": 25_569, "excel-1904": 24_107, "sas": 3653}
_FIRST_EXCEL_SERIAL = 10_000  # around 1930. A smaller number is more likely a year or a period.
_FIRST_SAS_SERIAL = -1e6  # SAS counts from 1960, so small and negative serials are usual
_END_OF_SERIALS = 1e7  # a larger number is more likely YYYYMMDD
_LIKELY_YEARS = range(1900, 2200)  # which no format takes for serials

_WITHIN_YEAR_DIRECTIVE = re.compile("%[mbBjxcFUWV]")  # of strptime: it gives a month, week or day

_NAME_THE_FORM = Hint(
    "name its form with {}", Option("time_format"), otherwise="write it in such a form"
)


class WrittenTime(str):
    """A cell that is both an id and a time. It stays as it was written, and `iso` is the time."""

    iso: str


def read_time(
    value: Any, pattern: str | None = None, calendar: Calendar = GREGORIAN
) -> tuple[int, float]:
    """The rule for one time: its kind and its number. `pattern` is the user's time format."""
    if isinstance(value, str):
        value = value.iso if isinstance(value, WrittenTime) else value.strip()
        if pattern is None and not is_plain_number(value):
            return _from_moment(_parse_iso(value), calendar)
    elif isinstance(value, np.datetime64):
        return _from_instant(float(value.astype("M8[us]").astype(np.int64)))
    elif isinstance(value, date):
        return _from_moment(value, calendar)
    elif isinstance(value, bool) or not isinstance(value, Real | Decimal):
        if hasattr(value, "start_time"):  # a Period of pandas
            return _from_moment(value.start_time, calendar)
        raise ValueError("is not a date or a period number")

    # What is left is a number, or text that has a pattern or spells a number.
    if pattern is not None:
        return _from_pattern(str(value).removesuffix(".0"), pattern, calendar)
    number = float(str(value))  # through text, since float() overflows on a huge integer
    kind, time = from_number(number, calendar.year_start)
    if kind == UNREADABLE:
        raise ValueError(
            "is not a period number under 1000, a year, a YYYYMMDD date, or an epoch time in "
            f"seconds or milliseconds; {_NAME_THE_FORM}"
        )
    if is_epoch(number):
        return _from_utc(time, calendar)
    return kind, time


def is_epoch(number: Any) -> Any:
    """Whether `from_number` took this number for an epoch time. It may be a column of them."""
    return number >= _FIRST_SECOND


def from_serials(serials: Any, system: str) -> Any:
    """Serial numbers of days as instants, to the millisecond. NaN for a number that is none."""
    first = _FIRST_SAS_SERIAL if system == "sas" else _FIRST_EXCEL_SERIAL
    is_in_range = (serials >= first) & (serials < _END_OF_SERIALS)
    is_year = (serials >= _LIKELY_YEARS.start) & (serials < _LIKELY_YEARS.stop)
    serials = np.where(is_in_range & np.logical_not(is_year), serials, np.nan)
    milliseconds = np.rint((serials - SERIALS[system]) * (DAY / _MILLISECOND))
    return milliseconds * _MILLISECOND


def _parse_iso(text: str) -> datetime:
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f"is not a date like 2026-03-01; {_NAME_THE_FORM}") from None


def _from_pattern(text: str, pattern: str, calendar: Calendar) -> tuple[int, float]:
    try:
        if pattern in _EPOCH_UNITS:
            time = round(float(text) * _EPOCH_UNITS[pattern], 0)
            if pattern == "epoch-days":  # a date is the same day in every zone
                return _from_instant(time)
            return _from_utc(time, calendar)
        if pattern.startswith("excel") and float(text) in _LIKELY_YEARS:
            return from_number(float(text), calendar.year_start)
        if pattern in SERIALS:
            return _from_instant(float(from_serials(float(text), pattern)))
        moment = datetime.strptime(text, pattern)
        if not _WITHIN_YEAR_DIRECTIVE.search(pattern):  # a year alone stands for its start
            moment = moment.replace(month=calendar.year_start)
        return _from_moment(moment, calendar)
    except (ValueError, re.error):
        raise ValueError(f'is not a date in the form "{pattern}"') from None


def _from_moment(moment: date, calendar: Calendar) -> tuple[int, float]:
    if not isinstance(moment, datetime):
        moment = datetime(moment.year, moment.month, moment.day)
    if moment != moment:  # pandas' NaT
        raise ValueError("is not a date")
    if moment.utcoffset() is None:  # without a zone, it is on the book's clock already
        return _from_instant(float((moment - _NAIVE_EPOCH) // _MICROSECOND))
    return _from_utc(float((moment - _EPOCH) // _MICROSECOND), calendar)


def _from_utc(time: float, calendar: Calendar) -> tuple[int, float]:
    if calendar.zone and EARLIEST <= time <= LATEST:
        time += _offset(time, calendar)
    return _from_instant(time)


def _from_instant(time: float) -> tuple[int, float]:
    if not EARLIEST <= time <= LATEST:
        raise ValueError("is not a date in the years 1000 to 9999")
    return DATES, time


def _offset(time: float, calendar: Calendar) -> float:
    """How far the book's clock is ahead of UTC at an instant, in microseconds."""
    if time > LATEST - DAY:  # 31 December 9999 stands for "never", and is not moved
        return 0.0
    offset = to_moment(time).astimezone(calendar.clock).utcoffset() or timedelta()
    return offset / _MICROSECOND


def _offsets(instants: Floats, calendar: Calendar) -> Floats:
    return np.array([_offset(time, calendar) for time in instants.tolist()])


def on_clock(instants: Floats, calendar: Calendar) -> Floats:
    """Instants in UTC as the book's clock shows them. Any that is no date stays as it is."""
    if not calendar.zone:
        return instants
    rows = np.flatnonzero((instants >= EARLIEST) & (instants <= LATEST))
    # Looking up an offset is slow. So it is done for the two ends of each distinct day, and for
    # single instants only on the days when the clocks change.
    midnights, day_of_row = np.unique(instants[rows] // DAY * DAY, return_inverse=True)
    offsets = _offsets(midnights, calendar)[day_of_row]
    offsets_at_end = _offsets(midnights + (DAY - _SECOND), calendar)[day_of_row]
    clocks_change = offsets != offsets_at_end
    offsets[clocks_change] = _offsets(instants[rows[clocks_change]], calendar)

    local = instants.copy()
    local[rows] += offsets
    return local


@inline
def days(year: int, month: int, day: int) -> int:
    """A date as days since 1970. Month 13 is the next January."""
    since_march = month - 3
    if since_march < 0:  # January and February end the year that began the March before
        year = year - 1
        since_march = since_march + 12
    return days_to_month(year, since_march) + day - 1


@inline
def is_day(year: int, month: int, day: int) -> bool:
    """Whether the calendar has this date."""
    if not (1 <= month <= 12 and day >= 1):
        return False
    if day <= 28:  # every month has that many
        return True
    return days(year, month, day) < days(year, month + 1, 1)


@kernel
def from_number(number: float, year_start: int) -> tuple[int, float]:
    """Read a number as a time by its size. Returns the time's kind and its number."""
    if abs(number) < _FIRST_YEAR:
        return PERIODS, number
    if _FIRST_SECOND <= number < _END_OF_SECONDS:
        return DATES, np.rint(number * _SECOND)
    if _FIRST_MILLISECOND <= number < _END_OF_MILLISECONDS:
        return DATES, np.rint(number * _MILLISECOND)
    is_whole = number == np.floor(number)
    if is_whole and _FIRST_YEAR <= number <= _LAST_YEAR:
        return DATES, days(int(number), year_start, 1) * DAY
    if is_whole and _FIRST_YYYYMMDD <= number <= _LAST_YYYYMMDD:
        year = int(number) // 10_000
        month = int(number) // 100 % 100
        day = int(number) % 100
        if is_day(year, month, day):
            return DATES, days(year, month, day) * DAY
    return UNREADABLE, math.nan


@kernel
def from_numbers(numbers: Floats, year_start: int, kinds: Array, times: Floats) -> None:
    """`from_number` for a column. It fills `kinds` and `times`."""
    for i in range(len(numbers)):
        kinds[i], times[i] = from_number(numbers[i], year_start)


def to_moment(time: float) -> datetime:
    return _EPOCH + timedelta(microseconds=time)


def show_time(time: float, kind: int) -> str:
    if kind != DATES:
        return f"{time:g}"
    return to_moment(time).isoformat().removesuffix("+00:00").removesuffix("T00:00:00")
