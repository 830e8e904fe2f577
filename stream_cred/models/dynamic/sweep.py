"""Run the filter through a book a period at a time, and find each period's level on the way."""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.models.base import Named
from stream_cred.models.dynamic import formula
from stream_cred.models.estimation.experience import Cells

_MOST_STEPS = 20  # of Newton's method, for one period's level
_LONGEST_STEP = 1.0  # in the level's logarithm, so that a poor start cannot throw it far
_SETTLED = 1e-5  # a shorter step is the last

# A contract's filter, and the period that it stands at. Its scale is 0 until it has had a cell.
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
        size = np.empty(len(cells.weight))
        _largest_so_far(cells.contract, cells.weight, size)
        order = np.argsort(cells.period, kind="stable")
        periods, starts = np.unique(cells.period[order], return_index=True)
        return cls(
            contract=cells.contract[order],
            weight=cells.weight[order],
            total=np.maximum(cells.total, 0)[order],
            size=size[order],
            periods=periods,
            starts=np.append(starts, len(size)),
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
    """Filter the panel under these parameters, which are those of formula.HEAD."""
    contracts = np.zeros(panel.contract.max() + 1, _CONTRACT)
    forecasts = np.empty(len(panel.weight))
    periods = np.zeros(len(panel.periods), PERIOD)
    mean = panel.total.sum() / panel.weight.sum()
    kept, posterior = _sweep(parameters, panel, mean, contracts, forecasts, periods)
    seen = contracts[contracts["scale"] > 0]
    return Swept(
        forecasts=forecasts,
        periods=periods,
        load=panel.total.sum() / kept,
        posterior=posterior,
        thetas=seen["theta"],
        variances=seen["variance"],
    )


@inline
def _surprise(p: Named, panel: Panel, cell: int, state: Named, level: float) -> tuple[float, float]:
    total = panel.total[cell] / (level * state["scale"])
    return formula.surprise(
        p, state["theta"], state["variance"], state["noise"], panel.weight[cell], total
    )


@inline
def _age(p: Named, state: Named, periods: float) -> None:
    state["theta"], state["variance"] = formula.aged(p, state["theta"], state["variance"], periods)


@inline
def _find_level(
    p: Named, panel: Panel, place: int, contracts: Array, before: float, found: Array
) -> None:
    """Find by Newton's method the level at which a period's weighted surprises add up to nothing.

    The level `before` counts as one claim, so that a period without losses has a level too.
    """
    level = before
    for _ in range(_MOST_STEPS):
        score = before / level - 1
        slope = before / level
        observed = modelled = pearson = 0.0
        for cell in range(panel.starts[place], panel.starts[place + 1]):
            state = contracts[panel.contract[cell]]
            weight = panel.weight[cell]
            error, kept = _surprise(p, panel, cell, state, level)
            precision = 1 / (state["variance"] * weight + state["noise"])
            share = state["theta"] * precision
            score += share * error
            slope += share * kept**3 * panel.total[cell] / (level * state["scale"])
            observed += (share * error) ** 2
            modelled += share * state["theta"] * weight
            pearson += precision * error**2 / weight
        step = score / slope
        level *= math.exp(min(max(step, -_LONGEST_STEP), _LONGEST_STEP))
        if abs(step) < _SETTLED:
            break
    found["level"] = level
    found["observed"] = observed / slope**2
    found["modelled"] = modelled / slope**2
    found["pearson"] = pearson


@kernel
def _sweep(
    parameters: Floats,
    panel: Panel,
    level: float,
    contracts: Array,
    forecasts: Floats,
    found: Array,
) -> tuple[float, float]:
    """Run the sweep. Return the sum of the totals as the cap left them, and `Swept.posterior`."""
    p = parameters.view(formula.HEAD)[0]
    kept = posterior = 0.0
    for place, period in enumerate(panel.periods):
        cells = range(panel.starts[place], panel.starts[place + 1])
        # 1. Bring the period's contracts up to it, and forecast their cells.
        for cell in cells:
            state = contracts[panel.contract[cell]]
            if state["scale"]:
                _age(p, state, period - state["period"])
            else:  # the contract's first cell
                state["theta"] = 1.0
                state["variance"] = p.between
                state["scale"] = 1.0
            forecasts[cell] = state["theta"] * state["scale"]
            state["period"] = period
            state["scale"] = formula.scale_of(p, panel.size[cell])
            state["noise"] = formula.noise_of(p, state["scale"])

        # 2. Find the period's level.
        _find_level(p, panel, place, contracts, level, found[place])
        level = found[place]["level"]

        # 3. Take each cell's surprise in.
        for cell in cells:
            state = contracts[panel.contract[cell]]
            weight = panel.weight[cell]
            error, _ = _surprise(p, panel, cell, state, level)
            kept += (state["theta"] * weight + error) * level * state["scale"]
            state["theta"], state["variance"] = formula.stepped(
                state["theta"], state["variance"], state["noise"], weight, error
            )
            posterior += state["theta"] * weight * level * state["scale"]

    for state in contracts:
        if state["scale"]:
            _age(p, state, panel.periods[-1] + 1 - state["period"])
    return kept, posterior
