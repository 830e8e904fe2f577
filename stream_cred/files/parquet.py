"""Parquet as a source of rows."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import IO

from stream_cred.events.batch import Rows
from stream_cred.events.extension_types import typed_column
from stream_cred.files.parquet_batches import batches, open_parquet
from stream_cred.files.stream import Stream
from stream_cred.files.unpacking import Allowance, reading
from stream_cred.system.read_ahead import in_background


class Parquet:
    def __init__(self, stream: Stream) -> None:
        self.path = stream.identity
        self.name, self.size = stream.name, stream.size
        self._stored = stream.file.seek(0, os.SEEK_END)  # which a pipe has too
        # A folder can have more parts than may be open at once, so each pass opens its own.
        self._open = (lambda: stream.path.open("rb")) if stream.identity else stream.reopened
        with self._opened() as raw:
            self.header: list[str] = open_parquet(raw).schema_arrow.names

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        with self._opened() as raw:
            file = open_parquet(raw)
            first, total = 1, file.metadata.num_rows
            decoded = batches(raw, file, list(names), Allowance(self.name, self._stored))
            with closing(in_background(decoded)) as ready:  # which ends before the file is closed
                for batch in ready:
                    columns = {name: typed_column(batch, name) for name in names}
                    progress = self.size * len(batch) // max(total, 1)
                    yield partial(Rows, self.name, len(batch), columns, "row", first, [], progress)
                    first += len(batch)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with reading(self.name, "Parquet"), self._open() as raw:
            yield raw
