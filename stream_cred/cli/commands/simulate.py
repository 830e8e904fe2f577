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

_DEFAULT_PERIODS = 10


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

    def values_set(self) -> dict[str, Any]:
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
    periods: Annotated[int, typer.Option(metavar="N", help="How many periods.")] = _DEFAULT_PERIODS,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same log.")] = 0,
    live_options: LiveOptions,
) -> None:
    """Draw a claim log from a model, or a live book."""
    from stream_cred.cli.log_options import check_outputs
    from stream_cred.models import simulation
    from stream_cred.models.registry import load_model

    if live == bool(model):
        raise InputError("Give simulate --model FILE or --live, and not both.")
    check_outputs([out, live_options.policies, live_options.truth], [model])
    if model:
        misplaced = list(live_options.values_set())
        if misplaced:
            flag = "--" + misplaced[0].replace("_", "-")
            raise InputError(f"{flag} goes with --live, in place of --model.")
        log = simulation.simulate(
            load_model(model), contracts=contracts, periods=periods, seed=seed
        )
        _write(log, out, "event")
    else:
        if periods != _DEFAULT_PERIODS:
            raise InputError("A live book runs from 2020 to --end DAY, so leave --periods out.")
        _write_live(live_options, out, contracts, seed)


def _write_live(options: LiveOptions, out: Path, contracts: int, seed: int) -> None:
    from stream_cred.models.live_simulation import simulate_live

    settings = options.values_set()
    policies_file = settings.pop("policies", None)
    truth_file = settings.pop("truth", None)
    log, truth = simulate_live(contracts=contracts, seed=seed, **settings)
    if policies_file:
        # Without the other kind's columns, only the rows of one kind have no gaps.
        policies = log.drop_columns(["amount", "revision", "reported"]).drop_null()
        claims = log.drop_columns(["until", "exposure"]).drop_null()
        _write(policies, policies_file, "policy term")
        _write(claims, out, "claim version")
    else:
        _write(log, out, "event")
    if truth_file:
        _write(truth, truth_file, "true cost")


def _write(table: "pa.Table", out: Path, row_noun: str) -> None:
    from stream_cred.files.output import STANDARD_OUTPUT, write_table

    write_table(table, out)
    destination = "standard output" if out == STANDARD_OUTPUT else out
    say(f"Wrote {counted(len(table), row_noun)} to {destination}.")
