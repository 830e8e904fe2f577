"""Bühlmann-Straub credibility, with a cap on large losses and decay of old periods."""

import math
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import Model, NonNegative, Number, Positive, Recursion, Sample, stated
from stream_cred.models.shared import linear
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.shared.sampling import draw, draw_rows, panel, relative


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, out: Floats) -> None:
    between, excess = parameters[6:8]
    for row in range(len(states)):
        weight, observed, credibility, premium = linear.blend(parameters, states[row], as_of, dated)
        out[row, 0], out[row, 1], out[row, 2] = weight, observed, credibility
        out[row, 3], out[row, 4] = premium + excess, math.sqrt(between * (1 - credibility))


class BuhlmannStraub(Model):
    """The best premium that is linear in a contract's experience.

    `collective` is the mean m, `within` the variance s² of one unit of weight, and `between`
    the variance a of the contracts' true means. Each amount is limited to ±`cap`, and `excess`
    is added to every premium. Experience loses half its weight in `half_life` periods.
    """

    _CHOSEN = ("cap", "half_life")

    model: Literal["buhlmann-straub"] = "buhlmann-straub"
    collective: Number
    within: NonNegative
    between: NonNegative
    cap: Positive | None = None
    excess: Number | None = None
    half_life: Positive | None = None

    @model_validator(mode="after")
    def _check_cap(self) -> Self:
        if (self.cap is None) != (self.excess is None):
            raise ValueError('give "cap" and "excess" together: the excess returns what is cut off')
        if self.cap is not None and self.target == "frequency":
            raise ValueError('"cap" limits amounts, which the target "frequency" does not read')
        return self

    @property
    def _k(self) -> float:
        return self.within / self.between if self.between else math.inf

    def _recursion(self) -> Recursion:
        parameters = self._pack(
            self.collective, self._k, self.cap, self.half_life, self.between, self.excess or 0.0
        )
        return Recursion(
            parameters,
            linear.start(self.half_life),
            linear.fold,
            _read,
            needs_time=self.half_life is not None,
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        lines = {
            "Collective premium": self.collective,
            "Variance within contracts": self.within,
            "Variance between contracts": self.between,
            "Weight for 50% credibility (k)": self._k if self.between else "none is enough",
            "Cap on each amount": self.cap,
            "Excess, added to every premium": self.excess,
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
        numbers = draw_rows(rng, self.target, contract, truth[contract], within, self._k)
        return Sample(contract, period, numbers, truth)
