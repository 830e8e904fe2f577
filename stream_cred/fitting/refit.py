"""Fit a model to the events that a store holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_cred.engine.admission import Admission
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import InputError
from stream_cred.events.times import NO_TIME, Time
from stream_cred.fitting.fit import fit_book
from stream_cred.fitting.settings import read_request, valuation_key
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import CALENDAR, Model
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.request import AUTO, ESTIMABLE


def fit_store(
    store: JournaledBook,
    name: str | None,
    settings: Mapping[str, Any],
    as_of: Time | None,
    tariff: RateCard | None,
) -> Model:
    """Without a name, fit the store's own model again, with the choices that made it."""
    book = store.book
    stored = book.model
    kept = stored.model_dump(include={*CALENDAR}, exclude_none=True)
    if name is None:
        name = stored.model
        kept |= stored._choices()
        kept |= _valuation_choices(stored, settings)
    fields = _fields_in(book.ledger)
    request = read_request(name, {**kept, **settings}, fields, tariff or stored.tariff)
    Admission(request.basis, book.ledger).check_ledger()
    return fit_book(book, request, store.cut(as_of))


def _fields_in(ledger: Ledger) -> set[str]:
    events = ledger.live_records()
    if not len(events):
        raise InputError("There are no events to fit to.")
    numbers = ("amount", "count", "exposure")
    fields = {field for field in numbers if not np.isnan(events[field]).all()}
    if ledger.time_kind != NO_TIME:
        fields.add("time")
    return fields


def _valuation_choices(model: Model, settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings that gave a model its valuation, but for those that `settings` make anew.

    What was estimated is estimated again.
    """
    if not model.valuation:
        return {}
    figures_by_target = (model.evidence or {}).get("valuation", {})
    choices: dict[str, Any] = {}
    for part in model._models:
        assert part.valuation
        figures = figures_by_target.get(part.target, {})
        estimated = [key for key in ESTIMABLE if key in figures]
        values = part.valuation.model_dump() | dict.fromkeys(estimated, AUTO)

        dropped = {"base", *map(valuation_key, settings)}
        if "development" in estimated or "development" in settings:
            dropped.add("step")  # it went with the old pattern
        prefix = "valuation." if part is model else f"{part.target}.valuation."
        choices |= {prefix + key: value for key, value in values.items() if key not in dropped}
    return choices
