"""`stream-cred replay` as a whole process."""

from collections.abc import Iterator

from benchmarks.support import COMMAND, Result, at_most, csv_file, model_file, process, python, race

SUM = """
import sys, polars as pl
sums = pl.scan_csv(sys.argv[1]).group_by("contract_id").agg(pl.col("amount", "exposure").sum())
print(sums.collect())
"""


def run() -> Iterator[Result]:
    replay = process(COMMAND, "replay", csv_file(), "--model", model_file())
    ours, theirs = race(replay, python(SUM, csv_file()), rounds=4)
    yield at_most("`replay` of the CSV", ours, "polars, scan and sum", theirs, 2)
