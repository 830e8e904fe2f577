"""The command `stream-cred tariff load`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from stream_cred.cli.options import LogOptions, Out, with_groups
from stream_cred.cli.terminal import progress, say


def _option(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@with_groups
def load(
    source: LogOptions,
    frequency: Annotated[Path, _option("FILE", "A Poisson tariff of claim counts.")],
    severity: Annotated[Path, _option("FILE", "A tariff of claim sizes.")],
    duration: Annotated[
        Path | None, _option("FILE", "A unifed tariff; without it, exposures are as in the log.")
    ] = None,
    level: Annotated[float, _option("P", "How often premiums must cover losses.")] = 0.99,
    measure: Annotated[str, _option("NAME", "quantile (VaR) or tail (TVaR).")] = "quantile",
    returned: Annotated[
        bool, typer.Option("--returned/--not-returned", help="What becomes of unearned premium.")
    ] = True,
    risks_cv: Annotated[
        float, _option("RATIO", "Standard deviation over mean of a class's number of risks.")
    ] = 0.0,
    categories: Annotated[
        str | None, _option("EDGES", "Load classes apart by their exposure, as in 1,2,5.")
    ] = None,
    scenarios: Annotated[int, _option("N", "Years to simulate.")] = 100_000,
    tolerance: Annotated[float, _option("SHARE", "How far the level may be passed.")] = 1e-4,
    seed: Annotated[int, _option("N", "The same seed gives the same premiums.")] = 0,
    out: Out = None,
) -> None:
    """Add risk loadings to the premiums of a portfolio's classes."""
    from stream_cred.cli import log_options, summary
    from stream_cred.files import open_log
    from stream_cred.files.output import write_table
    from stream_cred.tariff.loadings.allocation import Goal
    from stream_cred.tariff.loadings.premiums import Loader

    log_options.check_outputs([out, source.rejects], [*source.logs, frequency, severity, duration])
    goal = Goal(level, measure, returned, scenarios, tolerance, seed)
    edges: list[Any] = categories.split(",") if categories else []
    loader = Loader(frequency, severity, duration, goal, risks_cv, edges)
    with (
        open_log(source.logs, loader.naming(log_options.naming(source))) as log,
        log_options.reading(log, source.rejects) as intake,
    ):
        table = loader.read(intake)
    with progress("Simulating", len(table.labels)) as advance:
        loadings = loader.load(table, advance)

    account = (
        f"{summary.describe_intake(intake, source.rejects)}\n"
        f"The premiums cover the losses in {loadings.coverage:.2%} of {scenarios:,} scenarios."
    )
    if out:
        write_table(loadings.classes, out)
        say(account)
        return

    unit = "unit of exposure" if returned else "risk"
    print(f"Premiums per {unit}, for the {measure} at {level}")
    print(summary.describe_table(loadings.classes), end="\n\n")
    if len(loadings.subsidised):
        subsidised = loadings.subsidised.drop_columns("subsidised").sort_by("loading")
        print("Subsidised classes")
        print(summary.describe_table(subsidised), end="\n\n")
    print("Totals by exposure")
    print(summary.describe_table(loadings.categories), end="\n\n")
    print(account)
