"""Share a portfolio's risk loading among its classes.

Every class pays the same quantile or tail quantile of its own losses, at the level that makes the
premiums together reach the portfolio's level. These are Algorithms 1 and 2 of Quijano Xacur (2019),
whose alpha is `level` here, and whose beta is `class_level`.
"""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.tariff.loadings.scenarios import RiskClass, simulate

MEASURES = ("quantile", "tail")
MOST_SCENARIOS = 10_000_000
_MOST_BYTES = 2**32
_FEWEST_BEYOND = 10  # scenarios beyond the level
_HALVINGS = 40
_MOST_PENDING = 2**22  # simulated losses, over all classes, that wait to be added up
_WORKERS = os.cpu_count() or 1


@dataclass(frozen=True)
class Goal:
    """What the premiums must achieve, and how it is simulated."""

    level: float
    measure: str = "quantile"
    returned: bool = True  # whether unearned premium is returned
    scenarios: int = 100_000
    tolerance: float = 1e-4
    seed: int = 0

    def __post_init__(self) -> None:
        if self.measure not in MEASURES:
            raise InputError(f"The measure cannot be {quoted(self.measure)}. Use quantile or tail.")
        for name, share in (("level", self.level), ("tolerance", self.tolerance)):
            if not (isinstance(share, float | np.floating) and 0 < float(share) < 1):
                raise InputError(f"The {name} must be above 0 and below 1, not {quoted(share)}.")
        if not (isinstance(self.seed, int | np.integer) and self.seed >= 0):
            raise InputError(f"The seed must be a whole number from 0, not {quoted(self.seed)}.")
        if not (
            isinstance(self.scenarios, int | np.integer) and 0 < self.scenarios <= MOST_SCENARIOS
        ):
            raise InputError(f"The scenarios must be a whole number, 1 to {MOST_SCENARIOS:,}.")
        if self.scenarios < (needed := round(_FEWEST_BEYOND / (1 - self.level))):
            raise InputError(
                f"No allocation can be shown to reach the level {self.level} in "
                f"{self.scenarios:,} scenarios: it takes {needed:,}, to have {_FEWEST_BEYOND} "
                "beyond it. Lower the level, or give more --scenarios."
            )


class Allocation(NamedTuple):
    class_level: float
    premiums: Floats  # by class
    collected: Floats  # by scenario
    losses: Floats  # by scenario


def check_size(classes: int, goal: Goal, random_weights: bool, draws: int) -> None:
    """Refuse classes whose weights, posterior draws and premiums would take too much memory."""
    if classes * (4 * goal.scenarios * random_weights + 24 * draws + 12_000) > _MOST_BYTES:
        raise InputError(
            f"{classes:,} classes by {goal.scenarios:,} scenarios are beyond the limit of 4 GiB. "
            "Make fewer classes with bands() in the formulas, or give fewer --scenarios."
        )


def premiums_at(values: Floats, levels: Array, measure: str) -> Floats:
    """The quantile (VaR) or the tail quantile (TVaR) of a sample, at each level."""
    values, size = np.sort(values), len(values)
    ranks = np.clip(np.ceil(levels * size - 1e-7).astype(np.intp), 1, size)
    quantiles = values[ranks - 1]
    if measure == "quantile":
        return quantiles
    largest = np.append(0.0, np.cumsum(values[::-1]))  # the sums of the 0, 1, 2... largest
    excess = largest[size - ranks] - (size - ranks) * quantiles
    tails: Floats = quantiles + excess / np.maximum((1 - levels) * size, 1)
    return tails


class _Simulation:
    """The simulated losses of some classes. A class's key is the number of its random stream.

    It keeps a class's premiums on a grid of levels in place of its losses, which halves the memory.
    """

    def __init__(
        self, classes: Mapping[int, RiskClass], goal: Goal, advance: Callable[[int], None]
    ) -> None:
        self.goal, self.losses = goal, np.zeros(goal.scenarios)
        near_one = 1 - np.geomspace(1 / goal.scenarios, 0.1, 500)
        self.levels = np.unique([*np.linspace(0, 1, 1001), *near_one, goal.level])
        known = [risk_class.known_weight(goal.returned) for risk_class in classes.values()]
        self.is_known = None not in known
        width = 1 if self.is_known else goal.scenarios
        self.weights: Array = (
            np.array(known)[:, None] if self.is_known else np.empty((len(known), width), np.float32)
        )
        self.curves = np.empty((len(classes), len(self.levels)))
        jobs = list(enumerate(classes.items()))
        step = max(_MOST_PENDING // goal.scenarios, _WORKERS)
        with ThreadPoolExecutor(_WORKERS) as pool:
            for start in range(0, len(jobs), step):
                # Added in order, so that the number of cores changes no digit.
                for losses in pool.map(self._simulate, jobs[start : start + step]):
                    self.losses += losses
                    advance(1)

    def _simulate(self, job: tuple[int, tuple[int, RiskClass]]) -> Floats:
        (place, (stream, risk_class)), goal = job, self.goal
        losses, weights = simulate(risk_class, goal.scenarios, goal.returned, goal.seed, stream)
        if not self.is_known:
            self.weights[place] = weights
        averages = np.empty(len(losses))
        size = _averages(losses, weights, averages)
        self.curves[place] = premiums_at(averages[:size], self.levels, goal.measure) if size else 0
        return losses

    def charging(self, class_level: float) -> Allocation:
        """The result of charging every class at this level."""
        above = max(int(np.searchsorted(self.levels, class_level)), 1)
        low, high = self.levels[above - 1 : above + 1]
        share = (class_level - low) / (high - low)
        premiums = (1 - share) * self.curves[:, above - 1] + share * self.curves[:, above]
        collected = np.zeros(self.weights.shape[1])
        _collect(premiums, self.weights, collected)
        collected = np.broadcast_to(collected, self.losses.shape)
        return Allocation(class_level, premiums, collected, self.losses)


@kernel
def _averages(losses: Floats, weights: Array, averages: Floats) -> int:
    """Loss per unit of weight, in the scenarios that have any risk to charge. Returns how many."""
    size = 0
    for scenario in range(len(losses)):
        averages[size] = losses[scenario] / max(weights[scenario], 1e-30)
        size += weights[scenario] > 0
    return size


@kernel
def _collect(premiums: Floats, weights: Array, collected: Floats) -> None:
    """Add up each scenario's premium income."""
    for place in range(len(premiums)):
        premium, row = premiums[place], weights[place]
        if premium:
            for scenario in range(len(collected)):
                collected[scenario] += premium * row[scenario]


def allocate(
    classes: Mapping[int, RiskClass],
    goal: Goal,
    name: str = "the portfolio",
    advance: Callable[[int], None] = lambda done: None,
) -> Allocation:
    """Bisect for the level of the classes. A class on its own is charged at the goal's level."""
    simulation = _Simulation(classes, goal, advance)
    if goal.measure == "quantile" and (free := np.mean(simulation.losses <= 0)) >= goal.level:
        raise InputError(
            f"No allocation reaches the level {goal.level} for {name}: {free:.2%} of scenarios "
            "have no loss, so every premium would be zero. Raise the level, use --measure tail, "
            "or put more classes together."
        )
    if len(classes) == 1:
        return simulation.charging(goal.level)
    score, least, most = _criterion(simulation)
    if score(lowest := simulation.charging(0.0)) >= least:
        return lowest
    low, high = 0.0, 1.0  # at 1 a class pays for its worst scenario, which is always enough
    for _ in range(_HALVINGS):
        tried = simulation.charging((low + high) / 2)
        if least <= (found := score(tried)) < most:
            return tried
        low, high = (tried.class_level, high) if found < least else (low, tried.class_level)
    return simulation.charging(high)  # a single scenario steps over the tolerance


def _criterion(simulation: _Simulation) -> tuple[Callable[[Allocation], float], float, float]:
    """A score that rises with the level of the classes, and the range in which it must fall."""
    goal, losses = simulation.goal, simulation.losses
    levels = np.array([goal.level, min(goal.level + goal.tolerance, 1)])
    needed, ample = premiums_at(losses, levels, goal.measure)
    if simulation.is_known:  # Algorithm 1, (10.17)
        return lambda tried: tried.collected[0], needed, needed * (1 + goal.tolerance)
    if goal.measure == "quantile":  # Algorithm 2, (10.22)
        return lambda tried: float(np.mean(losses <= tried.collected)), levels[0], levels[1]
    worst = np.argsort(losses, kind="stable")[int(goal.level * len(losses)) :]  # (10.23)
    return lambda tried: tried.collected[worst].mean(), needed, ample
