"""Cut a block of CSV into Arrow columns of bytes."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from stream_cred.events.columns import scratch
from stream_cred.files.csv.records import QUOTE, find_field
from stream_cred.files.spelling.patterns import from_spans
from stream_cred.files.stream import CR, LF
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import WIDE, copy, lowest_bit, matches, signed, unsigned


def plain_columns(
    text: Array, breaks: int, separator: int, width: int, places: Sequence[int]
) -> list[pa.Array] | None:
    """The columns at `places`, from text with `breaks` line breaks and no quotes or padding.

    None unless each line has `width` fields.
    """
    marks = scratch(len(text) + 2, np.int32)  # the place before each cell, and after the last
    count, has_open_line = _mark(text, separator, marks), len(text) > 0 and text[-1] != LF
    marks[0], marks[count] = -1, len(text)
    marks, rows = marks[: count + has_open_line], breaks + has_open_line
    if len(marks) != rows * width + 1 or (text.take(marks[width:count:width]) != LF).any():
        return None
    return _columns(
        text, {at: (marks[at:-1:width], marks[at + 1 :: width]) for at in places}, places
    )


def record_columns(
    text: Array, separator: int, records: Array, places: Sequence[int]
) -> list[pa.Array]:
    """The columns at `places`, without padding or quotes. A field that a record lacks is empty."""
    wanted = sorted(set(places))
    bounds = np.zeros((len(wanted), len(records), 2), np.int32)
    _locate(text, separator, records, np.array(wanted), bounds)
    return _columns(text, {at: tuple(b.T) for at, b in zip(wanted, bounds, strict=True)}, places)


def _columns(
    text: Array, bounds: Mapping[int, tuple[Array, Array]], places: Sequence[int]
) -> list[pa.Array]:
    out, columns = scratch(len(text), np.uint8), {}
    for place, (befores, stops) in bounds.items():
        offsets = np.empty(len(stops) + 1, np.int32)
        _gather(text, befores, stops, offsets, out)
        columns[place], out = (
            from_spans(offsets, out[: offsets[-1]], pa.binary()),
            out[offsets[-1] :],
        )
    return [columns[place] for place in places]


@kernel
def _mark(text: Array, separator: int, marks: Array) -> int:
    """Write the place of each separator and line feed, from `marks[1]`. Returns the next index."""
    count, whole = 1, len(text) - len(text) % WIDE
    for start in range(0, whole, WIDE):
        found = matches(text, start, separator) | matches(text, start, LF)
        while found:
            marks[unsigned(count)] = start + lowest_bit(found)
            count, found = count + 1, found & found - unsigned(1)
    for place in range(whole, len(text)):
        marks[count] = place
        count += (text[place] == separator) | (text[place] == LF)
    return count


@kernel
def _locate(text: Array, separator: int, records: Array, wanted: Array, bounds: Array) -> None:
    """For each wanted field of each record, the place before its first byte, and its stop."""
    for row, record in enumerate(records):
        place, found = signed(record["start"]), 0
        for column in range(min(record["fields"], wanted[-1] + 1)):
            start, stop, end, _, _ = find_field(text, place, separator)
            if column == wanted[found]:
                bounds[found, row, 0], bounds[found, row, 1] = start - 1, stop
                found += 1
            place = end + 1


@kernel
def _gather(text: Array, befores: Array, stops: Array, offsets: Array, out: Array) -> None:
    """Copy the cells end to end into `out`, taking off their quotes."""
    size = offsets[0] = 0
    for row in range(len(stops)):
        start, stop = signed(befores[row]) + 1, signed(stops[row])
        if start < stop and text[unsigned(start)] == QUOTE:
            place = start + 1
            while place < stop - 1:
                out[size] = text[place]
                size, place = size + 1, place + 1 + (text[place] == QUOTE)  # a quote is doubled
        elif start < stop:
            stop -= text[unsigned(stop - 1)] == CR
            copy(text, start, stop, out, size)
            size += stop - start
        offsets[row + 1] = size
