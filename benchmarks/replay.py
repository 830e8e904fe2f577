"""`stream-cred replay` as a whole process."""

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
import sys, polars as pl
sums = pl.scan_csv(sys.argv[1]).group_by("contract_id").agg(pl.col("amount", "exposure").sum())
print(sums.collect())
"""
# The command, with or without the checks of a log and its control totals.
CHECKED = "from stream_cred.cli import run; run()"
UNCHECKED = f"""
from stream_cred.engine.intake import logs
from stream_cred.files import sifting
def nothing(*_, **__): return ()
logs.Totals.set_aside = logs.Signs.add = logs.ControlTotals.add = logs.Matching.add = nothing
logs.unskipped = logs.refuse_rounded_ids = logs.repeated_valuations = nothing
logs.Matching.warnings = nothing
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


def run() -> Iterator[Result]:
    replay = process(COMMAND, "replay", csv_file(), "--model", model_file())
    ours, theirs = race(replay, python(SUM, csv_file()), rounds=4)
    yield time_ratio("`replay` of the CSV", ours, "polars, scan and sum", theirs)
    [clean, messy] = race(
        replay, process(COMMAND, "replay", _messy_file(), "--model", model_file()), rounds=2
    )
    yield time_ratio("`replay` of a messy CSV", messy, "its clean twin", clean)
    arguments = ("replay", csv_file(), "--model", model_file())
    checked, bare = race(python(CHECKED, *arguments), python(UNCHECKED, *arguments), rounds=8)
    yield time_ratio("`replay` with its checks and totals", checked, "without them", bare)
