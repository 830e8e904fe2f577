"""The response distributions and the links of a tariff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Floats
from stream_cred.tariff import unifed

_EXACT_UP_TO = 30  # a class of more risks has its mean duration drawn from a normal
_MOST_CLAIMS = 1e18  # numpy draws no Poisson count of a much greater mean
_LEAST_DRAW = 1e-100  # as a share of the mean: a draw that underflows to 0 is outside the support
_LARGE_SHAPE = 1e4  # from here the gamma's exact terms cancel, and Stirling's series is used
_DURATION_MARGIN = 1e-9  # a class whose risks all stayed the whole year has an infinite deviance


class Link(NamedTuple):
    predictor: Callable[[Any], Any]  # from the mean to the linear predictor
    slope: Callable[[Floats], Any]  # from the mean to its derivative in the predictor


LINKS = {
    "log": Link(np.log, lambda mean: mean),
    "logit": Link(special.logit, lambda mean: mean * (1 - mean)),
    "identity": Link(np.positive, np.ones_like),
    "inverse": Link(np.reciprocal, lambda mean: -(mean**2)),
    "canonical": Link(unifed.theta_of, lambda mean: unifed.variance(unifed.theta_of(mean))),
}


class Family:
    """An exponential dispersion family: a mean of weight w has variance φ V(mean) / w."""

    name: str
    power: int  # V(mean) = mean ** power
    links: tuple[str, ...] = ("log", "identity", "inverse")  # the first is the default
    targets: tuple[str, ...] = ("severity", "loss", "frequency")  # the first is the default
    has_dispersion = True
    support = "above zero"  # for messages

    def variance(self, mean: Floats) -> Floats:
        return mean**self.power

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        """The unit deviance of each response about its mean."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        """Class means, where `precision` is weight over dispersion."""
        raise NotImplementedError

    def allows(self, y: Floats) -> Any:
        """Which responses are in the family's support."""
        return y > 0

    def allows_mean(self, mean: Floats) -> bool:
        return bool(mean.min() > 0)

    def normaliser(self, weight: Floats, dispersion: float) -> float:
        """The log density's part that depends on the dispersion alone: Σ log e(φ / w)."""
        return -0.5 * len(weight) * np.log(dispersion)

    def expected_deviance(self, weight: Floats, dispersion: float) -> float:
        """The mean deviance of all classes about their true means: -2φ² · `normaliser`'s slope."""
        return len(weight) * dispersion

    def dispersion_for(self, weight: Floats, deviance: float) -> float:
        """The dispersion that maximises the likelihood, given this deviance."""
        guess = deviance / len(weight)
        if not guess > 0:
            return 0.0

        def excess(share: float) -> float:
            return self.expected_deviance(weight, share * guess) - deviance

        # The root is between the guess and half of it. The bracket leaves room on either side.
        return guess * optimize.brentq(excess, 0.25, 2)


class Normal(Family):
    name = "normal"
    power = 0
    support = "any number"

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return rng.normal(mean, precision**-0.5)

    def allows(self, y: Floats) -> Any:
        return np.isfinite(y)

    def allows_mean(self, mean: Floats) -> bool:
        return True


class Poisson(Family):
    name = "poisson"
    power = 1
    support = "zero or more"
    targets = ("frequency", "loss", "severity")
    has_dispersion = False

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return rng.poisson(np.minimum(mean * precision, _MOST_CLAIMS)) / precision

    def allows(self, y: Floats) -> Any:
        return y >= 0


class Gamma(Family):
    name = "gamma"
    power = 2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return np.maximum(rng.gamma(precision, mean / precision), _LEAST_DRAW * mean)

    def normaliser(self, weight: Floats, dispersion: float) -> float:
        shape = weight / dispersion
        exact = shape * (np.log(shape) - 1) - special.gammaln(shape)
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        return np.where(shape < _LARGE_SHAPE, exact, stirling).sum()

    def expected_deviance(self, weight: Floats, dispersion: float) -> float:
        shape = weight / dispersion
        exact = np.log(shape) - special.digamma(shape)
        stirling = (0.5 + 1 / (12 * shape)) / shape
        return 2 * float(weight @ np.where(shape < _LARGE_SHAPE, exact, stirling))


class InverseGaussian(Family):
    name = "inverse-gaussian"
    power = 3

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y / mean - 1) ** 2 / y

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return np.maximum(rng.wald(mean, precision), _LEAST_DRAW * mean)


class Unifed(Family):
    name = "unifed"
    support = "between 0 and 1"
    links = ("logit", "canonical")
    targets = ("duration",)
    has_dispersion = False

    def variance(self, mean: Floats) -> Floats:
        return unifed.variance(unifed.theta_of(mean))

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return unifed.deviance(np.clip(y, _DURATION_MARGIN, 1 - _DURATION_MARGIN), mean)

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        theta = unifed.theta_of(mean)
        risks = np.broadcast_to(precision, mean.shape)  # since the dispersion is 1
        std_error = np.sqrt(unifed.variance(theta) / risks)
        means = np.clip(rng.normal(mean, std_error), 0, 1)
        is_small = risks <= _EXACT_UP_TO
        if is_small.any():
            sizes = risks[is_small].round().astype(np.int64)
            durations = unifed.sample(rng, np.repeat(theta[is_small], sizes))
            starts = np.cumsum(sizes) - sizes
            means[is_small] = np.add.reduceat(durations, starts) / sizes
        return means

    def allows(self, y: Floats) -> Any:
        return (y >= 0) & (y <= 1)

    def allows_mean(self, mean: Floats) -> bool:
        return bool(mean.min() > 0 and mean.max() < 1)


FAMILIES = {kind.name: kind() for kind in (Poisson, Gamma, Normal, InverseGaussian, Unifed)}


def family_named(name: str) -> Family:
    spelled = str(name).lower().replace("_", "-").replace(" ", "-")
    if spelled not in FAMILIES:
        raise InputError(f"The family cannot be {quoted(name)}. Use {', '.join(FAMILIES)}.")
    return FAMILIES[spelled]
