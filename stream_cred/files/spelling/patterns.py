"""Reduce a column of text to the few patterns that its cells have.

A pattern is a cell with its digits masked: $1,234.50 and $7,000.00 are both $9,999.99. A regular
expression is matched once for each pattern, and tells where the parts stand in all its cells.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from stream_cred.events.batch import Fault
from stream_cred.events.columns import is_present, text_buffers
from stream_cred.events.plain_cells import NINE, ZERO
from stream_cred.jit.compile import Array

DASHES = "-\u2010\u2011\u2012\u2013\u2014\u2212"
_MAX_PATTERN_BYTES = 80  # no number or date is longer


class Span(NamedTuple):
    """Where a part of a pattern stands in each of its cells, in bytes of UTF-8."""

    start: int = 0
    stop: int = 0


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
        self.offsets, self.text = spans(column)
        masked = _with_digits_masked(self.offsets, self.text, keep_leading_zeros)
        encoded = from_spans(self.offsets, masked, pa.binary()).dictionary_encode()
        self.codes: Array = encoded.indices.to_numpy()
        self.patterns = [_decoded(pattern) for pattern in encoded.dictionary.to_pylist()]
        if column.null_count:  # the bytes under a null may be anything
            self.codes = np.where(is_present(column), self.codes, np.int32(len(self.patterns)))
            self.patterns.append("")
        # A kernel would be compiled again for each mix of writable and read-only arrays.
        self.codes.flags.writeable = False
        self.offsets.flags.writeable = False

    def rows(self, is_chosen: Sequence[bool] | Array) -> Array:
        """A mask of the rows, from a mask of the patterns."""
        if not any(is_chosen):
            return np.zeros(len(self.codes), bool)
        return np.asarray(is_chosen).take(self.codes)

    def first_row(self, is_chosen: Sequence[bool] | Array) -> int | None:
        """The first row that has one of the chosen patterns, if any does."""
        return first_true(self.rows(is_chosen))


def _with_digits_masked(offsets: Array, text: Array, keep_leading_zeros: bool) -> Array:
    is_masked = are_digits(text)
    if keep_leading_zeros:
        follows_digit = np.concatenate([[False], is_masked])
        follows_digit[offsets] = False  # a cell's first byte follows nothing
        is_masked &= follows_digit[:-1] | (text != ZERO)
    return np.maximum(text, is_masked * np.uint8(NINE))  # as np.where would, but without branches


def _decoded(pattern: bytes) -> str:
    if len(pattern) > _MAX_PATTERN_BYTES:
        return "?"
    return pattern.decode(errors="replace")


def are_digits(text: Array) -> Array:
    return text - np.uint8(ZERO) < 10  # a byte below "0" wraps round to a large one


def spans(column: pa.Array) -> tuple[Array, Array]:
    """The offsets and the bytes of just these cells, where the column is a slice."""
    offsets, text = text_buffers(column)
    text = text[offsets[0] : offsets[-1]]
    if offsets[0]:
        offsets = offsets - offsets[0]
    return offsets, text


def from_spans(offsets: Array, text: Array, kind: pa.DataType) -> pa.Array:
    """A column without nulls that shares these offsets and bytes."""
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(text)]
    return pa.Array.from_buffers(kind, len(offsets) - 1, buffers)


def first_true(mask: Array) -> int | None:
    return int(mask.argmax()) if mask.any() else None


def byte_span(pattern: str, start: int, stop: int) -> Span:
    """The span of these characters of a pattern."""
    return Span(len(pattern[:start].encode()), len(pattern[:stop].encode()))
