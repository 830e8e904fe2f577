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
TOLERANCE = 0.02  # premiums that miss the losses by no more than this share are left alone
# The parameters that set the level of the premiums. If a user fixes one, the fit keeps that level.
_LEVELS = {"collective", "median", "excess", "centre", "load", "bounds"}
_Model = TypeVar("_Model", bound=Model)


class Totals(NamedTuple):
    """Sums over a book, or a part of one."""

    premiums: float
    losses: float

    @classmethod
    def of(cls, model: Model, experience: Experience) -> "Totals":
        """The sums on the weights that the model uses, each contract at its own latest period."""
        assert experience.quote
        if model.floor:  # a floor above zero is meant to add to the premiums, so it is left out
            model = model._with(floor=0.0)
        recursion = model._recursion()
        needs_order = recursion.order_matters or recursion.needs_history
        events = experience.events if needs_order else experience.unordered
        figures = experience.quote(model, events)
        figures = figures[figures[:, WEIGHT] > 0]
        weight, observed, premium = figures.T[[WEIGHT, OBSERVED, PREMIUM]]
        cut_off = getattr(model, "excess", None) or 0.0
        return cls(float(weight @ premium), float(weight @ (observed + cut_off)))

    def ratio(self, left_out: float = 0.0) -> float | None:
        """The premiums over the losses, or None unless both are above zero.

        The fit `left_out` some losses for want of weight. So any figure between the losses with
        and without those will do, and the one nearest to the premiums is taken.
        """
        _, losses, _ = sorted([self.premiums, self.losses, self.losses - left_out])
        if min(self.premiums, losses) > 0:
            return float(self.premiums / losses)
        return None


def has_negatives(experience: Experience, model: Model) -> bool:
    """Whether any period's total is below zero. Most books have no such event, which is quicker."""
    if not experience.extent.has_negatives:
        return False
    return bool(np.any(experience.cells(model.target, model._periods).total < 0))


def split_adjustments(fixed: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The model's own parameters, and the adjustments that the user gave or turned off."""
    parameters = {}
    adjustments = {}
    for key, value in fixed.items():
        if key in ADJUSTMENTS:
            adjustments[key] = OFF if value is False else value
        else:
            parameters[key] = value
    return parameters, adjustments


def with_given(model: _Model, given: dict[str, Any], may_be_negative: bool) -> _Model:
    """The model with its floor, and with the adjustments `given` in place of what the fit set."""
    adjustments: dict[str, Any] = {"floor": None if may_be_negative else 0.0}
    for key, value in given.items():
        adjustments[key] = None if value == OFF else value
    return model._with(**adjustments)


def balanced(
    model: _Model, ratio: float | None, fixed: dict[str, Any], evidence: Evidence
) -> _Model:
    """The model with a balancing factor, if it needs one. `ratio` is its premiums over the losses.

    A model that comes with a balancing factor has no level without one, so that is always set.
    """
    _, adjustments = split_adjustments(fixed)
    turned_off = {key: OFF for key, value in adjustments.items() if value == OFF}
    if turned_off:
        evidence.figures.setdefault("adjustments", {}).update(turned_off)
    evidence.figures.pop(RATIO, None)
    if ratio is None:
        return model

    if model.balance and "balance" not in adjustments:
        model = model._with(balance=model.balance / ratio)
        ratio = 1.0
        evidence.note(
            f"The balancing factor of {model.balance:.4g} makes the premiums, over all observed "
            "claims, add up to what those claims cost."
        )
    elif abs(ratio - 1) > TOLERANCE:
        miss = f"On the book's own weights, the premiums come to {ratio:.1%} of its losses"
        fixed_level = _key_that_fixes_the_level(fixed)
        if fixed_level:
            evidence.caution(f'{miss}. That is left so, because "{fixed_level}" was given.')
        else:
            evidence.caution(
                f"{miss}, so all are multiplied by a balancing factor of {1 / ratio:.4g}.",
                Hint(" Turn that off with {}.", Parameter("balance", OFF)),
            )
            model = model._with(balance=1 / ratio)
            ratio = 1.0
    evidence.figures[RATIO] = ratio
    return model


def _key_that_fixes_the_level(fixed: dict[str, Any]) -> str | None:
    if "balance" in fixed:
        return "balance"
    for key in fixed:
        name = key.split(".")[-1]  # a part's key is such as "severity.median"
        if name in _LEVELS:
            return key
    return None
