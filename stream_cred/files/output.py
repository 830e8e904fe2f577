"""Write tables as CSV, Parquet, JSON Lines or xlsx, at full precision."""

import codecs
import gzip
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from stream_cred.errors import InputError
from stream_cred.files.formula_escape import escape_formulas
from stream_cred.system.atomic_file import check_writable, replacing
from stream_cred.system.read_ahead import read_ahead

Write: TypeAlias = Callable[[pa.Table], None]
STANDARD_OUTPUT = Path("-")
_FORMATS = {
    ".csv": "csv",
    ".parquet": "parquet",
    ".jsonl": "json",
    ".ndjson": "json",
    ".xlsx": "xlsx",
}
_BLOCK_ROWS = 2**15  # that one thread turns into text at a time
_GZIP_LEVEL = 6  # the gzip command's default. Python's 9 is much slower.
_SHIFT_BYTES = 2**20  # moved at a time, to make room for a byte-order mark
_LAST_ASCII = 127


def check_destination(path: Path) -> None:
    """Refuse now what could not be written later."""
    _format(path)
    if path != STANDARD_OUTPUT:
        check_writable(path)


def write_table(table: pa.Table, path: Path) -> None:
    with table_writer(path, table.schema) as write:
        write(table)


@contextmanager
def table_writer(path: Path, schema: pa.Schema) -> Iterator[Write]:
    """Yield a function that adds rows. The file appears only if the block ends well."""
    file_format = _format(path)
    with ExitStack() as stack:
        sink = _open_sink(path, stack)
        if file_format == "parquet":
            yield stack.enter_context(_parquet_writer(sink, schema)).write_table
        elif file_format == "xlsx":
            from stream_cred.files.workbooks.writer import sheet_writer

            yield stack.enter_context(sheet_writer(sink, path, schema))
        elif file_format == "csv":
            header = pa.record_batch([[name] for name in schema.names], schema.names)
            sink.write(_as_csv(header))
            yield partial(_write_text, sink, _as_csv)
            sink.flush()
        else:
            yield partial(_write_text, sink, _as_json)
            sink.flush()


def _format(path: Path) -> str:
    if path == STANDARD_OUTPUT or (_is_pipe_or_device(path) and not path.suffix):
        return "csv"
    name = path.name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _FORMATS or name.endswith((".parquet.gz", ".xlsx.gz")):
        raise InputError(
            f"{path}: the name picks the format. End it in .csv, .parquet, .jsonl or .xlsx."
        )
    return _FORMATS[suffix]


def _is_pipe_or_device(path: Path) -> bool:
    return path.exists() and not path.is_file()


def _open_sink(path: Path, stack: ExitStack) -> Any:
    """What takes the bytes: standard output, or a draft that replaces the file at the end."""
    if path == STANDARD_OUTPUT:
        return sys.stdout.buffer
    draft = stack.enter_context(replacing(path))
    suffix = path.suffix.lower()
    if suffix == ".csv" and not _is_pipe_or_device(draft):
        return _FileForExcel(stack.enter_context(draft.open("w+b")))
    file = stack.enter_context(draft.open("wb"))
    if suffix == ".gz":
        return stack.enter_context(gzip.GzipFile("", "wb", _GZIP_LEVEL, file, mtime=0))
    return file


class _FileForExcel:
    """A file that gains a byte-order mark with its first character beyond ASCII.

    Without the mark, Excel reads UTF-8 in the computer's own code page.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._is_marked = False

    def write(self, text: pa.Buffer) -> None:
        if not self._is_marked and np.frombuffer(text, np.uint8).max(initial=0) > _LAST_ASCII:
            self._insert_mark()
        self._file.write(text)

    def flush(self) -> None:
        self._file.flush()

    def _insert_mark(self) -> None:
        """Shift what has been written, starting from its end, and put the mark before it."""
        file = self._file
        end = file.tell()
        for start in reversed(range(0, end, _SHIFT_BYTES)):
            file.seek(start)
            text = file.read(min(_SHIFT_BYTES, end - start))
            file.seek(start + len(codecs.BOM_UTF8))
            file.write(text)
        file.seek(0)
        file.write(codecs.BOM_UTF8)
        file.seek(0, os.SEEK_END)
        self._is_marked = True


def _parquet_writer(sink: Any, schema: pa.Schema) -> Any:
    from pyarrow.parquet import ParquetWriter

    # Figures seldom repeat, and to find that out would double the time.
    may_repeat = [field.name for field in schema if field.type != pa.float64()]
    return ParquetWriter(sink, schema, use_dictionary=may_repeat)


def _write_text(sink: Any, encode: Callable[[pa.RecordBatch], Any], table: pa.Table) -> None:
    jobs = (partial(encode, block) for block in table.to_batches(_BLOCK_ROWS))
    for text in read_ahead(jobs):
        sink.write(text)


def _as_csv(block: pa.RecordBatch) -> pa.Buffer:
    columns = [escape_formulas(column) if _is_text(column) else column for column in block.columns]
    block = pa.record_batch(columns, block.schema.names)
    if any(_is_text(column) and _is_padded(column) for column in columns):
        return _encode_csv(block, "needed")  # outside quotes, a reader drops a value's padding
    try:
        return _encode_csv(block, "none")
    except pa.ArrowInvalid:  # some text needs quotes, and Arrow quotes all text or none
        return _encode_csv(block, "needed")


def _encode_csv(block: pa.RecordBatch, quoting: str) -> pa.Buffer:
    sink = pa.BufferOutputStream()
    options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
    pyarrow.csv.write_csv(block, sink, options)
    return sink.getvalue()


def _is_text(column: pa.Array) -> bool:
    return column.type == pa.string()


def _is_padded(column: pa.Array) -> bool:
    return not pc.ascii_trim(column, " \t").equals(column)


def _as_json(block: pa.RecordBatch) -> bytes:
    encode = json.JSONEncoder(ensure_ascii=False, default=lambda time: time.isoformat()).encode
    return "".join(encode(row) + "\n" for row in block.to_pylist()).encode()
