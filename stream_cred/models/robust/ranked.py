"""Observations in order of value, with the sums over any range of values in logarithmic time.

It is a segment tree. Each value that is ever to occur has a leaf, which has no weight while that
value is not among the observations. Sums are made anew from their parts, so none keeps a trace.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array, Floats, inline


class Sums(NamedTuple):
    weight: float
    total: float  # of weight × value
    least: float
    most: float


class Ranked(NamedTuple):
    values: Floats  # rising
    nodes: Floats  # a row of Sums each. Node n has the children 2n and 2n + 1; the leaves are last


_NONE = Sums(0.0, 0.0, math.inf, 0.0)


def without_weight(values: Floats) -> tuple[Ranked, Array]:
    """Also returns each value's rank."""
    order = values.argsort()
    return Ranked(values[order], np.tile(_NONE, (2 * len(values), 1))), order.argsort()


@inline
def _with(sums: Sums, node: Floats) -> Sums:
    weight, total, least, most = node
    return Sums(
        sums.weight + weight, sums.total + total, min(sums.least, least), max(sums.most, most)
    )


@inline
def weigh(ranked: Ranked, rank: int, weight: float) -> None:
    """Set the weight of a value. One of zero or less takes it out."""
    nodes, node, value = ranked.nodes, len(ranked.values) + rank, ranked.values[rank]
    sums = Sums(weight, weight * value, value, value) if weight > 0 else _NONE
    while node:
        nodes[node, 0], nodes[node, 1], nodes[node, 2], nodes[node, 3] = sums
        sums, node = _with(sums, nodes[node ^ 1]), node // 2


@inline
def _between(ranked: Ranked, start: int, stop: int) -> Sums:
    sums, start, stop = _NONE, start + len(ranked.values), stop + len(ranked.values)
    while start < stop:
        if start % 2:
            sums = _with(sums, ranked.nodes[start])
        if stop % 2:
            sums = _with(sums, ranked.nodes[stop - 1])
        start, stop = (start + 1) // 2, stop // 2
    return sums


@inline
def split(ranked: Ranked, floor: float, ceiling: float) -> tuple[Sums, Sums, Sums]:
    """The values up to the floor, those in between, and those from the ceiling up."""
    low = int(np.searchsorted(ranked.values, floor, "right"))
    high, size = max(int(np.searchsorted(ranked.values, ceiling)), low), len(ranked.values)
    return _between(ranked, 0, low), _between(ranked, low, high), _between(ranked, high, size)
