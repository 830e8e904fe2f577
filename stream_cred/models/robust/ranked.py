"""Observations in order of value, with the sums over any range of values in logarithmic time.

It is a segment tree. Each value that is ever to occur has a leaf, which has no weight while that
value is not among the observations. Sums are made anew from their parts, so none keeps a trace.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline


class Sums(NamedTuple):
    """What is known of the observations in a range of values."""

    weight: float
    total: float  # of weight × value
    least: float
    most: float


class Ranked(NamedTuple):
    values: Floats  # rising
    nodes: Floats  # a row of Sums each. Node n has the children 2n and 2n + 1; the leaves are last


_NONE = Sums(0.0, 0.0, math.inf, 0.0)


def without_weight(values: Floats) -> tuple[Ranked, Array]:
    """A tree in which none of these values has weight yet, and each value's rank."""
    order = values.argsort()
    nodes = np.tile(_NONE, (2 * len(values), 1))
    return Ranked(values[order], nodes), order.argsort()


@inline
def _with(sums: Sums, node: Floats) -> Sums:
    weight, total, least, most = node
    return Sums(
        sums.weight + weight, sums.total + total, min(sums.least, least), max(sums.most, most)
    )


@inline
def weigh(ranked: Ranked, rank: int, weight: float) -> None:
    """Set the weight of a value. One of zero or less takes it out."""
    nodes = ranked.nodes
    node = len(ranked.values) + rank
    value = ranked.values[rank]
    sums = Sums(weight, weight * value, value, value) if weight > 0 else _NONE
    while node:
        nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3] = sums
        sibling = node ^ 1
        sums = _with(sums, nodes[sibling])
        node //= 2


@inline
def _between(ranked: Ranked, start: int, stop: int) -> Sums:
    """The sums over the ranks from `start` up to `stop`, gathered from the leaves up."""
    sums = _NONE
    start += len(ranked.values)
    stop += len(ranked.values)
    while start < stop:
        if start % 2:
            sums = _with(sums, ranked.nodes[start])
        if stop % 2:
            sums = _with(sums, ranked.nodes[stop - 1])
        start = (start + 1) // 2
        stop //= 2
    return sums


@inline
def split(ranked: Ranked, floor: float, ceiling: float) -> tuple[Sums, Sums, Sums]:
    """The values up to the floor, those in between, and those from the ceiling up."""
    low = int(np.searchsorted(ranked.values, floor, "right"))
    high = max(int(np.searchsorted(ranked.values, ceiling)), low)
    size = len(ranked.values)
    return _between(ranked, 0, low), _between(ranked, low, high), _between(ranked, high, size)
