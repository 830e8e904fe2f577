"""Decide how each column of a file writes its numbers or dates, and rewrite them plainly.

1,234 and 01/02/2024 each have two readings. A value that has only one is a vote for it, and a
column takes the reading that it has votes for. If a block of rows has no vote, the file is searched
for one. Every block is then held to that reading, so the result does not depend on where blocks
end. Threads parse blocks side by side but record their votes in file order, so it does not depend
on which thread is first either.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from threading import Event
from typing import NamedTuple

import numpy as np

from stream_cred.events import times
from stream_cred.events.batch import MONTH_OR_YEAR, Rows
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.events.naming import NUMBERS, TIMES, Naming
from stream_cred.files.spelling import dates
from stream_cred.files.spelling.column_spelling import ColumnSpelling
from stream_cred.files.spelling.patterns import Clues, ParsedCells
from stream_cred.files.spelling.year_labels import YearLabels

_DATE_FIELDS = (*TIMES, "revision")
_HEAD_ROWS = 64  # these mostly settle a clean column, which spares it the parsing of the rest
_OTHER_SEPARATORS = re.compile(r"[;\t|]")  # than the comma


class _Parsed(NamedTuple):
    """One block of a column that is not plain."""

    spelling: ColumnSpelling
    cells: ParsedCells


class Spelled:
    """A source with its numbers and dates in the plain forms that the event's rules take."""

    def __init__(self, source: Source, naming: Naming) -> None:
        self.name = source.name
        self.path = source.path
        self.size = source.size
        self.header = source.header
        self._source = source
        self._time_format = naming.time_format
        self._spellings: list[ColumnSpelling] = []
        self._serial_columns: list[str] = []  # of a spreadsheet's numbers of days

        layout = naming.layout(source.name, source.header)
        for name in dict.fromkeys(chain.from_iterable(layout.values())):
            fields = [field for field, names in layout.items() if name in names]
            has_stated_format = naming.time_format and set(fields) & set(TIMES)
            if not has_stated_format:
                self._spellings += _spellings_of(source, naming, name, fields)
            elif naming.time_format in times.SERIALS and set(fields) <= set(TIMES):
                self._serial_columns.append(name)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        earlier: list[Event] = []  # each is set once its block has recorded its votes
        for block in self._source.blocks(names):
            earlier = [voted for voted in earlier if not voted.is_set()]
            voted = Event()
            yield partial(self._rows, block, names, tuple(earlier), voted)
            earlier.append(voted)

    def _rows(
        self,
        block: Callable[[], Rows],
        names: Sequence[str],
        earlier: Sequence[Event],
        voted: Event,
    ) -> Rows:
        try:
            rows = block()
            parsed = self._parse(rows, earlier)
            readings = [
                self._settle(spelling, rows, cells.clues, names) for spelling, cells in parsed
            ]
        finally:
            voted.set()
        return self._rewritten(rows, parsed, readings)

    def _parse(self, rows: Rows, earlier: Sequence[Event] = ()) -> list[_Parsed]:
        """Parse the columns of a block that are not plain, and record their clues.

        A block whose columns are all plain does not wait for the `earlier` blocks.
        """
        spellings = [spelling for spelling in self._spellings if spelling.name in rows.columns]
        for spelling in spellings:
            if spelling.is_number and not spelling.reading:
                self._vote_by_first_rows(spelling, rows, earlier)

        readings_before = [spelling.reading for spelling in spellings]
        parsed = []
        for spelling in spellings:
            cells = spelling.parse(rows.columns[spelling.name])
            if cells:
                parsed.append(_Parsed(spelling, cells))
        if not parsed:
            return []

        _wait_for(earlier)
        if [spelling.reading for spelling in spellings] != readings_before:
            return self._parse(rows)  # since an earlier block has settled a column meanwhile
        for spelling, cells in parsed:
            spelling.note(rows, cells.clues)
        self._check_taken_as_plain()
        return parsed

    def _vote_by_first_rows(
        self, spelling: ColumnSpelling, rows: Rows, earlier: Sequence[Event]
    ) -> None:
        head = spelling.parse(rows.columns[spelling.name][:_HEAD_ROWS])
        if not head or not head.clues.votes:
            return
        _wait_for(earlier)
        if not spelling.reading:
            spelling.note(rows, head.clues)
            self._check_taken_as_plain()

    def _has_decimal_commas(self) -> bool:
        return any("," in spelling.votes for spelling in self._spellings)

    def _check_taken_as_plain(self) -> None:
        """Stop if 1.234 has been read as it stands, and decimal commas have turned up since."""
        for spelling in self._spellings:
            if spelling.taken_as_plain and spelling.reading != "." and self._has_decimal_commas():
                raise spelling.unsettled(self.name, spelling.taken_as_plain)

    def _settle(
        self, spelling: ColumnSpelling, rows: Rows, clues: Clues, names: Sequence[str]
    ) -> str | None:
        """The column's reading, searching the file if need be. None if it needs none."""
        if spelling.reading or clues.doubt is None:
            return spelling.reading
        if clues.doubt_is_plain and spelling.taken_as_plain:
            return None
        # A comma-separated file of plain numbers is not searched, which would read it twice.
        # Files with decimal commas mostly have another separator.
        if not self._may_take_as_plain(clues) or _has_other_separator(rows, clues.doubt):
            self._search_for_vote(spelling, names)
        if spelling.reading:
            return spelling.reading
        example = spelling.example(rows, clues.doubt)
        if not self._may_take_as_plain(clues):
            raise spelling.unsettled(self.name, example)
        spelling.taken_as_plain = example
        return None

    def _may_take_as_plain(self, clues: Clues) -> bool:
        """Whether the values in doubt are all like 1.234, and no column has decimal commas."""
        return clues.doubt_is_plain and not self._has_decimal_commas()

    def _search_for_vote(self, spelling: ColumnSpelling, names: Sequence[str]) -> None:
        """Read the file from its start, as far as the first value that settles the column."""
        if spelling.is_searched:
            return
        for block in self._source.blocks(names):
            self._parse(block())
            if spelling.reading:
                return
        spelling.is_searched = True

    def _rewritten(self, rows: Rows, parsed: list[_Parsed], readings: list[str | None]) -> Rows:
        changed: dict[str, Column] = {}
        for name in self._serial_columns:
            if name in rows.columns:
                changed[name] = dates.from_serials(rows.columns[name], str(self._time_format))
        faults = []
        for (spelling, cells), reading in zip(parsed, readings, strict=True):
            rewritten, column_faults = cells.read(reading)
            faults += column_faults
            if isinstance(cells, dates.Dates) and cells.doubted_month is not None:
                rows.tally[MONTH_OR_YEAR, spelling.example(rows, cells.doubted_month)] = 1
            column = spelling.merged(self.name, rows.columns[spelling.name], rewritten)
            if column is not None:
                changed[spelling.name] = column
        if not changed and not faults:
            return rows
        return rows.with_columns(changed, rows.faults + faults)


def _spellings_of(
    source: Source, naming: Naming, name: str, fields: list[str]
) -> Iterator[ColumnSpelling]:
    """A spelling for a column's numbers, and one for its dates, if its fields include any."""
    year_labels = YearLabels(source, name, naming.calendar)
    context = dates.DateContext(naming.calendar, naming.until_exclusive, year_labels)
    number_fields = [field for field in fields if field in NUMBERS]
    if number_fields:
        is_shared = number_fields != fields
        yield ColumnSpelling(name, number_fields, is_shared, naming.dialect.decimal, context)
    date_fields = [field for field in fields if field in _DATE_FIELDS]
    if date_fields:
        is_shared = date_fields != fields
        yield ColumnSpelling(name, date_fields, is_shared, _stated_order(naming), context)


def _stated_order(naming: Naming) -> str | None:
    if naming.dialect.day_first is None:
        return None
    return dates.DAY_FIRST if naming.dialect.day_first else dates.MONTH_FIRST


def _has_other_separator(rows: Rows, row: int) -> bool:
    [text] = rows.texts(np.array([row]))
    return bool(_OTHER_SEPARATORS.search(text))


def _wait_for(earlier: Sequence[Event]) -> None:
    for voted in earlier:
        voted.wait()
