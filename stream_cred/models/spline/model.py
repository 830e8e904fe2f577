"""Credibility under a loss function from spline theory (Young 1998).

For n claims with the sufficient statistic T, the premium is the polynomial d that minimises

    E[(d(T) - μ(T))²] + penalty · E[d″(T)²]

families.py has the predictive mean μ, curve.py finds d, and kernels.py folds and reads.
"""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.errors import InputError
from stream_cred.events.record import Target
from stream_cred.jit.compile import Array
from stream_cred.models.base import (
    Candidates,
    Model,
    NonNegative,
    Number,
    Recursion,
    Sample,
    layout,
    stated,
)
from stream_cred.models.shared import single_claims
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.shared.sampling import draw_claimants
from stream_cred.models.spline import kernels
from stream_cred.models.spline.curve import Problem, solve
from stream_cred.models.spline.families import (
    Family,
    Gamma,
    InverseGamma,
    Lognormal,
    power_derivative,
)

# Inside these limits, every figure stays within floating point.
LEAST_MONEY = 1e-15
MOST_MONEY = 1e15
LEAST_VARIANCE = 1e-12
MOST_PENALTY = 1e100
MOST_SHAPE = 1e6
_NARROWEST = 1e-9  # the least width of an interval, as a share of its lower end

_CURVATURE_POINTS = 2001  # at which a polynomial's curvature is measured
_PENALTY_POWERS = range(-60, 100)  # of ten, among which `with_curvature` looks first
_HALVINGS = 30  # of a power of ten, which leave the penalty right to about nine figures

Money = Annotated[Number, Field(ge=LEAST_MONEY, le=MOST_MONEY)]
Variance = Annotated[NonNegative, Field(le=100)]


class Spline(Model):
    """A premium per claim that trades accuracy for straightness in a contract's mean claim.

    With no penalty it is the predictive mean. With one, it is the polynomial that minimises the
    squared distance from that mean, plus `penalty` times the square of its `derivative` (Young
    1998). The target is always severity.

    Parameters
    ----------
    family
        `"lognormal"`, which takes `median` and `within`; or `"inverse-gamma"` or `"gamma"`, which
        take `collective` and `shape`.
    median
        The median claim μ.
    within
        The variance σ² of log claims within a contract.
    collective
        The mean claim.
    shape
        The shape r of a contract's claims. The inverse gamma needs it above 1.
    between
        For the lognormal, the variance τ² of log claims between contracts. For the others, the
        variance of the true means over the square of the collective.
    estimator
        `"spline"` (the default), or Venter's `"log-linear"`, which takes no penalty.
    interval
        The lowest and the highest mean claim on which the polynomial is fitted. A penalty needs it.
    degree
        The polynomial's degree, from 1 to 10. The default is 5.
    penalty
        h, which is 0 by default. `with_curvature` finds one.
    derivative
        2 (the default) penalises curvature, and 1 slope.

    Examples
    --------
    >>> model = sc.Spline(family="inverse-gamma", collective=50, shape=3, between=0.1)
    >>> round(sc.Engine(model).update("A", amount=100).premium, 2)
    59.09
    """

    _CHOSEN = ("family", "estimator", "degree", "penalty", "derivative")
    _CANDIDATES: ClassVar[Candidates] = {"severity": [{}]}
    _TAKES_SINGLE_CLAIMS = True

    model: Literal["spline"] = "spline"
    target: Target = "severity"
    family: Literal["lognormal", "inverse-gamma", "gamma"]
    median: Money | None = None
    within: Variance | None = None
    collective: Money | None = None
    shape: Annotated[Number, Field(ge=1e-3, le=MOST_SHAPE)] | None = None
    between: Variance
    estimator: Literal["spline", "log-linear"] = "spline"
    interval: tuple[Money, Money] | None = None
    degree: Annotated[int, Field(ge=1, le=10, strict=True)] = 5
    penalty: Annotated[NonNegative, Field(le=MOST_PENALTY)] = 0.0
    derivative: Annotated[int, Field(ge=1, le=2, strict=True)] = 2

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.target != "severity":
            raise ValueError('it observes claims one by one, so "target" must be "severity"')
        needed = keys_of(self.family)
        for name in ("median", "within", "collective", "shape"):
            is_given = getattr(self, name) is not None
            if name in needed and not is_given:
                raise ValueError(f'the {self.family} family needs "{name}"')
            if is_given and name not in needed:
                raise ValueError(f'the {self.family} family does not take "{name}"')
        if self.family == "inverse-gamma" and (self.shape or 0) <= 1:
            raise ValueError('"shape" must be above 1, or the mean claim is infinite')
        if 0 < self.between < LEAST_VARIANCE:
            raise ValueError(f'"between" must be zero, or {LEAST_VARIANCE:g} at least')
        if self.interval and self.interval[1] < self.interval[0] * (1 + _NARROWEST):
            raise ValueError('"interval" must be a lower and a higher amount, as in [10, 5000]')
        if self.penalty and self.estimator == "log-linear":
            raise ValueError('the log-linear estimator takes no "penalty"')
        if self.penalty and not self.interval:
            raise ValueError('a "penalty" needs the "interval" on which the polynomial is fitted')
        return self

    def curvature(self, claims: int) -> float:
        """The largest square of the premium's `derivative` on the `interval`.

        Parameters
        ----------
        claims
            The contract's number of claims, 1 or more. Each number has its own curve.

        Examples
        --------
        >>> family = {"family": "inverse-gamma", "collective": 50, "shape": 3, "between": 0.1}
        >>> model = sc.Spline(**family, interval=(7.389, 148.4))
        >>> round(model.curvature(3), 3)
        0.012
        """
        if not self.interval:
            raise InputError('spline model: curvature is measured on an "interval". Give one.')
        if isinstance(claims, bool) or not isinstance(claims, int | np.integer) or claims < 1:
            raise InputError(f'spline model: "claims" cannot be {claims}: use 1, 2, 3 or more.')
        if not self.between:
            return 0.0
        n = float(claims)
        ends = np.array(self.interval)  # only a polynomial can peak between them
        if self.penalty:
            curve = solve(self._problem, n)
            points = np.linspace(curve.low, curve.high, _CURVATURE_POINTS)
            values = curve.inside(points, self.derivative)
        elif self.estimator == "log-linear":
            z, premium = family_of(self).log_linear(n, ends)
            values = power_derivative(premium, ends, z, self.derivative)
        else:
            values = family_of(self).derivative(n, ends, self.derivative)
        return float(np.max(values**2))

    def with_curvature(self, bound: float, claims: int) -> "Spline":
        """This model with a penalty just large enough to bring its curvature down to a bound.

        Parameters
        ----------
        bound
            The most that `curvature(claims)` may be, above zero.
        claims
            The number of claims for which the bound holds.

        Returns
        -------
        Spline
            A new model. Its penalty is 0 if the bound needs none.

        Examples
        --------
        >>> family = {"family": "inverse-gamma", "collective": 50, "shape": 3, "between": 0.1}
        >>> model = sc.Spline(**family, interval=(7.389, 148.4))
        >>> round(model.with_curvature(0.0001, claims=3).curvature(3), 6)
        0.0001
        """
        if isinstance(bound, bool) or not isinstance(bound, int | float) or not bound > 0:
            raise InputError(f'spline model: "curvature" cannot be {bound}: use a number above 0.')

        def penalised(penalty: float) -> "Spline":
            return type(self)(**{**self.model_dump(), "penalty": penalty})

        def meets(power: float) -> bool:
            return penalised(10.0**power).curvature(claims) <= bound

        if penalised(0.0).curvature(claims) <= bound:
            return penalised(0.0)
        # Curvature need not fall steadily, so look for the first power of ten before bisecting.
        high = next((float(power) for power in _PENALTY_POWERS if meets(power)), None)
        if high is None:
            raise InputError(f"spline model: no penalty gives a curvature of {bound:g}. Raise it.")
        low = high - 1
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            if meets(middle):
                high = middle
            else:
                low = middle
        return penalised(10.0**high)

    @property
    def _problem(self) -> Problem:
        interval = self.interval or (LEAST_MONEY, MOST_MONEY)
        return Problem(family_of(self), interval, self.degree, self.penalty, self.derivative)

    def _recursion(self) -> Recursion:
        return Recursion(
            self._pack(layout()),
            kernels.START,
            kernels.fold,
            partial(kernels.read, self._problem, self.estimator == "log-linear"),
            screen=single_claims.screen_negative_too,
            refusals=kernels.REFUSALS,
        )

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        return cls(target=fixed["target"], family="lognormal", median=1, within=1, between=1)

    def _describe(self) -> list[tuple[str, float | str]]:
        family = family_of(self)
        statistic = family.statistic
        if self.estimator == "log-linear":
            estimator = "log-linear"
            statistic = "geometric"
        elif self.penalty:
            estimator = f"polynomial of degree {self.degree}"
        else:
            estimator = "predictive mean"
        of = "of log claims" if self.family == "lognormal" else "over the collective squared"
        lines = {
            "Collective premium, per claim": family.collective,
            "Family": self.family,
            "Median claim (μ)": self.median,
            "Shape (r)": self.shape,
            "Variance within contracts, of log claims": self.within,
            f"Variance between contracts, {of}": self.between,
            "Estimator": estimator,
            "Statistic": f"{statistic} mean",
        }
        if self.penalty and self.interval:
            lines[f"Penalty on derivative {self.derivative} (h)"] = self.penalty
            lines["Interval"] = "{:g} to {:g}".format(*self.interval)
        return stated(lines)

    def _cautions(self, events: Array) -> list[Caution]:
        words = "The spline model kept but did not observe {} of zero"
        return single_claims.cautions(events, self.model, events["amount"] == 0, words)

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A claim log, with about two claims a contract and period."""
        contract = draw_claimants(rng, contracts, periods)
        truth, noise = family_of(self).draw(rng, contracts, len(contract))
        amount = np.minimum(truth[contract] * noise, MOST_MONEY)
        return Sample(contract, rng.uniform(0, periods, len(contract)), {"amount": amount}, truth)


def keys_of(family: str) -> tuple[str, str]:
    """The family's parameters for the size of claims, and for their spread within a contract."""
    return ("median", "within") if family == "lognormal" else ("collective", "shape")


def family_of(model: Spline) -> Family:
    """The claims' distribution and its prior, with the model's parameters."""
    if model.family == "lognormal":
        return Lognormal(model.median or 0.0, model.within or 0.0, model.between)
    kind = Gamma if model.family == "gamma" else InverseGamma
    return kind(model.collective or 0.0, model.shape or 0.0, model.between)
