"""What every fit ends with: check that its premiums give back the losses, and set a floor."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from stream_cred.hints import Hint, Parameter
from stream_cred.models.base import ADJUSTMENTS, OBSERVED, OFF, PREMIUM, WEIGHT, Model
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.estimation.findings import Evidence

# The name of the ratio in a fit's evidence. A fit whose premiums are projected in time, or whose
# quotes do not show all losses, works it out itself.
RATIO = "premiums_over_losses"
TOLERANCE = 0.02
_Model = TypeVar("_Model", bound=Model)
_LEVELS = {"collective", "median", "excess", "centre", "load", "bounds"}  # a user's own, if fixed


class Totals(NamedTuple):
    """Sums over a book, or a part of one."""

    premiums: float
    losses: float

    @classmethod
    def of(cls, model: Model, experience: Experience) -> "Totals":
        """On the weights that the model uses, each contract at its own latest period."""
        assert experience.quote
        unlifted = model._with(floor=0.0) if model.floor else model  # that is meant to add
        own = model._recursion()
        needs_order = own.order_matters or own.needs_history
        figures = experience.quote(
            unlifted, experience.events if needs_order else experience.unordered
        )
        weight, observed, premium = figures[figures[:, WEIGHT] > 0].T[[WEIGHT, OBSERVED, PREMIUM]]
        cut_off = getattr(model, "excess", None) or 0.0
        return cls(float(weight @ premium), float(weight @ (observed + cut_off)))

    def ratio(self, left_out: float = 0.0) -> float | None:
        """Totals that the fit `left_out`, for want of weight, count as far as they help."""
        losses = sorted([self.premiums, self.losses, self.losses - left_out])[1]
        return float(self.premiums / losses) if min(self.premiums, losses) > 0 else None


def has_negatives(experience: Experience, model: Model) -> bool:
    """Whether any period's total is below zero. Most books have no such event, which is quicker."""
    if not experience.extent.has_negatives:
        return False
    return bool(np.any(experience.cells(model.target, model._periods).total < 0))


def split_adjustments(fixed: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's own parameters, and the adjustments that the user gave or turned off."""
    given = {k: OFF if v is False else v for k, v in fixed.items() if k in ADJUSTMENTS}
    return {key: value for key, value in fixed.items() if key not in given}, given


def with_given(model: _Model, given: dict[str, Any], may_be_negative: bool) -> _Model:
    """The model with its floor, and whatever the user said in place of what the fit set."""
    values = {"floor": None if may_be_negative else 0.0} | given
    return model._with(**{key: None if value == OFF else value for key, value in values.items()})


def balanced(
    model: _Model, ratio: float | None, fixed: dict[str, Any], evidence: Evidence
) -> _Model:
    """`ratio` is that of the premiums to the losses. A model that comes with a balancing factor
    has no level without one, so that is always set.
    """
    own, given = split_adjustments(fixed)
    if turned_off := {key: value for key, value in given.items() if value == OFF}:
        evidence.figures.setdefault("adjustments", {}).update(turned_off)
    evidence.figures.pop(RATIO, None)
    if ratio is None:
        return model
    miss = f"On the book's own weights, the premiums come to {ratio:.1%} of its losses"
    if model.balance and "balance" not in given:
        model, ratio = model._with(balance=model.balance / ratio), 1.0
        evidence.findings.append(
            f"The balancing factor of {model.balance:.4g} makes the premiums, over all observed "
            "claims, add up to what those claims cost."
        )
    elif abs(ratio - 1) > TOLERANCE:
        keys = [key for key in own if key.rpartition(".")[2] in _LEVELS]
        if keys := [*given.keys() & {"balance"}, *keys]:
            evidence.caution(f'{miss}. That is left so, because "{keys[0]}" was given.')
        else:
            evidence.caution(
                f"{miss}, so all are multiplied by a balancing factor of {1 / ratio:.4g}.",
                Hint(" Turn that off with {}.", Parameter("balance", OFF)),
            )
            model, ratio = model._with(balance=1 / ratio), 1.0
    evidence.figures[RATIO] = ratio
    return model
