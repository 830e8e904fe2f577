"""The command `stream-cred backtest`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, BookOptions, FitOptions, Out, Periods, with_groups
from stream_cred.cli.terminal import say, share_done


@with_groups
def backtest(
    source: BookOptions,
    choice: FitOptions,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model",
            metavar="NAME|FILE",
            help="Compare only these; repeat it for each.",
            rich_help_panel="Model",
        ),
    ] = None,
    periods: Periods = None,
    as_of: AsOf = None,
    out: Out = None,
) -> None:
    """Score models on the last periods of a log, each fitted on the periods before."""
    from stream_cred.cli import log_options, model_options, summary
    from stream_cred.files import open_log
    from stream_cred.files.output import write_table
    from stream_cred.fitting.backtest import (
        entrants,
        plan_backtest,
        run_backtest,
        shared_calendar,
        shared_card,
        shared_valuation,
        split_settings,
    )
    from stream_cred.fitting.forecasts import COLLECTIVE, OWN, Forecasts
    from stream_cred.fitting.from_log import read_for_fit
    from stream_cred.valuation.request import wants_valuation

    names = (*model_options.NAMES, COLLECTIVE, OWN)
    files = [Path(name) for name in models or () if name not in names]
    log_options.check_outputs([out, source.rejects], [*source.logs, choice.tariff, *files])
    listed = {
        m: m
        if m in names
        else model_options.with_calendar(model_options.load_priced(m, None), choice)
        for m in models or ()
    }
    common, fixed = split_settings(model_options.fit_settings(choice))
    given, cut = entrants(listed, fixed), log_options.cut(as_of, source)
    common = shared_valuation(given, common)
    card = shared_card(given, choice.tariff)
    columns = log_options.naming(source).for_model(
        card, wants_valuation(common), shared_calendar(given, common)
    )
    with open_log(source.logs, columns) as log:
        plan = plan_backtest(given, common, log, card)
        with log_options.reading(log, source.rejects) as intake:
            book, last_time = read_for_fit(plan, intake, cut)
    with share_done("Backtesting") as advance:
        forecasts = Forecasts(book, plan, last_time)
        result = run_backtest(forecasts, given, periods, advance)
    account = summary.describe_intake(intake, source.rejects)
    if out:
        write_table(result.table, out)
        say(account)
    else:
        scores = summary.describe_backtest(result.table, result.periods, plan.target)
        print(scores, account, sep="\n\n")
