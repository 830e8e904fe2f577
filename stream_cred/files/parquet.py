"""Parquet as a source of rows."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import IO

from stream_cred.events.batch import Rows
from stream_cred.files.arrow import row_jobs
from stream_cred.files.parquet_batches import batches, open_parquet
from stream_cred.files.stream import Stream
from stream_cred.files.unpacking import Allowance, reading
from stream_cred.system.read_ahead import in_background


class Parquet:
    """A Parquet file as a `Source`."""

    def __init__(self, stream: Stream) -> None:
        self.name = stream.name
        self.path = stream.identity
        self.size = stream.size
        self._stream = stream
        self._file_bytes = stream.file.seek(0, os.SEEK_END)  # known for a pipe too, unlike `size`
        with self._opened() as raw:
            self.header: list[str] = open_parquet(raw).schema_arrow.names

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        with self._opened() as raw:
            file = open_parquet(raw)
            decoded = batches(raw, file, list(names), Allowance(self.name, self._file_bytes))
            # The thread must end before the file is closed.
            with closing(in_background(decoded)) as ready:
                yield from row_jobs(self, ready, names, file.metadata.num_rows)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with reading(self.name, "Parquet"), self._open() as raw:
            yield raw

    def _open(self) -> IO[bytes]:
        if self._stream.identity:
            # A folder can have more parts than may be open at once, so each pass opens its file.
            return self._stream.path.open("rb")
        return self._stream.reopened()
