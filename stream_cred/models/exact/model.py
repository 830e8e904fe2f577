"""Exact credibility with weights (Kaas, Dannenburg and Goovaerts 1997, equation 11).

    premium = (prior_weight · collective + total) / (prior_weight + weight)

That is the blend of shared/linear.py, with the prior weight for k. The standard error is the
posterior's own, from families.py.
"""

import math
from typing import TYPE_CHECKING, Any, Literal, Protocol, Self

import numpy as np
from pydantic import model_validator

from stream_cred.display import Rate
from stream_cred.errors import InputError
from stream_cred.events.record import TARGETS, observe
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    Number,
    Positive,
    Recursion,
    Sample,
    layout,
    put,
    stated,
)
from stream_cred.models.exact import families
from stream_cred.models.exact.families import BINOMIAL, COUNTING, FAMILIES, SLACK, FamilyName
from stream_cred.models.shared import linear
from stream_cred.models.shared.sampling import draw_sizes, panel

PARAMETERS = layout(*linear.NAMES, "family", "dispersion", "whole_totals")
FRACTION, TOO_MANY = 1, 2  # what the screen writes for an event that it refuses


class _Quote(Protocol):
    """What `interval` needs of a Quote, which this folder may not import."""

    @property
    def weight(self) -> float | None: ...
    @property
    def premium(self) -> float | None: ...
    @property
    def std_error(self) -> float | None: ...


@kernel
def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    prior_weight = p.k
    family = p.family
    dispersion = p.dispersion
    for row in range(len(states)):
        weight, observed, credibility, premium = linear.blend(p, states[row], as_of, dated)
        size = (prior_weight + max(weight, 0.0)) / dispersion
        std_error = np.sqrt(families.variance(family, premium, size))
        put(quotes[row], weight, observed, credibility, premium, std_error)


@kernel
def _screen(parameters: Floats, events: Array, out: Array) -> None:
    """Refuse a fraction of a count, and more binomial claims than trials.

    An event is only part of an observation, so its sign and its lack of weight prove nothing.
    """
    p = parameters.view(PARAMETERS)[0]
    target = p.target
    family = p.family
    whole = p.whole_totals
    for i in range(len(events)):
        total, weight = observe(target, events[i])
        out[i] = 0
        if whole and families.is_fraction(total):
            out[i] = FRACTION
        elif family == BINOMIAL and weight > 0 and total > weight * (1 + SLACK):
            out[i] = TOO_MANY


class Exact(Model):
    """The posterior mean under an exponential family and its conjugate prior.

    The prior is virtual experience: a mean of `collective` on a weight of `prior_weight` (Kaas,
    Dannenburg and Goovaerts 1997, equation 11).

    Parameters
    ----------
    family
        A counting family, `"poisson"`, `"binomial"` or `"negative-binomial"`; or `"normal"`,
        `"gamma"` or `"inverse-gaussian"`.
    collective
        The prior's mean, x₀.
    prior_weight
        The prior's weight, w₀, which is also the weight that earns half credibility.
    dispersion
        φ: an observation of weight w has the variance φ·V(mean)/w. It is 1 for a counting family
        unless given, and the other families need it.
    half_life
        If given, experience loses half its weight in this many periods.

    Examples
    --------
    >>> model = sc.Exact(family="poisson", target="frequency", collective=0.08, prior_weight=25)
    >>> quote = sc.Engine(model).update("FLEET-1", count=7, exposure=35)
    >>> round(quote.premium, 3), round(quote.std_error, 3)
    (0.15, 0.05)
    """

    _CHOSEN = ("family", "half_life")
    _CANDIDATES = FOR_EVERY_TARGET

    model: Literal["exact"] = "exact"
    family: FamilyName
    collective: Number
    prior_weight: Positive
    dispersion: Positive
    half_life: Positive | None = None

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _default_dispersion(cls, values: Any) -> Any:
        counting = isinstance(values, dict) and values.get("family") in COUNTING
        return {"dispersion": 1.0, **values} if counting else values

    @model_validator(mode="after")
    def _check_collective(self) -> Self:
        limit = 1 if self.family == "binomial" else math.inf
        if self.family != "normal" and not 0 < self.collective < limit:
            allowed = "between 0 and 1" if self.family == "binomial" else "above 0"
            raise ValueError(
                f'"collective" cannot be {self.collective:g}: the mean of the {self.family} family '
                f"is {allowed}"
            )
        return self

    def interval(self, quote: _Quote, level: float = 0.95) -> tuple[float, float]:
        """The equal-tailed posterior interval for the true mean of the contract that was quoted.

        Under a fitted model, the posterior is widened until it has the quote's `std_error`.

        Parameters
        ----------
        quote
            A `Quote` under this model.
        level
            The probability inside the interval, between 0 and 1.

        Returns
        -------
        tuple[float, float]
            The lower and the upper end. Both are NaN while the premium is no possible mean, as
            after a large recovery.

        Examples
        --------
        >>> model = sc.Exact(family="poisson", target="frequency", collective=0.08, prior_weight=25)
        >>> quote = sc.Engine(model).update("FLEET-1", count=7, exposure=35)
        >>> [round(end, 3) for end in model.interval(quote)]
        [0.069, 0.263]
        """
        if not 0 < level < 1:
            raise InputError(f"The level of an interval lies between 0 and 1, not at {level}.")
        centre = quote.premium
        if centre is None or not families.is_proper(FAMILIES.index(self.family), centre):
            return math.nan, math.nan
        size = (self.prior_weight + max(quote.weight or 0.0, 0.0)) / self.dispersion
        if (self.uncertainty or self.balance) and quote.std_error:
            size = families.size_with(self.family, centre, quote.std_error**2)
        tails = np.array([1 - level, 1 + level]) / 2
        low, high = families.quantile(self.family, centre, size, tails)
        if self.floor == 0:  # no true mean is below zero
            low = max(low, 0.0)
        return float(low), float(high)

    def _recursion(self) -> Recursion:
        parameters = self._pack(
            PARAMETERS,
            collective=self.collective,
            k=self.prior_weight,
            half_life=self.half_life,
            family=FAMILIES.index(self.family),
            dispersion=self.dispersion,
            whole_totals=has_whole_totals(self),
        )
        total, weight = TARGETS[self.target]
        return Recursion(
            parameters,
            linear.start(self.half_life),
            linear.fold,
            _read,
            adds_up=self.half_life is None,
            needs_time=self.half_life is not None,
            screen=_screen if has_whole_totals(self) or self.family == "binomial" else None,
            refusals=(
                (total, f"is not a whole number, which the {self.family} family needs"),
                (total, f"is more than its {weight}, the number of binomial trials"),
            ),
        )

    def _choices(self) -> dict[str, Any]:
        choices = super()._choices()
        if self.family == "poisson" and self.dispersion != 1:
            choices["dispersion"] = "auto"
        return choices

    def _describe(self) -> list[tuple[str, float | str]]:
        size = self.prior_weight / self.dispersion
        between = families.variance(FAMILIES.index(self.family), self.collective, size)
        lines: dict[str, float | str | None] = {
            "Family": self.family,
            "Collective premium": Rate(self.collective),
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
        weight = draw_sizes(rng, contracts, self.prior_weight)[contract]
        if self.family == "binomial":  # whole trials
            weight = self.dispersion * np.ceil(weight / self.dispersion)
        elif self.target == "severity":
            weight = np.ceil(weight)
        sums = families.draw(self.family, rng, truth[contract], weight / self.dispersion)
        numbers = dict(zip(TARGETS[self.target], (self.dispersion * sums, weight), strict=True))
        return Sample(contract, period, numbers, truth)


def has_whole_totals(model: Exact) -> bool:
    """Whether totals are counts. Under another dispersion the family only sets the variance."""
    return model.family in COUNTING and model.dispersion == 1
