"""The marginal likelihood of a book under exact credibility, and its maximum.

Written with gamma functions, the likelihood is a difference of huge terms when weights are large.
Here each density is split into its peak and a deviance, which leaves only terms of modest size:

    log L = Σ peaks - (deviance within + deviance of each mean and of the prior from the posterior
            centre) / 2φ + Σ (log width of the posterior - log width of the prior)
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.models.estimation.deviance import unit_deviance
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.structure import summarise
from stream_cred.models.exact.families import COUNTING, upper_mass

POWERS = {"normal": 0, "poisson": 1, "gamma": 2, "inverse-gaussian": 3}
REACH = 1e9  # the prior weight stays within this factor of the contracts' weights
_SERIES_FROM = 200  # above this, Stirling's series keeps more digits than the gamma function does

# The search starts from the best of a scan of prior weights, and moves on the scales of `_move`.
_SCAN_REACH = 1e3  # the scan stays within this factor of the contracts' weights
_SCAN_POINTS = 15
_COLLECTIVE_STEPS = (-20, 20)
_DISPERSION_STEPS = (-40, 40)
_SEARCH_OPTIONS = {"ftol": 1e-14, "gtol": 1e-8}  # tight, since the likelihood is flat at its top
_NEARLY_ONE = 1 - 1e-15  # the highest binomial mean


class Parameters(NamedTuple):
    collective: float
    prior_weight: float
    dispersion: float


class Likelihood:
    """The log marginal likelihood of cells in the family's support, all of positive weight.

    It omits terms that hold no parameter. For a counting family, whose dispersion is never
    estimated, it also omits those that hold the dispersion alone.
    """

    def __init__(self, family: str, cells: Cells) -> None:
        self.family = family
        self.book = summarise(cells)
        self.observations = len(cells.weight)
        self.within = 0.0  # the deviance of the observations from their contracts' means
        if family not in COUNTING:
            contract_means = np.repeat(self.book.mean, self.book.observations)
            deviances = _deviance(family, cells.total / cells.weight, contract_means)
            self.within = float(np.sum(cells.weight * deviances))
        if family == "gamma":
            self._weights, self._repeats = np.unique(cells.weight, return_counts=True)
        self._peaks: dict[float, float] = {}  # by dispersion

    def __call__(self, parameters: Parameters) -> float:
        collective, prior_weight, dispersion = parameters
        family = self.family
        weight = self.book.weight
        mean = self.book.mean
        centre = (prior_weight * collective + weight * mean) / (prior_weight + weight)
        misfit = weight * _deviance(family, mean, centre)
        misfit += prior_weight * _deviance(family, collective, centre)
        narrowing = _log_width(family, centre, (prior_weight + weight) / dispersion)
        narrowing -= _log_width(family, collective, prior_weight / dispersion)
        deviance = (self.within + misfit.sum()) / dispersion
        return float(self._peak(dispersion) - deviance / 2 + narrowing.sum())

    def _peak(self, dispersion: float) -> float:
        """The sum of the logarithms of the densities' peaks."""
        if self.family in COUNTING:
            return 0.0
        if self.family != "gamma":
            return -self.observations * math.log(dispersion) / 2
        if dispersion not in self._peaks:  # the one term that visits every observation
            self._peaks[dispersion] = -np.sum(self._repeats * _stirling(self._weights / dispersion))
        return self._peaks[dispersion]

    @property
    def weight_range(self) -> tuple[float, float]:
        return float(self.book.weight.min() / REACH), float(self.book.weight.max() * REACH)


def _deviance(family: str, observed: Floats | float, mean: Floats) -> Floats:
    if family in POWERS:
        return unit_deviance(POWERS[family], observed, mean)
    claims = unit_deviance(1, observed, mean)
    if family == "binomial":
        return claims + unit_deviance(1, 1 - observed, 1 - mean)
    return claims - unit_deviance(1, 1 + observed, 1 + mean)


def _stirling(a: Floats | float) -> Floats:
    """log Γ(a) - a·log a + a, by Stirling's series where the terms would cancel."""
    from scipy.special import gammaln

    log = np.log(a)
    series = (math.log(2 * math.pi) - log) / 2 + (1 - 1 / (30 * np.square(a))) / (12 * a)
    return np.where(np.greater(a, _SERIES_FROM), series, gammaln(a) - a * log + a)


def _log_width(family: str, centre: Floats | float, size: Floats | float) -> Floats:
    """The log of the area under the conjugate density in θ, when its height is 1."""
    if family == "normal":
        return -np.log(size) / 2
    if family == "poisson":
        return _stirling(size * centre)
    if family == "binomial":
        return _stirling(size * centre) + _stirling(size * (1 - centre)) - _stirling(size)
    if family == "negative-binomial":
        beta = _stirling(size * centre) + _stirling(size) - _stirling(size * (1 + centre))
        return beta - np.log1p(centre)
    if family == "gamma":
        return _stirling(size) - np.log(centre)
    t = np.sqrt(size / centre)
    return np.log(upper_mass(t, -t) / (size * centre))


def maximise(likelihood: Likelihood, known: dict[str, float]) -> Parameters:
    """The likeliest parameters among those that agree with `known`."""
    from scipy.optimize import minimize

    start = _start(likelihood, known)
    free = [name for name in Parameters._fields if name not in known]
    if not free:
        return start
    low, high = (math.log(limit / start.prior_weight) for limit in likelihood.weight_range)
    bounds = {
        "collective": (None, None) if likelihood.family == "normal" else _COLLECTIVE_STEPS,
        "prior_weight": (low, high),
        "dispersion": _DISPERSION_STEPS,
    }
    contracts = len(likelihood.book.weight)
    base = likelihood(start)

    def moved(steps: Floats) -> Parameters:
        return _move(likelihood, start, **dict(zip(free, steps.tolist(), strict=True)))

    result = minimize(
        lambda steps: (base - likelihood(moved(steps))) / contracts,
        np.zeros(len(free)),
        method="L-BFGS-B",
        jac="3-point",
        bounds=[bounds[name] for name in free],
        options=_SEARCH_OPTIONS,
    )
    return moved(result.x)


def _start(likelihood: Likelihood, known: dict[str, float]) -> Parameters:
    """The best of a scan over prior weights: the likelihood is flat far out, and can peak twice."""
    book = likelihood.book
    dispersion = known.get("dispersion") or likelihood.within / np.sum(book.observations - 1)
    low, high = np.log10([book.weight.min() / _SCAN_REACH, book.weight.max() * _SCAN_REACH])
    weights = np.logspace(low, high, _SCAN_POINTS).tolist()

    def guess(prior_weight: float) -> Parameters:
        collective = np.average(book.mean, weights=book.weight / (book.weight + prior_weight))
        return Parameters(float(collective), prior_weight, float(dispersion))._replace(**known)

    if "prior_weight" in known:
        return guess(known["prior_weight"])
    return max(map(guess, weights), key=likelihood)


def _move(
    likelihood: Likelihood,
    start: Parameters,
    collective: float = 0.0,
    prior_weight: float = 0.0,
    dispersion: float = 0.0,
) -> Parameters:
    """Step from `start` on scales that have no unit and cannot leave the parameters' ranges."""
    centre = start.collective
    if collective and likelihood.family == "normal":
        weight = min(start.prior_weight, likelihood.book.weight.mean())
        centre += collective * math.sqrt(start.dispersion / weight)
    elif collective and likelihood.family == "binomial":
        centre = min(centre / (centre + (1 - centre) * math.exp(-collective)), _NEARLY_ONE)
    else:
        centre *= math.exp(collective)
    return Parameters(
        centre, start.prior_weight * math.exp(prior_weight), start.dispersion * math.exp(dispersion)
    )
