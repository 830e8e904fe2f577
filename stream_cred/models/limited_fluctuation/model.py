"""Limited-fluctuation credibility (Quijano Xacur 2019, equation 2.1).

    standard = within · (z / (tolerance · collective))²
    Z        = min(1, √(weight / standard))
    premium  = Z · observed + (1 - Z) · collective

z is the normal quantile at (1 + probability) / 2.
"""

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from stream_cred.display import Rate
from stream_cred.jit.compile import Floats, kernel
from stream_cred.models.base import (
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    layout,
    put,
)
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub
from stream_cred.models.shared import linear

PARAMETERS = layout(*linear.NAMES, "standard")


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    collective = p.collective
    standard = p.standard
    for row in range(len(states)):
        weight = states[row, linear.WEIGHT]
        observed = math.nan
        credibility = 0.0
        premium = collective
        if weight > 0:
            observed = states[row, linear.TOTAL] / weight
            credibility = 1.0 if weight >= standard else math.sqrt(weight / standard)
            premium = credibility * observed + (1 - credibility) * collective
        put(quotes[row], weight, observed, credibility, premium, std_error=math.nan)


class LimitedFluctuation(Model):
    """Full credibility once the observed mean is likely to be near the true one.

    Below that standard, credibility follows the square-root rule. There is no standard error.

    Parameters
    ----------
    collective
        The manual premium, M.
    within
        The variance of one unit of weight. For Poisson counts it equals `collective`.
    probability
        How likely the observed mean must be to lie within the tolerance: p, 0.9 by default.
    tolerance
        How near it must be, as a share of the mean: k, 0.05 by default.

    Examples
    --------
    Full credibility takes 1,082 expected claims, and this contract has a quarter of those:

    >>> model = sc.LimitedFluctuation(target="frequency", collective=0.1, within=0.1)
    >>> quote = sc.Engine(model).update("A", count=541, exposure=2705)
    >>> round(quote.credibility, 3), round(quote.premium, 3)
    (0.5, 0.15)
    """

    _CHOSEN = ("probability", "tolerance")

    model: Literal["limited-fluctuation"] = "limited-fluctuation"
    collective: Number
    within: NonNegative
    probability: Annotated[Number, Field(gt=0, lt=1)] = 0.9
    tolerance: Positive = 0.05

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    def _recursion(self) -> Recursion:
        # The linear sums, with no cap or decay. There is no k either, so no gain is reported.
        parameters = self._pack(PARAMETERS, collective=self.collective, standard=standard_of(self))
        return Recursion(parameters, linear.start(None), linear.fold, _read, adds_up=True)

    def _describe(self) -> list[tuple[str, float | str]]:
        standard = standard_of(self)
        return [
            ("Collective premium", Rate(self.collective)),
            ("Variance within contracts", self.within),
            ("Probability", self.probability),
            ("Tolerance", self.tolerance),
            ("Weight for full credibility", standard if standard < math.inf else "none is enough"),
        ]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """The model does not say how contracts differ. These differ so that the best linear
        premium agrees with the square-root rule where both give half credibility.
        """
        standard = standard_of(self)
        between = 4 * self.within / standard if standard else 0.0
        book = BuhlmannStraub(
            target=self.target, collective=self.collective, within=self.within, between=between
        )
        return book._sample(rng, contracts, periods)


def standard_of(model: LimitedFluctuation) -> float:
    """The weight that earns full credibility, by the normal approximation."""
    margin = model.tolerance * model.collective
    if not margin:
        return math.inf
    z = -NormalDist().inv_cdf((1 - model.probability) / 2)
    ratio = z * math.sqrt(model.within) / margin
    return ratio * ratio
