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
_FORMATS = {".csv": "csv", ".parquet": "parquet", ".jsonl": "json", ".ndjson": "json"}
_FORMATS[".xlsx"] = "xlsx"
_BLOCK_ROWS = 2**15


def check_destination(path: Path) -> None:
    """Refuse now what could not be written later."""
    _format(path)
    if path != STANDARD_OUTPUT:
        check_writable(path)


def _format(path: Path) -> str:
    if path == STANDARD_OUTPUT or (path.exists() and not path.is_file() and not path.suffix):
        return "csv"
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _FORMATS or path.name.lower().endswith((".parquet.gz", ".xlsx.gz")):
        raise InputError(
            f"{path}: the name picks the format. End it in .csv, .parquet, .jsonl or .xlsx."
        )
    return _FORMATS[suffix]


def write_table(table: pa.Table, path: Path) -> None:
    with table_writer(path, table.schema) as write:
        write(table)


@contextmanager
def table_writer(path: Path, schema: pa.Schema) -> Iterator[Write]:
    """Yield a function that adds rows. The file appears only if the block ends well."""
    kind = _format(path)
    with ExitStack() as stack:
        sink: Any = sys.stdout.buffer
        if path != STANDARD_OUTPUT:
            draft = stack.enter_context(replacing(path))
            is_marked = path.suffix.lower() == ".csv" and (draft.is_file() or not draft.exists())
            sink = stack.enter_context(draft.open("w+b" if is_marked else "wb"))
            sink = _Marking(sink) if is_marked else sink
        if path.suffix.lower() == ".gz":
            sink = stack.enter_context(gzip.GzipFile("", "wb", 6, sink, mtime=0))
        if kind == "parquet":
            from pyarrow.parquet import ParquetWriter

            # Figures seldom repeat, and to find that out would double the time.
            coded = [field.name for field in schema if field.type != pa.float64()]
            yield stack.enter_context(ParquetWriter(sink, schema, use_dictionary=coded)).write_table
            return
        if kind == "xlsx":
            from stream_cred.files.workbooks.writer import sheet_writer

            yield stack.enter_context(sheet_writer(sink, path, schema))
            return
        if kind == "csv":
            sink.write(_as_csv(pa.record_batch([[name] for name in schema.names], schema.names)))
        yield partial(_write_text, sink, _as_csv if kind == "csv" else _as_json)
        sink.flush()


class _Marking:
    """A file that gains a byte-order mark with its first character beyond ASCII.

    Without the mark, Excel reads UTF-8 in the computer's own code page.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._is_marked, self.flush = file, False, file.flush

    def write(self, text: pa.Buffer) -> None:
        if not self._is_marked and np.frombuffer(text, np.uint8).max(initial=0) > 127:
            self._mark()
        self._file.write(text)

    def _mark(self) -> None:
        file, end, step = self._file, self._file.tell(), 2**20
        for start in reversed(range(0, end, step)):
            file.seek(start)
            text = file.read(min(step, end - start))
            file.seek(start + len(codecs.BOM_UTF8))
            file.write(text)
        file.seek(0)
        file.write(codecs.BOM_UTF8)
        file.seek(0, os.SEEK_END)
        self._is_marked = True


def _write_text(sink: Any, encode: Callable[[pa.RecordBatch], Any], table: pa.Table) -> None:
    for text in read_ahead(partial(encode, block) for block in table.to_batches(_BLOCK_ROWS)):
        sink.write(text)


def _as_csv(block: pa.RecordBatch) -> pa.Buffer:
    columns = [escape_formulas(c) if c.type == pa.string() else c for c in block.columns]
    block = pa.record_batch(columns, block.schema.names)

    def encode(quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        pyarrow.csv.write_csv(block, sink, options)
        return sink.getvalue()

    if any(_is_padded(column) for column in columns if column.type == pa.string()):
        return encode("needed")  # outside quotes, a reader drops the spaces around a value
    try:
        return encode("none")
    except pa.ArrowInvalid:  # some text needs quotes, and Arrow quotes all text or none
        return encode("needed")


def _is_padded(column: pa.Array) -> bool:
    return not pc.ascii_trim(column, " \t").equals(column)


def _as_json(block: pa.RecordBatch) -> bytes:
    encode = json.JSONEncoder(ensure_ascii=False, default=lambda time: time.isoformat()).encode
    return "".join(encode(row) + "\n" for row in block.to_pylist()).encode()
