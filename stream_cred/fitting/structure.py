"""The Bühlmann-Straub estimators of the structure parameters, as R's actuar computes them."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from stream_cred.errors import InputError
from stream_cred.fitting.experience import Cells
from stream_cred.jit import Array, Floats, kernel

# The first two differ only in a hierarchy: with one level, both are the unbiased estimator.
METHODS = ("buhlmann-gisler", "ohlsson", "iterative")


class Structure(NamedTuple):
    collective: float
    within: float
    between: float  # as estimated, so it may be negative


Estimator: TypeAlias = Callable[[Cells], Structure]


class Contracts(NamedTuple):
    """The contracts that have an observation of positive weight, over those observations."""

    weight: Floats
    mean: Floats
    squares: Floats  # the weighted sum of squares about the contract's own mean
    observations: Array


def estimate_structure(
    cells: Cells,
    method: str = "buhlmann-gisler",
    *,
    collective: float | None = None,
    within: float | None = None,
    between: float | None = None,
) -> Structure:
    """Estimate the parameters that are not given, from the cells of positive weight.

    The collective is the credibility-weighted mean of the contracts. Where `between` is zero or
    less it is the limit of that, the plain weighted mean.
    """
    if method not in METHODS:
        raise InputError(f'"method" cannot be {method}: choose one of {", ".join(METHODS)}.')
    book = summarise(cells)
    if within is None:
        within = _within(book)
    if between is None:
        between = _unbiased(book, within, collective)
        if method == "iterative" and between > 0:
            between = _iterative(book, within, collective)
    if collective is None:
        weights = book.weight / (book.weight + within / between) if between > 0 else book.weight
        collective = _centre(book, weights, None)
    return Structure(float(collective), float(within), float(between))


def summarise(cells: Cells) -> Contracts:
    size = int(cells.contract.max(initial=-1)) + 1
    out = Contracts(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size, np.int64))
    _summarise(cells.contract, cells.total, cells.weight, *out)
    seen = out.observations > 0
    return Contracts(*(column[seen] for column in out))


@kernel
def _summarise(
    contracts: Array,
    totals: Floats,
    weights: Floats,
    weight: Floats,
    mean: Floats,
    squares: Floats,
    observations: Array,
) -> None:
    """A running mean and sum of squares, so that no large squares are ever subtracted."""
    for cell, row in enumerate(contracts):
        if weights[cell] > 0:
            old, new, ratio = weight[row], weights[cell], totals[cell] / weights[cell]
            step = (ratio - mean[row]) / (old + new)
            squares[row] += old * new * step * (ratio - mean[row])
            # Start from the heavier side, or a wild ratio on a tiny weight rounds the other away.
            mean[row] = mean[row] + new * step if old > new else ratio - old * step
            weight[row] = old + new
            observations[row] += 1


def _centre(book: Contracts, weights: Floats, collective: float | None) -> float:
    if not len(weights):
        raise InputError("A fit needs an observation of positive weight, and there is none.")
    return np.average(book.mean, weights=weights) if collective is None else collective


def _within(book: Contracts) -> float:
    freedom = np.sum(book.observations - 1)
    if not freedom:
        raise InputError("The variance within contracts needs a contract with two observations.")
    return book.squares.sum() / freedom


def _unbiased(book: Contracts, within: float, collective: float | None) -> float:
    weight = book.weight
    spread = np.sum(weight * (book.mean - _centre(book, weight, collective)) ** 2)
    if collective is not None:  # no degree of freedom goes on the mean
        return (spread - len(weight) * within) / weight.sum()
    if len(weight) < 2:
        raise InputError("The variance between contracts needs two contracts with weight.")
    # (Σw)² - Σw², summed pair by pair: the difference vanishes when one contract dwarfs the rest.
    pairs = 2 * np.sum(weight[1:] * np.cumsum(weight[:-1]))
    return (spread - (len(weight) - 1) * within) * weight.sum() / pairs


def _iterative(book: Contracts, within: float, collective: float | None) -> float:
    """Bichsel and Straub's fixed point, a = Σ Z·(mean - collective)² / (contracts - 1).

    Repeating that line crawls when credibility is low. Divided by a, it says that a sum of squares
    equals its degrees of freedom; the sum's reciprocal is concave in a, so Newton's method climbs
    to the root from zero in a few steps.
    """
    freedom = len(book.weight) - (collective is None)
    if within == 0:
        gaps = book.mean - _centre(book, np.ones_like(book.mean), collective)
        return np.sum(gaps**2) / freedom
    between = 0.0
    for _ in range(100):
        precision = 1 / (between + within / book.weight)
        gaps = book.mean - _centre(book, precision, collective)
        squares = np.sum(precision * gaps**2)
        step = (squares / freedom - 1) * squares / np.sum((precision * gaps) ** 2)
        between += step
        if step <= 1e-14 * between:
            break
    return between
