"""Fit the model that a user names, which may be the best."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.engine.engine import Engine, Time
from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.fitting.best import Progress, fit_best
from stream_cred.fitting.forecasts import BEST, Forecasts
from stream_cred.fitting.from_log import experience_of
from stream_cred.fitting.plan import plan_fit
from stream_cred.models.base import Model
from stream_cred.models.unfitted import Unfitted, fit_experience
from stream_cred.rating_plan.rate_card import RateCard, card_of


def fit(
    data: Any,
    model: str = "buhlmann-straub",
    *,
    target: str | None = None,
    period: str = "year",
    as_of: Time | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    tariff: Any = None,
    **fixed: Any,
) -> Model:
    """Fit the named model to a frame, a file or a list of files.

    `columns` names the column of any field that is not named after it. Any other keyword fixes
    the parameter of that name. With a `tariff`, or a path to one, the model is a relativity.
    """
    card = card_of(tariff)
    with opened(data, Naming.of(columns).with_factors(card)) as log:
        plan = plan_fit(model, {"target": target, "period": period, **fixed}, log.fields, card)
        engine = Engine(plan)
        engine._take(Intake(log))
    return fit_book(engine._book, plan, engine._cut(as_of))


def fit_engine(
    engine: Engine,
    name: str | None,
    settings: Mapping[str, Any],
    as_of: Time | None,
    tariff: RateCard | None,
) -> Model:
    """Fit to an engine's events. Without a name, fit its own model again with the same choices."""
    with engine._lock:
        engine._need_history("fit")
        book, own = engine._book, engine._book.model
        if name is None:
            name, settings = own.model, {**own._choices(), **settings}
        events = book.ledger.live_records()
        if not len(events):
            raise InputError("There are no events to fit to.")
        fields = {f for f in ("amount", "count", "exposure") if not np.isnan(events[f]).all()}
        plan = plan_fit(name, settings, fields, tariff or own.tariff)
        check_suits(book.ledger, plan)
        return fit_book(book, plan, engine._cut(as_of))


def fit_book(
    book: Book, plan: Unfitted, as_of: float | None, progress: Progress = lambda _: None
) -> Model:
    """Fit to the book's live events up to `as_of`."""
    if plan.name == BEST:
        return fit_best(Forecasts(book, plan, as_of), progress)
    return fit_experience(experience_of(book, plan, as_of), plan)
