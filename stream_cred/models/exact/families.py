"""The six exponential families, and the law of the true mean under their conjugate priors.

Prior and posterior are one law (Kaas, Dannenburg and Goovaerts 1997, equations 6 and 7), given
here by its `centre` x and its `size` n = w/φ: the density of θ is ∝ exp(n·(θ·x - b(θ))).
"""

import math
from typing import Literal, TypeAlias, get_args

import numpy as np

from stream_cred.jit.compile import Floats, inline

FamilyName: TypeAlias = Literal[
    "normal", "poisson", "binomial", "negative-binomial", "gamma", "inverse-gaussian"
]
FAMILIES: tuple[str, ...] = get_args(FamilyName)
NORMAL, POISSON, BINOMIAL, NEGATIVE_BINOMIAL, GAMMA, INVERSE_GAUSSIAN = range(6)  # in a kernel
COUNTING = ("poisson", "binomial", "negative-binomial")
SLACK = 1e-9  # a total made from a ratio and a weight is whole, or within bounds, only this nearly
_LEAST_SIZE = 1e-3  # stands in where no beta law is as wide as is wanted
_LEAST_DRAW = 1e-300  # a small gamma shape can underflow to zero, which is outside the support
_FARTHEST = 10.0  # standard deviations from its mean at which a normal law has no mass to speak of
_HALVINGS = 52  # as many as a float has bits


@inline
def is_proper(family: float, centre: float) -> bool:
    """Whether the centre is a possible mean. Otherwise the density has no finite integral."""
    return family == NORMAL or (centre > 0 and (family != BINOMIAL or centre < 1))


@inline
def variance(family: float, centre: float, size: float) -> float:
    """The variance of the true mean, or NaN where it is not finite."""
    if not is_proper(family, centre):
        return math.nan
    if family == NORMAL:
        return 1 / size
    if family == POISSON:
        return centre / size
    if family == BINOMIAL:
        return centre * (1 - centre) / (size + 1)
    if family == NEGATIVE_BINOMIAL and size > 1:
        return centre * (1 + centre) / (size - 1)
    if family == GAMMA and size > 1:
        return centre * centre / (size - 1)
    return math.nan


def size_with(family: str, centre: float, wanted: float) -> float:
    """The size at which the true mean has the variance that is `wanted`."""
    sizes = {
        "normal": 1 / wanted,
        "poisson": centre / wanted,
        "binomial": max(centre * (1 - centre) / wanted - 1, _LEAST_SIZE),
        "negative-binomial": centre * (1 + centre) / wanted + 1,
        "gamma": centre * centre / wanted + 1,
    }
    return sizes[family]


@inline
def is_fraction(total: float) -> bool:
    return abs(total - np.rint(total)) > SLACK * max(abs(total), 1.0)


def quantile(family: str, centre: float, size: float, probability: Floats) -> Floats:
    """Quantiles of the true mean."""
    from scipy import special

    if family == "normal":
        return centre + special.ndtri(probability) / math.sqrt(size)
    if family == "poisson":
        return special.gammaincinv(size * centre, probability) / size
    if family == "binomial":
        return special.betaincinv(size * centre, size * (1 - centre), probability)
    if family == "negative-binomial":  # the odds of a beta variable, each side at full precision
        claim = special.betaincinv(size * centre, size + 1, probability)
        return claim / special.betainccinv(size + 1, size * centre, probability)
    if family == "gamma":
        return size * centre / special.gammainccinv(size + 1, probability)
    return centre / _reciprocal_quantile(math.sqrt(size / centre), probability)


def upper_mass(t: Floats | float, z: Floats | float) -> Floats:
    """The integral of (t + u)·ϕ(u) from z up, where ϕ is the standard normal density.

    For the inverse Gaussian, centre/mean = 1 + u/t with t = √(size/centre), and the density of
    u is in proportion to that integrand above -t.
    """
    from scipy.special import ndtr

    return t * ndtr(-z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


def _reciprocal_quantile(t: float, probability: Floats) -> Floats:
    """The value of centre/mean that is exceeded with this probability, by bisection."""
    wanted = probability * upper_mass(t, -t)
    low = np.full_like(wanted, max(-t, -_FARTHEST))
    high = np.full_like(wanted, _FARTHEST)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        below = upper_mass(t, middle) > wanted
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return 1 + high / t


def draw(family: str, rng: np.random.Generator, mean: Floats, size: Floats) -> Floats:
    """Sums of `size` observations, each with this mean and a dispersion of 1."""
    if family == "normal":
        return rng.normal(size * mean, np.sqrt(size))
    if family == "poisson":
        return rng.poisson(size * mean).astype(float)
    if family == "binomial":
        return rng.binomial(np.rint(size).astype(np.int64), mean).astype(float)
    if family == "negative-binomial":
        return rng.poisson(rng.gamma(size, mean)).astype(float)
    if family == "gamma":
        return np.maximum(rng.gamma(size, mean), _LEAST_DRAW)
    return size * rng.wald(mean, size)
