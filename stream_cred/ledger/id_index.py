"""The id index: text to row number, in order of first sight.

An open-addressed table. A slot holds a row and twelve bytes: a short id itself, so that one
cache line settles a look-up, or the hash of a long one.
"""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.columns import text_buffers
from stream_cred.jit.compile import Array, Direct, inline, kernel
from stream_cred.jit.memory import prefetch
from stream_cred.jit.text import (
    ODD,
    copy,
    digest,
    following,
    hash_seed,
    mix,
    same,
    strings,
    unsigned,
    word,
)
from stream_cred.ledger.growing_array import GrowingArray

_SLOT = np.dtype([("head", "u8"), ("tail", "u4"), ("row", "i4")], align=True)  # row + 1; 0 is free
_INLINE = 12  # bytes: the longest id that sits in its slot
_LONG = 0xFEFEFEFE  # a tail that no UTF-8 text has
_BLOCK = 64  # ids whose slots are fetched together


class Tables(NamedTuple):
    slots: Array
    offsets: Array  # row r is text[offsets[r]:offsets[r + 1]]
    text: Array
    size: Array  # one number, kept by the kernels so that no interruption can leave it behind
    seed: Any


class _Key(NamedTuple):
    """An id's twelve bytes, and the slot where the search for it starts."""

    head: Any
    tail: Any
    place: Any


_KEY = np.dtype([(name, "u8") for name in _Key._fields])


@inline
def _key(index: Tables, text: Array, start: int, stop: int) -> _Key:
    if stop - start <= _INLINE:
        head = word(text, start, stop)
        tail = word(text, start + 8, stop) & unsigned(0xFFFFFFFF)
    else:
        head = digest(index.seed, text, start, stop)
        tail = unsigned(_LONG)
    spread = mix(head ^ index.seed ^ tail * ODD) >> unsigned(32)
    return _Key(head, tail, spread * unsigned(len(index.slots)) >> unsigned(32))


@inline
def _probe(slots: Array, head: Any, tail: Any, place: Any) -> Any:
    """From `place` on, the first slot that is free or has these twelve bytes."""
    while slots[place]["row"] and (slots[place]["head"] != head or slots[place]["tail"] != tail):
        place = following(slots, place)
    return place


@inline
def _search(index: Tables, key: _Key, text: Array, start: int, stop: int) -> Any:
    """The id's slot, or the free one where it belongs."""
    head, tail, place = key
    place = _probe(index.slots, head, tail, place)
    while tail == _LONG and index.slots[place]["row"]:
        row = index.slots[place]["row"]
        if same(text, start, stop, index.text, index.offsets[row - 1], index.offsets[row]):
            break
        place = _probe(index.slots, head, tail, following(index.slots, place))
    return place


@inline
def _find_or_add(index: Tables, key: _Key, text: Array, start: int, stop: int) -> int:
    slot = index.slots[_search(index, key, text, start, stop)]
    if not slot["row"]:
        size = index.size[0]
        index.size[0] += 1
        slot["head"] = key.head
        slot["tail"] = key.tail
        slot["row"] = size + 1
        copy(text, start, stop, index.text, index.offsets[size])
        index.offsets[size + 1] = index.offsets[size] + stop - start
    return slot["row"] - 1


@inline
def row_of(index: Tables, text: Array, start: int, stop: int) -> int:
    """The id's row. A new id takes the next, for which there must be room."""
    return _find_or_add(index, _key(index, text, start, stop), text, start, stop)


@kernel
def _add(
    index: Tables, limit: int, offsets: Array, text: Array, skip: Array, rows: Array, keys: Array
) -> int:
    """Fill `rows` until the index holds `limit` ids. Returns how many it filled."""
    for block in range(0, len(rows), _BLOCK):
        if index.size[0] + _BLOCK > limit:
            return block
        ends = offsets[block:]
        out = rows[block : block + _BLOCK]
        any_long = False
        for i in range(len(out)):
            key = _key(index, text, ends[i], ends[i + 1])
            keys[i]["head"], keys[i]["tail"], keys[i]["place"] = key
            prefetch(index.slots, key.place)
            any_long |= key.tail == _LONG
        if any_long:
            _fetch_texts(index, keys, out)
        for i in range(len(out)):
            if skip[unsigned(block + i)]:
                out[i] = 0
            else:
                key = _Key(keys[i]["head"], keys[i]["tail"], keys[i]["place"])
                out[i] = _find_or_add(index, key, text, ends[i], ends[i + 1])
    return len(rows)


@inline
def _fetch_texts(index: Tables, keys: Array, rows: Array) -> None:
    """A long id is checked against its text, which is two more cache misses away."""
    for i in range(len(rows)):
        place = _probe(index.slots, keys[i]["head"], keys[i]["tail"], keys[i]["place"])
        rows[i] = max(index.slots[place]["row"] - 1, 0)
        prefetch(index.offsets, rows[i])
    for i in range(len(rows)):
        prefetch(index.text, index.offsets[rows[i]])
        prefetch(index.text, index.offsets[rows[i] + 1] - 1)


@kernel
def _find(index: Tables, text: Any) -> int:
    key = _key(index, text, 0, len(text))
    return index.slots[_search(index, key, text, 0, len(text))]["row"] - 1


@kernel
def _rebuild(index: Tables) -> None:
    """Put every id into empty slots."""
    size = index.size[0]
    index.size[0] = 0
    for row in range(size):
        if row + _BLOCK < size:
            start, stop = index.offsets[row + _BLOCK : row + _BLOCK + 2]
            prefetch(index.slots, _key(index, index.text, start, stop).place)
        row_of(index, index.text, index.offsets[row], index.offsets[row + 1])


@kernel
def _drop(index: Tables, keep: int) -> None:
    """Newest first: no other id's search passes through the newest one's slot."""
    for row in range(index.size[0] - 1, keep - 1, -1):
        start, stop = index.offsets[row : row + 2]
        key = _key(index, index.text, start, stop)
        index.slots[_search(index, key, index.text, start, stop)]["row"] = 0
    index.size[0] = keep


@kernel
def _sort_keys(index: Tables, rows: Array, keys: Array) -> None:
    """Each id's first eight bytes after those that all share, as a number that sorts alike."""
    offsets = index.offsets
    text = index.text
    first = offsets[rows[0]]
    shared = offsets[rows[0] + 1] - first
    for row in rows:
        shared = min(shared, offsets[row + 1] - offsets[row])
        while not same(text, first, first + shared, text, offsets[row], offsets[row] + shared):
            shared -= 1
    for i, row in enumerate(rows):
        key = unsigned(0)
        for place in range(offsets[row] + shared, offsets[row] + shared + 8):
            byte = text[place] if place < offsets[row + 1] else 0
            key = key << unsigned(8) | unsigned(byte)
        keys[i] = key


_find_directly = Direct(_find)


class IdIndex:
    def __init__(self) -> None:
        self._size = np.zeros(1, np.int64)
        self.count = self._size.data  # which Python reads much faster than an array
        self.limit = 0  # the most ids that the slots may hold
        self._slots = GrowingArray(_SLOT)
        self._offsets = GrowingArray("i8")
        self._text = GrowingArray("u1")
        self.reserve(_BLOCK, 0)

    @property
    def size(self) -> int:
        return self.count[0]

    def reserve(self, ids: int, text_bytes: int) -> None:
        """Make room for this many more ids, of this many bytes in all."""
        self.tables: Tables = None  # type: ignore[assignment]  # let go, so the columns can grow
        try:
            self._text.reserve(self._offsets.array[self.size] + text_bytes)
            if self.size + ids > self.limit:
                limit = max(2 * self.limit, self.size + ids)
                self._offsets.reserve(limit + 1)
                slots = GrowingArray(_SLOT, 2 * limit)
                if self.size:
                    _rebuild(self._tables(slots))
                self._slots = slots
                self.limit = limit
        finally:
            self.tables = self._tables(self._slots)

    def _tables(self, slots: GrowingArray) -> Tables:
        return Tables(slots.array, self._offsets.array, self._text.array, self._size, hash_seed())

    def add(self, ids: pa.Array, skip: Array) -> Array:
        """Each id's row; 0 where `skip` is set."""
        offsets, text = text_buffers(ids)
        rows = np.empty(len(ids), np.int32)
        keys = np.empty(_BLOCK, _KEY)
        done = 0
        while done < len(ids):
            self.reserve(_BLOCK, int(offsets[-1] - offsets[done]))
            done += _add(
                self.tables, self.limit, offsets[done:], text, skip[done:], rows[done:], keys
            )
        return rows

    def add_one(self, id_: str) -> int:
        row = self.find(id_)
        if row < 0:
            [row] = self.add(pa.array([id_]), skip=np.zeros(1, np.uint8)).tolist()
        return row

    def find(self, id_: str) -> int:
        """The id's row, or -1."""
        return _find_directly.call(self.tables, id_.encode())

    def truncate(self, size: int) -> None:
        """Forget the ids of rows from `size` on."""
        if size < self.size:
            _drop(self.tables, size)

    def in_order(self, rows: Array) -> Array:
        """The rows by their ids. Numbers sort far faster than text, which only settles ties."""
        if len(rows) < 2:
            return rows
        keys = np.empty(len(rows), np.uint64)
        _sort_keys(self.tables, rows, keys)
        order = keys.argsort()
        rows = rows[order]
        equal = np.diff(keys[order]) == 0
        if equal.any():
            tied = np.append(equal, False) | np.append(False, equal)
            rows[tied] = rows[tied][pc.sort_indices(self.names(rows[tied])).to_numpy()]
        return rows

    def name(self, row: int) -> str:
        offsets = self.tables.offsets
        return self._text.memory[offsets.item(row) : offsets.item(row + 1)].decode()

    def names(self, rows: Array | None = None) -> pa.Array:
        """The ids of these rows, or of all. That of row -1 is null."""
        if rows is None:
            rows = np.arange(self.size)
        offsets = self.tables.offsets
        return strings(self.tables.text, offsets.take(rows, mode="clip"), offsets.take(rows + 1))
