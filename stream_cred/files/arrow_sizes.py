"""Find what an Arrow IPC file would decompress to, which Arrow does not tell beforehand.

The sizes are in the file's messages, which are FlatBuffers. The numbers of their fields are those
of Message.fbs and File.fbs in Arrow's specification.
"""

import struct
from collections.abc import Collection, Iterator
from itertools import islice
from typing import Any

import pyarrow as pa

_DICTIONARY, _BATCH = 2, 3  # kinds of message


class _Table:
    """A FlatBuffers table, which the offset at `place` points to."""

    def __init__(self, data: bytes, place: int = 0) -> None:
        self._data = data
        self._start = place + self._read("<I", place)

    def _read(self, form: str, place: int) -> int:
        return struct.unpack_from(form, self._data, place)[0]

    def place(self, field: int) -> int:
        """Where a field is, or 0 if it is absent."""
        index = self._start - self._read("<i", self._start)
        if 4 + 2 * field >= self._read("<H", index):
            return 0
        offset = self._read("<H", index + 4 + 2 * field)
        return offset and self._start + offset

    def number(self, field: int, form: str = "<Q") -> int:
        return (place := self.place(field)) and self._read(form, place)

    def table(self, field: int) -> "_Table":
        return _Table(self._data, self.place(field))

    def vector(self, field: int, form: str) -> Iterator[tuple[int, ...]]:
        if not (place := self.place(field)):
            return iter(())
        start = place + self._read("<I", place) + 4
        stop = start + struct.calcsize(form) * self._read("<I", start - 4)
        return struct.iter_unpack(form, self._data[start:stop])


def measure(
    file: Any, size: int, is_stream: bool, schema: pa.Schema, places: Collection[int]
) -> tuple[int, int]:
    """The file's rows, and the unpacked bytes of its dictionaries and the columns at `places`."""
    rows = unpacked = 0
    try:
        for message, body in _of_stream(file, size) if is_stream else _of_file(file, size):
            if (kind := message.number(1, "<B")) == _DICTIONARY:
                batch = message.table(2).table(1)
                buffers = batch.vector(2, "<QQ")
            elif kind == _BATCH:
                batch = message.table(2)
                rows, buffers = rows + batch.number(0), _buffers_at(places, batch, schema)
            else:
                continue
            for start, length in buffers if batch.place(3) else ():  # if it is compressed
                if length:  # it starts with its length unpacked, or -1 if it is not packed
                    unpacked += max(struct.unpack("<q", file.read_at(8, body + start))[0], 0)
    except (struct.error, OverflowError):
        raise pa.ArrowInvalid("a message is damaged.") from None
    return rows, unpacked


def _of_stream(file: Any, size: int) -> Iterator[tuple[_Table, int]]:
    place = 0
    while found := _message(file, size, place):
        yield found
        place = found[1] + found[0].number(3)


def _of_file(file: Any, size: int) -> Iterator[tuple[_Table, int]]:
    [length] = struct.unpack("<I", file.read_at(4, size - 10))
    footer = _Table(file.read_at(length, size - 10 - length))
    for field in (2, 3):  # the dictionaries, and the batches
        for place, head, _ in footer.vector(field, "<QI4xQ"):
            if found := _message(file, size, place):
                yield found[0], place + head


def _message(file: Any, size: int, place: int) -> tuple[_Table, int] | None:
    """The message at this place and where its body starts, or None at the end of a stream."""
    mark, length = struct.unpack("<II", file.read_at(8, place))
    start, length = (place + 8, length) if mark == 0xFFFFFFFF else (place + 4, mark)
    return (_Table(file.read_at(min(length, size), start)), start + length) if length else None


def _buffers_at(
    places: Collection[int], batch: _Table, schema: pa.Schema
) -> Iterator[tuple[int, ...]]:
    buffers, view_counts = batch.vector(2, "<QQ"), batch.vector(4, "<I4x")
    for place, kind in enumerate(schema.types[: max(places) + 1]):
        own = list(islice(buffers, _buffer_count(kind, view_counts)))
        yield from own if place in places else ()


def _buffer_count(kind: pa.DataType, view_counts: Iterator[tuple[int, ...]]) -> int:
    if isinstance(kind, pa.BaseExtensionType):
        return _buffer_count(kind.storage_type, view_counts)
    if kind in (pa.string_view(), pa.binary_view()):
        return 2 + next(view_counts, (0,))[0]
    # These have no bitmap of nulls in a file, though they have a place for one in memory.
    is_bare = pa.types.is_null(kind) or pa.types.is_union(kind) or pa.types.is_run_end_encoded(kind)
    inner = (kind.field(place).type for place in range(kind.num_fields))
    return kind.num_buffers - is_bare + sum(_buffer_count(each, view_counts) for each in inner)
