"""Find what an Arrow IPC file would decompress to, which Arrow does not tell beforehand.

The sizes are in the file's messages, which are FlatBuffers. The numbers of their fields are those
of Message.fbs and File.fbs in Arrow's specification.
"""

import struct
from collections.abc import Collection, Iterable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import pyarrow as pa

from stream_cred.files.array_sizes import VIEWS

# Fields of a Message, of a DictionaryBatch, of a RecordBatch and of a Footer.
_MESSAGE_KIND = 1
_MESSAGE_HEADER = 2
_MESSAGE_BODY_LENGTH = 3
_DICTIONARY_DATA = 1
_BATCH_ROWS = 0
_BATCH_BUFFERS = 2
_BATCH_COMPRESSION = 3
_BATCH_VIEW_BUFFER_COUNTS = 4
_FOOTER_DICTIONARIES = 2
_FOOTER_BATCHES = 3

# Kinds of message.
_DICTIONARY = 2
_BATCH = 3

_CONTINUATION = 0xFFFFFFFF  # before a message's length, except in old files
_TRAILER_BYTES = 10  # after a file's footer: its length, and "ARROW1"


class Sizes(NamedTuple):
    rows: int
    unpacked_bytes: int


class _Table:
    """A FlatBuffers table, which the offset at `place` points to."""

    def __init__(self, data: bytes, place: int = 0) -> None:
        self._data = data
        self._start = place + self._read("<I", place)

    def _read(self, layout: str, place: int) -> int:
        return struct.unpack_from(layout, self._data, place)[0]

    def _place(self, field: int) -> int:
        """Where a field is, or 0 if it is absent."""
        # The vtable has two bytes each for its own size, the table's size and each field's offset.
        vtable = self._start - self._read("<i", self._start)
        entry = 4 + 2 * field
        if entry >= self._read("<H", vtable):
            return 0
        offset = self._read("<H", vtable + entry)
        return self._start + offset if offset else 0

    def has(self, field: int) -> bool:
        return self._place(field) != 0

    def number(self, field: int, layout: str = "<Q") -> int:
        if not self.has(field):
            return 0
        return self._read(layout, self._place(field))

    def table(self, field: int) -> "_Table":
        return _Table(self._data, self._place(field))

    def vector(self, field: int, layout: str) -> Iterator[tuple[int, ...]]:
        if not self.has(field):
            return iter(())
        place = self._place(field)
        count_place = place + self._read("<I", place)
        start = count_place + 4
        stop = start + struct.calcsize(layout) * self._read("<I", count_place)
        return struct.iter_unpack(layout, self._data[start:stop])


class _Message(NamedTuple):
    table: _Table
    body: int  # where its buffers start in the file


def measure(
    file: Any, size: int, is_stream: bool, schema: pa.Schema, places: Collection[int]
) -> Sizes:
    """The file's rows, and the unpacked bytes of its dictionaries and the columns at `places`."""
    rows = 0
    unpacked_bytes = 0
    messages = _stream_messages(file, size) if is_stream else _file_messages(file, size)
    try:
        for message in messages:
            kind = message.table.number(_MESSAGE_KIND, "<B")
            if kind == _DICTIONARY:
                batch = message.table.table(_MESSAGE_HEADER).table(_DICTIONARY_DATA)
                buffers = _buffers(batch)
            elif kind == _BATCH:
                batch = message.table.table(_MESSAGE_HEADER)
                buffers = _column_buffers(batch, schema, places)
                rows += batch.number(_BATCH_ROWS)
            else:
                continue
            if batch.has(_BATCH_COMPRESSION):
                unpacked_bytes += _unpacked_bytes(file, message.body, buffers)
    except (struct.error, OverflowError):
        raise pa.ArrowInvalid("a message is damaged.") from None
    return Sizes(rows, unpacked_bytes)


def _stream_messages(file: Any, size: int) -> Iterator[_Message]:
    place = 0
    while message := _message_at(file, size, place):
        yield message
        place = message.body + message.table.number(_MESSAGE_BODY_LENGTH)


def _file_messages(file: Any, size: int) -> Iterator[_Message]:
    footer_end = size - _TRAILER_BYTES
    [footer_length] = struct.unpack("<I", file.read_at(4, footer_end))
    footer = _Table(file.read_at(footer_length, footer_end - footer_length))
    for field in (_FOOTER_DICTIONARIES, _FOOTER_BATCHES):
        for place, message_length, _body_length in footer.vector(field, "<QI4xQ"):
            message = _message_at(file, size, place)
            if message:  # Arrow looks for its body where the footer says
                yield _Message(message.table, body=place + message_length)


def _message_at(file: Any, size: int, place: int) -> _Message | None:
    """The message at this place, or None at the end of a stream."""
    first_word, second_word = struct.unpack("<II", file.read_at(8, place))
    if first_word == _CONTINUATION:
        length = second_word
        start = place + 8
    else:
        length = first_word
        start = place + 4
    if not length:
        return None
    return _Message(_Table(file.read_at(min(length, size), start)), body=start + length)


def _unpacked_bytes(file: Any, body: int, buffers: Iterable[tuple[int, ...]]) -> int:
    total = 0
    for start, length in buffers:
        if length:
            # A buffer starts with its length unpacked, or with -1 if it is not packed.
            [stated] = struct.unpack("<q", file.read_at(8, body + start))
            total += max(stated, 0)
    return total


def _buffers(batch: _Table) -> Iterator[tuple[int, ...]]:
    """The start and the length of each of a batch's buffers."""
    return batch.vector(_BATCH_BUFFERS, "<QQ")


def _column_buffers(
    batch: _Table, schema: pa.Schema, places: Collection[int]
) -> Iterator[tuple[int, ...]]:
    """The buffers of the columns at `places`. A batch lists those of all its columns in a row."""
    buffers = _buffers(batch)
    view_counts = (count for [count] in batch.vector(_BATCH_VIEW_BUFFER_COUNTS, "<I4x"))
    for place, kind in enumerate(schema.types[: max(places) + 1]):
        column_buffers = list(islice(buffers, _buffer_count(kind, view_counts)))
        if place in places:
            yield from column_buffers


def _buffer_count(kind: pa.DataType, view_counts: Iterator[int]) -> int:
    """How many buffers a column has. `view_counts` gives those of text, for each one of views."""
    if isinstance(kind, pa.BaseExtensionType):
        return _buffer_count(kind.storage_type, view_counts)
    if kind in VIEWS:
        return 2 + next(view_counts, 0)  # the bitmap of nulls and the views come first
    count = kind.num_buffers
    if pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind):
        count -= 1  # these have a place for a bitmap of nulls in memory, but not in a file
    for place in range(kind.num_fields):
        count += _buffer_count(kind.field(place).type, view_counts)
    return count
