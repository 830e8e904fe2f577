"""Find the filter's parameters by one-step-ahead deviance, and say how sure they are."""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.optimize import minimize

from stream_cred.jit.compile import Floats
from stream_cred.models.dynamic.sweep import Panel, Swept

# What is searched for. Each is a function of a z whose prior is standard normal, with z's start
# and bounds. Caution stays under 0.61: near 1 the cap is less than one claim.
SEARCHED: dict[str, tuple[Callable[[float], float], float, tuple[float, float]]] = {
    "between": (lambda z: 0.25 * math.exp(2.5 * z), 0.0, (-5, 5)),
    "persistence": (lambda z: math.exp(-0.1 * z * z), 0.5, (-6, 6)),
    "elasticity": (lambda z: 0.1 * z, 0.0, (-10, 10)),
    "caution": (lambda z: math.exp(z - 1), 0.0, (-5, 0.5)),
}
# Steps in z from the best, over which errors are averaged.
_AROUND = {"between": np.linspace(-0.6, 0.9, 6), "persistence": np.linspace(-1.6, 2.4, 6)}


class Search:
    """`run` sweeps the panel with the values that it is given, which are those not `known`."""

    def __init__(
        self,
        run: Callable[[dict[str, float], Panel], Swept],
        panel: Panel,
        power: float,
        known: dict[str, float],
    ) -> None:
        self._run, self._panel, self._power = run, panel, power
        self._free = [key for key in SEARCHED if key not in known]
        self._best = np.array([SEARCHED[key][1] for key in self._free])
        first, later = run(self.values(), panel), slice(panel.starts[1], None)
        levels = np.repeat(first.periods["level"], np.diff(panel.starts))
        rates = first.forecasts * levels * first.load
        misses = panel.weight * (panel.total / panel.weight - rates) ** 2 / rates**power
        self._base = _deviance(panel, first.forecasts, power)
        self._dispersion = float(misses[later].mean())
        if self._free and self._dispersion > 0:
            self._best = minimize(
                lambda zs: self._try(zs)[0],
                self._best,
                method="L-BFGS-B",
                bounds=[SEARCHED[key][2] for key in self._free],
                options={"maxiter": 40, "ftol": 1e-4, "eps": 1e-5},
            ).x

    def values(self, zs: Floats | None = None) -> dict[str, float]:
        """For these z, or for the best."""
        pairs = zip(self._free, (self._best if zs is None else zs).tolist(), strict=True)
        return {key: SEARCHED[key][0](z) for key, z in pairs}

    def _try(self, zs: Floats) -> tuple[float, Swept]:
        """The deviance in units of the dispersion, plus the sum of the squares of the z. That is
        about -2 times the logarithm of the posterior.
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
        costs, errors = [], []
        for steps in product(*(_AROUND.get(key, [0.0]) for key in self._free)):
            is_even = np.equal(self._free, "persistence")  # so either sign is the same value
            cost, other = self._try(np.where(is_even, abs(self._best), self._best) + steps)
            costs.append(cost)
            errors.append(np.mean(other.variances + (other.thetas - best.thetas) ** 2))
        odds = np.exp((min(costs) - np.array(costs)) / 2)
        return max(float(np.average(errors, weights=odds) - best.variances.mean()), 0.0)


def _deviance(panel: Panel, forecasts: Floats, power: float) -> float:
    """From the second period on, up to a constant. Each period is given its best level, so that
    a shock to the whole book does not count.
    """
    starts, later = panel.starts[1:-1] - panel.starts[1], slice(panel.starts[1], None)
    total, weight, forecasts = panel.total[later], panel.weight[later], forecasts[later]
    if power == 2:  # the gamma deviance leaves out totals of zero
        weight = weight * (total > 0)
    ours, theirs = total * forecasts ** (1 - power), weight * forecasts ** (2 - power)
    observed, expected = np.add.reduceat(ours, starts), np.add.reduceat(theirs, starts)
    if power == 1.5:
        return float(8 * np.sqrt(observed * expected).sum())
    seen = observed > 0
    levels = np.log(observed[seen] / expected[seen])
    if power == 1:
        return float(-2 * (observed[seen] @ levels + total @ np.log(forecasts)))
    return float(2 * (expected[seen] @ levels + weight @ np.log(forecasts)))
