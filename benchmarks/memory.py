"""Resident memory that an engine keeps, each case in a process of its own. Needs Linux."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa

import stream_cred as sc
from benchmarks.support import CONTRACTS, EVENTS, MODEL, Result, book, process, size


def _resident() -> int:
    gc.collect()
    pa.default_memory_pool().release_unused()
    ctypes.CDLL(None).malloc_trim(0)
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE")


def _kept(case: str) -> int:
    table = book(with_ids=case == "ids")
    if case == "contracts":
        table = table.group_by("contract_id").aggregate([("amount", "sum")])
        table = table.rename_columns(["contract_id", "amount"])
    engine = sc.Engine(MODEL)
    engine.update_many(table)
    with_engine = _resident()
    del engine  # what it gives back is its own, whatever the libraries have freed meanwhile
    return with_engine - _resident()


def run() -> Iterator[Result]:
    contracts, plain, with_ids = (
        int(process(sys.executable, "-m", __name__, case)())
        for case in ("contracts", "plain", "ids")
    )
    yield size("memory, a contract with one event", contracts / CONTRACTS)
    yield size("memory, each further event", (plain - contracts) / (EVENTS - CONTRACTS))
    yield size("the same, with event ids", (with_ids - contracts) / (EVENTS - CONTRACTS))


if __name__ == "__main__":
    print(_kept(sys.argv[1]))
