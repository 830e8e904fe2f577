"""`replay --store` and reopening, as whole processes."""

from collections.abc import Iterator

from benchmarks.support import (
    COMMAND,
    EVENTS,
    Result,
    csv_file,
    fresh_file,
    model_file,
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
