"""Hierarchical credibility (Jewell 1975), to any depth.

Each node holds a weight W and a total T, in the units of the contracts' own. With r its level's
variance between over the variance within, it passes W/(1 + rW) and T/(1 + rW) to its parent, and
its premium is (its parent's + rT)/(1 + rW). This is Jewell's recursion with nothing divided by a
weight or by a variance between, so either may be zero.
"""

import math
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field

from stream_cred.display import Rate
from stream_cred.events.event import MAX_LEVELS
from stream_cred.events.record import observe
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models import base
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    Named,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    Tree,
    layout,
    put,
)
from stream_cred.models.shared.linear import add_weight
from stream_cred.models.shared.sampling import draw, draw_rows, panel, relative

# The parameters are these, and then the variance between at each level, from the top down.
HEAD = layout("collective", "within")
_HEAD_SIZE = len(HEAD)

# A contract's state: its sums, and the group whose sums include them. Group 0 is the root, which
# keeps no sums.
WEIGHT, TOTAL, GROUP = range(3)
# A group's state starts with the same two sums. It also keeps what each lost to rounding, so that
# taking a child out leaves no trace, and its number of children with weight.
WEIGHT_LOST, TOTAL_LOST, MEMBERS = 2, 3, 4


@inline
def _passed(ratio: float, weight: float, total: float) -> tuple[float, float]:
    """What a node adds to its parent's weight and total."""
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
    """Add to the weight or the total, and keep what rounding loses (Knuth's two-sum)."""
    old = group[column]
    group[column] = new = old + value
    group[column + WEIGHT_LOST] += (old - (new - (new - old))) + (value - (new - old))


@inline
def _replace(p: Named, between: Floats, tree: Any, node: int, before: Any, after: Any) -> None:
    """A child of `node` had the weight and total `before`, and has those `after`."""
    groups, parents, _ = tree
    level, per_within = len(between) - 1, 1 / p.within
    while node:
        group, ratio = groups[node], between[level] * per_within
        old, new, before = _passed(ratio, *before), _passed(ratio, *after), _sums(group)
        for column in (WEIGHT, TOTAL):
            _add(group, column, -old[column])
            _add(group, column, new[column])
        group[MEMBERS] += int(new[WEIGHT] > 0) - int(old[WEIGHT] > 0)
        node, level, after = parents[node], level - 1, _sums(group)


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, tree: Any) -> float:
    p, between = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    _, _, leaves = tree
    ratio, net = between[-1] / p.within, math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        state, (total, weight) = states[events[i]["contract"]], observe(p.target, events[i])
        before = state[WEIGHT], state[TOTAL]
        if state[GROUP] != leaves[i]:  # the contract has moved, or has only now got its group
            _replace(p, between, tree, int(state[GROUP]), before, (0.0, 0.0))
            state[GROUP], before = leaves[i], (0.0, 0.0)
        net, total = add_weight(state[WEIGHT], weight), state[TOTAL] + total
        state[WEIGHT], state[TOTAL] = net, total
        _replace(p, between, tree, leaves[i], before, (net, total))
    return ratio / (1 + ratio * net) if net >= 0 else math.nan


@kernel
def _remove(parameters: Floats, states: Floats, rows: Array, tree: Any) -> None:
    p, between = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    for row in rows:
        state = states[row]
        _replace(p, between, tree, int(state[GROUP]), (state[WEIGHT], state[TOTAL]), (0.0, 0.0))


@inline
def _quote(
    p: Named, between: Floats, tree: Any, node: int, child: Any, joins: bool, quote: Floats
) -> None:
    """Write the figures of a child of `node`. `between` runs down to the child's own level.

    A premium is linear in its parent's, so the levels are gathered on the way up. A child that
    `joins` is not yet in the sums above it.
    """
    (groups, parents, _), (weight, total), before = tree, child, (0.0, 0.0)
    own_weight, observed = weight, total / weight if weight > 0 else math.nan
    level, premium, risk, share = len(between) - 1, 0.0, 0.0, 1.0
    if weight < 0:
        weight = total = 0.0
    credibility = weight * between[level] / (p.within + weight * between[level])
    while level >= 0:
        ratio = between[level] / p.within
        complement = 1 / (1 + ratio * weight)
        premium += share * complement * ratio * total
        risk += share**2 * complement * between[level]
        share *= complement
        if joins:
            old, new = _passed(ratio, *before), _passed(ratio, weight, total)
            before = _sums(groups[node])
            weight = before[WEIGHT] - old[WEIGHT] + new[WEIGHT]
            total = before[TOTAL] - old[TOTAL] + new[TOTAL]
        else:
            weight, total = _sums(groups[node])
        node, level = parents[node], level - 1
    put(quote, own_weight, observed, credibility, premium + share * p.collective, math.sqrt(risk))


@kernel
def _read(parameters: Floats, states: Floats, tree: Any, quotes: Floats) -> None:
    p, between = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    _, _, leaves = tree
    for row in range(len(states)):
        state, leaf = states[row], leaves[row]
        child, joins = (state[WEIGHT], state[TOTAL]), leaf == 0 or leaf != state[GROUP]
        _quote(p, between, tree, leaf, child, joins, quotes[row])


@kernel
def _read_groups(parameters: Floats, depths: Array, tree: Any, quotes: Floats) -> None:
    p, between = parameters[:_HEAD_SIZE].view(HEAD)[0], parameters[_HEAD_SIZE:]
    groups, parents, nodes = tree
    for i in range(len(nodes)):
        node, depth = nodes[i], depths[i]
        _quote(p, between[:depth], tree, parents[node], _sums(groups[node]), False, quotes[i])
        # Actuaries state a group's weight as the sum of the credibilities below it, at the first
        # level that has any.
        for below in between[depth:]:
            if below:
                quotes[i, base.WEIGHT] *= below / p.within
                break


class Hierarchical(Model):
    """Each contract is blended with its group, and each group with the one above (Jewell 1975).

    Parameters
    ----------
    collective
        The premium of a contract without experience, in a group without any.
    within
        The variance of one unit of weight about its contract's true mean.
    between
        A variance for each of up to 8 levels of groups, top level first, and last the variance
        between the contracts of one group.

    Examples
    --------
    >>> engine = sc.Engine(sc.Hierarchical(collective=100, within=900, between=[50, 100]))
    >>> round(engine.update("V1", amount=900, exposure=6, group="North").premium, 2)
    125.0
    >>> round(engine.premium("V2", group="North").premium, 2)  # it learns from its sibling
    108.33
    """

    _CANDIDATES = FOR_EVERY_TARGET

    model: Literal["hierarchical"] = "hierarchical"
    collective: Number
    within: Positive
    between: Annotated[tuple[NonNegative, ...], Field(min_length=2, max_length=MAX_LEVELS + 1)]

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        return cls(target=fixed["target"], collective=0, within=1, between=(1, 1))

    def _recursion(self) -> Recursion:
        head = self._pack(HEAD, collective=self.collective, within=self.within)
        return Recursion(
            np.append(head, self.between),
            (0.0, 0.0, 0.0),
            _fold,
            _read,
            adds_up=True,
            levels=len(self.between) - 1,
            tree=Tree((0.0,) * 5, _remove, _read_groups),
        )

    def _describe(self) -> list[tuple[str, float | str]]:
        names = [f"groups of level {level}" for level in range(1, len(self.between))]
        names.append("contracts of one group")
        return [
            ("Collective premium", Rate(self.collective)),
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
