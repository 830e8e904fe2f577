"""Arrow IPC files and streams as a source of rows."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import pyarrow as pa

from stream_cred.events.batch import Rows
from stream_cred.events.extension_types import typed_column
from stream_cred.events.frames import BLOCK_ROWS
from stream_cred.events.log import Source
from stream_cred.files import signatures
from stream_cred.files.arrow_sizes import measure
from stream_cred.files.stream import Stream
from stream_cred.files.unpacking import Allowance, reading

_END_MARK = signatures.ARROW_STREAM + bytes(4)  # a message whose length is zero


class Arrow:
    """An Arrow IPC file or stream as a `Source`."""

    def __init__(self, stream: Stream) -> None:
        self.name = stream.name
        self.path = stream.identity
        self.size = stream.file.seek(0, os.SEEK_END)
        stream.file.seek(0)
        self._file = pa.PythonFile(stream.file, "r")
        with reading(self.name, "Arrow"):
            self._is_stream = self._file.read_at(signatures.LENGTH, 0) == signatures.ARROW_STREAM
            self._schema = self._read_schema()
            self.header: list[str] = self._schema.names

    def _read_schema(self) -> pa.Schema:
        if not self._is_stream:
            return pa.ipc.open_file(self._file).schema
        ending = self._file.read_at(len(_END_MARK), max(self.size - len(_END_MARK), 0))
        if ending != _END_MARK:
            raise pa.ArrowInvalid("the stream has no end mark, so it may be cut short.")
        return pa.ipc.open_stream(self._file.get_stream(0, self.size)).schema

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        places = sorted({self.header.index(name) for name in names})
        allowance = Allowance(self.name, self.size)
        with reading(self.name, "Arrow"):
            sizes = measure(self._file, self.size, self._is_stream, self._schema, places)
            allowance.check_file(sizes.rows, sizes.unpacked_bytes)
            yield from row_jobs(self, self._checked_blocks(places, allowance), names, sizes.rows)

    def _checked_blocks(self, places: list[int], allowance: Allowance) -> Iterator[pa.RecordBatch]:
        for batch in self._batches(places):
            batch.validate()
            blocks = [batch.slice(start, BLOCK_ROWS) for start in range(0, len(batch), BLOCK_ROWS)]
            for block in blocks:  # first, as the full check goes through every text
                allowance.spend(block)
            batch.validate(full=True)  # Arrow trusts a file's offsets
            yield from blocks

    def _batches(self, places: list[int]) -> Iterator[pa.RecordBatch]:
        """The batches as they were written, with just the columns at these places."""
        options = pa.ipc.IpcReadOptions(included_fields=places)
        if not self._is_stream:
            reader = pa.ipc.open_file(self._file, options=options)
            yield from map(reader.get_batch, range(reader.num_record_batches))
            return
        view = self._file.get_stream(0, self.size)  # with a position that no other pass moves
        yield from pa.ipc.open_stream(view, options=options)
        if view.read(1):
            raise pa.ArrowInvalid("more follows the stream's end. Give each stream its own file.")


def row_jobs(
    source: Source, blocks: Iterable[pa.RecordBatch], names: Sequence[str], total_rows: int
) -> Iterator[Callable[[], Rows]]:
    """The blocks of an Arrow or Parquet file, as `Source.blocks` gives them."""
    first_row = 1
    for block in blocks:
        yield partial(
            Rows,
            source=source.name,
            size=len(block),
            columns={name: typed_column(block, name) for name in names},
            first=first_row,
            progress=source.size * len(block) // max(total_rows, 1),
        )
        first_row += len(block)
