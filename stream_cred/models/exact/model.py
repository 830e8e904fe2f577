"""Exact credibility with weights (Kaas, Dannenburg and Goovaerts 1997)."""

import math
from typing import Any, Literal, Protocol, Self

import numpy as np
from pydantic import model_validator

from stream_cred.errors import InputError
from stream_cred.events.record import TARGETS, observe
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import Model, Number, Positive, Recursion, Sample, stated
from stream_cred.models.exact import families
from stream_cred.models.exact.families import BINOMIAL, COUNTING, FAMILIES, SLACK, FamilyName
from stream_cred.models.shared import linear
from stream_cred.models.shared.sampling import panel

FRACTION, TOO_MANY = 1, 2  # what the screen writes


class _Quote(Protocol):
    @property
    def weight(self) -> float | None: ...
    @property
    def premium(self) -> float | None: ...


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, out: Floats) -> None:
    prior_weight, family, dispersion = parameters[3], parameters[6], parameters[7]
    for row in range(len(states)):
        weight, observed, credibility, premium = linear.blend(parameters, states[row], as_of, dated)
        size = (prior_weight + max(weight, 0.0)) / dispersion
        out[row, 0], out[row, 1], out[row, 2] = weight, observed, credibility
        out[row, 3], out[row, 4] = premium, np.sqrt(families.variance(family, premium, size))


@kernel
def _screen(parameters: Floats, events: Array, out: Array) -> None:
    """An event is only part of an observation, so its sign and its lack of weight prove nothing."""
    target, family, whole = parameters[0], parameters[6], parameters[8]
    for i in range(len(events)):
        total, weight = observe(target, events[i])
        out[i] = 0
        if whole and families.is_fraction(total):
            out[i] = FRACTION
        elif family == BINOMIAL and weight > 0 and total > weight * (1 + SLACK):
            out[i] = TOO_MANY


class Exact(Model):
    """The posterior mean under an exponential family and its conjugate prior (equation 11).

    The prior is virtual experience: a mean of `collective` (x₀) on a weight of `prior_weight`
    (w₀). An observation of weight w has the variance `dispersion`·V(mean)/w; the dispersion (φ)
    of a counting family is 1 unless given. Experience loses half its weight in `half_life` periods.
    """

    _CHOSEN = ("family", "half_life")

    model: Literal["exact"] = "exact"
    family: FamilyName
    collective: Number
    prior_weight: Positive
    dispersion: Positive
    half_life: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _default_dispersion(cls, values: Any) -> Any:
        counting = isinstance(values, dict) and values.get("family") in COUNTING
        return {"dispersion": 1.0, **values} if counting else values

    @model_validator(mode="after")
    def _check_collective(self) -> Self:
        limit = 1 if self.family == "binomial" else math.inf
        if self.family != "normal" and not 0 < self.collective < limit:
            raise ValueError(
                f'"collective" cannot be {self.collective:g}: the mean of the {self.family} family '
                f"is {'between 0 and 1' if limit == 1 else 'above 0'}"
            )
        return self

    def interval(self, quote: _Quote, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed posterior interval for the true mean of the contract that was quoted.

        Both ends are NaN while its premium is no possible mean, as after a large recovery.
        """
        if not 0 < level < 1:
            raise InputError(f"The level of an interval lies between 0 and 1, not at {level}.")
        centre = quote.premium
        if centre is None or not families.is_proper(FAMILIES.index(self.family), centre):
            return math.nan, math.nan
        size = (self.prior_weight + max(quote.weight or 0.0, 0.0)) / self.dispersion
        tails = np.array([1 - level, 1 + level]) / 2
        low, high = families.quantile(self.family, centre, size, tails)
        return float(low), float(high)

    @property
    def _whole(self) -> bool:
        """Whether totals are counts. With another dispersion the family only sets the variance."""
        return self.family in COUNTING and self.dispersion == 1

    def _recursion(self) -> Recursion:
        shared = (self.collective, self.prior_weight, None, self.half_life)
        total, weight = TARGETS[self.target]
        return Recursion(
            self._pack(*shared, FAMILIES.index(self.family), self.dispersion, self._whole),
            linear.start(self.half_life),
            linear.fold,
            _read,
            needs_time=self.half_life is not None,
            screen=_screen if self._whole or self.family == "binomial" else None,
            refusals=(
                (total, f"is not a whole number, which the {self.family} family needs"),
                (total, f"is more than its {weight}, the number of binomial trials"),
            ),
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        size = self.prior_weight / self.dispersion
        between = families.variance(FAMILIES.index(self.family), self.collective, size)
        lines: dict[str, float | str | None] = {
            "Family": self.family,
            "Collective premium": self.collective,
            "Weight for 50% credibility (prior weight)": self.prior_weight,
            "Dispersion": self.dispersion,
            "Variance between contracts": "infinite" if math.isnan(between) else between,
            "Half-life, in periods": self.half_life,
        }
        return stated(lines)

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel drawn from the prior and the family. It ignores the decay."""
        contract, period = panel(contracts, periods)
        prior_size = self.prior_weight / self.dispersion
        truth = families.quantile(self.family, self.collective, prior_size, rng.random(contracts))
        weight = self.prior_weight / 4 * rng.lognormal(0, 0.7, contracts)[contract]
        if self.family == "binomial":  # whole trials
            weight = self.dispersion * np.ceil(weight / self.dispersion)
        elif self.target == "severity":
            weight = np.ceil(weight)
        sums = families.draw(self.family, rng, truth[contract], weight / self.dispersion)
        numbers = dict(zip(TARGETS[self.target], (self.dispersion * sums, weight), strict=True))
        return Sample(contract, period, numbers, truth)
