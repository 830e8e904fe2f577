"""Small files that unpack to a great deal are read or refused by a process that may have 2 GB."""

import json
import os
import random
import subprocess
import sys
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on address space"),
    pytest.mark.exhaustive,
]
CAPPED = """import resource, runpy
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
runpy.run_module("stream_cred", run_name="__main__")"""
# Each thread takes address space, so their number must not depend on the machine.
THREADS = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "2"}
MODEL = {"model": "buhlmann-straub", "target": "severity", "collective": 1, "within": 1}
ROWS, LONG = 60_000, "x" * 10**6


def capped(*arguments):
    command = [sys.executable, "-c", CAPPED, *map(str, arguments)]
    root = Path(__file__).parents[2]
    return subprocess.run(
        command, capture_output=True, text=True, env=os.environ | THREADS, cwd=root
    )


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def replay(log):
    (model := log.with_name("model.json")).write_text(json.dumps(MODEL | {"between": 1}))
    return capped("replay", log, "--model", model, "--out", "-")


def assert_refused(run, words):
    assert (run.returncode, words in " ".join(run.stderr.split())) == (2, True), run.stderr[-999:]


def events(rows=ROWS, **columns):
    ids = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int8), ["A"])
    return pa.table({"contract_id": ids, "amount": np.ones(rows, np.int8)} | columns)


def shared(text=LONG):
    return pa.DictionaryArray.from_arrays(np.zeros(ROWS, np.int32), [text])


def repeated(array, times):
    return pa.chunked_array([array] * times)


def listed(items):
    return pa.ListArray.from_arrays(np.linspace(0, len(items), ROWS + 1).astype(np.int32), items)


def views():
    one = pa.array([LONG], pa.string_view())
    _, view, text = one.buffers()
    buffers = [None, pa.py_buffer(view.to_pybytes()[:16] * ROWS), text]
    return pa.Array.from_buffers(one.type, ROWS, buffers)


def parquet(path, table, **options):
    pq.write_table(table, path, compression="zstd", **options)


def arrow(path, table, new=pa.ipc.new_file):
    with new(path, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
        writer.write_table(table)


bare, stream = partial(parquet, store_schema=False), partial(arrow, new=pa.ipc.new_stream)
plain = partial(parquet, use_dictionary=False, write_statistics=False)
prefixes = partial(plain, column_encoding={"contract_id": "DELTA_BYTE_ARRAY"})
TABLES = {
    "id": lambda: events(contract_id=shared()),
    "random id": lambda: events(contract_id=shared(random.Random(1).randbytes(10**6).hex())),
    "struct": lambda: events(factors=pa.StructArray.from_arrays([shared()], ["a"])),
    "list": lambda: events(group=listed(shared())),
    "views": lambda: events(contract_id=views()),
    "nulls": lambda: events(group=listed(pa.nulls(2**30))),
    "long rows": lambda: events(30, contract_id=repeated(pa.array([LONG * 10]), 30)),
    "prefixes": lambda: events(10_000, contract_id=repeated(pa.array([LONG[:30_000]] * 100), 100)),
    "many rows": lambda: events(30_000_000),
}
BOMBS = [
    *((name, write) for name in ("id", "struct", "list") for write in (parquet, bare, arrow)),
    ("id", stream), ("random id", bare), ("views", arrow), ("nulls", arrow), ("long rows", plain),
    ("long rows", arrow), ("prefixes", prefixes), ("many rows", arrow),
]  # fmt: skip


@pytest.mark.parametrize(("name", "write"), BOMBS)
def test_a_table_that_unpacks_too_far(log, name, write):
    write(log, TABLES[name]())
    assert_refused(replay(log), "unpacks to more than the limit")


@pytest.mark.parametrize("write", [plain, arrow, stream])
def test_large_columns_that_are_not_read(log, write):
    blank = pa.array([LONG * 25] * 2)
    write(log, events(2, **{f"note {n}": blank for n in range(2 if write is plain else 45)}))
    assert "\nA,2,1," in replay(log).stdout


def test_an_ordinary_log(log):
    parquet(log, events(10**6))
    assert "\nA,1000000,1," in replay(log).stdout


def sheet(path, extra, cells=()):
    """A small workbook, whose sheet ends in this XML."""
    with xlsxwriter.Workbook(first := path.with_name("first.xlsx")) as book:
        claims = book.add_worksheet()
        for cell in [(0, 0, "contract_id"), (0, 1, "amount"), (1, 0, "A"), (1, 1, 1), *cells]:
            claims.write(*cell)
    with zipfile.ZipFile(first) as old, zipfile.ZipFile(path, "w", 8, compresslevel=1) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", extra + b"</sheetData>"))


@pytest.mark.parametrize(("count", "words"), [(50_000_000, "XML tags"), (5_000_000, "deeper")])
def test_nested_tags(log, count, words):
    sheet(log, b"<a>" * count)
    assert_refused(replay(log), words)


@pytest.mark.parametrize(
    "cells", [[(999_999, 15, 1)], [(row, 2, "x" * 32_000) for row in range(1, 16_000)]]
)
def test_a_sheet_that_is_within_the_limits_cannot_abort_the_process(log, cells):
    sheet(log, b"", cells)
    run = replay(log)
    assert run.returncode in (0, 2), run.stderr[-999:]


@pytest.mark.parametrize(
    ("item", "size", "words"),
    [(b"[],", 240, "more than the limit"), (b"0,", 240, "more than the limit"),
     (b"0.1234567890123456,", 240, "not enough memory"), (b'"",', 1, "not a sound tariff")],
)  # fmt: skip
def test_a_large_tariff_file(log, item, size, words):
    log.write_bytes(b'{"draws":[[' + item * (size * 10**6 // len(item)) + b"0]]}")
    (rows := log.with_name("rows.csv")).write_text("area,count,exposure\nA,1,1\n")
    assert_refused(capped("tariff", "fit", rows, "--start", log, "--out", f"{log}.json"), words)
    log.unlink()
