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
_POINTS = 200  # in the grid of √a


class Bins(NamedTuple):
    members: Floats
    weight: Floats  # summed, as the next two are
    squares: Floats  # of the gaps from the centre
    shares: Floats  # that the members have in their own centre


def binned(weight: Floats, gap: Floats, share: Floats | float, usual: float) -> Floats:
    """The columns of Bins, end to end."""
    place = np.rint(2 * np.log2(weight / usual)).clip(-_REACH, _REACH).astype(int) + _REACH
    columns = np.broadcast_arrays(1.0, weight, gap**2, share)
    return np.concatenate([np.bincount(place, each, 2 * _REACH + 1) for each in columns])


def added_variance(
    sums: Floats, within: float, between: float, *, of_between: bool, of_centre: bool
) -> float:
    """The squared error that is added, over (1 - Z)². The flags say what was estimated."""
    columns = sums.reshape(len(Bins._fields), -1)
    bins = Bins(*columns[:, columns[0] > 0])
    if not (within > 0 and len(bins.members) and (of_between or of_centre)):
        return 0.0
    noise = within * bins.members / bins.weight
    a, odds = _posterior(bins, noise) if of_between else (np.array([[between]]), np.ones(1))
    rest, quoted = noise / (a + noise), noise / (between + noise)  # 1 - Z
    errors = bins.members * (a * rest - between * quoted) + (rest - quoted) ** 2 * bins.squares
    if of_centre:
        errors += bins.members * rest**2 / np.sum(bins.members / (a + noise), 1, keepdims=True)
    return max(float(np.average(errors.sum(1), weights=odds) / (bins.members @ quoted**2)), 0.0)


def _posterior(bins: Bins, noise: Floats) -> tuple[Floats, Floats]:
    """A column of values of a, and their odds. The grid closes in on where those lie."""
    low = 1e-3 * math.sqrt(noise.min() / bins.members.sum())
    high = 30 * math.sqrt(max(noise.min(), np.max(bins.squares / bins.members)))
    for _ in range(3):
        roots = np.geomspace(low, high, _POINTS)
        spread = roots[:, None] ** 2 + noise
        misfit = np.log(spread) @ (bins.members - bins.shares) + (1 / spread) @ bins.squares
        logs = np.log(roots) - misfit / 2
        (likely,) = np.nonzero(logs > logs.max() - 15)
        low, high = roots[max(likely[0] - 1, 0)], roots[min(likely[-1] + 1, _POINTS - 1)]
    return roots[:, None] ** 2, np.exp(logs - logs.max())


def widening(freedom: float) -> float:
    """Student's 97.5% point over the normal's, for a variance on these degrees of freedom."""
    return 1 + 1.21 / freedom + 1.44 / freedom**2 + 2.8 / freedom**3 if freedom else 1.0


def uncertainty_in_parts(
    parts: Parts, structure: Structure, fixed: Collection[str]
) -> Uncertainty | None:
    """For a Bühlmann-Straub structure, of which the parameters named were `fixed`."""
    if {*Structure._fields} <= {*fixed}:
        return None
    collective, within, between = structure.collective, structure.within, max(structure.between, 0)
    of_centre = "collective" not in fixed

    def precision(book: Contracts) -> Floats:
        return 1 / (between + (within or 1.0) / book.weight)

    def census(book: Contracts) -> tuple[float, ...]:
        return len(book.weight), book.weight.sum(), book.observations.sum(), precision(book).sum()

    contracts, weight, observations, precisions = parts(census).sum(axis=0)
    if not contracts:
        return None

    def bins(book: Contracts) -> list[float]:
        shares = of_centre * precision(book) / precisions
        return binned(book.weight, book.mean - collective, shares, weight / contracts).tolist()

    flags = {"of_between": "between" not in fixed, "of_centre": of_centre}
    added = added_variance(parts(bins).sum(axis=0), within, between, **flags)
    factor = 1.0 if "within" in fixed else widening(observations - contracts)
    return Uncertainty(factor=factor, collective=factor * math.sqrt(added))


def uncertainty_of(
    book: Contracts, structure: Structure, fixed: Collection[str]
) -> Uncertainty | None:
    return uncertainty_in_parts(whole(book), structure, fixed)


def widened(own: Uncertainty | None, factor: float = 1.0, shared: float = 0.0) -> Uncertainty:
    """With its errors so many times as large, and a further one that all contracts share."""
    own = own or Uncertainty()
    changes = {"factor": factor * own.factor, "collective": factor * own.collective}
    return own.model_copy(update=changes | {"shared": math.hypot(factor * own.shared, shared)})
