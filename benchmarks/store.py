"""`replay --store` and reopening, as whole processes."""

import sys
from collections.abc import Iterator
from pathlib import Path

import stream_cred as sc
from benchmarks.support import (
    COMMAND,
    EVENTS,
    MODEL,
    Result,
    book,
    csv_file,
    fresh_file,
    model_file,
    peak_memory,
    process,
    python,
    race,
    size,
    time_ratio,
    work_file,
)

UNIQUE_SUM = """
import sys, polars as pl
events = pl.scan_csv(sys.argv[1]).unique(["contract_id", "event_id"])
print(events.group_by("contract_id").agg(pl.col("amount", "exposure").sum()).collect())
"""


def run() -> Iterator[Result]:
    log, store = csv_file(with_ids=True), work_file("book.db")
    replay = (COMMAND, "replay", log, "--model", model_file())
    stored, polars, opened, read = race(
        lambda: process(*replay, "--store", fresh_file(store.name))(),
        python(UNIQUE_SUM, log),
        process(COMMAND, "premiums", "--store", store),
        process(*replay),
    )
    yield time_ratio("`replay --store`, with ids", stored, "polars, unique and sum", polars)
    yield time_ratio("`premiums` from that store", opened, "`replay` of its CSV", read)
    yield size("that store on disk, an event", store.stat().st_size / EVENTS)
    yield from _one_contract(store)


def _one_contract(large: Path) -> Iterator[Result]:
    with sc.Engine.open(small := fresh_file("small.db"), MODEL) as engine:
        engine.update_many(book(1000, 50, with_ids=True))
    for command in ("premiums", "explain"):
        runs = [(COMMAND, command, "POL-0000007", "--store", store) for store in (large, small)]
        ours, theirs = race(*(process(*run) for run in runs), rounds=6)
        yield time_ratio(f"`{command}` of one contract", ours, "in a store of 1,000 events", theirs)
    if sys.platform == "linux":
        ours, theirs = (peak_memory(*run)() / 1e6 for run in runs)
        peer = f"in that store: {theirs:.0f} MB"
        yield Result("its peak memory", f"{ours:.0f} MB", peer, f"{ours / theirs:.2f}× its memory")
