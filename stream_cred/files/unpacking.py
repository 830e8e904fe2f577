"""Limits on what a Parquet or Arrow file unpacks to, checked before the memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.stream import MAX_EXPANSION
from stream_cred.jit.compile import Array

MAX_BLOCK_BYTES = 2**27  # of texts and lists, in the columns that are read
ITEM_BYTES = 8  # what an item of a list counts for, beside its text
_FREE_BYTES, _FREE_ROWS = 2**28, 10_000_000  # which a file of any size may hold
_FREE_ROW_BYTES = 256
_TEXTS = (pa.string(), pa.large_string(), pa.binary(), pa.large_binary())
VIEWS = (pa.string_view(), pa.binary_view())


class Allowance:
    """What one pass over a file of this many bytes may unpack."""

    def __init__(self, name: str, size: int) -> None:
        self._name, self._most = name, MAX_EXPANSION * size
        self._rows = self._text = 0

    def check_file(self, rows: int, unpacked: int) -> None:
        """Check the file's rows, and the bytes that the columns to be read decompress to."""
        if rows > max(_FREE_ROWS, self._most) or unpacked > max(_FREE_BYTES, self._most):
            raise self._too_large()

    def check_block(self, size: int) -> None:
        if size > MAX_BLOCK_BYTES:
            raise InputError(
                f"{self._name} unpacks to more than the limit of {MAX_BLOCK_BYTES // 2**20} MiB of "
                f"texts and lists in {BLOCK_ROWS:,} rows. Look for a very long value in the "
                "columns that are read."
            )

    def spend(self, block: pa.RecordBatch) -> int:
        """Check rows whose repeated values are not yet written out. Returns their bytes."""
        self.check_block(size := sum(map(_size, block.columns)))
        self._rows, self._text = self._rows + len(block), self._text + size
        if self._text > max(_FREE_BYTES, self._most, _FREE_ROW_BYTES * self._rows):
            raise self._too_large()
        return size

    def _too_large(self) -> InputError:
        return InputError(
            f"{self._name} unpacks to more than the limit of {MAX_EXPANSION} times its size. "
            "If it really is a log, save it as CSV."
        )


@contextmanager
def reading(name: str, kind: str) -> Iterator[None]:
    """Turn Arrow's failures into errors that name the file."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"{name} unpacks to more than there is memory for. Unless it is damaged, save it in "
            "smaller batches or row groups."
        ) from None
    except (pa.ArrowException, OSError, ValueError, IndexError) as error:
        raise InputError(f"{name} is not a whole {kind} file: {error}") from None


def _longest(array: pa.Array) -> int:
    """No value of the array takes more bytes than this."""
    if array.type in _TEXTS or array.type in VIEWS:
        return int(_lengths(array).max(initial=0))
    return _size(array[:1] if pa.types.is_fixed_size_binary(array.type) else array)


def _size(array: pa.Array) -> int:
    """The bytes of the array's texts and lists, with a copy for each row that shares one."""
    kind = array.type
    if not len(array):
        return 0
    if isinstance(kind, pa.BaseExtensionType):
        return _size(array.storage)
    if kind in _TEXTS:
        offsets = _offsets(array)
        return abs(int(offsets[-1]) - int(offsets[0]))
    if kind in VIEWS:
        return int(_lengths(array).sum())
    if pa.types.is_fixed_size_binary(kind):
        return kind.byte_width * len(array)
    if pa.types.is_dictionary(kind):
        if kind.value_type not in _TEXTS + VIEWS:
            return len(array) * _longest(array.dictionary)
        return int(_lengths(array.dictionary, array.indices.drop_null().to_numpy()).sum())
    if pa.types.is_struct(kind):
        return sum(_size(array.field(place)) for place in range(kind.num_fields))
    if pa.types.is_union(kind):
        return len(array) * sum(_longest(array.field(place)) for place in range(kind.num_fields))
    if pa.types.is_run_end_encoded(kind):
        return len(array) * _longest(array.values)
    if pa.types.is_list_view(kind) or pa.types.is_large_list_view(kind):
        return abs(pc.sum(array.sizes).as_py() or 0) * (ITEM_BYTES + _longest(array.values))
    if pa.types.is_nested(kind):
        items = _items(array)
        return ITEM_BYTES * len(items) + _size(items)
    return 0


def _items(lists: pa.Array) -> pa.Array:
    if pa.types.is_fixed_size_list(lists.type):
        width = lists.type.list_size
        return lists.values.slice(lists.offset * width, len(lists) * width)
    first, last = lists.offsets[0].as_py(), lists.offsets[-1].as_py()
    return lists.values[first or 0 : last]


def _lengths(texts: pa.Array, places: Array | slice = slice(None)) -> Array:
    if not len(texts):
        return np.zeros(0, np.int64)[places]
    if texts.type in _TEXTS:
        offsets = _offsets(texts)
        return np.abs(offsets[1:][places] - offsets[:-1][places])
    # A view is four numbers, of which the first is its length. Under a null it may be anything.
    views = np.frombuffer(texts.buffers()[1], np.uint32, 4 * len(texts), 16 * texts.offset)
    return views[::4][places] * texts.is_valid().to_numpy(zero_copy_only=False)[places]


def _offsets(texts: pa.Array) -> Array:
    width = np.int32 if texts.type in (pa.string(), pa.binary()) else np.int64
    return np.frombuffer(texts.buffers()[1], width, texts.offset + len(texts) + 1)[texts.offset :]
