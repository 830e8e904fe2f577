"""Tables out, as CSV, Parquet or JSON Lines, at full precision."""

import gzip
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.csv

from stream_cred.atomic import check_writable, replacing
from stream_cred.errors import InputError
from stream_cred.events.log import read_ahead
from stream_cred.files.spreadsheet import guard

Write: TypeAlias = Callable[[pa.Table], None]
STANDARD_OUTPUT = Path("-")
_FORMATS = {".csv": "csv", ".parquet": "parquet", ".jsonl": "json", ".ndjson": "json"}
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
    if suffix not in _FORMATS or path.name.lower().endswith(".parquet.gz"):
        raise InputError(f"{path}: the name picks the format. End it in .csv, .parquet or .jsonl.")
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
            sink = stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
        if path.suffix.lower() == ".gz":
            sink = stack.enter_context(gzip.GzipFile("", "wb", 6, sink, mtime=0))
        if kind == "parquet":
            from pyarrow.parquet import ParquetWriter

            yield stack.enter_context(ParquetWriter(sink, schema)).write_table
            return
        if kind == "csv":
            sink.write(_as_csv(pa.record_batch([[name] for name in schema.names], schema.names)))
        yield partial(_write_text, sink, _as_csv if kind == "csv" else _as_json)
        sink.flush()


def _write_text(sink: Any, encode: Callable[[pa.RecordBatch], Any], table: pa.Table) -> None:
    for text in read_ahead(partial(encode, block) for block in table.to_batches(_BLOCK_ROWS)):
        sink.write(text)


def _as_csv(block: pa.RecordBatch) -> pa.Buffer:
    columns = [guard(c) if c.type == pa.string() else c for c in block.columns]
    block = pa.record_batch(columns, block.schema.names)

    def encode(quoting: str) -> pa.Buffer:
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
        pyarrow.csv.write_csv(block, sink, options)
        return sink.getvalue()

    try:
        return encode("none")
    except pa.ArrowInvalid:  # some text needs quotes, and Arrow quotes all text or none
        return encode("needed")


def _as_json(block: pa.RecordBatch) -> bytes:
    encode = json.JSONEncoder(ensure_ascii=False, default=lambda time: time.isoformat()).encode
    return "".join(encode(row) + "\n" for row in block.to_pylist()).encode()
