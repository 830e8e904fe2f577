"""Parquet as a source of rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import pyarrow as pa
import pyarrow.parquet

from stream_cred.errors import InputError
from stream_cred.events.batch import Rows
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.stream import Stream


class Parquet:
    def __init__(self, stream: Stream) -> None:
        self.path = stream.identity
        self.name, self.size = stream.name, stream.size
        stream.rewind()
        with self._reading():
            self._file = pyarrow.parquet.ParquetFile(stream.file, page_checksum_verification=True)
            self.header: list[str] = self._file.schema_arrow.names

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        first, total = 1, self._file.metadata.num_rows
        with self._reading():
            for batch in self._file.iter_batches(BLOCK_ROWS, columns=list(names)):
                columns = {name: batch[name] for name in names}
                progress = self.size * len(batch) // max(total, 1)
                yield partial(Rows, self.name, len(batch), columns, "row", first, [], progress)
                first += len(batch)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.name} is not a whole Parquet file: {error}") from None
