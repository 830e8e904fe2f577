"""Each contract's own trend, and the estimators of the trends' mean and covariance."""

from typing import NamedTuple

import numpy as np

from stream_cred.hints import Hint, Parameter
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation.experience import Cells
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.structure import estimate_structure
from stream_cred.models.regression.model import TERMS

MOST_ROUNDS = 300
SETTLED = 1e-9  # a round that changes `between` by less than this share of the spread is the last
NEGLIGIBLE = 1e-5  # a variance that gives the largest contract less credibility than this is zero
_AT_BARYCENTRE = Parameter("intercept", "barycentre")


class Trends(NamedTuple):
    """Each contract's own weighted least squares."""

    coefficients: Floats
    moments: Floats  # X'·W·X
    variances: Floats  # of the residuals, for the contracts that have a period to spare


def regress(cells: Cells, design: Floats) -> Trends:
    """Fit a trend to each contract's cells. `design` has a row a term and a column a cell."""
    starts = np.flatnonzero(np.diff(cells.contract, prepend=-1))
    periods = np.diff(starts, append=len(cells.contract))

    def sums(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=-1).T

    moments = np.stack([sums(design * (term * cells.weight)) for term in design], axis=1)
    coefficients: Array = np.linalg.solve(moments, sums(design * cells.total)[..., None])[..., 0]
    fitted = np.einsum("kc,ck->c", design, np.repeat(coefficients, periods, axis=0))
    squares = sums(cells.weight * (cells.total / cells.weight - fitted) ** 2)
    freedom = periods - len(design)
    return Trends(coefficients, moments, squares[freedom > 0] / freedom[freedom > 0])


def estimate_separately(
    trends: Trends, within: float, known: dict[str, Floats], method: str, evidence: Evidence
) -> tuple[Floats, Floats]:
    """`collective` and `between` at the barycentre, where each coefficient is a Bühlmann-Straub
    problem of its own.
    """
    contracts, terms = trends.coefficients.shape
    rows = np.arange(contracts, dtype=np.int32)
    collective = np.empty(terms)
    between = np.empty(terms)
    for k in range(terms):
        weight = np.ascontiguousarray(trends.moments[:, k, k])
        collective[k], _, between[k] = estimate_structure(
            Cells(rows, np.zeros(contracts), weight * trends.coefficients[:, k], weight),
            method,
            collective=known["collective"][k] if "collective" in known else None,
            within=within,
            between=known["between"][k, k] if "between" in known else None,
        )
        if between[k] <= 0 and "between" not in known:
            evidence.figures.setdefault("raw_between", {})[TERMS[k]] = float(between[k])
            evidence.caution(
                f"The variance of the {TERMS[k]} between contracts is estimated at "
                f"{figure(between[k])}, so it is set to zero: a contract's own {TERMS[k]} earns "
                "no credibility, and all get the collective one."
            )
    return collective, np.diag(np.maximum(between, 0))


def estimate_jointly(
    trends: Trends, within: float, known: dict[str, Floats], change: Floats, evidence: Evidence
) -> tuple[Floats, Floats]:
    """`collective` and `between` at the origin, where the coefficients share a credibility matrix.

    The fixed point is the same in any basis, so it is found in the orthonormal one of `trends`.
    `change` turns coefficients from that basis into the model's.
    """
    collective: Array | None = None
    if "collective" in known:
        collective = np.linalg.solve(change, known["collective"])
    if "between" in known:
        between: Array = np.linalg.solve(change, np.linalg.solve(change, known["between"]).T)
    else:
        between = _iterate(trends, within, collective, evidence)
        between = _without_negligible(trends, within, between, evidence)
    collective, _ = _weigh(trends, within, between, collective)
    between = change @ between @ change.T
    return change @ collective, (between + between.T) / 2


def _weigh(
    trends: Trends, within: float, between: Floats, collective: Floats | None
) -> tuple[Floats, Floats]:
    """The credibility-weighted mean b, and Σ Z·(β - b)·(β - b)' over the contracts.

    Z is `between` times the precision of a contract's β. Weighting by the precisions gives the
    same mean as by the Zs, and still gives one when `between` is singular.
    """
    moments = trends.moments
    precision = np.linalg.solve(moments @ between + within * np.eye(len(between)), moments)
    if collective is None:
        weighted_sum = np.einsum("cij,cj->i", precision, trends.coefficients)
        collective = np.linalg.solve(precision.sum(axis=0), weighted_sum)
    gaps = trends.coefficients - collective
    return collective, between @ np.einsum("cij,cj->ic", precision, gaps) @ gaps


def _iterate(
    trends: Trends, within: float, collective: Floats | None, evidence: Evidence
) -> Floats:
    """The fixed point A = Σ Z·(β - b)·(β - b)' / (contracts - 1), from full credibility."""
    coefficients = trends.coefficients
    if collective is None:
        gaps = coefficients - coefficients.mean(axis=0)
        freedom = len(coefficients) - 1
    else:
        gaps = coefficients - collective
        freedom = len(coefficients)
    between = gaps.T @ gaps / freedom
    noise = within / trends.moments[:, 0, 0].mean()
    for rounds in range(1, MOST_ROUNDS + 1):
        evidence.figures["rounds"] = rounds
        before = between
        _, squares = _weigh(trends, within, between, collective)
        between = _clip(squares / freedom, 0.0)
        if np.abs(between - before).max() <= SETTLED * (between.trace() + noise):
            return between
    evidence.caution(
        f"The covariance between contracts had not settled after {MOST_ROUNDS} rounds, as "
        "happens when a variance is close to zero.",
        Hint(" Try {}.", _AT_BARYCENTRE),
    )
    return between


def _without_negligible(
    trends: Trends, within: float, between: Floats, evidence: Evidence
) -> Floats:
    """The covariance without the directions in which it gives next to no credibility."""
    least = NEGLIGIBLE * within / trends.moments[:, 0, 0].max()
    lost = np.linalg.eigvalsh(between) <= least
    if lost.all():
        evidence.caution(
            "The covariance between contracts is estimated at zero: no contract earns "
            "credibility, and all get the collective trend."
        )
    elif lost.any():
        evidence.note(
            "The covariance between contracts is singular: the coefficients do not earn "
            "credibility independently.",
            Hint(" With {} each has its own factor.", _AT_BARYCENTRE),
        )
    return _clip(between, least)


def _clip(matrix: Floats, least: float) -> Floats:
    """The symmetric part, without the directions whose variance is `least` or less."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.where(values > least, values, 0.0)) @ vectors.T
