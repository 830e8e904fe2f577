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
    from stream_cred.fitting.backtest import run_backtest
    from stream_cred.fitting.backtest_setup import BacktestSetup
    from stream_cred.fitting.candidates import COLLECTIVE, OWN_EXPERIENCE
    from stream_cred.fitting.forecasts import Forecasts
    from stream_cred.fitting.from_log import read_for_fit

    labels = models or []
    names = (*model_options.NAMES, COLLECTIVE, OWN_EXPERIENCE)
    files = [label for label in labels if label not in names]
    inputs = [*source.logs, choice.tariff, *map(Path, files)]
    log_options.check_outputs([out, source.rejects], inputs)
    loaded = {file: model_options.load_with_calendar(file, None, choice) for file in files}
    by_label = {label: loaded.get(label, label) for label in labels}

    setup = BacktestSetup.of(by_label, model_options.fit_settings(choice), choice.tariff)
    cut = log_options.cut(as_of, source)
    with open_log(source.logs, setup.naming_from(log_options.naming(source))) as log:
        request = setup.request_for(log.fields)
        with log_options.reading(log, source.rejects) as intake:
            book, last_time = read_for_fit(request.basis, intake, cut)
    with share_done("Backtesting") as advance:
        forecasts = Forecasts(book, request, last_time)
        result = run_backtest(forecasts, setup.candidates, periods, advance)

    account = summary.describe_intake(intake, source.rejects)
    if out:
        write_table(result.table, out)
        say(account)
    else:
        scores = summary.describe_backtest(result.table, result.periods, request.target)
        print(scores, account, sep="\n\n")
