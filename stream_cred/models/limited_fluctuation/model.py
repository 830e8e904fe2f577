"""Limited-fluctuation credibility: a standard for full credibility, and the square-root rule."""

import math
from statistics import NormalDist
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_cred.jit.compile import Floats, kernel
from stream_cred.models.base import Model, NonNegative, Number, Positive, Recursion, Sample
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.shared import linear


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, out: Floats) -> None:
    collective, standard = parameters[2], parameters[6]
    for row in range(len(states)):
        weight = states[row, linear.WEIGHT]
        observed, credibility, premium = math.nan, 0.0, collective
        if weight > 0:
            observed = states[row, linear.TOTAL] / weight
            credibility = 1.0 if weight >= standard else math.sqrt(weight / standard)
            premium = credibility * observed + (1 - credibility) * collective
        out[row, 0], out[row, 1], out[row, 2] = weight, observed, credibility
        out[row, 3], out[row, 4] = premium, math.nan


class LimitedFluctuation(Model):
    """Full credibility once the observed mean is within `tolerance` (k) of the true one with
    this `probability` (p), as in Quijano Xacur's equation 2.1; the square-root rule below that.

    `collective` is the manual premium M, and `within` the variance of one unit of weight.
    """

    _CHOSEN = ("probability", "tolerance")

    model: Literal["limited-fluctuation"] = "limited-fluctuation"
    collective: Number
    within: NonNegative
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.9
    tolerance: Positive = 0.05

    @property
    def _standard(self) -> float:
        """The weight that earns full credibility, by the normal approximation."""
        if not (margin := self.tolerance * self.collective):
            return math.inf
        ratio = NormalDist().inv_cdf((1 - self.probability) / 2) * math.sqrt(self.within) / margin
        return ratio * ratio

    def _recursion(self) -> Recursion:
        # The linear sums, with no cap or decay. There is no k either, so no gain is reported.
        parameters = self._pack(self.collective, None, None, None, self._standard)
        return Recursion(parameters, linear.start(None), linear.fold, _read)

    def _describe(self) -> list[tuple[str, float | str]]:
        standard = self._standard if self._standard < math.inf else "none is enough"
        return [
            ("Collective premium", self.collective),
            ("Variance within contracts", self.within),
            ("Probability", self.probability),
            ("Tolerance", self.tolerance),
            ("Weight for full credibility", standard),
        ]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """The model does not say how contracts differ. These differ so that the best linear
        premium agrees with the square-root rule where both give half credibility.
        """
        between = 4 * self.within / self._standard if self._standard else 0.0
        book = BuhlmannStraub(
            target=self.target, collective=self.collective, within=self.within, between=between
        )
        return book._sample(rng, contracts, periods)
