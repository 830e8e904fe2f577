"""Fit the model that a user names, which may be the best."""

from collections.abc import Mapping, Sequence
from typing import Any

from stream_cred.engine.book import Book
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.events.calendar import calendar_of
from stream_cred.events.naming import READING_KEYWORDS, Naming, take_reading
from stream_cred.events.times import Time
from stream_cred.files import opened
from stream_cred.fitting.best import Progress, fit_best, no_progress
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.from_log import experience_as_booked, read_for_fit
from stream_cred.fitting.settings import read_request, wants_valuation
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.hints import Call, worded_for
from stream_cred.models.base import COMMON, Model
from stream_cred.models.fit import fit_experience
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.models.request import BEST, FitRequest
from stream_cred.rate_card.card import card_of

# The keywords that both `fit` and `backtest` take, and so may advise.
FIT_KEYWORDS = (
    *READING_KEYWORDS,
    *COMMON,
    "as_of",
    "tariff",
    "development",
    "trend",
    "valued_at",
    "fixed",
)


@worded_for(Call((*FIT_KEYWORDS, "model")))
def fit(
    data: Any,
    model: str = DEFAULT_MODEL,
    *,
    target: str | None = None,
    period: str = "year",
    as_of: Time | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    tariff: Any = None,
    development: str | Sequence[float] | None = None,
    trend: str | float | None = None,
    valued_at: Time | None = None,
    **fixed: Any,
) -> Model:
    """Estimate a model's structure parameters from a log.

    Parameters
    ----------
    data
        A frame (pandas, polars, Arrow, or a dict of columns), a path, or a list of paths.
    model
        A model's name, or `"best"` to choose one by backtest.
    target
        What is priced: `"loss"`, `"frequency"` or `"severity"`. By default it follows from the
        model and from the log's columns.
    period
        How dated events are grouped into observations: `"year"`, `"quarter"` or `"month"`.
    as_of
        Leave out the events of a later time.
    columns
        The column of any field that is not named after it.
    tariff
        A `Tariff`, or the path of one. The model then gives a relativity to its class rates.
    development
        For a live book: `"auto"`, or the shares of the final total that are on the books, by age.
        This, `trend` or `valued_at` gives the model a valuation.
    trend
        `"auto"`, or the yearly change in the rate, such as 0.05.
    valued_at
        Fit to what was known at the end of this day. By default, the latest on which a claim or a
        version became known.
    **fixed
        The options for reading a log, as `Engine.update_many` takes them. Any other keyword fixes
        the model's parameter of that name, such as `year_start` or `zone`. `valuation` is a dict
        that fixes the valuation's other keys, such as `{"step": "quarter"}`.

    Returns
    -------
    Model
        Its `evidence` holds what the fit found.

    Examples
    --------
    The data of Hachemeister (1975), for which R's actuar gives the same figures:

    >>> columns = {"contract_id": "state", "time": "quarter", "exposure": "weight"}
    >>> model = sc.fit("examples/hachemeister.csv", columns=columns)
    >>> round(model.collective, 2), round(model.between)
    (1683.71, 89639)
    """
    card = card_of(tariff)
    reading = take_reading(fixed)
    settings = fixed | {
        "target": target,
        "period": period,
        "development": development,
        "trend": trend,
        "valued_at": valued_at,
    }
    naming = Naming.of(columns, reading)
    naming = naming.for_model(card, wants_valuation(settings), calendar_of(settings))
    with opened(data, naming) as log:
        request = read_request(model, settings, log.fields, card)
        with setting_aside(log, reading.get("rejects"), for_fit=True) as intake:
            book, last_time = read_for_fit(request.basis, intake, as_of)
    return with_control_totals(fit_book(book, request, last_time), intake)


def fit_book(
    book: Book, request: FitRequest, as_of: float | None, progress: Progress = no_progress
) -> Model:
    """Fit to the book's live events up to `as_of`."""
    if request.name == BEST:
        return fit_best(Forecasts(book, request, as_of), progress)
    if request.valuation:
        experience = ValuedBook(book, request, as_of).experience(request.target)
    else:
        experience = experience_as_booked(book, request.basis, as_of)
    return fit_experience(experience, request)


def with_control_totals(model: Model, intake: Intake) -> Model:
    """The model with evidence of which files it was fitted to, and of what they held."""
    if not intake.log.has_files:
        return model
    totals = {"control_totals": intake.control_totals.lines(short_names=True)}
    return model.model_copy(update={"evidence": (model.evidence or {}) | totals})
