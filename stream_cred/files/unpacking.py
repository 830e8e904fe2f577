"""Limits on what a Parquet or Arrow file unpacks to, checked before the memory is taken."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from stream_cred.errors import InputError
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.array_sizes import expanded_bytes
from stream_cred.files.stream import MAX_EXPANSION, expands_too_far
from stream_cred.files.tuning import TUNING

MAX_BLOCK_BYTES = 2**27  # of texts and lists, in the columns that are read
# Repeated values pack to almost nothing, so a file of any size may hold this many rows, with this
# much text in each.
_FREE_ROWS = 10_000_000
_FREE_BYTES_PER_ROW = 256


class Allowance:
    """What one pass over a Parquet or Arrow file may unpack."""

    def __init__(self, name: str, file_bytes: int) -> None:
        self._name = name
        self._max_rows = max(_FREE_ROWS, MAX_EXPANSION * file_bytes)
        self._max_bytes = max(TUNING.free_columnar_bytes, MAX_EXPANSION * file_bytes)
        self._rows_spent = 0
        self._bytes_spent = 0

    def check_file(self, rows: int, unpacked_bytes: int) -> None:
        """Check the file's rows, and the bytes that the columns to be read decompress to."""
        if rows > self._max_rows or unpacked_bytes > self._max_bytes:
            raise self._too_large()

    def check_block(self, block_bytes: int) -> None:
        if block_bytes > MAX_BLOCK_BYTES:
            raise InputError(
                f"{self._name} unpacks to more than the limit of {MAX_BLOCK_BYTES // 2**20} MiB of "
                f"texts and lists in {BLOCK_ROWS:,} rows. Look for a very long value in the "
                "columns that are read."
            )

    def spend(self, block: pa.RecordBatch) -> int:
        """Check rows whose repeated values are not yet written out. Returns their bytes."""
        block_bytes = sum(map(expanded_bytes, block.columns))
        self.check_block(block_bytes)
        self._rows_spent += len(block)
        self._bytes_spent += block_bytes
        if self._bytes_spent > max(self._max_bytes, _FREE_BYTES_PER_ROW * self._rows_spent):
            raise self._too_large()
        return block_bytes

    def _too_large(self) -> InputError:
        return expands_too_far(self._name, "If it really is a log, save it as CSV")


@contextmanager
def reading(name: str, file_format: str) -> Iterator[None]:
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
        raise InputError(f"{name} is not a whole {file_format} file: {error}") from None
