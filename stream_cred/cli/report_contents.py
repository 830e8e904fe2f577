"""Gather what `stream-cred report` shows: the premiums, a backtest and an account of the logs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream_cred.cli import model_options, summary
from stream_cred.cli.options import ModelOptions
from stream_cred.cli.terminal import say, share_done, warned
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.readable import Readable
from stream_cred.errors import InputError
from stream_cred.events.record import TARGETS
from stream_cred.events.times import Time
from stream_cred.fitting.backtest import Backtest, run_backtest
from stream_cred.fitting.backtest_setup import with_valuation_of
from stream_cred.fitting.candidates import Candidate, everyone
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.settings import read_request, split_shared
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.models.base import Model
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.models.request import BEST
from stream_cred.report.contents import Contents


def gather(
    journaled: JournaledBook,
    intake: Intake,
    choice: ModelOptions,
    *,
    rejects: Path | None,
    as_of: Time | None,
    periods: int | None,
    per: float | None,
) -> Contents:
    book = journaled.book
    model = book.model
    premiums = journaled.premiums(as_of, valued_at=choice.valued_at)

    # The backtest's models read the log as the book's model does.
    shared, fixed = split_shared(model_options.fit_settings(choice))
    candidate = _as_candidate(model, choice.model or DEFAULT_MODEL, fixed)
    if candidate.model:
        shared = with_valuation_of(candidate.model, shared)
    fields = {*intake.log.fields, *TARGETS[model.target]}
    request = read_request(DEFAULT_MODEL, shared | model._common, fields, model.tariff)
    last_time = journaled.cut(as_of)

    valued_book = None
    if model.valuation:
        assert request.valuation
        day = request.valuation.day or book.valuation_day
        valued_book = ValuedBook(book, request, last_time, day)

    forecasts = None
    backtest: Backtest | str
    try:
        forecasts = Forecasts(book, request, last_time)
        with share_done("Backtesting") as advance:
            compared = [*everyone(model.target), candidate]
            backtest = run_backtest(forecasts, compared, periods, advance)
    except InputError as error:
        if periods is not None:  # the user asked for a backtest
            raise
        backtest = str(error)
        say(f"The report has no backtest. {error}")

    past = journaled.past(as_of, None, choice.valued_at)
    return Contents(
        book=book,
        premiums=premiums,
        readable=Readable.of(book, past, premiums, per),
        file_names=[Path(source.name).name for source in intake.log.sources],
        account=_account_without_folders(intake, rejects),
        control_totals=summary.control_totals(intake.control_totals.lines(short_names=True)),
        warnings=sorted(warned),
        candidate=candidate,
        forecasts=forecasts,
        backtest=backtest,
        valued_book=valued_book,
    )


def _as_candidate(model: Model, name: str, fixed: Mapping[str, Any]) -> Candidate:
    """The book's model as an entrant of the backtest. `name` is the value of --model."""
    if name == BEST:  # the report is about the model that was chosen
        label = (model.evidence or {})["chosen"]
        chosen = next(entrant for entrant in everyone(model.target) if entrant.label == label)
        return Candidate.of(chosen.name, {**chosen.fixed, **fixed})
    if name in model_options.NAMES:
        return Candidate.of(name, fixed)
    return Candidate.ready_made(Path(name).name, model)


def _account_without_folders(intake: Intake, rejects: Path | None) -> str:
    """A report is sent to others, who have no use for the paths of its logs."""
    account = summary.describe_intake(intake, rejects, with_totals=False)
    for source in intake.log.sources:
        account = account.replace(source.name, Path(source.name).name)
    return account
