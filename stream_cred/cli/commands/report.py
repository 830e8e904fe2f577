"""The command `stream-cred report`."""

from pathlib import Path
from typing import Annotated

import typer

from stream_cred.cli.options import AsOf, BookOptions, ModelOptions, Per, Periods, with_groups
from stream_cred.cli.terminal import say, share_done, warned
from stream_cred.errors import InputError
from stream_cred.system.atomic_file import replacing
from stream_cred.system.extras import require


@with_groups
def report(
    source: BookOptions,
    choice: ModelOptions,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file to write.")],
    periods: Periods = None,
    as_of: AsOf = None,
    per: Per = None,
) -> None:
    """Write one HTML file that shows the model, its backtest and every premium."""
    require("report", "A report", "matplotlib")
    from stream_cred.cli import log_options, model_options, replay_logs, summary
    from stream_cred.engine.readable import Readable
    from stream_cred.events.record import TARGETS
    from stream_cred.fitting.backtest import (
        Backtest,
        everyone,
        run_backtest,
        shared_valuation,
        split_settings,
    )
    from stream_cred.fitting.forecasts import BEST, Candidate, Forecasts
    from stream_cred.fitting.from_log import valuing_of
    from stream_cred.fitting.plan import plan_fit
    from stream_cred.models.registry import DEFAULT_MODEL
    from stream_cred.report.page import Report

    if out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out}: end the report's name in .html.")
    log_options.check_outputs([source.rejects], [*source.logs, choice.tariff], [out])
    cut, name = log_options.cut(as_of, source), choice.model or DEFAULT_MODEL
    shared, fixed = split_settings(model_options.fit_settings(choice))
    with replay_logs.replayed(source, choice, cut) as (journaled, intake):
        book, model, table = (
            journaled.book,
            journaled.book.model,
            journaled.premiums(cut, valued_at=choice.valued_at),
        )
        own = Candidate.of(name, fixed)
        if name == BEST:  # the report is about the model that was chosen
            chosen = (model.evidence or {})["chosen"]
            own = next(c for c in everyone(model.target) if c.label == chosen)
            own = Candidate.of(own.name, {**own.fixed, **fixed})
        elif name not in model_options.NAMES:
            own = Candidate(Path(name).name, model.model, {}, model)
        shared = shared_valuation([own], shared) | model._common
        plan = plan_fit(
            DEFAULT_MODEL, shared, {*intake.log.fields, *TARGETS[model.target]}, model.tariff
        )
        day = plan.day or book.valuation_day
        valuing = valuing_of(book, plan, journaled.cut(cut), day) if model.valuation else None
        forecasts: Forecasts | None = None
        try:
            forecasts = Forecasts(book, plan, journaled.cut(cut))
            with share_done("Backtesting") as advance:
                compared = [*everyone(model.target), own]
                test: Backtest | str = run_backtest(forecasts, compared, periods, advance)
        except InputError as error:
            if periods is not None:
                raise
            say(f"The report has no backtest. {(test := str(error))}")
        account = summary.describe_intake(intake, source.rejects, with_totals=False)
        names = [Path(file.name).name for file in intake.log.sources]
        for file, short in zip(intake.log.sources, names, strict=True):
            account = account.replace(file.name, short)  # a client has no use for our folders
        readable = Readable.of(book, journaled.past(cut, None, choice.valued_at), table, per)
        totals = summary.control_totals(intake.control_totals.lines(short_names=True))
        page = Report(
            book,
            table,
            readable,
            names,
            account,
            totals,
            sorted(warned),
            own,
            forecasts,
            test,
            valuing,
        ).html()
    with replacing(out) as draft:
        draft.write_text(page, encoding="utf-8")
    say(f"{summary.describe_intake(intake, source.rejects)}\nWrote {out}.")
