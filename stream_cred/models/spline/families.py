"""Claim distributions with a conjugate prior, each seen through its sufficient statistic t.

`n` is a number of claims above zero. `t` and `n` may be arrays unless they are typed as numbers.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from stream_cred.jit.compile import Floats


@dataclass(frozen=True)
class Lognormal:
    """ln X is normal about ln θ with variance σ², and ln θ about ln μ with variance τ²."""

    statistic: ClassVar[str] = "geometric"
    median: float
    within: float
    between: float

    @property
    def collective(self) -> float:
        return self.median * math.exp((self.within + self.between) / 2)

    @property
    def prior_error(self) -> float:
        return self.collective * math.sqrt(math.expm1(self.between))

    def credibility(self, n: Any) -> Any:
        return n * self.between / (self.within + n * self.between)

    def predictive(self, n: Any, t: Any) -> Any:
        """Equation 4.1."""
        z = self.credibility(n)
        return self.collective * (t / self.median) ** z * np.exp(-z * self.between / 2)

    def derivative(self, n: float, t: Floats, order: int) -> Floats:
        return power_derivative(self.predictive(n, t), t, self.credibility(n), order)

    def variation(self, n: Any) -> Any:
        """The posterior variance of the true mean, over the square of the predictive mean."""
        return np.expm1(self.within * self.credibility(n) / n)

    def log_linear(self, n: Any, geometric: Any) -> tuple[Any, Any]:
        return self.credibility(n), self.predictive(n, geometric)

    def peak(self, n: float) -> tuple[float, float]:
        """The mode of ln T, and the width of its density there."""
        return math.log(self.median), math.sqrt(self.within / n + self.between)

    def log_density(self, n: float, y: Floats) -> Floats:
        """The log density of ln T at y, up to a constant."""
        mode, width = self.peak(n)
        return -(((y - mode) / width) ** 2) / 2

    def draw(self, rng: np.random.Generator, contracts: int, claims: int) -> tuple[Floats, Floats]:
        """Each contract's true mean, and claims of mean 1."""
        truth = rng.lognormal(-self.between / 2, math.sqrt(self.between), contracts)
        noise = rng.lognormal(-self.within / 2, math.sqrt(self.within), claims)
        return self.collective * truth, noise


@dataclass(frozen=True)
class _GammaPrior:
    """X to the power `sign` is gamma with shape r and rate θ, and θ is gamma (α, β)."""

    sign: ClassVar[int]
    collective: float
    shape: float
    between: float

    @property
    def alpha(self) -> float:
        raise NotImplementedError

    @property
    def beta(self) -> float:
        raise NotImplementedError

    @property
    def prior_error(self) -> float:
        return self.collective * math.sqrt(self.between)

    def variation(self, n: Any) -> Any:
        return 1 / (1 / self.between + n * self.shape)

    def log_linear(self, n: Any, geometric: Any) -> tuple[Any, Any]:
        """Venter's z and premium: a power of the geometric mean G, scaled to be unbiased."""
        from scipy.special import poch, zeta

        z = n / (n + zeta(2, self.shape) / zeta(2, self.alpha))
        power = self.sign * z
        moment = self.beta**power * poch(self.alpha, -power) * poch(self.shape, power / n) ** n
        return z, self.collective * geometric**z / moment

    def peak(self, n: float) -> tuple[float, float]:
        mode = self.sign * math.log(self.shape * self.beta / self.alpha)
        return mode, math.sqrt(1 / self.alpha + 1 / (n * self.shape))

    def log_density(self, n: float, y: Floats) -> Floats:
        # Two terms of one sign, so that nothing large is subtracted when there are many claims.
        odds = self.sign * y + math.log(n / self.beta)
        return -n * self.shape * np.logaddexp(0, -odds) - self.alpha * np.logaddexp(0, odds)

    def draw(self, rng: np.random.Generator, contracts: int, claims: int) -> tuple[Floats, Floats]:
        unit = self.shape if self.sign > 0 else 1 / (self.shape - 1)
        truth = np.full(contracts, self.collective)
        if self.between:
            truth = unit * rng.gamma(self.alpha, 1 / self.beta, contracts) ** -self.sign
        return truth, rng.gamma(self.shape, 1, claims) ** self.sign / unit


class InverseGamma(_GammaPrior):
    statistic = "harmonic"
    sign = -1

    @property
    def alpha(self) -> float:
        return 1 / self.between

    @property
    def beta(self) -> float:
        return self.alpha / (self.collective * (self.shape - 1))

    def credibility(self, n: Any) -> Any:
        return n * self.shape / (self.alpha + n * self.shape)

    def predictive(self, n: Any, t: Any) -> Any:
        """Equation 5.1."""
        return (self.alpha + n * self.shape) / ((self.beta + n / t) * (self.shape - 1))

    def derivative(self, n: float, t: Floats, order: int) -> Floats:
        slope = self.predictive(n, t) * n / (t * (self.beta * t + n))
        return slope if order == 1 else -2 * slope * self.beta / (self.beta * t + n)


class Gamma(_GammaPrior):
    statistic = "arithmetic"
    sign = 1

    @property
    def alpha(self) -> float:
        return 2 + 1 / self.between

    @property
    def beta(self) -> float:
        return self.collective * (self.alpha - 1) / self.shape

    def credibility(self, n: Any) -> Any:
        return n * self.shape / (self.alpha - 1 + n * self.shape)

    def predictive(self, n: Any, t: Any) -> Any:
        return self.shape * (self.beta + n * t) / (self.alpha - 1 + n * self.shape)

    def derivative(self, n: float, t: Floats, order: int) -> Floats:
        return np.full_like(t, self.credibility(n) if order == 1 else 0.0)


Family: TypeAlias = Lognormal | InverseGamma | Gamma


def power_derivative(value: Floats, t: Floats, z: float, order: int) -> Floats:
    """The first or second derivative of a multiple of t to the power z, given its value."""
    return value * z / t if order == 1 else value * z * (z - 1) / t**2
