"""The response distributions and the links of a tariff."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Floats
from stream_cred.tariff import unifed

_EXACT_UP_TO = 30  # a class of more risks has its mean duration drawn from a normal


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
    links: tuple[str, ...] = ("log", "identity", "inverse")
    targets: tuple[str, ...] = ("severity", "loss", "frequency")
    has_dispersion = True
    support = "above zero"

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
        guess = deviance / len(weight)  # the root is between this and half of it
        if not guess > 0:
            return 0.0
        return guess * optimize.brentq(
            lambda share: self.expected_deviance(weight, share * guess) - deviance, 0.25, 2
        )


class Normal(Family):
    name, power, support = "normal", 0, "any number"

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y - mean) ** 2

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return rng.normal(mean, precision**-0.5)

    def allows(self, y: Floats) -> Any:
        return np.isfinite(y)

    def allows_mean(self, mean: Floats) -> bool:
        return True


class Poisson(Family):
    name, power, support = "poisson", 1, "zero or more"
    targets, has_dispersion = ("frequency", "loss", "severity"), False

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return 2 * special.kl_div(y, mean)

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return rng.poisson(np.minimum(mean * precision, 1e18)) / precision

    def allows(self, y: Floats) -> Any:
        return y >= 0


class Gamma(Family):
    name, power = "gamma", 2

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        ratio = y / mean
        return 2 * (ratio - 1 - np.log(ratio))

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return np.maximum(rng.gamma(precision, mean / precision), 1e-100 * mean)

    def normaliser(self, weight: Floats, dispersion: float) -> float:
        shape = weight / dispersion
        exact = shape * (np.log(shape) - 1) - special.gammaln(shape)
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        return np.where(shape < 1e4, exact, stirling).sum()

    def expected_deviance(self, weight: Floats, dispersion: float) -> float:
        shape = weight / dispersion
        exact = np.log(shape) - special.digamma(shape)
        return 2 * float(weight @ np.where(shape < 1e4, exact, (0.5 + 1 / (12 * shape)) / shape))


class InverseGaussian(Family):
    name, power = "inverse-gaussian", 3

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        return (y / mean - 1) ** 2 / y

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        return np.maximum(rng.wald(mean, precision), 1e-100 * mean)


class Unifed(Family):
    name, support = "unifed", "between 0 and 1"
    links, targets, has_dispersion = ("logit", "canonical"), ("duration",), False

    def variance(self, mean: Floats) -> Floats:
        return unifed.variance(unifed.theta_of(mean))

    def deviance(self, y: Floats, mean: Floats) -> Floats:
        # A class whose risks all stayed the whole year has an infinite deviance otherwise.
        return unifed.deviance(np.clip(y, 1e-9, 1 - 1e-9), mean)

    def sample(self, rng: np.random.Generator, mean: Floats, precision: Floats) -> Floats:
        theta, risks = unifed.theta_of(mean), np.broadcast_to(precision, mean.shape)
        means = np.clip(rng.normal(mean, np.sqrt(unifed.variance(theta) / risks)), 0, 1)
        if (few := risks <= _EXACT_UP_TO).any():
            sizes = risks[few].round().astype(np.int64)
            durations = unifed.sample(rng, np.repeat(theta[few], sizes))
            means[few] = np.add.reduceat(durations, np.cumsum(sizes) - sizes) / sizes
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
