"""Dates as people write them: 31/01/2024, 7-Jan-14, March 5, 2024 3:30 PM, 2010Q3, 2012/13."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns, times
from stream_cred.events.batch import Fault
from stream_cred.events.calendar import Calendar
from stream_cred.events.plain_cells import MINUS, NINE, ZERO
from stream_cred.events.record import DAY
from stream_cred.files.spelling import date_formats as formats
from stream_cred.files.spelling.instants import NO_INSTANT, read_instants
from stream_cred.files.spelling.patterns import Clues, Patterns, are_digits, first_true, spans
from stream_cred.files.spelling.year_labels import EITHER, YEARS, YearLabels
from stream_cred.jit.compile import Array

# The two readings of a column of dates, in the words of a message.
DAY_FIRST = "the day first"
MONTH_FIRST = "the month first"

_MICROSECONDS_A_DAY = int(DAY)
# In 2024-01-31T12:00, the length of the date and the places of the punctuation.
_ISO_DATE_BYTES = 10
_ISO_DASHES = (4, 7)
_ISO_COLON = 13


class DateContext(NamedTuple):
    """What a column's dates depend on, beyond their text."""

    calendar: Calendar
    until_exclusive: bool
    year_labels: YearLabels


class _Instants(NamedTuple):
    """The instant of each cell under each reading, or NO_INSTANT."""

    day_first: Array
    month_first: Array

    def are_dates(self) -> Array:
        """Whether each cell is a date under one reading at least."""
        return (self.day_first != NO_INSTANT) | (self.month_first != NO_INSTANT)


def are_plain(column: pa.Array) -> bool:
    """A quick test that a block holds only numbers, or only dates or instants in ISO form."""
    offsets, text = spans(column)
    if not len(text) or (text.min() >= ZERO and text.max() <= NINE):
        return True
    starts = offsets[:-1]
    lengths = np.diff(offsets)
    if not lengths.all():
        starts = starts[lengths > 0]
        lengths = lengths[lengths > 0]
    shortest = lengths.min()
    longest = lengths.max()

    def bytes_at(place: int) -> Array:
        if shortest == longest:
            return text[place::longest]
        return text.take(starts + place, mode="clip")

    if shortest < _ISO_DATE_BYTES:
        return False
    if not all((bytes_at(place) == MINUS).all() for place in _ISO_DASHES):
        return False
    if longest == _ISO_DATE_BYTES:
        return True
    last = bytes_at(longest - 1) if shortest == longest else text.take(starts + lengths - 1)
    is_instant = (bytes_at(_ISO_COLON) == ord(":")) & (are_digits(last) | (last == ord("Z")))
    return bool((is_instant | (lengths == _ISO_DATE_BYTES)).all())


class Dates:
    """One block of a column of dates, parsed by pattern. See `patterns.ParsedCells`.

    A month or a quarter is its first day as a time, and its last as an end of cover or a valuation
    date. `doubted_month` is the row of a month that may be a policy year, if there is one.
    """

    def __init__(self, column: pa.Array, fields: Collection[str], context: DateContext) -> None:
        self._column = column
        self._fields = fields
        self._context = context
        self._cells = Patterns(column)
        self._plans = formats.plans_for(self._cells.patterns)
        self.doubted_month: int | None = None

        self._settle_year_labels()
        kinds = self._plans["kind"]
        if "time" in fields and "until" in fields:
            kinds[kinds >= formats.MONTH] = formats.NO_DATE  # one cell cannot give both ends
        self._instants: _Instants | None = None
        self.clues = Clues(votes={})
        if (kinds >= formats.DAY_DATE).any():
            self._instants = self._read_both_ways()
            self.clues = self._find_clues(self._instants)

    def _settle_year_labels(self) -> None:
        """Plan to read labels such as 2010-11 as months or as policy years."""
        is_label = self._plans["kind"] == formats.MONTH_OR_POLICY_YEAR
        if not is_label.any():
            return
        reading = self._context.year_labels.reading()
        self._plans["kind"][is_label] = formats.POLICY_YEAR if reading == YEARS else formats.MONTH
        if reading == EITHER:
            self.doubted_month = self._cells.first_row(is_label)

    def _read_both_ways(self) -> _Instants:
        is_exclusive_end = "until" in self._fields and self._context.until_exclusive
        to_end = "time" not in self._fields and not is_exclusive_end
        year_start = self._context.calendar.year_start
        cells = self._cells
        day_first = np.empty(len(self._column), np.int64)
        month_first = np.empty(len(self._column), np.int64)
        read_instants(
            cells.offsets,
            cells.text,
            cells.codes,
            self._plans,
            to_end,
            year_start,
            day_first,
            month_first,
        )
        return _Instants(day_first, month_first)

    def _find_clues(self, instants: _Instants) -> Clues:
        # 24-01-15 is no vote for the day first, since it may start with its year.
        is_unsure = self._rows_of(formats.YEAR_MAY_BE_FIRST) & instants.are_dates()
        differs = (instants.day_first != instants.month_first) & ~is_unsure
        first_rows = {
            DAY_FIRST: first_true(differs & (instants.month_first == NO_INSTANT)),
            MONTH_FIRST: first_true(differs & (instants.day_first == NO_INSTANT)),
        }
        votes = {reading: row for reading, row in first_rows.items() if row is not None}
        return Clues(votes, doubt=first_true(differs | is_unsure))

    def _rows_of(self, kind: int) -> Array:
        return self._cells.rows(self._plans["kind"] == kind)

    def read(self, reading: str | None) -> tuple[pa.Array, list[Fault]]:
        column = self._column
        is_blank = self._rows_of(formats.BLANK)
        if is_blank.any():
            column = pc.if_else(is_blank, None, column)
        if self._instants is None:
            return column, []

        day_first, month_first = self._instants
        instants = month_first if reading == MONTH_FIRST else day_first
        faults = []
        need_other = np.flatnonzero((instants == NO_INSTANT) & self._instants.are_dates())
        if len(need_other):
            faults.append(Fault(need_other, min(self._fields), f"is not a date with {reading}"))
        is_read = (instants >= times.EARLIEST) & (instants <= times.LATEST)
        self._move_to_books_zone(instants, is_read)

        dates = pa.array(instants, pa.timestamp("us"), mask=~is_read)
        is_midnight = instants % _MICROSECONDS_A_DAY == 0
        if (is_midnight | ~is_read).all():
            dates = dates.cast(pa.date32())
        if (is_read | is_blank).all() and "revision" not in self._fields:
            return dates, faults
        # The cells that were not read stay text, so the others must be text too.
        return pc.if_else(is_read, dates.cast(pa.string()).cast(column.type), column), faults

    def _move_to_books_zone(self, instants: Array, is_read: Array) -> None:
        """In place, show the instants that state a zone as the book's clock does."""
        calendar = self._context.calendar
        if not calendar.zone or "revision" in self._fields:
            return
        has_zone = self._cells.rows(self._plans["zone_sign"] != 0) & is_read
        if has_zone.any():
            instants[has_zone] = times.on_clock(instants[has_zone].astype(float), calendar)


def from_serials(column: columns.Column, system: str) -> columns.Column:
    """A spreadsheet's serial numbers of days as instants.

    A column with a bad one is returned unchanged, so that the event's rules refuse that row.
    """
    plain = columns.plain(column)
    serials = columns.read_numbers(plain, lambda *_: None)
    instants = times.from_serials(serials, system)
    is_read = instants <= times.LATEST
    if (is_read != columns.is_present(plain)).any():
        return column
    microseconds = np.where(is_read, instants, 0).astype(np.int64)
    return pa.array(microseconds, pa.timestamp("us"), mask=~is_read)
