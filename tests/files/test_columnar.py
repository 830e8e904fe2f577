"""Parquet and Arrow: times, the columns that are read, and how their sizes are found."""

import contextlib
import random
from datetime import datetime

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from stream_cred import InputError
from stream_cred.events.naming import Naming
from stream_cred.files import formats
from stream_cred.files.arrow_sizes import measure
from stream_cred.files.parquet_dictionary import longest_entry
from stream_cred.files.tuning import TUNING
from tests.files.support import read


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def values(path, *names):
    with contextlib.ExitStack() as stack:
        blocks = [job() for job in formats.open_source(path, Naming(), stack).blocks(names)]
    return pa.concat_tables(pa.table(block.columns) for block in blocks)


@pytest.mark.parametrize("store_schema", [True, False])
def test_int96_times_do_not_wrap(log, store_schema):
    times = [datetime(9999, 12, 31), datetime(1, 1, 1), datetime(2024, 2, 29, 1, 2, 3, 456789)]
    options = {"use_deprecated_int96_timestamps": True, "store_schema": store_schema}
    pq.write_table(pa.table({"until": times}), log, **options)
    assert values(log, "until")["until"].to_pylist() == times


@pytest.mark.parametrize("checksum", [True, False])
@pytest.mark.parametrize("codec", ["none", "snappy", "zstd", "gzip", "brotli", "lz4"])
def test_longest_entry(log, codec, checksum):
    table = pa.table({"id": ["a", "\0" * 70_001, None, "é" * 300]})
    pq.write_table(table, log, compression=codec, write_page_checksum=checksum)
    with log.open("rb") as file:
        assert longest_entry(file, pq.read_metadata(log).row_group(0).column(0)) == 70_001


TEXTS = ["x" * 200_000, *(f"id {n % 700}" if n % 9 else None for n in range(5000))]
COLUMNS = {
    "text": pa.array(TEXTS),
    "large": pa.array(TEXTS, pa.large_string()),
    "view": pa.array(TEXTS, pa.string_view()),
    "category": pa.array(TEXTS).dictionary_encode(),
    "json": pa.array(TEXTS, pa.json_()),
    "list": pa.array([[text, "b"] if text else [] for text in TEXTS]),
    "struct": pa.array([{"a": text, "b": 1} for text in TEXTS]),
    "map": pa.array([{"a": text} for text in TEXTS], pa.map_(pa.string(), pa.string())),
}


@pytest.mark.parametrize("options", [{}, {"store_schema": False}, {"row_group_size": 1500}])
@pytest.mark.parametrize("kind", COLUMNS)
def test_one_long_text_changes_no_value(log, kind, options):
    pq.write_table(pa.table({"n": range(len(TEXTS)), "a": COLUMNS[kind]}), log, **options)
    found = values(log, "a", "n")
    assert found.to_pydict() == {"a": COLUMNS[kind].to_pylist(), "n": [*range(len(TEXTS))]}
    assert kind == "view" or found["a"].type == pq.read_schema(log).field("a").type


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_an_unknown_extension_type_is_not_read_as_its_storage(log, kind):
    amount = pa.field("amount", pa.int64(), metadata={"ARROW:extension:name": "other.cents"})
    table = pa.table([["A"], [5]], schema=pa.schema([("contract_id", pa.string()), amount]))
    if kind == "parquet":
        pq.write_table(table, log)
    else:
        with pa.ipc.new_file(log, table.schema) as writer:
            writer.write_table(table)
    assert "other.cents" in read(log)[1][1]


def test_texts_stored_by_their_prefixes(log):
    table = pa.table({"a": [f"policy {n}" for n in range(70_000)]})
    pq.write_table(table, log, use_dictionary=False, column_encoding="DELTA_BYTE_ARRAY")
    assert values(log, "a") == table


ODD = {
    "nothing": pa.nulls(len(TEXTS)),
    "runs": pa.RunEndEncodedArray.from_arrays([len(TEXTS)], ["a"]),
    "union": pa.UnionArray.from_sparse(
        pa.array([0] * len(TEXTS), pa.int8()), [pa.array(["a"] * len(TEXTS))]
    ),
    "views": pa.array([[1]] * len(TEXTS), pa.list_view(pa.int8())),
    "pairs": pa.array([[1, 2]] * len(TEXTS), pa.list_(pa.int8(), 2)),
} | {name: column for name, column in COLUMNS.items() if name != "category"}


@pytest.mark.parametrize("new", [pa.ipc.new_file, pa.ipc.new_stream])
def test_only_the_columns_to_be_read_are_measured(log, new):
    table = pa.table(ODD | {"amount": [1.0] * len(TEXTS)})
    with new(log, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table, 2000)
    with pa.OSFile(str(log)) as file:
        found = measure(file, file.size(), new is pa.ipc.new_stream, table.schema, [len(ODD)])
    assert found.rows == 5001
    assert found.unpacked_bytes == pytest.approx(8 * 5001, abs=64)  # buffers are padded
    for name, column in ODD.items():
        assert values(log, name)[name].to_pylist() == column.to_pylist()


@pytest.mark.parametrize("write", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_files_from_polars(log, write):
    ids = pl.Series(["A", "B" * 50])
    frame = {"x": ids.cast(pl.Categorical), "y": ids, "contract_id": ids, "amount": [1, 2]}
    for kind in (pl.String, pl.Categorical):
        getattr(pl.DataFrame(frame).cast({"contract_id": kind}), write)(log, compression="lz4")
        assert read(log) == ([("A", 1), ("B" * 50, 2)], {}, 0)


def test_text_is_limited_over_the_whole_file(log, monkeypatch):
    monkeypatch.setattr(TUNING, "free_columnar_bytes", 2**20)
    pq.write_table(pa.table({"a": ["x" * 250] * 70_000, "b": ["x" * 300] * 70_000}), log)
    assert len(values(log, "a")) == 70_000
    with pytest.raises(InputError, match="500 times its size"):
        values(log, "b")


@pytest.mark.parametrize("kind", ["parquet", "arrow"])
def test_damage(log, kind):
    table, draw = pa.table({n: c[1:400] for n, c in COLUMNS.items()}), random.Random(1)
    if kind == "parquet":
        pq.write_table(table, log, compression="none")
    else:
        with pa.ipc.new_file(log, table.schema) as writer:
            writer.write_table(pa.Table.from_pylist(table.to_pylist()[:3], table.schema))
    whole = log.read_bytes()
    for _ in range(200):
        content = bytearray(whole)
        content[draw.randrange(len(whole))] = draw.randrange(256)
        log.write_bytes(content)
        with contextlib.suppress(InputError), contextlib.ExitStack() as stack:
            source = formats.open_source(log, Naming(), stack)
            list(source.blocks([name for name in COLUMNS if name in source.header]))
