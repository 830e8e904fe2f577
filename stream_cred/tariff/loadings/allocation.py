"""Share a portfolio's risk loading among its classes.

Every class pays the same quantile or tail quantile of its own losses, at the level that makes the
premiums together reach the portfolio's level. These are Algorithms 1 and 2 of Quijano Xacur (2019),
whose alpha is `level` here, and whose beta is `class_level`.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.tariff.loadings.scenarios import RiskClass, simulate
from stream_cred.tariff.tuning import TUNING

MEASURES = ("quantile", "tail")
MOST_SCENARIOS = 10_000_000
_FEWEST_BEYOND = 10  # scenarios beyond the level; with fewer, the level would rest on chance
_HALVINGS = 40  # of the range of class levels, which leaves far less than one scenario's share
_RANK_SLACK = 1e-7  # so that rounding does not lift a whole rank, such as 0.07 * 100, to the next
_TINY_WEIGHT = 1e-30  # stands in for a weight of 0, in a quotient that is then thrown away

# The levels at which each class's premium is kept. Premiums rise steeply near 1.
_EVEN_LEVELS = 1001  # from 0 to 1
_TAIL_LEVELS = 500  # in the tail, ever closer together
_TAIL = 0.1

# The memory that a class takes.
_WEIGHT_BYTES = 4  # for each scenario, if its weights are random
_DRAW_BYTES = 24  # for each posterior draw of its frequency, severity and theta
_CURVE_BYTES = 12_000  # for its premiums at all those levels
_MOST_BYTES = 2**32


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
        _check_share("level", self.level)
        _check_share("tolerance", self.tolerance)
        if not (_is_whole(self.seed) and self.seed >= 0):
            raise InputError(f"The seed must be a whole number from 0, not {quoted(self.seed)}.")
        if not (_is_whole(self.scenarios) and 0 < self.scenarios <= MOST_SCENARIOS):
            raise InputError(f"The scenarios must be a whole number, 1 to {MOST_SCENARIOS:,}.")
        needed = round(_FEWEST_BEYOND / (1 - self.level))
        if self.scenarios < needed:
            advice = Hint(" Lower the level, or give more {}.", Option("scenarios"))
            raise InputError(
                f"No allocation can be shown to reach the level {self.level} in "
                f"{self.scenarios:,} scenarios: it takes {needed:,}, to have {_FEWEST_BEYOND} "
                f"beyond it.{advice}"
            )


def _check_share(name: str, value: object) -> None:
    if not (isinstance(value, float | np.floating) and 0 < float(value) < 1):
        raise InputError(f"The {name} must be above 0 and below 1, not {quoted(value)}.")


def _is_whole(value: object) -> bool:
    return isinstance(value, int | np.integer)


class Allocation(NamedTuple):
    """The result of charging every class at one level of its own losses."""

    class_level: float
    premiums: Floats  # by class
    collected: Floats  # by scenario
    losses: Floats  # by scenario

    @property
    def coverage(self) -> float:
        """The share of scenarios in which the premiums cover the losses."""
        return float(np.mean(self.losses <= self.collected))


def check_size(classes: int, goal: Goal, random_weights: bool, draws: int) -> None:
    """Refuse classes whose weights, posterior draws and premiums would take too much memory."""
    class_bytes = _DRAW_BYTES * draws + _CURVE_BYTES
    if random_weights:
        class_bytes += _WEIGHT_BYTES * goal.scenarios
    if classes * class_bytes > _MOST_BYTES:
        or_scenarios = Hint(", or give fewer {}", Option("scenarios"))
        raise InputError(
            f"{classes:,} classes by {goal.scenarios:,} scenarios are beyond the limit of 4 GiB. "
            f"Make fewer classes with bands() in the formulas{or_scenarios}."
        )


def premiums_at(values: Floats, levels: Array, measure: str) -> Floats:
    """The quantile (VaR) or the tail quantile (TVaR) of a sample, at each level."""
    values = np.sort(values)
    size = len(values)
    ranks = np.clip(np.ceil(levels * size - _RANK_SLACK).astype(np.intp), 1, size)
    quantiles = values[ranks - 1]
    if measure == "quantile":
        return quantiles
    sums_of_largest = np.append(0.0, np.cumsum(values[::-1]))  # of the 0, 1, 2... largest values
    beyond = size - ranks
    excess = sums_of_largest[beyond] - beyond * quantiles
    tails: Floats = quantiles + excess / np.maximum((1 - levels) * size, 1)
    return tails


class _Simulation:
    """The simulated losses of some classes. A class's key is the number of its random stream.

    It keeps a class's premiums on a grid of levels in place of its losses, which halves the memory.
    """

    def __init__(
        self, classes: Mapping[int, RiskClass], goal: Goal, advance: Callable[[int], None]
    ) -> None:
        self.goal = goal
        self.losses = np.zeros(goal.scenarios)  # of all the classes together
        self._streams = list(classes)
        self._classes = list(classes.values())
        self._levels = _grid_of_levels(goal)
        self._curves = np.empty((len(classes), len(self._levels)))  # premiums, by class and level

        # What each class's premium is multiplied by: one column if known, else one a scenario.
        known = [risk_class.known_weight(goal.returned) for risk_class in self._classes]
        self.has_known_weights = None not in known
        self._weights: Array
        if self.has_known_weights:
            self._weights = np.array(known)[:, None]
        else:
            self._weights = np.empty((len(classes), goal.scenarios), np.float32)
        self._simulate_all(advance)

    def _simulate_all(self, advance: Callable[[int], None]) -> None:
        places = range(len(self._classes))
        at_once = max(TUNING.pending_losses // self.goal.scenarios, TUNING.workers)
        with ThreadPoolExecutor(TUNING.workers) as pool:
            for start in places[::at_once]:
                # Added in order, so that the number of cores changes no digit.
                for losses in pool.map(self._simulate_class, places[start : start + at_once]):
                    self.losses += losses
                    advance(1)

    def _simulate_class(self, place: int) -> Floats:
        """Record a class's weights and its curve of premiums, and return its losses."""
        goal = self.goal
        losses, weights = simulate(
            self._classes[place], goal.scenarios, goal.returned, goal.seed, self._streams[place]
        )
        if not self.has_known_weights:
            self._weights[place] = weights
        averages = np.empty(len(losses))
        size = _averages(losses, weights, averages)
        if size:
            self._curves[place] = premiums_at(averages[:size], self._levels, goal.measure)
        else:
            self._curves[place] = 0
        return losses

    def charge(self, class_level: float) -> Allocation:
        """Charge every class at this level, by interpolating between two levels of the grid."""
        above = max(int(np.searchsorted(self._levels, class_level)), 1)
        below = above - 1
        share = (class_level - self._levels[below]) / (self._levels[above] - self._levels[below])
        premiums = (1 - share) * self._curves[:, below] + share * self._curves[:, above]
        collected = np.zeros(self._weights.shape[1])
        _collect(premiums, self._weights, collected)
        collected = np.broadcast_to(collected, self.losses.shape)
        return Allocation(class_level, premiums, collected, self.losses)


def _grid_of_levels(goal: Goal) -> Floats:
    even = np.linspace(0, 1, _EVEN_LEVELS)
    near_one = 1 - np.geomspace(1 / goal.scenarios, _TAIL, _TAIL_LEVELS)
    return np.unique([*even, *near_one, goal.level])


@kernel
def _averages(losses: Floats, weights: Array, averages: Floats) -> int:
    """Loss per unit of weight, in the scenarios that have any risk to charge. Returns how many."""
    size = 0
    for scenario in range(len(losses)):
        # Always written, and kept only if there is weight: a small class would mispredict an `if`.
        averages[size] = losses[scenario] / max(weights[scenario], _TINY_WEIGHT)
        size += 1 if weights[scenario] > 0 else 0
    return size


@kernel
def _collect(premiums: Floats, weights: Array, collected: Floats) -> None:
    """Add up each scenario's premium income."""
    for place in range(len(premiums)):
        premium = premiums[place]
        class_weights = weights[place]
        if premium:
            for scenario in range(len(collected)):
                collected[scenario] += premium * class_weights[scenario]


class _Criterion(NamedTuple):
    """A score that rises with the level of the classes, and the range in which it must fall."""

    score: Callable[[Allocation], float]
    least: float
    most: float


def allocate(
    classes: Mapping[int, RiskClass],
    goal: Goal,
    name: str = "the portfolio",
    advance: Callable[[int], None] = lambda done: None,
) -> Allocation:
    """The premiums that meet the goal. A class on its own is charged at the goal's level."""
    simulation = _Simulation(classes, goal, advance)
    if goal.measure == "quantile":
        _check_quantile_has_loss(simulation.losses, goal, name)
    if len(classes) == 1:
        return simulation.charge(goal.level)
    return _bisect(simulation, _criterion(simulation))


def _check_quantile_has_loss(losses: Floats, goal: Goal, name: str) -> None:
    loss_free = np.mean(losses <= 0)
    if loss_free >= goal.level:
        use_tail = Hint(" use {},", Option("measure", "tail"))
        raise InputError(
            f"No allocation reaches the level {goal.level} for {name}: {loss_free:.2%} of "
            f"scenarios have no loss, so every premium would be zero. Raise the level,{use_tail} "
            "or put more classes together."
        )


def _bisect(simulation: _Simulation, criterion: _Criterion) -> Allocation:
    """Search for the level of the classes that meets the criterion."""
    lowest = simulation.charge(0.0)
    if criterion.score(lowest) >= criterion.least:
        return lowest
    low = 0.0
    high = 1.0  # at 1 a class pays for its worst scenario, which is always enough
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        allocation = simulation.charge(middle)
        score = criterion.score(allocation)
        if score < criterion.least:
            low = middle
        elif score < criterion.most:
            return allocation
        else:
            high = middle
    return simulation.charge(high)  # a single scenario steps over the tolerance


def _criterion(simulation: _Simulation) -> _Criterion:
    goal = simulation.goal
    losses = simulation.losses
    levels = np.array([goal.level, min(goal.level + goal.tolerance, 1)])
    needed, ample = premiums_at(losses, levels, goal.measure)

    # Algorithm 1, (10.17): the income, the same in every scenario, is the portfolio's premium.
    if simulation.has_known_weights:
        return _Criterion(lambda tried: tried.collected[0], needed, needed * (1 + goal.tolerance))

    # Algorithm 2, (10.22): the income covers the losses as often as the level says.
    if goal.measure == "quantile":
        least_level, most_level = levels
        return _Criterion(lambda tried: tried.coverage, least_level, most_level)

    # Algorithm 2, (10.23): the income breaks even in the scenarios beyond the level.
    worst = np.argsort(losses, kind="stable")[int(goal.level * len(losses)) :]
    return _Criterion(lambda tried: tried.collected[worst].mean(), needed, ample)
