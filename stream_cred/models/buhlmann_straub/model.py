"""Bühlmann-Straub credibility (1970), with a cap on large losses and decay of old periods.

    k         = within / between
    Z         = weight / (k + weight)
    premium   = Z · observed + (1 - Z) · collective + excess
    std_error = √(between · (1 - Z))

The sums and the blend are in shared/linear.py.
"""

import math
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from stream_cred.display import Rate
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import (
    Candidates,
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    layout,
    put,
    stated,
)
from stream_cred.models.shared import linear
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.shared.sampling import draw, draw_rows, panel, relative

PARAMETERS = layout(*linear.NAMES, "between", "excess")

_PLAIN = [{}, {"half_life": "auto"}]
_CAPPED = [{"cap": "auto"}, {"cap": "auto", "half_life": "auto"}]


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    for row in range(len(states)):
        weight, observed, credibility, premium = linear.blend(p, states[row], as_of, dated)
        std_error = math.sqrt(p.between * (1 - credibility))
        put(quotes[row], weight, observed, credibility, premium + p.excess, std_error)


class BuhlmannStraub(Model):
    """The best premium that is linear in a contract's experience (Bühlmann and Straub 1970).

    A contract of weight W has the credibility W / (k + W), where k is `within` / `between`.

    Parameters
    ----------
    collective
        The premium of a contract without experience, before any excess: m.
    within
        The variance of one unit of weight about its contract's true mean: s².
    between
        The variance of the contracts' true means: a. Zero gives no credibility.
    cap
        If given, each event's amount is limited to ±`cap`. It needs `excess`.
    excess
        What the cap cuts off, per unit of weight. It is added to every premium.
    half_life
        If given, experience loses half its weight in this many periods.

    Examples
    --------
    >>> model = sc.BuhlmannStraub(collective=100, within=900, between=100)
    >>> quote = sc.Engine(model).update("A", amount=900, exposure=6)
    >>> quote.observed, quote.credibility, quote.premium
    (150.0, 0.4, 120.0)
    """

    _CHOSEN = ("cap", "half_life")
    _CANDIDATES: ClassVar[Candidates] = {
        "loss": _PLAIN + _CAPPED,
        "frequency": _PLAIN,  # it has no amounts to cap
        "severity": _PLAIN + _CAPPED,
    }

    model: Literal["buhlmann-straub"] = "buhlmann-straub"
    collective: Number
    within: NonNegative
    between: NonNegative
    cap: Positive | None = None
    excess: Number | None = None
    half_life: Positive | None = None

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check_cap(self) -> Self:
        if (self.cap is None) != (self.excess is None):
            raise ValueError('give "cap" and "excess" together: the excess returns what is cut off')
        if self.cap is not None and self.target == "frequency":
            raise ValueError('"cap" limits amounts, which the target "frequency" does not read')
        return self

    def _recursion(self) -> Recursion:
        parameters = self._pack(
            PARAMETERS,
            collective=self.collective,
            k=k_of(self),
            cap=self.cap,
            half_life=self.half_life,
            between=self.between,
            excess=self.excess or 0.0,
        )
        return Recursion(
            parameters,
            linear.start(self.half_life),
            linear.fold,
            _read,
            adds_up=self.half_life is None,
            needs_time=self.half_life is not None,
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        lines = {
            "Collective premium": Rate(self.collective),
            "Variance within contracts": self.within,
            "Variance between contracts": self.between,
            "Weight for 50% credibility (k)": k_of(self) if self.between else "none is enough",
            "Cap on each amount": self.cap,
            "Excess, added to every premium": self.excess and Rate(self.excess),
            "Half-life, in periods": self.half_life,
        }
        return stated(lines)

    def _cautions(self, events: Array) -> list[Caution]:
        if self.cap is None:
            return []
        return [
            Caution.of(
                events["amount"] < -self.cap,
                "The cap cut {}. Send a recovery on a capped claim as a revision of that claim, "
                "so that the cap meets its net amount.",
                "negative amount",
            ),
            Caution.of(
                (np.abs(events["amount"]) > self.cap) & (events["count"] > 1),
                "The cap cut {} that total several claims. "
                "Give each claim its own row if the cap is meant to apply claim by claim.",
            ),
        ]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel with the model's two variances. It ignores the cap and the decay."""
        contract, period = panel(contracts, periods)
        truth = draw(rng, np.full(contracts, self.collective), self.between)
        within = self.within * relative(truth[contract], self.collective)
        numbers = draw_rows(rng, self.target, contract, truth[contract], within, k_of(self))
        return Sample(contract, period, numbers, truth)


def k_of(model: BuhlmannStraub) -> float:
    """The weight that earns half credibility."""
    return model.within / model.between if model.between else math.inf
