"""Dates as people write them: 31/01/2024, 7-Jan-14, March 5, 2024 3:30 PM, 2010Q3, 2012/13."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, times
from stream_cred.events.batch import Fault
from stream_cred.events.calendar import Calendar
from stream_cred.events.plain_cells import MINUS, NINE, ZERO
from stream_cred.events.record import DAY
from stream_cred.files.spelling.patterns import DASHES, Clues, Patterns, byte_span, first, spans
from stream_cred.files.spelling.year_labels import EITHER, YEARS, YearLabels
from stream_cred.jit.compile import Array, inline, kernel

DAY_FIRST, MONTH_FIRST = ORDERS = ("the day first", "the month first")
PIVOT = 69  # the first two-digit year of the 1900s, as for strptime
_NAMES = "january february march april may june july august september october november december"
_MONTHS = {
    short: month
    for month, name in enumerate(_NAMES.split(), 1)
    for short in (name, name[:3], name[:4] if month == 9 else name)
}
_YEAR, _ANY_YEAR = "(?P<year>9999)", "(?P<year>9999|99)"
_DAY, _NAME = "(?P<day>99?)(?:st|nd|rd|th)?", r"(?P<name>[a-z]{3,9})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
_CLOCK = (
    r"(?:(?:t|:|,?\s+)(?P<hour>99?)(?=:|\s*[ap])"
    r"(?::(?P<minute>99)(?::(?P<second>99)(?:[.,](?P<fraction>9{1,6})9*)?)?)?"
    r"(?:\s*(?P<half>[ap])\.?m\.?)?"
    r"\s*(?:(?P<utc>z|utc|gmt)|(?P<sign>[+-])(?P<zone>99)(?::?(?P<zone_minute>99))?)?)?"
)
# The kinds of pattern. _EITHER may have its day or its month first, and "day" captures the first
# number. _UNSURE, such as 24-01-15, may also start with its year. _NONE is blank or a dash.
# _LABEL is a month or a policy year, and _YEARS a policy year; "month" captures the second number.
_OTHER, _NONE, _DATE, _EITHER, _UNSURE, _MONTH, _QUARTER, _LABEL, _YEARS = range(9)
_FORMATS = [
    (kind, re.compile(rf"\s*{_WEEKDAY}{date}{_CLOCK * (kind < _MONTH)}\s*", re.IGNORECASE))
    for kind, date in [
        (_DATE, rf"{_YEAR}(?P<s>[-/.])(?P<month>99?)(?P=s){_DAY}"),
        (_UNSURE, r"(?P<day>99)-(?P<month>99)-(?P<year>99)"),
        (_EITHER, rf"{_DAY}(?P<s>[-/.]) ?(?P<month>99?)(?P=s) ?{_ANY_YEAR}"),
        (_DATE, rf"{_DAY}[-/.]?\s*{_NAME}[-/,]?\s*{_ANY_YEAR}"),
        (_DATE, rf"{_NAME}[-/]?\s*{_DAY}(?:[-/,]\s*|\s+){_ANY_YEAR}"),
        (_DATE, rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}"),
        (_LABEL, rf"{_YEAR}[-/](?P<month>99)"),
        (_YEARS, rf"{_YEAR} ?[{DASHES}/] ?(?P<month>9999|99)"),
        (_MONTH, rf"{_YEAR}(?:[-/]|m)(?P<month>99?)"),
        (_MONTH, rf"(?P<month>99?)[-/]{_YEAR}"),
        (_MONTH, rf"{_NAME}(?:-|[/, ]*(?=9999)){_ANY_YEAR}"),
        (_MONTH, rf"{_YEAR}[-/ ]{_NAME}"),
        (_QUARTER, rf"{_YEAR}[-/ ]?q(?P<month>9)"),
        (_QUARTER, rf"q(?P<month>9)[-/ ]{_YEAR}"),
    ]
]
_PARTS = ("year", "month", "day", "hour", "minute", "second", "fraction", "zone", "zone_minute")
_FIRST_SPAN = 4  # where the spans of _PARTS start in a plan
_WIDTH = _FIRST_SPAN + 2 * len(_PARTS)
_NO_DATE = np.iinfo(np.int64).min  # NaT
_MICROSECONDS_A_DAY = int(DAY)


@lru_cache(4096)
def _plan(pattern: str) -> tuple[int, ...]:
    """How to read the cells of a pattern, as numbers that a kernel can take.

    They are the kind, the month if it is given by name, 1 for AM or 2 for PM, the sign of the
    zone's offset or 0 without a zone, and then the start and stop of each of `_PARTS`.
    """
    for kind, regex in _FORMATS:
        if match := regex.fullmatch(pattern):
            found = match.groupdict()
            month = _MONTHS.get(found["name"].lower()) if "name" in found else 0
            if month is not None:
                half = {"a": 1, "p": 2}.get((found.get("half") or "").lower(), 0)
                parts = (
                    byte_span(pattern, match.span(p)) if p in found else (0, 0) for p in _PARTS
                )
                has_zone = bool(found.get("sign") or found.get("utc"))
                sign = -1 if found.get("sign") == "-" else int(has_zone)
                return (kind, month, half, sign, *(place for span in parts for place in span))
    is_none = re.fullmatch(rf"\s*[{DASHES}]{{0,3}}\s*", pattern)
    return (_NONE if is_none else _OTHER, *[0] * (_WIDTH - 1))


def are_plain(column: pa.Array) -> bool:
    """A quick test that a block holds only numbers, or only dates or instants in ISO form."""
    offsets, text = spans(column)
    if not len(text) or (text.min() >= ZERO and text.max() <= NINE):
        return True
    starts, lengths = offsets[:-1], np.diff(offsets)
    if not lengths.all():
        starts, lengths = starts[lengths > 0], lengths[lengths > 0]
    width, widest = lengths.min(), lengths.max()

    def at(place: int) -> Array:
        return text[place::width] if width == widest else text.take(starts + place, mode="clip")

    if width < 10 or not ((at(4) == MINUS).all() and (at(7) == MINUS).all()):
        return False
    if widest == 10:
        return True
    last = at(width - 1) if width == widest else text.take(starts + lengths - 1)
    is_sound = (at(13) == ord(":")) & ((last - np.uint8(ZERO) < 10) | (last == ord("Z")))
    return bool((is_sound | (lengths == 10)).all())


@inline
def _part(text: Array, start: int, plans: Array, code: int, part: int) -> int:
    """The number that the cell at `start` has for one of `_PARTS`, or 0 if it has none."""
    value = 0
    for place in range(
        plans[code, _FIRST_SPAN + 2 * part], plans[code, _FIRST_SPAN + 2 * part + 1]
    ):
        value = 10 * value + text[start + place] - ZERO
    return value


@inline
def _midnight(year: int, month: int, day: int) -> int:
    """The day's first instant, or `_NO_DATE` if the calendar has no such day."""
    kind, time = times.from_number(float(year * 10_000 + month * 100 + day), 1)
    return int(time) if kind == times.DATES and year >= 1000 else _NO_DATE


@kernel
def _instants(
    offsets: Array,
    text: Array,
    codes: Array,
    plans: Array,
    to_end: bool,
    year_start: int,
    out: Array,
) -> None:
    """Each cell's instant with the day first, and with the month first."""
    for row in range(len(codes)):
        code, start = codes[row], offsets[row]
        kind, half = plans[code, 0], plans[code, 2]
        out[0, row] = out[1, row] = _NO_DATE
        if kind < _DATE:
            continue
        year, day = _part(text, start, plans, code, 0), _part(text, start, plans, code, 2)
        month = plans[code, 1] + _part(text, start, plans, code, 1)
        if plans[code, _FIRST_SPAN + 1] - plans[code, _FIRST_SPAN] == 2:  # a year of two digits
            year += 1900 if year >= PIVOT else 2000
        if kind == _YEARS:
            if month not in (year + 1, (year + 1) % 100):
                continue
            month = year_start + (11 if to_end else 0)
            year, month = year + (month - 1) // 12, (month - 1) % 12 + 1
        if kind == _QUARTER:
            month = 3 * month - (0 if to_end else 2)
        if kind >= _MONTH:
            day = 31 if to_end else 1
            while day > 28 and _midnight(year, month, day) == _NO_DATE:
                day -= 1
        hour, minute = _part(text, start, plans, code, 3), _part(text, start, plans, code, 4)
        second, fraction = _part(text, start, plans, code, 5), _part(text, start, plans, code, 6)
        zone = 60 * _part(text, start, plans, code, 7) + _part(text, start, plans, code, 8)
        if hour > (12 if half else 23) or minute > 59 or second > 59 or zone >= 1440:
            continue
        if half:
            hour = hour % 12 + 12 * (half - 1)
        if fraction:  # to microseconds, by the number of its digits
            fraction *= 10 ** (6 - plans[code, _FIRST_SPAN + 13] + plans[code, _FIRST_SPAN + 12])
        clock = ((60 * hour + minute - plans[code, 3] * zone) * 60 + second) * 10**6 + fraction
        one = _midnight(year, month, day)
        other = _midnight(year, day, month) if kind in (_EITHER, _UNSURE) else one
        out[0, row] = one if one == _NO_DATE else one + clock
        out[1, row] = other if other == _NO_DATE else other + clock


class Dating(NamedTuple):
    """What a column's dates depend on, beyond their own text."""

    calendar: Calendar
    until_exclusive: bool
    labels: YearLabels


class Dates:
    """One block of a column of dates, parsed by pattern. See `patterns.ParsedCells`.

    A month or a quarter is its first day as a time, and its last as an end of cover or a valuation
    date.
    """

    def __init__(self, column: pa.Array, fields: Collection[str], dating: Dating) -> None:
        self._column, self._fields, self._calendar = column, fields, dating.calendar
        cells = Patterns(column)
        plans = np.array([_plan(pattern) for pattern in cells.patterns], np.int32).reshape(
            -1, _WIDTH
        )
        kinds = plans[:, 0]
        self.doubted_month = None  # the row of one that may be a policy year
        if (is_label := kinds == _LABEL).any():
            labels = dating.labels.reading()
            kinds[is_label] = _YEARS if labels == YEARS else _MONTH
            self.doubted_month = first(cells.rows(is_label.tolist())) if labels == EITHER else None
        self._is_zoned = cells.rows(((plans[:, 3] != 0) & ("revision" not in fields)).tolist())
        if "time" in fields and "until" in fields:
            kinds[kinds >= _MONTH] = _OTHER  # one cell cannot give both ends
        self._absent = cells.rows((kinds == _NONE).tolist())
        self._readings, self.clues = None, Clues({})
        if (kinds < _DATE).all():
            return
        self._readings = np.empty((2, len(column)), np.int64)
        to_end = "time" not in fields and not ("until" in fields and dating.until_exclusive)
        year_start = dating.calendar.year_start
        _instants(cells.offsets, cells.text, cells.codes, plans, to_end, year_start, self._readings)
        one, other = self._readings
        unsure = cells.rows((kinds == _UNSURE).tolist()) & (np.maximum(one, other) != _NO_DATE)
        differ = (one != other) & ~unsure
        votes = [first(differ & (reading == _NO_DATE)) for reading in (other, one)]
        self.clues = Clues(
            {order: row for order, row in zip(ORDERS, votes, strict=True) if row is not None},
            first(differ | unsure),
        )

    def read(self, reading: str | None) -> tuple[pa.Array, list[Fault]]:
        column, faults = self._column, []
        if self._absent.any():
            column = pc.if_else(self._absent, None, column)
        if self._readings is None:
            return column, []
        instants = self._readings[int(reading == MONTH_FIRST)]
        known = instants != _NO_DATE
        if len(against := np.flatnonzero(~known & (self._readings.max(axis=0) != _NO_DATE))):
            faults.append(Fault(against, min(self._fields), f"is not a date with {reading}"))
        known &= (instants >= times.EARLIEST) & (instants <= times.LATEST)
        if self._calendar.zone and (zoned := self._is_zoned & known).any():
            instants[zoned] = times.on_clock(instants[zoned].astype(float), self._calendar)
        whole_days = instants % _MICROSECONDS_A_DAY == 0
        read = pa.array(instants, pa.timestamp("us"), mask=~known)
        if (whole_days | ~known).all():
            read = read.cast(pa.date32())
        if (known | self._absent).all() and "revision" not in self._fields:
            return read, faults
        return pc.if_else(known, read.cast(pa.string()).cast(column.type), column), faults


def from_serials(column: columns.Column, system: str) -> columns.Column:
    """Serial numbers of days as instants. A column with a bad one is returned unchanged, so that
    the event's rules refuse that row.
    """
    plain = columns.plain(column)
    instants = times.from_serials(columns.read_numbers(plain, lambda *_: None), system)
    known = instants <= times.LATEST
    if (known != columns.is_present(plain)).any():
        return column
    return pa.array(np.where(known, instants, 0).astype(np.int64), pa.timestamp("us"), mask=~known)
