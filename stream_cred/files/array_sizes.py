"""Measure the texts and lists of an Arrow array, as if each row had a copy of what it shares.

An array may come from a damaged file and not yet be validated, so no length is trusted to be
positive.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.jit.compile import Array

ITEM_BYTES = 8  # what an item of a list counts for, beside its text
VIEWS = (pa.string_view(), pa.binary_view())
_TEXTS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
# How Arrow lays out a view of a text. The rest is the text's start, and where it is kept.
_VIEW = np.dtype([("length", np.uint32), ("rest", np.uint32, 3)])


def expanded_bytes(array: pa.Array) -> int:
    """The bytes of the array's texts and lists. For the rarer types it is an upper bound."""
    kind = array.type
    if not len(array):
        return 0
    if isinstance(kind, pa.BaseExtensionType):
        return expanded_bytes(array.storage)
    if kind in _TEXTS:
        offsets = _offsets(array)
        return abs(int(offsets[-1]) - int(offsets[0]))
    if kind in VIEWS:
        return int(_lengths(array).sum())
    if pa.types.is_fixed_size_binary(kind):
        return kind.byte_width * len(array)
    if pa.types.is_dictionary(kind):
        return _dictionary_bytes(array)
    if pa.types.is_struct(kind):
        return sum(map(expanded_bytes, _fields(array)))
    if pa.types.is_union(kind):
        return len(array) * sum(map(_longest, _fields(array)))
    if pa.types.is_run_end_encoded(kind):
        return len(array) * _longest(array.values)
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        item_count = abs(pc.sum(array.sizes).as_py() or 0)
        return item_count * (ITEM_BYTES + _longest(array.values))
    if pa.types.is_nested(kind):
        items = _items(array)
        return ITEM_BYTES * len(items) + expanded_bytes(items)
    return 0


def _dictionary_bytes(array: pa.Array) -> int:
    if array.type.value_type not in _TEXTS + VIEWS:
        return len(array) * _longest(array.dictionary)
    entries = array.indices.drop_null().to_numpy()
    return int(_lengths(array.dictionary, entries).sum())


def _longest(array: pa.Array) -> int:
    """A bound on the bytes that any one value of the array takes."""
    if array.type in _TEXTS or array.type in VIEWS:
        return int(_lengths(array).max(initial=0))
    if pa.types.is_fixed_size_binary(array.type):
        return expanded_bytes(array[:1])
    return expanded_bytes(array)


def _fields(array: pa.Array) -> list[pa.Array]:
    return [array.field(place) for place in range(array.type.num_fields)]


def _items(lists: pa.Array) -> pa.Array:
    if pa.types.is_fixed_size_list(lists.type):
        width = lists.type.list_size
        return lists.values.slice(lists.offset * width, len(lists) * width)
    start = lists.offsets[0].as_py() or 0
    stop = lists.offsets[-1].as_py()
    return lists.values[start:stop]


def _lengths(texts: pa.Array, places: Array | slice = slice(None)) -> Array:
    """The length of each of the texts at these places."""
    if not len(texts):
        return np.zeros(0, np.int64)[places]
    if texts.type in _TEXTS:
        offsets = _offsets(texts)
        return np.abs(offsets[1:][places] - offsets[:-1][places])
    views = np.frombuffer(texts.buffers()[1], _VIEW, len(texts), _VIEW.itemsize * texts.offset)
    is_valid = texts.is_valid().to_numpy(zero_copy_only=False)
    return np.where(is_valid[places], views["length"][places], 0)  # a null's view may be anything


def _offsets(texts: pa.Array) -> Array:
    dtype = np.int32 if texts.type in (pa.string(), pa.binary()) else np.int64
    offsets = np.frombuffer(texts.buffers()[1], dtype, texts.offset + len(texts) + 1)
    return offsets[texts.offset :]
