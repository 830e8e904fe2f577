"""Decide how each column of a file writes its numbers or dates, and rewrite them plainly.

1,234 and 01/02/2024 each have two readings. A value that has only one is a vote for it, and a
column takes the reading that it has votes for. If a block of rows has no vote, the file is searched
for one. Every block is then held to that reading, so the result does not depend on where blocks
end. Threads parse blocks side by side but record their votes in file order, so it does not depend
on which thread is first either.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from threading import Event

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events import columns, times
from stream_cred.events.batch import MONTH_OR_YEAR, Rows
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.events.naming import NUMBERS, TIMES, Naming
from stream_cred.files.spelling import dates, numbers
from stream_cred.files.spelling.patterns import Clues, ParsedCells
from stream_cred.files.spelling.year_labels import YearLabels

_DATES = (*TIMES, "revision")
_TEXT = (pa.string(), pa.binary())


@dataclass
class _Spelling:
    """What is known so far of one column. A witness is a value and its line, for a message."""

    name: str
    fields: list[str]  # the numbers, or the dates, that it holds
    is_shared: bool  # whether another field, such as an id, needs the column's text as it is
    given: str | None  # the reading, if an option states it
    dating: dates.Dating
    votes: dict[str, str] = field(default_factory=dict)  # a witness for each reading
    currencies: dict[str, str] = field(default_factory=dict)
    taken_as_plain: str | None = None  # a witness like 1.234 that was read with no vote cast
    surveyed: bool = False  # whether the whole file has been searched for a vote

    @property
    def is_number(self) -> bool:
        return self.fields[0] in NUMBERS

    @property
    def reading(self) -> str | None:
        return self.given or next(iter(self.votes), None)

    @property
    def options(self) -> str:
        return "--decimal . or --decimal ," if self.is_number else "--day-first or --month-first"

    def parse(self, column: Column) -> ParsedCells | None:
        """None if the block needs no work."""
        text = _text_of(column)
        if text is None:
            return None
        if self.is_number:
            is_plain = numbers.are_plain(text, self.reading)
            return None if is_plain else numbers.Numbers(text, self.fields[0])
        return None if dates.are_plain(text) else dates.Dates(text, self.fields, self.dating)

    def witness(self, rows: Rows, row: int) -> str:
        place = np.array([row])
        value = columns.values_at(rows.columns[self.name], place)[0]
        return f"{rows.unit} {rows.numbers(place)[0]}, column {quoted(self.name)}: {quoted(value)}"

    def note(self, rows: Rows, clues: Clues) -> None:
        """Record a block's clues. Raises if they contradict what is known."""
        for currency, row in clues.currencies:
            if currency not in self.currencies:
                self.currencies[currency] = self.witness(rows, row)
            for other, witness in self.currencies.items():
                if not numbers.CURRENCIES[currency] & numbers.CURRENCIES[other]:
                    raise InputError(
                        f"{rows.source}, {self.currencies[currency]} is in another currency than "
                        f"{witness}. Convert the column to one currency."
                    )
        for reading, row in () if self.given else clues.votes.items():
            if reading not in self.votes:
                self.votes[reading] = self.witness(rows, row)
        if len(self.votes) > 1:
            both = (f"{w} has {numbers.MARKS.get(r, r)}" for r, w in self.votes.items())
            raise InputError(
                f"{rows.source}, {', but '.join(both)}. Write the column one way, or give "
                f"{self.options} to have the rows that differ refused."
            )

    def unsettled(self, source: str, witness: str) -> InputError:
        """The error for a value with two readings, where the file does not decide."""
        if self.is_number:
            ways = "may have a decimal mark or a thousands separator"
        elif re.search(r'"\s*\d\d-\d\d-\d\d\b', witness):
            ways = "may start with its day, its month or its year (for that, use --time-format)"
        else:
            ways = "may have the day or the month first"
        return InputError(f"{source}, {witness} {ways}. Give {self.options} to say which.")


class Spelled:
    """A source with its numbers and dates in the plain forms that the event's rules take."""

    def __init__(self, source: Source, naming: Naming) -> None:
        self.name, self.path, self.size = source.name, source.path, source.size
        self.header, self._source = source.header, source
        self._time_format = naming.time_format
        self._spellings: list[_Spelling] = []
        self._serials: list[str] = []
        layout, dialect = naming.layout(source.name, source.header), naming.dialect
        order = None if dialect.day_first is None else dates.ORDERS[not dialect.day_first]
        for name in dict.fromkeys(column for held in layout.values() for column in held):
            fields = [field for field, held in layout.items() if name in held]
            if naming.time_format and set(fields) & set(TIMES):
                if naming.time_format in times.SERIALS and set(fields) <= set(TIMES):
                    self._serials.append(name)
                continue
            for kind, given in ((NUMBERS, dialect.decimal), (_DATES, order)):
                if own := [field for field in fields if field in kind]:
                    labels = YearLabels(source, name, naming.calendar)
                    dating = dates.Dating(naming.calendar, naming.until_exclusive, labels)
                    self._spellings.append(_Spelling(name, own, own != fields, given, dating))

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        earlier: list[Event] = []  # each is set once its block has had its turn
        for block in self._source.blocks(names):
            earlier, done = [turn for turn in earlier if not turn.is_set()], Event()
            yield partial(self._rows, block, names, tuple(earlier), done)
            earlier.append(done)

    def _rows(
        self, block: Callable[[], Rows], names: Sequence[str], earlier: Sequence[Event], done: Event
    ) -> Rows:
        try:
            rows = block()
            parsed = self._parse(rows, earlier)
            readings = [self._settle(s, rows, written.clues, names) for s, written in parsed]
        finally:
            done.set()
        read = {
            name: dates.from_serials(rows.columns[name], str(self._time_format))
            for name in self._serials
            if name in rows.columns
        }
        faults = list(rows.faults)
        for (spelling, written), reading in zip(parsed, readings, strict=True):
            cells, found = written.read(reading)
            faults += found
            if isinstance(written, dates.Dates) and written.doubted_month is not None:
                rows.tally[MONTH_OR_YEAR, spelling.witness(rows, written.doubted_month)] = 1
            if (column := self._merged(spelling, rows.columns[spelling.name], cells)) is not None:
                read[spelling.name] = column
        if not read and len(faults) == len(rows.faults):
            return rows
        return rows.with_columns(read, faults)

    def _parse(
        self, rows: Rows, earlier: Sequence[Event] = ()
    ) -> list[tuple[_Spelling, ParsedCells]]:
        """Parse the columns of a block that are not plain, and record their clues.

        A block whose columns are all plain does not wait for the `earlier` blocks.
        """
        held = [(s, rows.columns[s.name]) for s in self._spellings if s.name in rows.columns]
        for spelling, column in held:
            # The first few values mostly settle a clean column, which spares it the parsing.
            is_open = spelling.is_number and not spelling.reading
            if is_open and (head := spelling.parse(column[:64])) and head.clues.votes:
                _wait_for(earlier)
                if not spelling.reading:
                    spelling.note(rows, head.clues)
                    self._check_plain()
        known = [spelling.reading for spelling, _ in held]
        parsed = [(s, written) for s, column in held if (written := s.parse(column))]
        if parsed:
            _wait_for(earlier)
            if known != [spelling.reading for spelling, _ in held]:  # an earlier block decided
                return self._parse(rows)
            for spelling, written in parsed:
                spelling.note(rows, written.clues)
            self._check_plain()
        return parsed

    def _has_commas(self) -> bool:
        return any("," in spelling.votes for spelling in self._spellings)

    def _check_plain(self) -> None:
        """Stop if 1.234 has been read as it stands, and decimal commas have turned up since."""
        for spelling in self._spellings:
            if spelling.taken_as_plain and spelling.reading != "." and self._has_commas():
                raise spelling.unsettled(self.name, spelling.taken_as_plain)

    def _settle(
        self, spelling: _Spelling, rows: Rows, clues: Clues, names: Sequence[str]
    ) -> str | None:
        """The column's reading, searching the file if need be. None if it needs none."""
        if spelling.reading or clues.doubt is None:
            return spelling.reading
        if clues.doubt_is_plain and spelling.taken_as_plain:
            return None
        # A comma-separated file of plain numbers is not searched, which would read it twice.
        # Files with decimal commas mostly have another separator.
        is_clean = clues.doubt_is_plain and not self._has_commas()
        if not is_clean or re.search(r"[;\t|]", rows.texts(np.array([clues.doubt]))[0]):
            self._survey(spelling, names)
        if spelling.reading:
            return spelling.reading
        witness = spelling.witness(rows, clues.doubt)
        if not clues.doubt_is_plain or self._has_commas():
            raise spelling.unsettled(self.name, witness)
        spelling.taken_as_plain = witness
        return None

    def _survey(self, spelling: _Spelling, names: Sequence[str]) -> None:
        """Read the file from its start, as far as the first value that settles the column."""
        for block in () if spelling.surveyed else self._source.blocks(names):
            self._parse(block())
            if spelling.reading:
                return
        spelling.surveyed = True

    def _merged(self, spelling: _Spelling, column: Column, cells: pa.Array) -> Column | None:
        """The column with its text replaced by these cells. None if that changes nothing."""
        if cells is column:
            return None
        if not spelling.is_shared and not isinstance(column, list):
            return cells
        every = np.arange(len(column))
        values, read = columns.values_at(column, every), columns.values_at(cells, every)
        if not spelling.is_shared:
            pairs = zip(values, read, strict=True)
            return [new if isinstance(old, str) else old for old, new in pairs]
        if "revision" not in spelling.fields and not spelling.is_number:
            return list(map(_with_time, values, read))
        text = _text_of(column)
        if text is not None and columns.values_at(columns.plain(text), every) != columns.values_at(
            columns.plain(cells), every
        ):
            raise InputError(
                f"{self.name}: the column {quoted(spelling.name)} holds the {spelling.fields[0]} "
                "and another field, so it must be written plainly. Or give each its own column."
            )
        return None


def _wait_for(turns: Sequence[Event]) -> None:
    for turn in turns:
        turn.wait()


def _with_time(cell: object, time: object) -> object:
    """A cell that is both an id and a time: its text unchanged, with the time attached."""
    if not isinstance(cell, str | bytes):
        return cell
    try:
        written = times.WrittenTime(cell.decode() if isinstance(cell, bytes) else cell)
        written.iso = time.decode() if isinstance(time, bytes) else str(time)
    except UnicodeError:
        return cell
    return cell if time is None else written


def _text_of(column: Column) -> pa.Array | None:
    """A column's cells of text. Numbers and dates that have a type of their own are left out."""
    if isinstance(column, list):
        texts = [v.encode(errors="replace") if isinstance(v, str) else None for v in column]
        return pa.array(texts, pa.binary()).cast(pa.string()) if any(texts) else None
    text = column if column.type in _TEXT else columns.plain(column)
    return text if not isinstance(text, list) and text.type in _TEXT and len(text) else None
