"""What a backtest settles before it reads its log: the models, and the one way they all read it.

They share a target, a calendar, a tariff and a valuation. Whichever of those the user does not give
is that of the first model.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from stream_cred.errors import InputError
from stream_cred.events.calendar import calendar_of
from stream_cred.events.naming import Naming
from stream_cred.fitting.candidates import COLLECTIVE, OWN_EXPERIENCE, STANDARD, Candidate
from stream_cred.fitting.settings import read_request, split_shared, wants_valuation, without_unset
from stream_cred.hints import Hint, Option, Parameter
from stream_cred.models.base import Model
from stream_cred.models.registry import MODELS
from stream_cred.models.request import BEST, FitRequest, kind_named
from stream_cred.rate_card.card import RateCard, card_of
from stream_cred.valuation.settings import product_of

_NO_MODEL_TO_FIX = Hint(
    "{} fixes the parameters of a model, so name that with {}.",
    Parameter(""),
    Option("model"),
    otherwise="A further keyword fixes a parameter of a model, so name that model in `models`.",
)


@dataclass(frozen=True)
class BacktestSetup:
    candidates: list[Candidate]  # that the user named, if any
    first_name: str  # of the model whose target is the default
    shared: dict[str, Any]  # the settings that hold for all models
    tariff: RateCard | None

    @classmethod
    def of(
        cls, models: Mapping[str, str | Model], settings: Mapping[str, Any], tariff: Any
    ) -> Self:
        """`models` has a name to fit, or a model to use as it is, for each label."""
        shared, fixed = split_shared(settings)
        candidates = _candidates(models, fixed)
        card = card_of(tariff)
        ready_made = [candidate.model for candidate in candidates if candidate.model]
        if ready_made:
            shared = with_valuation_of(ready_made[0], shared)
            card = card or ready_made[0].tariff
        first = _first_model(candidates)
        defaults = first.model._common if first.model else {}
        return cls(candidates, first.name, defaults | without_unset(shared), card)

    def naming_from(self, naming: Naming) -> Naming:
        """The user's naming of the log's columns, with those that the models need."""
        return naming.for_model(self.tariff, wants_valuation(self.shared), calendar_of(self.shared))

    def request_for(self, log_fields: set[str]) -> FitRequest:
        """The request by which the log is read. As `best`, it refuses only what no model takes."""
        of_first = read_request(self.first_name, self.shared, log_fields, self.tariff)
        return replace(of_first, name=BEST, parts=())


def with_valuation_of(model: Model, shared: dict[str, Any]) -> dict[str, Any]:
    """The settings with the model's valuation, unless they ask for one. A day alone does not."""
    if not model.valuation or wants_valuation(shared | {"valued_at": None}):
        return shared
    of_parts = [part.valuation for part in model._models if part.valuation]
    return shared | {"valuation": product_of(of_parts, model.valuation)}


def _candidates(models: Mapping[str, str | Model], fixed: Mapping[str, Any]) -> list[Candidate]:
    candidates = []
    for label, model in models.items():
        if isinstance(model, Model):
            candidates.append(Candidate.ready_made(label, model))
        elif model in (COLLECTIVE, OWN_EXPERIENCE, BEST):
            candidates.append(Candidate.of(model))
        else:
            kind_named(model)  # which refuses an unknown name
            candidates.append(Candidate.of(model, fixed))
    if fixed and not any(candidate.fixed for candidate in candidates):
        raise InputError(str(_NO_MODEL_TO_FIX))
    return candidates


def _first_model(candidates: Sequence[Candidate]) -> Candidate:
    """The first that is neither a baseline nor `best`, or else the default model."""
    for candidate in candidates:
        if candidate.name in MODELS:
            return candidate
    return STANDARD
