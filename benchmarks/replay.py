"""`stream-cred replay` as a whole process."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.support import (
    COMMAND,
    EVENTS,
    Result,
    book,
    csv_file,
    model_file,
    process,
    python,
    race,
    time_ratio,
    work_file,
)

SUM = """
import sys, duckdb
sums = duckdb.sql(f"SELECT contract_id, sum(amount), sum(exposure) FROM '{sys.argv[1]}' GROUP BY 1")
sums.order("contract_id").write_parquet(sys.argv[2])
"""
# The command, with or without the checks of a log and its control totals.
CHECKED = "from stream_cred.cli import run; run()"
UNCHECKED = f"""
from stream_cred.engine.intake import logs
from stream_cred.files import sifting
def nothing(*_, **__): return ()
logs.TotalRows.set_aside = logs.ControlTotals.add = logs.refuse_rounded_ids = nothing
for step in ("before_staging", "after_staging", "before_commit", "findings"):
    setattr(logs.LogChecks, step, nothing)
sifting.Sifted._rows = lambda _, block: block()
{CHECKED}
"""


def _messy_file() -> Path:
    """As a European spreadsheet saves it: a title, semicolons, day first, 1.234,50 €."""
    path = work_file(f"messy-{EVENTS}.csv")
    if not path.exists():
        money = (
            pl.col("amount")
            .cast(pl.Decimal(12, 2))
            .cast(pl.String)
            .str.replace(".", ",", literal=True)
        )
        frame = pl.DataFrame(book()).with_columns(
            pl.col("time").dt.strftime("%d.%m.%Y"),
            money.str.replace(r"(\d)(\d{3}),", "$1.$2,") + " €",
            pl.col("exposure").cast(pl.String).str.replace(".", ",", literal=True),
        )
        with path.open("wb") as file:
            file.write("\ufeffClaims;;;\r\n;;;\r\n".encode())
            frame.write_csv(file, separator=";", line_terminator="\r\n")
    return path


def _parquet_file() -> Path:
    path = work_file(f"book-{EVENTS}.parquet")
    if not path.exists():
        pl.DataFrame(book()).write_parquet(path)
    return path


def _varied_file() -> Path:
    """The book's contracts are all alike, so its fit goes on to seek the cause. These differ."""
    path = work_file(f"varied-{EVENTS}.csv")
    if not path.exists():
        level = 0.5 + pl.col("contract_id").str.slice(-2).cast(int) / 100
        pl.DataFrame(book()).with_columns((pl.col("amount") * level).round(2)).write_csv(path)
    return path


def _beside_duckdb() -> Iterator[Result]:
    out, given = work_file("premiums.parquet"), ("--model", model_file())
    csv, parquet = csv_file(), _parquet_file()
    fitted, varied, from_csv, csv_peer, from_parquet, parquet_peer = race(
        process(COMMAND, "replay", csv, "--out", out),
        process(COMMAND, "replay", _varied_file(), "--out", out),
        process(COMMAND, "replay", csv, *given, "--out", out),
        python(SUM, csv, out),
        process(COMMAND, "replay", parquet, *given, "--out", out),
        python(SUM, parquet, out),
        rounds=6,
    )
    yield time_ratio("`replay` of the CSV, with its fit", fitted, "DuckDB", csv_peer)
    yield time_ratio("the same, if its contracts differ", varied, "DuckDB", csv_peer)
    yield time_ratio("with a given model", from_csv, "DuckDB", csv_peer)
    yield time_ratio("the same from Parquet", from_parquet, "DuckDB", parquet_peer)


def _first_run() -> Result:
    """The README's command, on a copy of the package that has no compiled kernels yet."""
    columns = ("--contract", "state", "--time", "quarter", "--exposure", "weight")
    firsts, laters = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, "stream_cred")
            shutil.copytree("stream_cred", copy, ignore=shutil.ignore_patterns("*.nb?"))
            script = f"import sys; sys.path.insert(0, {folder!r}); {CHECKED}"
            replay = python(script, "replay", "examples/hachemeister.csv", *columns)
            firsts, laters = firsts + race(replay, rounds=1), laters + race(replay)
    return time_ratio(
        "the first `replay` after installing", min(firsts), "a later one", min(laters)
    )


def run() -> Iterator[Result]:
    yield from _beside_duckdb()
    yield _first_run()
    replay = process(COMMAND, "replay", csv_file(), "--model", model_file())
    [clean, messy] = race(
        replay, process(COMMAND, "replay", _messy_file(), "--model", model_file()), rounds=2
    )
    yield time_ratio("`replay` of a messy CSV", messy, "its clean twin", clean)
    arguments = ("replay", csv_file(), "--model", model_file())
    checked, bare = race(python(CHECKED, *arguments), python(UNCHECKED, *arguments), rounds=8)
    yield time_ratio("`replay` with its checks and totals", checked, "without them", bare)
