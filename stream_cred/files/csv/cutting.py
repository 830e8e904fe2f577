"""Cut a block of CSV into Arrow columns of bytes."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.events.columns import scratch
from stream_cred.files.csv.records import QUOTE, find_field
from stream_cred.files.lines import CR, LF
from stream_cred.files.spelling.patterns import from_spans
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import WIDE, copy, lowest_bit, matches, signed, unsigned

_CELL = np.dtype([("before", np.int32), ("stop", np.int32)])


class _Bounds(NamedTuple):
    """Where a column's cells lie in the text."""

    befores: Array  # the place before each one's first byte, which in plain text is a separator's
    stops: Array


def plain_columns(
    text: Array, breaks: int, separator: int, width: int, places: Sequence[int]
) -> list[pa.Array] | None:
    """The columns at `places`, from text with `breaks` line breaks and no quotes or padding.

    None unless each line has `width` fields.
    """
    # The place before each cell, and after the last.
    boundaries = scratch(len(text) + 2, np.int32)
    boundaries[0] = -1
    count = 1 + _find_boundaries(text, separator, boundaries[1:])
    line_ends = boundaries[width:count:width]
    rows = breaks
    if len(text) and text[-1] != LF:  # the last line has no line break
        boundaries[count] = len(text)
        count += 1
        rows += 1
    if count != rows * width + 1 or (text.take(line_ends) != LF).any():
        return None
    befores = boundaries[: count - 1]
    stops = boundaries[1:count]
    bounds = {place: _Bounds(befores[place::width], stops[place::width]) for place in places}
    return _columns(text, bounds, places)


def record_columns(
    text: Array, separator: int, records: Array, places: Sequence[int]
) -> list[pa.Array]:
    """The columns at `places`, without padding or quotes. A field that a record lacks is empty."""
    wanted = sorted(set(places))
    cells = np.zeros((len(wanted), len(records)), _CELL)
    _locate(text, separator, records, np.array(wanted), cells)
    bounds = {
        place: _Bounds(column["before"], column["stop"])
        for place, column in zip(wanted, cells, strict=True)
    }
    return _columns(text, bounds, places)


def _columns(text: Array, bounds: Mapping[int, _Bounds], places: Sequence[int]) -> list[pa.Array]:
    free = scratch(len(text), np.uint8)  # one buffer holds all the columns, end to end
    columns = {}
    for place, (befores, stops) in bounds.items():
        offsets = np.empty(len(stops) + 1, np.int32)
        _gather(text, befores, stops, offsets, free)
        used = offsets[-1]
        columns[place] = from_spans(offsets, free[:used], pa.binary())
        free = free[used:]
    return [columns[place] for place in places]


@kernel
def _find_boundaries(text: Array, separator: int, boundaries: Array) -> int:
    """Write the place of each separator and line feed. Returns how many there are."""
    count = 0
    wide_end = len(text) - len(text) % WIDE
    for start in range(0, wide_end, WIDE):
        found = matches(text, start, separator) | matches(text, start, LF)
        while found:
            boundaries[unsigned(count)] = start + lowest_bit(found)
            count += 1
            found &= found - unsigned(1)  # which clears the lowest bit
    for place in range(wide_end, len(text)):
        if text[place] == separator or text[place] == LF:
            boundaries[count] = place
            count += 1
    return count


@kernel
def _locate(text: Array, separator: int, records: Array, wanted: Array, cells: Array) -> None:
    """Fill in `cells`, by column and row, for the fields at the `wanted` places."""
    for row, record in enumerate(records):
        place = signed(record["start"])
        found = 0
        for column in range(min(record["fields"], wanted[-1] + 1)):
            field = find_field(text, place, separator)
            if column == wanted[found]:
                cell = cells[found, row]
                cell["before"] = field.start - 1
                cell["stop"] = field.stop
                found += 1
            place = field.end + 1


@kernel
def _gather(text: Array, befores: Array, stops: Array, offsets: Array, out: Array) -> None:
    """Copy the cells end to end into `out`, taking off their quotes."""
    size = 0
    offsets[0] = 0
    for row in range(len(stops)):
        start = signed(befores[row]) + 1
        stop = signed(stops[row])
        if start < stop and text[unsigned(start)] == QUOTE:
            place = start + 1
            while place < stop - 1:
                out[size] = text[place]
                size += 1
                place += 2 if text[place] == QUOTE else 1  # a quote in a value is doubled
        elif start < stop:
            if text[unsigned(stop - 1)] == CR:  # of a plain line that ends in CRLF
                stop -= 1
            copy(text, start, stop, out, size)
            size += stop - start
        offsets[row + 1] = size
