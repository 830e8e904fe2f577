"""The Bühlmann-Straub estimators of the structure parameters, as R's actuar computes them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.estimation.experience import Cells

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


# A book in parts, which may lie on many machines. Given a function that takes some sums over the
# contracts of one part, it returns those sums, a row a part.
Parts: TypeAlias = Callable[[Callable[[Contracts], Sequence[float]]], Floats]
_Weights: TypeAlias = Callable[[Floats], Floats]  # from a contract's weight to its mean's share


def estimate_structure(
    cells: Cells,
    method: str = "buhlmann-gisler",
    *,
    collective: float | None = None,
    within: float | None = None,
    between: float | None = None,
) -> Structure:
    """Estimate the parameters that are not given, from the cells of positive weight."""
    return estimate_in_parts(whole(summarise(cells)), method, collective, within, between)


def whole(book: Contracts) -> Parts:
    """A book in one part."""
    return lambda sums: np.array([sums(book)], float)


def estimate_in_parts(
    parts: Parts,
    method: str,
    collective: float | None = None,
    within: float | None = None,
    between: float | None = None,
) -> Structure:
    """The collective is the credibility-weighted mean of the contracts. Where `between` is zero
    or less it is the limit of that, the plain weighted mean.
    """
    check_method(method)
    totals = _totals(parts)
    if within is None:
        if not totals.freedom:
            raise InputError(
                "The variance within contracts needs a contract with two observations."
            )
        within = totals.squares / totals.freedom
    if not totals.contracts and None in (collective, between):
        raise InputError("A fit needs an observation of positive weight, and there is none.")
    if between is None:
        between = _unbiased(parts, totals, within, collective)
        if method == "iterative" and between > 0:
            between = _iterative(parts, totals, within, collective)
    if collective is None and between > 0:
        collective = _centre(parts, lambda weight: weight / (weight + within / between), None)
    elif collective is None:
        collective = totals.total / totals.weight
    return Structure(float(collective), float(within), float(between))


def pearson_dispersion(cells: Cells, power: float) -> float:
    """φ, where one unit of weight has the variance φ·mean^power, from cells of positive weight and
    some losses. It is taken about each contract's own mean, or if no contract with losses has two
    cells, about the book's.
    """
    total, weight = np.maximum(cells.total, 0), cells.weight
    mean = total.sum() / weight.sum()
    totals, weights = (np.bincount(cells.contract, each) for each in (total, weight))
    own = totals[cells.contract] / weights[cells.contract]
    if not (freedom := int(np.count_nonzero(own) - np.count_nonzero(totals))):
        own, freedom = np.full(len(own), mean), len(own) - 1
    squares = weight * (total / weight - own) ** 2 / np.where(own > 0, own, 1) ** power
    return float(max(squares.sum() / max(freedom, 1), 1e-12 * weight.mean() * mean ** (2 - power)))


def check_method(method: str) -> None:
    if method not in METHODS:
        raise InputError(f'"method" cannot be {method}: choose one of {", ".join(METHODS)}.')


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


class _Totals(NamedTuple):
    contracts: float
    freedom: float  # the degrees of freedom of `squares`
    squares: float
    weight: float
    total: float
    pairs: float


def _totals(parts: Parts) -> _Totals:
    def sums(book: Contracts) -> _Totals:
        weight, freedom = book.weight, np.sum(book.observations - 1)
        total = np.sum(book.mean * weight)
        return _Totals(
            len(weight), freedom, book.squares.sum(), weight.sum(), total, _pairs(weight)
        )

    rows = parts(sums)
    totals, weights = _Totals(*rows.sum(axis=0)), rows[:, _Totals._fields.index("weight")]
    return totals._replace(pairs=totals.pairs + _pairs(weights))  # within parts, and across them


def _pairs(weight: Floats) -> float:
    """(Σw)² - Σw², summed pair by pair: the difference vanishes when one dwarfs the rest."""
    return 2 * np.sum(weight[1:] * np.cumsum(weight[:-1]))


def _centre(parts: Parts, weigh: _Weights, collective: float | None) -> float:
    if collective is not None:
        return collective

    def sums(book: Contracts) -> tuple[float, float]:
        weights = weigh(book.weight)
        return np.sum(book.mean * weights), weights.sum()

    total, weight = parts(sums).sum(axis=0)
    return total / weight


def _spread(parts: Parts, weigh: _Weights, centre: float) -> Floats:
    """Σ v·(mean - centre)² and Σ v²·(mean - centre)², for those weights v."""

    def sums(book: Contracts) -> tuple[float, float]:
        weights, gaps = weigh(book.weight), book.mean - centre
        return np.sum(weights * gaps**2), np.sum((weights * gaps) ** 2)

    return parts(sums).sum(axis=0)


def _unbiased(parts: Parts, totals: _Totals, within: float, collective: float | None) -> float:
    centre = totals.total / totals.weight if collective is None else collective
    spread = _spread(parts, lambda weight: weight, centre)[0]
    if collective is not None:  # no degree of freedom goes on the mean
        return (spread - totals.contracts * within) / totals.weight
    if totals.contracts < 2:
        raise InputError("The variance between contracts needs two contracts with weight.")
    return (spread - (totals.contracts - 1) * within) * totals.weight / totals.pairs


def _iterative(parts: Parts, totals: _Totals, within: float, collective: float | None) -> float:
    """Bichsel and Straub's fixed point, a = Σ Z·(mean - collective)² / (contracts - 1).

    Repeating that line crawls when credibility is low. Divided by a, it says that a sum of squares
    equals its degrees of freedom; the sum's reciprocal is concave in a, so Newton's method climbs
    to the root from zero in a few steps.
    """
    freedom = totals.contracts - (collective is None)
    if within == 0:
        return _spread(parts, np.ones_like, _centre(parts, np.ones_like, collective))[0] / freedom
    between = 0.0

    def precision(weight: Floats) -> Floats:
        return 1 / (between + within / weight)

    for _ in range(100):
        squares, slope = _spread(parts, precision, _centre(parts, precision, collective))
        step = (squares / freedom - 1) * squares / slope
        between += step
        if step <= 1e-14 * between:
            break
    return between
