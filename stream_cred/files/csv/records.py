"""Find where each record of CSV text starts and stops. A quoted value may span several lines."""

import csv
import io
from typing import NamedTuple

import numpy as np

from stream_cred.files.encodings import legible
from stream_cred.files.lines import CR, LF, count_lines, whole_lines
from stream_cred.jit.compile import Array, inline, kernel

QUOTE = ord('"')
_SPACE = ord(" ")
_TAB = ord("\t")
MISQUOTED = -1  # in place of a record's number of fields
_RECORD = np.dtype(
    [
        ("start", np.int32),
        ("stop", np.int32),  # before its line break
        ("line", np.int32),  # how many line breaks come before it
        ("fields", np.int32),
        ("filled", np.int32),  # the number of fields up to the last that is not empty
    ]
)


class Field(NamedTuple):
    """Where one field lies in the text."""

    start: int  # with its quotes but without padding, as is `stop`
    stop: int
    end: int  # the place of the separator or line break after it
    breaks: int  # how many line breaks it holds
    is_sound: bool  # false if a quote opens it and does not close at its end


@inline
def _is_padding(byte: int, separator: int) -> bool:
    return ((byte == _SPACE) | (byte == _TAB)) & (byte != separator)


@inline
def _is_boundary(byte: int, separator: int) -> bool:
    return (byte == separator) | (byte == LF) | (byte == CR)


@inline
def _closing_quote(text: Array, opening: int) -> tuple[int, int]:
    """The place of the quote that closes a value, or the text's end; and the breaks before it."""
    place = opening + 1
    breaks = 0
    while place < len(text):
        if text[place] == QUOTE:
            if place + 1 == len(text) or text[place + 1] != QUOTE:
                break
            place += 1  # a doubled quote is part of the value
        elif text[place] == CR or (text[place] == LF and text[place - 1] != CR):
            breaks += 1
        place += 1
    return place, breaks


@inline
def find_field(text: Array, place: int, separator: int) -> Field:
    """The field that starts at `place`, perhaps after some padding."""
    size = len(text)
    while place < size and _is_padding(text[place], separator):
        place += 1
    start = place

    is_quoted = place < size and text[place] == QUOTE
    closing = 0
    breaks = 0
    if is_quoted:
        closing, breaks = _closing_quote(text, place)
        place = min(closing + 1, size)

    while place < size and not _is_boundary(text[place], separator):
        place += 1
    stop = place
    while stop > start and _is_padding(text[stop - 1], separator):
        stop -= 1
    is_sound = not is_quoted or closing == stop - 1
    return Field(start, stop, place, breaks, is_sound)


@inline
def _is_empty(text: Array, field: Field) -> bool:
    """Whether a field is nothing, or just a pair of quotes."""
    length = field.stop - field.start
    return length == 0 or (length == 2 and text[field.start] == QUOTE and field.is_sound)


@kernel
def _scan(text: Array, separator: int, records: Array) -> int:
    """Fill in the records, and return how many there are."""
    size = len(text)
    count = 0
    line = 0
    place = 0
    while place < size:
        record = records[count]
        record["start"] = place
        record["line"] = line
        fields = 0
        filled = 0
        is_sound = True
        while True:
            field = find_field(text, place, separator)
            fields += 1
            line += field.breaks
            is_sound = is_sound and field.is_sound
            if not _is_empty(text, field):
                filled = fields
            place = field.end
            if place == size or text[place] != separator:
                break
            place += 1
        record["stop"] = place
        record["filled"] = filled
        record["fields"] = fields if is_sound else MISQUOTED
        is_crlf = place + 1 < size and text[place] == CR and text[place + 1] == LF
        place += 2 if is_crlf else 1
        line += 1
        count += 1
    return count


def find_records(text: bytes | memoryview, separator: int) -> Array:
    """Every record, empty lines among them."""
    view = np.frombuffer(text, np.uint8)
    records = np.empty(count_lines(view) + 1, _RECORD)
    count = _scan(view, separator, records)
    return records[:count]


def whole_records(separator: int, text: bytes) -> int:
    """The length of the records at the start of the text that are known to be complete."""
    if b'"' not in text:
        return whole_lines(text)
    last_record = find_records(text, separator)[-1]
    return int(last_record["start"])


@kernel
def has_padding(text: Array, separator: int) -> bool:
    """Whether any field starts or ends with a space or a tab."""
    if len(text) == 0:
        return False
    found = _is_padding(text[0], separator) | _is_padding(text[-1], separator)
    following = text[1:]
    for i in range(len(following)):  # without branches, so that the compiler can vectorise it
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
