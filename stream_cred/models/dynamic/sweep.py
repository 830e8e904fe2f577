"""Run the filter through a book a period at a time, and find each period's level on the way."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.models.base import Named
from stream_cred.models.dynamic import formula
from stream_cred.models.estimation.experience import Cells

_CONTRACT = np.dtype([(name, "f8") for name in ("theta", "variance", "scale", "noise", "period")])
# Of each period: its level; two estimates of the variance of that level's logarithm, from the
# surprises and, short of a dispersion, from the model; and Pearson's statistic.
PERIOD = np.dtype([(name, "f8") for name in ("level", "observed", "modelled", "pearson")])


class Panel(NamedTuple):
    """Cells of positive weight in order of period, with no total below zero."""

    contract: Array
    weight: Floats
    total: Floats
    size: Floats  # the contract's largest weight so far
    periods: Floats
    starts: Array  # each period's first cell, and then their number

    @classmethod
    def of(cls, cells: Cells) -> "Panel":
        _largest_so_far(cells.contract, cells.weight, size := np.empty(len(cells.weight)))
        order = np.argsort(cells.period, kind="stable")
        periods, starts = np.unique(cells.period[order], return_index=True)
        columns = (cells.contract, cells.weight, np.maximum(cells.total, 0), size)
        return cls._make(
            [*(each[order] for each in columns), periods, np.append(starts, len(size))]
        )


class Swept(NamedTuple):
    forecasts: Floats  # each cell's rate over its period's level, from the contract's past alone
    periods: Array  # a PERIOD for each
    load: float  # all totals, over what the cap left of them
    posterior: float  # Σ weight·level·g·θ, each θ as it stood once its period was taken in
    thetas: Floats  # of each contract that has a cell, for the period after the last
    variances: Floats


@kernel
def _largest_so_far(contracts: Array, weights: Floats, out: Floats) -> None:
    for cell in range(len(out)):
        is_first = cell == 0 or contracts[cell] != contracts[cell - 1]
        out[cell] = weights[cell] if is_first else max(weights[cell], out[cell - 1])


def sweep(parameters: Floats, panel: Panel) -> Swept:
    contracts = np.zeros(panel.contract.max() + 1, _CONTRACT)
    forecasts, periods = np.empty(len(panel.weight)), np.zeros(len(panel.periods), PERIOD)
    mean = panel.total.sum() / panel.weight.sum()
    kept, posterior = _sweep(parameters, panel, mean, contracts, forecasts, periods)
    seen = contracts[contracts["scale"] > 0]
    ahead = seen["theta"], seen["variance"]
    return Swept(forecasts, periods, panel.total.sum() / kept, posterior, *ahead)


@inline
def _surprise(p: Named, panel: Panel, cell: int, own: Named, level: float) -> tuple[float, float]:
    total = panel.total[cell] / (level * own["scale"])
    return formula.surprise(
        p, own["theta"], own["variance"], own["noise"], panel.weight[cell], total
    )


@inline
def _find_level(
    p: Named, panel: Panel, place: int, contracts: Array, before: float, found: Array
) -> None:
    """By Newton's method, the level at which the weighted surprises add up to nothing. The level
    before counts as one claim, so that a period without losses has one too.
    """
    level = before
    for _ in range(20):
        score, slope = before / level - 1, before / level
        observed = modelled = pearson = 0.0
        for cell in range(panel.starts[place], panel.starts[place + 1]):
            own, weight = contracts[panel.contract[cell]], panel.weight[cell]
            error, kept = _surprise(p, panel, cell, own, level)
            precision = 1 / (own["variance"] * weight + own["noise"])
            share = own["theta"] * precision
            score += share * error
            slope += share * kept**3 * panel.total[cell] / (level * own["scale"])
            observed += (share * error) ** 2
            modelled += share * own["theta"] * weight
            pearson += precision * error**2 / weight
        level *= math.exp(min(max(score / slope, -1.0), 1.0))
        if abs(score / slope) < 1e-5:
            break
    found["level"], found["pearson"] = level, pearson
    found["observed"], found["modelled"] = observed / slope**2, modelled / slope**2


@kernel
def _sweep(
    parameters: Floats,
    panel: Panel,
    level: float,
    contracts: Array,
    forecasts: Floats,
    found: Array,
) -> tuple[float, float]:
    """Returns the sum of the totals as the cap left them, and `Swept.posterior`."""
    p, kept, posterior = parameters.view(formula.HEAD)[0], 0.0, 0.0
    for place, period in enumerate(panel.periods):
        cells = range(panel.starts[place], panel.starts[place + 1])
        for cell in cells:
            own = contracts[panel.contract[cell]]
            if own["scale"]:
                since = period - own["period"]
                own["theta"], own["variance"] = formula.aged(
                    p, own["theta"], own["variance"], since
                )
            else:  # its first
                own["theta"], own["variance"], own["scale"] = 1.0, p.between, 1.0
            forecasts[cell] = own["theta"] * own["scale"]
            own["period"], own["scale"] = period, formula.scale_of(p, panel.size[cell])
            own["noise"] = formula.noise_of(p, own["scale"])
        _find_level(p, panel, place, contracts, level, found[place])
        level = found[place]["level"]
        for cell in cells:
            own, weight = contracts[panel.contract[cell]], panel.weight[cell]
            error, _ = _surprise(p, panel, cell, own, level)
            kept += (own["theta"] * weight + error) * level * own["scale"]
            own["theta"], own["variance"] = formula.stepped(
                own["theta"], own["variance"], own["noise"], weight, error
            )
            posterior += own["theta"] * weight * level * own["scale"]
    for own in contracts:
        since = panel.periods[-1] + 1 - own["period"] if own["scale"] else 0.0
        own["theta"], own["variance"] = formula.aged(p, own["theta"], own["variance"], since)
    return kept, posterior
