"""Arrow IPC files and streams as a source of rows."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from stream_cred.errors import InputError
from stream_cred.events.batch import Rows
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.stream import Stream

FILE_MARK, STREAM_MARK = b"ARROW1\0\0", b"\xff\xff\xff\xff"
_END = STREAM_MARK + bytes(4)


class Arrow:
    def __init__(self, stream: Stream) -> None:
        self.path, self.name = stream.identity, stream.name
        self.size = stream.file.seek(0, os.SEEK_END)
        stream.file.seek(0)
        self._file = pa.PythonFile(stream.file, "r")
        with self._reading():
            self._is_stream = self._file.read_at(4, 0) == STREAM_MARK
            if self._is_stream and self._file.read_at(8, max(self.size - 8, 0)) != _END:
                raise pa.ArrowInvalid("the stream has no end mark, so it may be cut short.")
            self.header: list[str] = self._open()[0].schema.names

    def _open(self) -> tuple[Any, Any]:
        """A reader with a position of its own, and what it reads from."""
        if not self._is_stream:
            return pa.ipc.open_file(self._file), self._file
        view = self._file.get_stream(0, self.size)
        return pa.ipc.open_stream(view), view

    def _batches(self) -> Iterator[pa.RecordBatch]:
        reader, view = self._open()
        if not self._is_stream:
            yield from map(reader.get_batch, range(reader.num_record_batches))
            return
        yield from reader
        if view.read(1):
            raise pa.ArrowInvalid("more follows the stream's end. Give each stream its own file.")

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        first = 1
        with self._reading():
            for whole in self._batches():
                batch = whole.select(list(names))
                batch.validate(full=True)  # Arrow trusts a file's offsets
                for start in range(0, len(batch), BLOCK_ROWS):
                    block = batch.slice(start, BLOCK_ROWS)
                    columns = {name: block[name] for name in names}
                    progress = whole.get_total_buffer_size() * len(block) // len(batch)
                    yield partial(Rows, self.name, len(block), columns, "row", first, [], progress)
                    first += len(block)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (pa.ArrowException, OSError, UnicodeError, MemoryError) as error:
            raise InputError(f"{self.name} is not a whole Arrow file: {error}") from None
