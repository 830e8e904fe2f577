"""Parquet as a source of rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path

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
        # A folder can have more parts than may be open at once, so each pass opens its own.
        self._origin = stream.path if stream.identity else pa.PythonFile(stream.file, "r")
        with self._reading() as file:
            self.header: list[str] = file.schema_arrow.names

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        with self._reading() as file:
            first, total = 1, file.metadata.num_rows
            for batch in file.iter_batches(BLOCK_ROWS, columns=list(names)):
                columns = {name: batch[name] for name in names}
                progress = self.size * len(batch) // max(total, 1)
                yield partial(Rows, self.name, len(batch), columns, "row", first, [], progress)
                first += len(batch)

    @contextmanager
    def _reading(self) -> Iterator[pyarrow.parquet.ParquetFile]:
        origin = self._origin
        try:
            with origin.open("rb") if isinstance(origin, Path) else nullcontext(origin) as file:
                yield pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
        except (pa.ArrowException, OSError, UnicodeError) as error:
            raise InputError(f"{self.name} is not a whole Parquet file: {error}") from None
