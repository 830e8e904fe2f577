"""The Bühlmann-Straub estimators of the structure parameters, as R's actuar computes them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from stream_cred.errors import InputError
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.estimation.experience import Cells

# The first two differ only in a hierarchy: with one level, both are the unbiased estimator.
METHODS = ("buhlmann-gisler", "ohlsson", "iterative")
MOST_NEWTON_STEPS = 100  # of the iterative estimator, which needs only a few
SETTLED = 1e-14  # a step of less than this share of the estimate is rounding, and is the last
_LEAST_DISPERSION = 1e-12  # as a share of a typical cell's scale; fits divide by the dispersion


class Structure(NamedTuple):
    collective: float
    within: float
    between: float  # as estimated, so it may be negative

    @property
    def k(self) -> float:
        """The weight that earns half credibility."""
        return self.within / self.between if self.between > 0 else math.inf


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
    """Estimate the parameters that are not given, from a book in parts.

    The collective is the credibility-weighted mean of the contracts. Where `between` is zero or
    less it is the limit of that, the plain weighted mean.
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
    total = np.maximum(cells.total, 0)
    weight = cells.weight
    book_mean = total.sum() / weight.sum()
    means = cells._replace(total=total).contract_means()
    # Only contracts with losses count, and each spends one of its cells on its mean.
    freedom = int(np.count_nonzero(means) - np.count_nonzero(np.bincount(cells.contract, total)))
    if not freedom:
        means = np.full(len(means), book_mean)
        freedom = len(means) - 1
    squares = weight * (total / weight - means) ** 2 / np.where(means > 0, means, 1) ** power
    least = _LEAST_DISPERSION * weight.mean() * book_mean ** (2 - power)
    return float(max(squares.sum() / max(freedom, 1), least))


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
            old = weight[row]
            new = weights[cell]
            ratio = totals[cell] / new
            step = (ratio - mean[row]) / (old + new)
            squares[row] += old * new * step * (ratio - mean[row])
            # Start from the heavier side, or a wild ratio on a tiny weight rounds the other away.
            if old > new:
                mean[row] += new * step
            else:
                mean[row] = ratio - old * step
            weight[row] = old + new
            observations[row] += 1


class _Totals(NamedTuple):
    contracts: float
    freedom: float  # the degrees of freedom of `squares`
    squares: float
    weight: float
    total: float
    pairs: float  # (Σw)² - Σw²


def _totals(parts: Parts) -> _Totals:
    def sums(book: Contracts) -> _Totals:
        return _Totals(
            contracts=len(book.weight),
            freedom=np.sum(book.observations - 1),
            squares=book.squares.sum(),
            weight=book.weight.sum(),
            total=np.sum(book.mean * book.weight),
            pairs=_pairs(book.weight),
        )

    rows = parts(sums)
    totals = _Totals(*rows.sum(axis=0))
    pairs_across_parts = _pairs(rows[:, _Totals._fields.index("weight")])
    return totals._replace(pairs=totals.pairs + pairs_across_parts)


def _pairs(weight: Floats) -> float:
    """(Σw)² - Σw², summed pair by pair: the difference vanishes when one dwarfs the rest."""
    return 2 * np.sum(weight[1:] * np.cumsum(weight[:-1]))


def _centre(parts: Parts, weigh: _Weights, collective: float | None) -> float:
    """The collective if it is given, or else the contracts' mean under these weights."""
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
        weights = weigh(book.weight)
        gaps = book.mean - centre
        return np.sum(weights * gaps**2), np.sum((weights * gaps) ** 2)

    return parts(sums).sum(axis=0)


def _unbiased(parts: Parts, totals: _Totals, within: float, collective: float | None) -> float:
    """Bühlmann and Straub's unbiased estimator of the variance between contracts."""
    centre = totals.total / totals.weight if collective is None else collective
    spread, _ = _spread(parts, lambda weight: weight, centre)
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
    freedom = totals.contracts
    if collective is None:
        freedom -= 1
    if within == 0:  # every contract has full credibility
        squares, _ = _spread(parts, np.ones_like, _centre(parts, np.ones_like, collective))
        return squares / freedom
    between = 0.0

    def precision(weight: Floats) -> Floats:
        return 1 / (between + within / weight)

    for _ in range(MOST_NEWTON_STEPS):
        squares, slope = _spread(parts, precision, _centre(parts, precision, collective))
        step = (squares / freedom - 1) * squares / slope
        between += step
        if step <= SETTLED * between:
            break
    return between
