"""Arrow IPC files and streams as a source of rows."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from stream_cred.events.batch import Rows
from stream_cred.events.extension_types import typed_column
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.files.arrow_sizes import measure
from stream_cred.files.stream import Stream
from stream_cred.files.unpacking import Allowance, reading

FILE_MARK, STREAM_MARK = b"ARROW1\0\0", b"\xff\xff\xff\xff"
_END = STREAM_MARK + bytes(4)


class Arrow:
    def __init__(self, stream: Stream) -> None:
        self.path, self.name = stream.identity, stream.name
        self.size = stream.file.seek(0, os.SEEK_END)
        stream.file.seek(0)
        self._file = pa.PythonFile(stream.file, "r")
        with reading(self.name, "Arrow"):
            self._is_stream = self._file.read_at(4, 0) == STREAM_MARK
            if self._is_stream and self._file.read_at(8, max(self.size - 8, 0)) != _END:
                raise pa.ArrowInvalid("the stream has no end mark, so it may be cut short.")
            self._schema = self._open([])[0].schema
            self.header: list[str] = self._schema.names

    def _open(self, places: list[int]) -> tuple[Any, Any]:
        """A reader of these columns, with a position of its own, and what it reads from."""
        options = pa.ipc.IpcReadOptions(included_fields=places)
        if not self._is_stream:
            return pa.ipc.open_file(self._file, options=options), self._file
        view = self._file.get_stream(0, self.size)
        return pa.ipc.open_stream(view, options=options), view

    def _batches(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        reader, view = self._open(places)
        if not self._is_stream:
            yield from map(reader.get_batch, range(reader.num_record_batches))
            return
        yield from reader
        if view.read(1):
            raise pa.ArrowInvalid("more follows the stream's end. Give each stream its own file.")

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        places = sorted({self.header.index(name) for name in names})
        first, allowance = 1, Allowance(self.name, self.size)
        with reading(self.name, "Arrow"):
            total, unpacked = measure(self._file, self.size, self._is_stream, self._schema, places)
            allowance.check_file(total, unpacked)
            for batch in self._batches(places):
                batch.validate()
                blocks = [batch.slice(at, BLOCK_ROWS) for at in range(0, len(batch), BLOCK_ROWS)]
                for block in blocks:  # first, as the full check goes through every text
                    allowance.spend(block)
                batch.validate(full=True)  # Arrow trusts a file's offsets
                for block in blocks:
                    columns = {name: typed_column(block, name) for name in names}
                    progress = self.size * len(block) // max(total, 1)
                    yield partial(Rows, self.name, len(block), columns, "row", first, [], progress)
                    first += len(block)
