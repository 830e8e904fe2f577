"""The command `stream-cred simulate`."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_cred.cli.options import with_groups
from stream_cred.cli.terminal import say
from stream_cred.errors import InputError, counted

if TYPE_CHECKING:
    import pyarrow as pa

_PERIODS = 10


def _live(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help, rich_help_panel="With --live")


@dataclass
class LiveOptions:
    end: Annotated[str | None, _live("DAY", "The last day that is known (2025-12-31).")] = None
    lag: Annotated[float | None, _live("DAYS", "Mean time from loss to report (90).")] = None
    settlement: Annotated[float | None, _live("DAYS", "Mean time from then to settle (365).")] = (
        None
    )
    first_reserve: Annotated[float | None, _live("SHARE", "Of the final cost (0.6).")] = None
    trend: Annotated[float | None, _live("RATE", "The yearly change in prices (0.05).")] = None
    policies: Annotated[Path | None, _live("FILE", "Keep the policies apart, here.")] = None
    truth: Annotated[Path | None, _live("FILE", "Write next year's true costs here.")] = None

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in asdict(self).items() if value is not None}


@with_groups
def simulate(
    *,
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file to draw from.")
    ] = None,
    live: Annotated[
        bool, typer.Option("--live", help="Draw policies and open claims on a real clock instead.")
    ] = False,
    out: Annotated[
        Path,
        typer.Option(metavar="FILE|-", help="A .csv, .parquet, .jsonl or .xlsx; - for CSV here."),
    ],
    contracts: Annotated[int, typer.Option(metavar="N", help="How many contracts.")] = 1000,
    periods: Annotated[int, typer.Option(metavar="N", help="How many periods.")] = _PERIODS,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same log.")] = 0,
    book: LiveOptions,
) -> None:
    """Draw a claim log from a model, or a live book."""
    from stream_cred.cli.log_options import check_outputs
    from stream_cred.models import simulation
    from stream_cred.models.registry import load_model

    if live == bool(model):
        raise InputError("Give simulate --model FILE or --live, and not both.")
    check_outputs([out, book.policies, book.truth], [model])
    if model:
        for name in book.given():
            raise InputError(f"--{name.replace('_', '-')} goes with --live, in place of --model.")
        source = load_model(model)
        _write(simulation.simulate(source, contracts=contracts, periods=periods, seed=seed), out)
    elif periods != _PERIODS:
        raise InputError("A live book runs from 2020 to --end DAY, so leave --periods out.")
    else:
        _write_live(book, out, contracts, seed)


def _write_live(book: LiveOptions, out: Path, contracts: int, seed: int) -> None:
    from stream_cred.models.live_simulation import simulate_live

    settings = {k: v for k, v in book.given().items() if k not in ("policies", "truth")}
    log, truth = simulate_live(contracts=contracts, seed=seed, **settings)
    if book.policies:
        policies = log.drop_columns(["amount", "revision", "reported"]).drop_null()
        _write(policies, book.policies, "policy term")
        _write(log.drop_columns(["until", "exposure"]).drop_null(), out, "claim version")
    else:
        _write(log, out)
    if book.truth:
        _write(truth, book.truth, "true cost")


def _write(table: "pa.Table", out: Path, row: str = "event") -> None:
    from stream_cred.files.output import write_table

    write_table(table, out)
    say(f"Wrote {counted(len(table), row)} to {'standard output' if str(out) == '-' else out}.")
