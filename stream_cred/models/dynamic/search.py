"""Find the filter's parameters by one-step-ahead deviance, and say how sure they are."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from stream_cred.jit.compile import Floats
from stream_cred.models.dynamic.sweep import Panel, Swept


class Searched(NamedTuple):
    """A parameter as a function of a z whose prior is standard normal."""

    value_at: Callable[[float], float]
    start: float  # of z
    bounds: tuple[float, float]


SEARCHED = {
    "between": Searched(lambda z: 0.25 * math.exp(2.5 * z), start=0.0, bounds=(-5, 5)),
    "persistence": Searched(lambda z: math.exp(-0.1 * z * z), start=0.5, bounds=(-6, 6)),
    "elasticity": Searched(lambda z: 0.1 * z, start=0.0, bounds=(-10, 10)),
    # Caution stays under 0.61: near 1 the cap is less than one claim.
    "caution": Searched(lambda z: math.exp(z - 1), start=0.0, bounds=(-5, 0.5)),
}
# Each trial is a sweep of the book, so the search stops early.
_SEARCH_OPTIONS = {"maxiter": 40, "ftol": 1e-4, "eps": 1e-5}
# Steps in z from the best, over which errors are averaged.
_AROUND = {"between": np.linspace(-0.6, 0.9, 6), "persistence": np.linspace(-1.6, 2.4, 6)}


class Search:
    """The best values of the SEARCHED parameters that are not `known`.

    `run` sweeps a panel with given values of those.
    """

    def __init__(
        self,
        run: Callable[[dict[str, float], Panel], Swept],
        panel: Panel,
        power: float,
        known: dict[str, float],
    ) -> None:
        self._run = run
        self._panel = panel
        self._power = power
        self._free = [key for key in SEARCHED if key not in known]
        self._best = np.array([SEARCHED[key].start for key in self._free])
        # A sweep from the start gives the zero and the unit in which trials are scored.
        first = run(self.values(), panel)
        self._base = _deviance(panel, first.forecasts, power)
        self._dispersion = _dispersion(panel, first, power)
        if self._free and self._dispersion > 0:
            self._best = minimize(
                lambda zs: self._try(zs)[0],
                self._best,
                method="L-BFGS-B",
                bounds=[SEARCHED[key].bounds for key in self._free],
                options=_SEARCH_OPTIONS,
            ).x

    def values(self, zs: Floats | None = None) -> dict[str, float]:
        """The free parameters' values at these z, or at the best."""
        if zs is None:
            zs = self._best
        pairs = zip(self._free, zs.tolist(), strict=True)
        return {key: SEARCHED[key].value_at(z) for key, z in pairs}

    def _try(self, zs: Floats) -> tuple[float, Swept]:
        """The cost of these z, and their sweep.

        The cost is the deviance in units of the dispersion, plus the sum of the squares of the z.
        That is about -2 times the logarithm of the posterior.
        """
        swept = self._run(self.values(zs), self._panel)
        deviance = _deviance(self._panel, swept.forecasts, self._power)
        return (deviance - self._base) / self._dispersion + float(zs @ zs), swept

    def added_variance(self) -> float:
        """How far the mean squared error of the next relativities, averaged over the posterior,
        exceeds that under the best parameters.
        """
        if not (self._dispersion > 0 and _AROUND.keys() & self._free):
            return 0.0
        _, best = self._try(self._best)
        # Either sign of its z is the same persistence, and the steps are laid out for the positive.
        centre = np.where(np.equal(self._free, "persistence"), abs(self._best), self._best)
        costs = []
        errors = []
        for steps in product(*(_AROUND.get(key, [0.0]) for key in self._free)):
            cost, other = self._try(centre + steps)
            costs.append(cost)
            errors.append(np.mean(other.variances + (other.thetas - best.thetas) ** 2))
        odds = np.exp((min(costs) - np.array(costs)) / 2)
        return max(float(np.average(errors, weights=odds) - best.variances.mean()), 0.0)


def _dispersion(panel: Panel, swept: Swept, power: float) -> float:
    """Pearson's dispersion about the forecasts, from the second period on."""
    levels = np.repeat(swept.periods["level"], np.diff(panel.starts))
    rates = swept.forecasts * levels * swept.load
    misses = panel.weight * (panel.total / panel.weight - rates) ** 2 / rates**power
    return float(misses[panel.starts[1] :].mean())


def _deviance(panel: Panel, forecasts: Floats, power: float) -> float:
    """The forecasts' deviance from the second period on, up to a constant.

    Each period is given its best level, so that a shock to the whole book does not count.
    """
    skipped = panel.starts[1]
    starts = panel.starts[1:-1] - skipped
    total = panel.total[skipped:]
    weight = panel.weight[skipped:]
    forecasts = forecasts[skipped:]
    if power == 2:  # the gamma deviance leaves out totals of zero
        weight = np.where(total > 0, weight, 0.0)
    # A period's best level is the ratio of these two sums.
    observed = np.add.reduceat(total * forecasts ** (1 - power), starts)
    expected = np.add.reduceat(weight * forecasts ** (2 - power), starts)
    if power == 1.5:
        return float(8 * np.sqrt(observed * expected).sum())
    seen = observed > 0
    log_levels = np.log(observed[seen] / expected[seen])
    if power == 1:
        return float(-2 * (observed[seen] @ log_levels + total @ np.log(forecasts)))
    return float(2 * (expected[seen] @ log_levels + weight @ np.log(forecasts)))
