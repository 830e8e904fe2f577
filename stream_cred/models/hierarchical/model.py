"""Hierarchical credibility (Jewell 1975), to any depth.

Each node holds a weight W and a total T, in the units of the contracts' own. With r its level's
variance between over the variance within, it passes W/(1 + rW) and T/(1 + rW) to its parent, and
its premium is (its parent's + rT)/(1 + rW). This is Jewell's recursion with nothing divided by a
weight or by a variance between, so either may be zero.

Parameters: target, months, collective, within, then `between` from the top level down.
"""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from stream_cred.events.event import MAX_LEVELS
from stream_cred.events.record import observe
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import (
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    Tree,
)
from stream_cred.models.shared.linear import add_weight
from stream_cred.models.shared.sampling import draw, draw_rows, panel, relative

# A contract's row: the group whose sums hold it. Group 0 is the root, which holds nothing.
WEIGHT, TOTAL, GROUP = range(3)
# A group's row. Each sum keeps what rounding lost, so that taking a child out leaves no trace.
WEIGHT_LOST, TOTAL_LOST, MEMBERS = 2, 3, 4
_BETWEEN = 4  # its first place in the parameters


@inline
def _passed(ratio: float, weight: float, total: float) -> tuple[float, float]:
    if weight < 0:
        return 0.0, 0.0
    share = 1 / (1 + ratio * weight)
    return weight * share, total * share


@inline
def _sums(group: Floats) -> tuple[float, float]:
    if not group[MEMBERS]:
        return 0.0, group[TOTAL] + group[TOTAL_LOST]
    return group[WEIGHT] + group[WEIGHT_LOST], group[TOTAL] + group[TOTAL_LOST]


@inline
def _add(group: Floats, column: int, value: float) -> None:
    """Knuth's two-sum."""
    old = group[column]
    group[column] = new = old + value
    group[column + WEIGHT_LOST] += (old - (new - (new - old))) + (value - (new - old))


@inline
def _replace(parameters: Floats, tree: Any, node: int, before: Any, after: Any) -> None:
    """A child of `node` had the weight and total `before`, and has those `after`."""
    groups, parents, _ = tree
    level, per_within = len(parameters) - 1, 1 / parameters[3]
    while node:
        group, ratio = groups[node], parameters[level] * per_within
        old, new, before = _passed(ratio, *before), _passed(ratio, *after), _sums(group)
        for column in (WEIGHT, TOTAL):
            _add(group, column, -old[column])
            _add(group, column, new[column])
        group[MEMBERS] += int(new[WEIGHT] > 0) - int(old[WEIGHT] > 0)
        node, level, after = parents[node], level - 1, _sums(group)


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, tree: Any) -> float:
    leaves, ratio, net = tree[2], parameters[-1] / parameters[3], math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        state, (total, weight) = states[events[i]["contract"]], observe(parameters[0], events[i])
        before = state[WEIGHT], state[TOTAL]
        if state[GROUP] != leaves[i]:
            _replace(parameters, tree, int(state[GROUP]), before, (0.0, 0.0))
            state[GROUP], before = leaves[i], (0.0, 0.0)
        net, total = add_weight(state[WEIGHT], weight), state[TOTAL] + total
        state[WEIGHT], state[TOTAL] = net, total
        _replace(parameters, tree, leaves[i], before, (net, total))
    return ratio / (1 + ratio * net) if net >= 0 else math.nan


@kernel
def _remove(parameters: Floats, states: Floats, rows: Array, tree: Any) -> None:
    for row in rows:
        state = states[row]
        _replace(parameters, tree, int(state[GROUP]), (state[WEIGHT], state[TOTAL]), (0.0, 0.0))


@inline
def _quote(
    parameters: Floats, tree: Any, level: int, node: int, child: Any, joins: bool, out: Floats
) -> None:
    """Write the figures of a child of `node`. The premium is linear in its parent's, so the
    levels are gathered on the way up. A child that `joins` is not yet in the sums above it.
    """
    (groups, parents, _), (weight, total), before = tree, child, (0.0, 0.0)
    out[0], out[1] = weight, total / weight if weight > 0 else math.nan
    premium, risk, share = 0.0, 0.0, 1.0
    if weight < 0:
        weight = total = 0.0
    out[2] = weight * parameters[level] / (parameters[3] + weight * parameters[level])
    while level >= _BETWEEN:
        ratio = parameters[level] / parameters[3]
        complement = 1 / (1 + ratio * weight)
        premium += share * complement * ratio * total
        risk += share**2 * complement * parameters[level]
        share *= complement
        if joins:
            old, new = _passed(ratio, *before), _passed(ratio, weight, total)
            before = _sums(groups[node])
            weight, total = before[0] - old[0] + new[0], before[1] - old[1] + new[1]
        else:
            weight, total = _sums(groups[node])
        node, level = parents[node], level - 1
    out[3], out[4] = premium + share * parameters[2], math.sqrt(risk)


@kernel
def _read(parameters: Floats, states: Floats, tree: Any, out: Floats) -> None:
    for row in range(len(states)):
        state, leaf = states[row], tree[2][row]
        child, joins = (state[WEIGHT], state[TOTAL]), leaf == 0 or leaf != state[GROUP]
        _quote(parameters, tree, len(parameters) - 1, leaf, child, joins, out[row])


@kernel
def _read_groups(parameters: Floats, depths: Array, tree: Any, out: Floats) -> None:
    groups, parents, nodes = tree
    for i in range(len(nodes)):
        level, child = _BETWEEN + depths[i] - 1, _sums(groups[nodes[i]])
        _quote(parameters, tree, level, parents[nodes[i]], child, False, out[i])
        # As actuaries state it: the sum of the credibilities at the next level that has any.
        for below in parameters[level + 1 :]:
            if below:
                out[i, 0] *= below / parameters[3]
                break


class Hierarchical(Model):
    """Each contract is blended with its group, and each group with the one above.

    `between` holds the variance between the top-level groups, then that between the members of
    one group at each level below, and last that between the contracts of one group.
    """

    model: Literal["hierarchical"] = "hierarchical"
    collective: Number
    within: Positive
    between: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=MAX_LEVELS + 1)]

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        return cls(target=fixed["target"], collective=0, within=1, between=(1, 1))

    def _recursion(self) -> Recursion:
        return Recursion(
            self._pack(self.collective, self.within, *self.between),
            (0.0, 0.0, 0.0),
            _fold,
            _read,
            levels=len(self.between) - 1,
            tree=Tree((0.0,) * 5, _remove, _read_groups),
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        names = [f"groups of level {level}" for level in range(1, len(self.between))]
        names.append("contracts of one group")
        return [
            ("Collective premium", self.collective),
            *((f"Variance between {n}", v) for n, v in zip(names, self.between, strict=True)),
            ("Variance within contracts", self.within),
        ]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel in a tree whose groups are all of about one size."""
        width = max(round(contracts ** (1 / len(self.between))), 2)
        sizes = [width**power for power in range(len(self.between) - 1, -1, -1)]
        paths = np.arange(contracts)[:, None] // sizes
        truth = np.full(contracts, self.collective)
        for nodes, variance in zip(paths.T, self.between, strict=True):
            truth = draw(rng, truth[np.unique(nodes, return_index=True)[1]], variance)[nodes]
        contract, period = panel(contracts, periods)
        k = self.within / self.between[-1] if self.between[-1] else math.inf
        within = self.within * relative(truth[contract], self.collective)
        numbers = draw_rows(rng, self.target, contract, truth[contract], within, k)
        return Sample(contract, period, numbers, truth, paths[:, :-1])
