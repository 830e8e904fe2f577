"""Fit the model that a user names, which may be the best."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import InputError
from stream_cred.events.calendar import calendar_of
from stream_cred.events.keywords import speaking_of_keywords
from stream_cred.events.naming import READING_KEYWORDS, Naming, take_reading
from stream_cred.events.times import NO_TIME, Time
from stream_cred.files import opened
from stream_cred.fitting.best import Progress, fit_best
from stream_cred.fitting.forecasts import BEST, Forecasts
from stream_cred.fitting.from_log import experience_of, read_for_fit
from stream_cred.fitting.plan import plan_fit
from stream_cred.models.base import CALENDAR, Model
from stream_cred.models.registry import DEFAULT_MODEL
from stream_cred.models.unfitted import Unfitted, fit_experience
from stream_cred.rate_card.card import RateCard, card_of
from stream_cred.valuation.request import AUTO, wants_valuation

FIT_KEYWORDS = (
    *READING_KEYWORDS,
    *CALENDAR,
    *("target", "period", "as_of", "tariff", "development", "trend", "valued_at", "fixed"),
)


@speaking_of_keywords(*FIT_KEYWORDS)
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
    card, reading = card_of(tariff), take_reading(fixed)
    fixed |= {"development": development, "trend": trend, "valued_at": valued_at}
    naming = Naming.of(columns, reading).for_model(card, wants_valuation(fixed), calendar_of(fixed))
    with opened(data, naming) as log:
        plan = plan_fit(model, {"target": target, "period": period, **fixed}, log.fields, card)
        with setting_aside(log, reading.get("rejects"), for_fit=True) as intake:
            book, cut = read_for_fit(plan, intake, as_of)
    return with_control_totals(fit_book(book, plan, cut), intake)


def with_control_totals(model: Model, intake: Intake) -> Model:
    """So that a model file says which files it was fitted to, and what they held."""
    if not intake.log.has_files:
        return model
    totals = {"control_totals": intake.control_totals.lines(short_names=True)}
    return model.model_copy(update={"evidence": (model.evidence or {}) | totals})


def fit_store(
    store: JournaledBook,
    name: str | None,
    settings: Mapping[str, Any],
    as_of: Time | None,
    tariff: RateCard | None,
) -> Model:
    """Fit to a store's events. Without a name, fit its own model again with the same choices."""
    book = store.book
    if name is None:
        name, settings = (
            book.model.model,
            {**book.model._choices(), **_kept(book.model, settings), **settings},
        )
    events = book.ledger.live_records()
    if not len(events):
        raise InputError("There are no events to fit to.")
    fields = {f for f in ("amount", "count", "exposure") if not np.isnan(events[f]).all()}
    fields |= {"time"} if book.ledger.time_kind != NO_TIME else set()
    own = book.model.model_dump(include={*CALENDAR}, exclude_none=True)
    plan = plan_fit(name, {**own, **settings}, fields, tariff or book.model.tariff)
    check_suits(book.ledger, plan)
    return fit_book(book, plan, store.cut(as_of))


def _kept(model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The choices behind a model's valuation, but for those that `settings` make anew. What was
    estimated is estimated again.
    """
    kept: dict[str, Any] = {}
    for part in model._models if model.valuation else ():
        own = part.model_dump(include={"valuation"})["valuation"]
        found = (model.evidence or {}).get("valuation", {}).get(part.target, {})
        own |= {key: AUTO for key in ("development", "trend") if key in found}
        dropped = {"base", *(key.removeprefix("valuation.") for key in settings)}
        dropped |= {"step"} if "development" in {*found, *settings} else set()
        prefix = "valuation." if part is model else f"{part.target}.valuation."
        kept |= {prefix + key: value for key, value in own.items() if key not in dropped}
    return kept


def fit_book(
    book: Book, plan: Unfitted, as_of: float | None, progress: Progress = lambda _: None
) -> Model:
    """Fit to the book's live events up to `as_of`."""
    if plan.name == BEST:
        return fit_best(Forecasts(book, plan, as_of), progress)
    return fit_experience(experience_of(book, plan, as_of), plan)
