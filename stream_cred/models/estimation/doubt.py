"""How much a premium's squared error grows because the structure was estimated.

With a flat prior on √a, where a is the variance between contracts, and the normal likelihood of
the contracts' means, the squared error of the quoted premium P is the posterior mean of

    a·(1 - Zₐ) + (1 - Zₐ)²·a/ΣZₐ + (Pₐ - P)²

What that adds to the known-parameter error falls on a contract nearly in proportion to (1 - Z)²,
so one number carries it to a stream. Contracts of like weight are binned, which makes the sums
few, and lets a book lie on many machines.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Floats
from stream_cred.models.estimation.structure import Contracts, Parts, Structure, whole
from stream_cred.models.uncertainty import Uncertainty

_REACH = 80  # bins on each side of the mean weight, two to each doubling

# The posterior of √a is summed over a grid, which starts wide and closes in on the likely values.
_POINTS = 200
_ROUNDS = 3
_LOWEST = 1e-3  # the first grid starts at this share of the least error that a mean can have
_HIGHEST = 30  # and ends at this many times the widest spread of the means
_UNLIKELY = 15  # a value whose log odds are this far below the best has no say


class Bins(NamedTuple):
    """Sums over the contracts of each bin."""

    members: Floats
    weight: Floats
    squares: Floats  # of the gaps from the centre
    shares: Floats  # that the members have in their own centre


def binned(weight: Floats, gap: Floats, share: Floats | float, usual: float) -> Floats:
    """The columns of Bins, end to end, for contracts whose mean weight is `usual`."""
    place = np.rint(2 * np.log2(weight / usual)).clip(-_REACH, _REACH).astype(int) + _REACH
    columns = np.broadcast_arrays(1.0, weight, gap**2, share)
    return np.concatenate([np.bincount(place, column, 2 * _REACH + 1) for column in columns])


def added_variance(
    sums: Floats, within: float, between: float, *, of_between: bool, of_centre: bool
) -> float:
    """The squared error that is added, over (1 - Z)². The flags say what was estimated."""
    columns = sums.reshape(len(Bins._fields), -1)
    bins = Bins(*columns[:, columns[0] > 0])
    if not (within > 0 and len(bins.members) and (of_between or of_centre)):
        return 0.0
    noise = within * bins.members / bins.weight  # the variance of a member's mean by chance
    if of_between:
        a, odds = _posterior(bins, noise)
    else:
        a = np.array([[between]])
        odds = np.ones(1)
    rest = noise / (a + noise)  # 1 - Zₐ, a row for each a and a column for each bin
    quoted = noise / (between + noise)  # 1 - Z of the quoted premium
    errors = bins.members * (a * rest - between * quoted) + (rest - quoted) ** 2 * bins.squares
    if of_centre:
        errors += bins.members * rest**2 / np.sum(bins.members / (a + noise), 1, keepdims=True)
    expected = np.average(errors.sum(1), weights=odds)
    return max(float(expected / (bins.members @ quoted**2)), 0.0)


def _posterior(bins: Bins, noise: Floats) -> tuple[Floats, Floats]:
    """A column of values of a, and their odds."""
    low = _LOWEST * math.sqrt(noise.min() / bins.members.sum())
    high = _HIGHEST * math.sqrt(max(noise.min(), np.max(bins.squares / bins.members)))
    for _ in range(_ROUNDS):
        roots = np.geomspace(low, high, _POINTS)
        spread = roots[:, None] ** 2 + noise
        misfit = np.log(spread) @ (bins.members - bins.shares) + (1 / spread) @ bins.squares
        log_odds = np.log(roots) - misfit / 2
        likely = np.flatnonzero(log_odds > log_odds.max() - _UNLIKELY)
        low = roots[max(likely[0] - 1, 0)]
        high = roots[min(likely[-1] + 1, _POINTS - 1)]
    return roots[:, None] ** 2, np.exp(log_odds - log_odds.max())


def widening(freedom: float) -> float:
    """Student's 97.5% point over the normal's, for a variance on these degrees of freedom."""
    if not freedom:
        return 1.0
    return 1 + 1.21 / freedom + 1.44 / freedom**2 + 2.8 / freedom**3  # a series, to spare scipy


def uncertainty_in_parts(
    parts: Parts, structure: Structure, fixed: Collection[str]
) -> Uncertainty | None:
    """The uncertainty of a Bühlmann-Straub structure, of which those named were `fixed`."""
    if all(name in fixed for name in Structure._fields):
        return None
    within = structure.within
    between = max(structure.between, 0)
    of_between = "between" not in fixed
    of_centre = "collective" not in fixed

    def precision(book: Contracts) -> Floats:
        return 1 / (between + (within or 1.0) / book.weight)

    def census(book: Contracts) -> tuple[float, ...]:
        return len(book.weight), book.weight.sum(), book.observations.sum(), precision(book).sum()

    contracts, weight, observations, precisions = parts(census).sum(axis=0)
    if not contracts:
        return None

    def bins(book: Contracts) -> list[float]:
        shares = precision(book) / precisions if of_centre else 0.0
        gaps = book.mean - structure.collective
        return binned(book.weight, gaps, shares, weight / contracts).tolist()

    sums = parts(bins).sum(axis=0)
    added = added_variance(sums, within, between, of_between=of_between, of_centre=of_centre)
    factor = 1.0 if "within" in fixed else widening(observations - contracts)
    return Uncertainty(factor=factor, collective=factor * math.sqrt(added))


def uncertainty_of(
    book: Contracts, structure: Structure, fixed: Collection[str]
) -> Uncertainty | None:
    return uncertainty_in_parts(whole(book), structure, fixed)


def widened(
    uncertainty: Uncertainty | None, factor: float = 1.0, shared: float = 0.0
) -> Uncertainty:
    """An uncertainty with errors `factor` times as large, and a further one that all share."""
    uncertainty = uncertainty or Uncertainty()
    changes = {
        "factor": factor * uncertainty.factor,
        "collective": factor * uncertainty.collective,
        "shared": math.hypot(factor * uncertainty.shared, shared),
    }
    return uncertainty.model_copy(update=changes)
