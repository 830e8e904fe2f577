"""Reduce a column of text to the few patterns that its cells have.

A pattern is a cell with its digits masked: $1,234.50 and $7,000.00 are both $9,999.99. A regular
expression is matched once for each pattern, and tells where the parts stand in all its cells.
"""

from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from stream_cred.events.batch import Fault
from stream_cred.events.columns import is_present, text_buffers
from stream_cred.events.plain_cells import NINE, ZERO
from stream_cred.jit.compile import Array

DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2212"
_LONGEST = 80  # bytes; no number or date is longer


class Clues(NamedTuple):
    """What a block of rows shows of how a column is written. Each clue comes with its first row.

    A reading is one way to take a column: with a decimal point or comma, or the day or month first.
    """

    votes: dict[str, int]  # each reading that is the only possible one for some value
    doubt: int | None = None  # a value that can be read both ways
    doubt_is_plain: bool = False  # whether all such values are plain numbers, as 1.234 is
    currencies: tuple[tuple[str, int], ...] = ()


class ParsedCells(Protocol):
    """One block of a column, parsed as far as can be without knowing the column's reading."""

    clues: Clues

    def read(self, reading: str | None) -> tuple[pa.Array, list[Fault]]:
        """The cells as the event's rules take them. One that cannot be read is left as it is."""


class Patterns:
    """A column's distinct `patterns`, and in `codes` each row's place among them."""

    def __init__(self, column: pa.Array, keep_leading_zeros: bool = False) -> None:
        offsets, text = spans(column)
        is_digit = text - np.uint8(ZERO) < 10
        masked = is_digit
        if keep_leading_zeros:
            follows = np.concatenate([[False], is_digit])
            follows[offsets] = False
            masked = is_digit & (follows[:-1] | (text != ZERO))
        patterns = from_spans(offsets, np.maximum(text, masked * np.uint8(NINE)), pa.binary())
        encoded = patterns.dictionary_encode()
        self.offsets, self.text = offsets, text
        self.codes: Array = encoded.indices.to_numpy()
        self.patterns: list[str] = [
            pattern.decode(errors="replace") if len(pattern) <= _LONGEST else "?"
            for pattern in encoded.dictionary.to_pylist()
        ]
        if column.null_count:  # the bytes under a null may be anything
            self.codes = np.where(is_present(column), self.codes, np.int32(len(self.patterns)))
            self.patterns.append("")
        self.codes.flags.writeable = self.offsets.flags.writeable = False

    def rows(self, chosen: list[bool]) -> Array:
        """A mask of the rows whose patterns are chosen."""
        if not any(chosen):
            return np.zeros(len(self.codes), bool)
        return np.array(chosen).take(self.codes)


def spans(column: pa.Array) -> tuple[Array, Array]:
    """The offsets and the bytes of just these cells, where the column is a slice."""
    offsets, text = text_buffers(column)
    return offsets - offsets[0] if offsets[0] else offsets, text[offsets[0] : offsets[-1]]


def from_spans(offsets: Array, text: Array, kind: pa.DataType) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


def first(mask: Array) -> int | None:
    """The first row for which the mask is true, if any."""
    return int(mask.argmax()) if mask.any() else None


def byte_span(pattern: str, span: tuple[int, int]) -> tuple[int, int]:
    """A span of characters in a pattern, as a span of UTF-8 bytes."""
    start, stop = (len(pattern[: max(place, 0)].encode()) for place in span)
    return start, stop
