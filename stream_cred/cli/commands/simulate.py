"""The command `stream-cred simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.terminal import say
from stream_cred.errors import counted


def simulate(
    model: Annotated[Path, typer.Option(metavar="FILE", help="The model file to draw from.")],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE|-", help="A .csv, .parquet, .jsonl or .xlsx; - for CSV here."),
    ],
    contracts: Annotated[int, typer.Option(metavar="N", help="How many contracts.")] = 1000,
    periods: Annotated[int, typer.Option(metavar="N", help="How many periods.")] = 10,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same log.")] = 0,
) -> None:
    """Draw a claim log from a model."""
    from stream_cred.files.output import check_destination, write_table
    from stream_cred.models import simulation
    from stream_cred.models.registry import load_model

    check_destination(out)
    log = simulation.simulate(load_model(model), contracts=contracts, periods=periods, seed=seed)
    write_table(log, out)
    say(f"Wrote {counted(len(log), 'event')} to {'standard output' if str(out) == '-' else out}.")
