"""Find where each record of CSV text starts and stops. A quoted value may span several lines."""

import csv
import io

import numpy as np

from stream_cred.files.encodings import legible
from stream_cred.files.stream import CR, LF, count_lines, whole_lines
from stream_cred.jit.compile import Array, inline, kernel

QUOTE, SPACE, TAB = b'" \t'
MISQUOTED = -1  # in place of a record's number of fields
# `filled` is the number of fields up to the last that is not empty.
_RECORD = np.dtype([(n, "i4") for n in ("start", "stop", "line", "fields", "filled")])


@inline
def _is_padding(byte: int, separator: int) -> bool:
    return ((byte == SPACE) | (byte == TAB)) & (byte != separator)


@inline
def _is_boundary(byte: int, separator: int) -> bool:
    return (byte == separator) | (byte == LF) | (byte == CR)


@inline
def find_field(text: Array, place: int, separator: int) -> tuple[int, int, int, int, bool]:
    """The field at `place`: its start and stop without padding, the place of the separator after
    it, how many line breaks it holds, and whether its quotes close properly.
    """
    size, breaks, sound = len(text), 0, True
    while place < size and _is_padding(text[place], separator):
        place += 1
    start, closed = place, -1
    if place < size and text[place] == QUOTE:
        place += 1
        while place < size:
            if text[place] == QUOTE:
                if place + 1 == size or text[place + 1] != QUOTE:
                    break
                place += 1
            elif text[place] == CR or (text[place] == LF and text[place - 1] != CR):
                breaks += 1
            place += 1
        sound = place < size
        closed = place = min(place + 1, size)
    while place < size and not _is_boundary(text[place], separator):
        place += 1
    stop = place
    while stop > start and _is_padding(text[stop - 1], separator):
        stop -= 1
    return start, stop, place, breaks, sound and closed in (-1, stop)


@kernel
def _scan(text: Array, separator: int, records: Array) -> int:
    count = line = place = 0
    size = len(text)
    while place < size:
        record = records[count]
        record["start"], record["line"] = place, line
        fields, filled, sound = 0, 0, True
        while True:
            start, stop, end, breaks, closes = find_field(text, place, separator)
            fields, line, sound = fields + 1, line + breaks, sound and closes
            if stop > start and not (stop - start == 2 and text[start] == QUOTE and closes):
                filled = fields
            place = end
            if place == size or text[place] != separator:
                break
            place += 1
        record["stop"], record["filled"] = place, filled
        record["fields"] = fields if sound else MISQUOTED
        place += 2 if place + 1 < size and text[place] == CR and text[place + 1] == LF else 1
        count, line = count + 1, line + 1
    return count


def find_records(text: bytes | memoryview, separator: int) -> Array:
    """Every record, empty lines among them."""
    view = np.frombuffer(text, np.uint8)
    records = np.empty(count_lines(view) + 1, _RECORD)
    return records[: _scan(view, separator, records)]


def whole_records(separator: int, text: bytes) -> int:
    """The length of the records at the start of the text that are known to be complete."""
    if b'"' not in text:
        return whole_lines(text)
    return int(find_records(text, separator)["start"][-1])


@kernel
def has_padding(text: Array, separator: int) -> bool:
    """Whether any field starts or ends with a space or a tab."""
    if len(text) == 0:
        return False
    found = _is_padding(text[0], separator) | _is_padding(text[-1], separator)
    following = text[1:]
    for i in range(len(following)):
        found |= _is_padding(text[i], separator) & _is_boundary(following[i], separator)
        found |= _is_boundary(text[i], separator) & _is_padding(following[i], separator)
    return found


def cells_of(record: bytes | memoryview, separator: int) -> list[str]:
    """One record's values, to tell a header or a total by. Empty if it cannot be split."""
    lines = io.StringIO(legible(bytes(record)).removeprefix("\ufeff"), newline="")
    try:
        cells = next(csv.reader(lines, delimiter=chr(separator), skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
