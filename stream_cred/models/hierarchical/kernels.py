"""Keep the sums of contracts and of the groups above them, and read premiums off those.

model.py has the recursion. The kernels take a `tree` of three arrays: the groups' states, each
group's parent, and the group of each event or state. Group 0 is the root, which keeps no sums.
"""

import math
from typing import Any, NamedTuple

from stream_cred.events.record import observe
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models import base
from stream_cred.models.base import Named, layout, put
from stream_cred.models.shared.linear import add_weight

# The parameters are these, and then the variance between at each level, from the top down.
HEAD = layout("collective", "within")
_HEAD_SIZE = len(HEAD)

# A contract's state: its sums, and the group whose sums include them.
WEIGHT, TOTAL, GROUP = range(3)
CONTRACT_START = (0.0, 0.0, 0.0)
# A group's state starts with the same two sums. It also keeps what each lost to rounding, so that
# taking a child out leaves no trace, and its number of children with weight.
WEIGHT_LOST, TOTAL_LOST, MEMBERS = range(2, 5)
GROUP_START = (0.0, 0.0, 0.0, 0.0, 0.0)
_ROOT = 0


class Sums(NamedTuple):
    """W and T of a contract or a group."""

    weight: float
    total: float


_NOTHING = Sums(0.0, 0.0)


@inline
def _passed(ratio: float, sums: Sums) -> Sums:
    """What a node adds to its parent's sums."""
    if sums.weight < 0:
        return _NOTHING
    share = 1 / (1 + ratio * sums.weight)
    return Sums(sums.weight * share, sums.total * share)


@inline
def _contract_sums(state: Floats) -> Sums:
    return Sums(state[WEIGHT], state[TOTAL])


@inline
def _group_sums(group: Floats) -> Sums:
    weight = group[WEIGHT] + group[WEIGHT_LOST] if group[MEMBERS] else 0.0
    return Sums(weight, group[TOTAL] + group[TOTAL_LOST])


@inline
def _add(group: Floats, column: int, lost_column: int, value: float) -> None:
    """Add to the weight or the total, and keep what rounding loses (Knuth's two-sum)."""
    old = group[column]
    new = old + value
    added = new - old
    group[column] = new
    group[lost_column] += (old - (new - added)) + (value - added)


@inline
def _replace(p: Named, between: Floats, tree: Any, node: int, before: Sums, after: Sums) -> None:
    """Carry a change up the tree: a child of `node` had the sums `before`, and has `after`."""
    groups, parents, _ = tree
    level = len(between) - 1
    per_within = 1 / p.within
    while node != _ROOT:
        group = groups[node]
        ratio = between[level] * per_within
        old = _passed(ratio, before)
        new = _passed(ratio, after)
        before = _group_sums(group)
        _add(group, WEIGHT, WEIGHT_LOST, -old.weight)
        _add(group, WEIGHT, WEIGHT_LOST, new.weight)
        _add(group, TOTAL, TOTAL_LOST, -old.total)
        _add(group, TOTAL, TOTAL_LOST, new.total)
        group[MEMBERS] += int(new.weight > 0) - int(old.weight > 0)
        after = _group_sums(group)
        node = parents[node]
        level -= 1


@kernel
def fold(parameters: Floats, states: Floats, events: Array, tree: Any) -> float:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    between = parameters[_HEAD_SIZE:]
    _, _, leaves = tree
    ratio = between[-1] / p.within
    net = math.nan
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        state = states[events[i]["contract"]]
        total, weight = observe(p.target, events[i])
        before = _contract_sums(state)
        if state[GROUP] != leaves[i]:  # the contract has moved, or has only just got its group
            _replace(p, between, tree, int(state[GROUP]), before, _NOTHING)
            state[GROUP] = leaves[i]
            before = _NOTHING
        net = add_weight(state[WEIGHT], weight)
        state[WEIGHT] = net
        state[TOTAL] += total
        _replace(p, between, tree, leaves[i], before, _contract_sums(state))
    return ratio / (1 + ratio * net) if net >= 0 else math.nan


@kernel
def remove(parameters: Floats, states: Floats, rows: Array, tree: Any) -> None:
    """Take these contracts out of their groups' sums."""
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    between = parameters[_HEAD_SIZE:]
    for row in rows:
        state = states[row]
        _replace(p, between, tree, int(state[GROUP]), _contract_sums(state), _NOTHING)


@inline
def _quote(
    p: Named, between: Floats, tree: Any, node: int, child: Sums, joins: bool, quote: Floats
) -> None:
    """Write the figures of a child of `node`. `between` runs down to the child's own level.

    A premium is linear in its parent's, so the levels are gathered on the way up. A child that
    `joins` is not yet in the sums above it.
    """
    groups, parents, _ = tree
    observed = child.total / child.weight if child.weight > 0 else math.nan
    sums = _NOTHING if child.weight < 0 else child
    level = len(between) - 1
    credibility = sums.weight * between[level] / (p.within + sums.weight * between[level])
    premium = 0.0
    risk = 0.0
    share = 1.0  # of the child's premium, which the levels so far have left to those above
    stored = _NOTHING  # what `sums` would be without a child that joins
    while level >= 0:
        ratio = between[level] / p.within
        complement = 1 / (1 + ratio * sums.weight)
        premium += share * complement * ratio * sums.total
        risk += share**2 * complement * between[level]
        share *= complement
        if joins:
            old = _passed(ratio, stored)
            new = _passed(ratio, sums)
            stored = _group_sums(groups[node])
            sums = Sums(
                stored.weight - old.weight + new.weight, stored.total - old.total + new.total
            )
        else:
            sums = _group_sums(groups[node])
        node = parents[node]
        level -= 1
    premium += share * p.collective
    put(quote, child.weight, observed, credibility, premium, math.sqrt(risk))


@kernel
def read(parameters: Floats, states: Floats, tree: Any, quotes: Floats) -> None:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    between = parameters[_HEAD_SIZE:]
    _, _, leaves = tree
    for row in range(len(states)):
        state = states[row]
        leaf = leaves[row]
        joins = leaf == _ROOT or leaf != state[GROUP]
        _quote(p, between, tree, leaf, _contract_sums(state), joins, quotes[row])


@kernel
def read_groups(parameters: Floats, depths: Array, tree: Any, quotes: Floats) -> None:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    between = parameters[_HEAD_SIZE:]
    groups, parents, nodes = tree
    for i in range(len(nodes)):
        node = nodes[i]
        depth = depths[i]
        _quote(p, between[:depth], tree, parents[node], _group_sums(groups[node]), False, quotes[i])
        # Actuaries state a group's weight as the sum of the credibilities below it, at the first
        # level that has any.
        for below in between[depth:]:
            if below:
                quotes[i, base.WEIGHT] *= below / p.within
                break
