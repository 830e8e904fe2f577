"""What is known of how one column writes its numbers or dates, and the errors if it is unclear."""

import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, quoted
from stream_cred.events import columns, times
from stream_cred.events.batch import Rows
from stream_cred.events.columns import Column
from stream_cred.events.naming import NUMBERS
from stream_cred.files.spelling import currencies, dates, numbers
from stream_cred.files.spelling.patterns import Clues, ParsedCells
from stream_cred.hints import Hint, Option

_TEXT_TYPES = (pa.string(), pa.binary())
_YEAR_MAY_BE_FIRST = re.compile(r'"\s*\d\d-\d\d-\d\d\b')  # as the quoted value of an example


@dataclass
class ColumnSpelling:
    """The evidence so far on one column. An example is a value with its line, for a message."""

    name: str
    fields: list[str]  # the numbers, or the dates, that it holds
    is_shared: bool  # whether another field, such as an id, needs the column's text as it is
    stated_reading: str | None  # by an option
    date_context: dates.DateContext
    votes: dict[str, str] = field(default_factory=dict)  # an example for each reading
    currencies: dict[str, str] = field(default_factory=dict)  # an example for each currency
    taken_as_plain: str | None = None  # an example like 1.234 that was read with no vote cast
    is_searched: bool = False  # whether the whole file has been searched for a vote

    @property
    def is_number(self) -> bool:
        return self.fields[0] in NUMBERS

    @property
    def reading(self) -> str | None:
        return self.stated_reading or next(iter(self.votes), None)

    def parse(self, column: Column) -> ParsedCells | None:
        """A block of the column, parsed. None if it needs no work."""
        text = _text_of(column)
        if text is None:
            return None
        if self.is_number:
            if numbers.are_plain(text, self.reading):
                return None
            return numbers.Numbers(text, self.fields[0])
        if dates.are_plain(text):
            return None
        return dates.Dates(text, self.fields, self.date_context)

    def example(self, rows: Rows, row: int) -> str:
        place = np.array([row])
        [number] = rows.numbers(place)
        [value] = columns.values_at(rows.columns[self.name], place)
        return f"{rows.unit} {number}, column {quoted(self.name)}: {quoted(value)}"

    def note(self, rows: Rows, clues: Clues) -> None:
        """Record a block's clues. Raises if they contradict what is known."""
        for currency, row in clues.currencies:
            self._note_currency(rows, currency, row)
        if self.stated_reading:
            return
        for reading, row in clues.votes.items():
            if reading not in self.votes:
                self.votes[reading] = self.example(rows, row)
        if len(self.votes) > 1:
            raise self._written_both_ways(rows.source)

    def _note_currency(self, rows: Rows, currency: str, row: int) -> None:
        if currency not in self.currencies:
            self.currencies[currency] = self.example(rows, row)
        for other, example in self.currencies.items():
            if not currencies.may_be_same(currency, other):
                raise InputError(
                    f"{rows.source}, {self.currencies[currency]} is in another currency than "
                    f"{example}. Convert the column to one currency."
                )

    def _options(self) -> tuple[Option, Option]:
        """The options that state each of the column's two readings."""
        if self.is_number:
            return Option("decimal", "."), Option("decimal", ",")
        return Option("day_first", True), Option("day_first", False)

    def _written_both_ways(self, source: str) -> InputError:
        sides = []
        for reading, example in self.votes.items():
            words = numbers.DECIMAL_MARKS[reading] if self.is_number else reading
            sides.append(f"{example} has {words}")
        advice = Hint(", or give {} or {} to have the rows that differ refused", *self._options())
        return InputError(f"{source}, {', but '.join(sides)}. Write the column one way{advice}.")

    def unsettled(self, source: str, example: str) -> InputError:
        """The error for a value with two readings, where the file does not decide."""
        if self.is_number:
            ways = "may have a decimal mark or a thousands separator"
        elif _YEAR_MAY_BE_FIRST.search(example):
            year_advice = Hint(" (for that, use {})", Option("time_format"))
            ways = f"may start with its day, its month or its year{year_advice}"
        else:
            ways = "may have the day or the month first"
        plain_form = "1234.5" if self.is_number else "2024-01-31"
        advice = Hint(
            "Give {} or {} to say which.",
            *self._options(),
            otherwise=f"Write the column plainly, as in {plain_form}.",
        )
        return InputError(f"{source}, {example} {ways}. {advice}")

    def merged(self, source: str, column: Column, rewritten: pa.Array) -> Column | None:
        """The column with its text replaced by the rewritten cells. None if it stays as it is."""
        if rewritten is column:
            return None
        if not self.is_shared:
            if isinstance(column, list):  # whose numbers and dates are not text, and must stay
                pairs = zip(column, _values(rewritten), strict=True)
                return [new if isinstance(old, str) else old for old, new in pairs]
            return rewritten
        if not self.is_number and "revision" not in self.fields:
            return list(map(_with_time, _values(column), _values(rewritten)))
        text = _text_of(column)
        if text is not None and _values(columns.plain(text)) != _values(columns.plain(rewritten)):
            raise InputError(
                f"{source}: the column {quoted(self.name)} holds the {self.fields[0]} "
                "and another field, so it must be written plainly. Or give each its own column."
            )
        return None


def _values(column: Column) -> list[object]:
    return columns.values_at(column, np.arange(len(column)))


def _with_time(cell: object, time: object) -> object:
    """A cell that is both an id and a time: its text unchanged, with the time attached."""
    if time is None or not isinstance(cell, str | bytes):
        return cell
    try:
        written = times.WrittenTime(_decoded(cell))
        written.iso = _decoded(time)
    except UnicodeError:
        return cell
    return written


def _decoded(value: object) -> str:
    return value.decode() if isinstance(value, bytes) else str(value)


def _text_of(column: Column) -> pa.Array | None:
    """A column's cells of text, with nulls for values of other types. None if it has no text."""
    if isinstance(column, list):
        texts = [
            value.encode(errors="replace") if isinstance(value, str) else None for value in column
        ]
        if not any(texts):
            return None
        return pa.array(texts, pa.binary()).cast(pa.string())
    text = column if column.type in _TEXT_TYPES else columns.plain(column)
    if isinstance(text, list) or text.type not in _TEXT_TYPES or not len(text):
        return None
    return text
