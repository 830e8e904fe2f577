"""Fit Hachemeister's regression model to a book, and say what the fit found."""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.record import MONTHS, TARGETS
from stream_cred.hints import VALUE, Hint, Parameter, Placeholder
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import FIGURES, PREMIUM
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.doubt import uncertainty_of, widened, widening
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import Panel, check_keys, observe_book
from stream_cred.models.estimation.structure import (
    METHODS,
    Contracts,
    Structure,
    estimate_structure,
)
from stream_cred.models.regression.model import TERMS, Regression, basis_of
from stream_cred.models.uncertainty import Uncertainty

STRUCTURE = ("collective", "within", "between")
MOST_ROUNDS = 300
SETTLED = 1e-9  # a round that changes `between` by less than this share of the spread is the last
NEGLIGIBLE = 1e-5  # a variance that gives the largest contract less credibility than this is zero
LEAST_NOISE = 1e-10  # `within` is at least this share of the observations' mean square
_AT_BARYCENTRE = Parameter("intercept", "barycentre")


class Trends(NamedTuple):
    """Each contract's own weighted least squares."""

    coefficients: Floats
    moments: Floats  # X'·W·X
    variances: Floats  # of the residuals, for the contracts that have a period to spare


def fit_regression(experience: Experience, fixed: dict[str, Any]) -> Regression:
    """Estimate whatever `fixed` leaves open. It may also hold `method`."""
    fixed = check_keys(fixed, Regression, "method")
    method = fixed.pop("method", None)
    draft = _draft(fixed)
    evidence = Evidence({"method": _method(draft, method)})
    if np.isnan(experience.events["time"][:1]).all():
        raise InputError(f"A trend needs times, and the book has none.{advice.NAME_THE_TIMES}")
    known = {key: np.array(getattr(draft, key)) for key in STRUCTURE if key in fixed}
    panel, cells = observe_book(experience, draft, evidence, repeats=None, contracts=2)
    step = MONTHS[draft.period] / 12 if experience.dated else 1.0
    at = (cells.period.max() + 1) * step
    cells = cells.where(cells.weight > 0)
    usable = _long_enough(panel, cells, draft.degree, "within" not in known, evidence)

    time, central = cells.period * step, draft.intercept == "barycentre"
    centre = np.average(time, weights=cells.weight) if central else time.min() - step
    centre = draft.centre if "centre" in fixed else float(centre)
    powers = np.vander(time - centre, draft.degree + 1, increasing=True)
    shares = cells.weight / cells.weight.sum()
    triangle: Array = np.asarray(np.linalg.qr(powers * np.sqrt(shares)[:, None], "r"))
    orthonormal = np.tril(np.linalg.solve(triangle.T, np.eye(len(triangle))))
    basis = basis_of(draft)
    if central and draft.basis is None and (draft.degree > 1 or "centre" in fixed):
        basis = orthonormal / orthonormal.diagonal()[:, None]

    observed, cells, working = cells, cells.where(usable), basis if central else orthonormal
    trends = _regress(cells, working @ powers[usable].T)
    within = draft.within if "within" in known else _within(trends, cells, evidence)
    if central:
        collective, between = _separately(trends, within, known, evidence)
    else:
        change: Array = np.linalg.solve(basis.T, orthonormal.T)
        collective, between = _in_basis(change, trends, within, known, evidence)
    fitted: dict[str, Any] = {"at": at, "centre": centre, "within": within}
    fitted |= {"collective": collective.tolist(), "between": between.tolist()}
    if not np.array_equal(basis, basis_of(draft)):
        fitted["basis"] = basis.tolist()
    or_choose = Hint(", or choose a time with {}", Parameter("at", Placeholder("TIME")))
    evidence.note(
        f"Premiums are for the time {float(fixed.get('at', at)):g}, and stay there as events "
        "arrive.",
        Hint(" Fit again to move on{}.", or_choose),
    )
    model = Regression(**fitted | fixed)
    evidence.figures[RATIO] = _ratio(model, experience, observed, step, evidence.left_out)
    change = np.eye(len(basis)) if central else np.linalg.inv(change)
    doubt = _uncertainty(model, trends, change, working, known, len(cells.total))
    return model._with(uncertainty=doubt, evidence=evidence.as_json())


def _ratio(
    model: Regression, experience: Experience, cells: Cells, step: float, left_out: float
) -> float | None:
    """Each cell is priced at its own time, since a trend is no imbalance."""
    recursion = model._recursion()
    states = np.tile(recursion.start, (len(experience.ids), 1))
    recursion.fold(recursion.parameters, states, experience.events, experience.dated)
    # A premium is a polynomial in the time quoted, or all but, so a few times give all the rest.
    times = np.linspace(cells.period.min(), cells.period.max(), model.degree + 1) * step
    quotes = np.empty((len(times), len(states), len(FIGURES)))
    for time, out in zip(times.tolist(), quotes, strict=True):
        then = model.model_copy(update={"at": time})._recursion()
        then.read(then.parameters, states, np.nan, experience.dated, out)
    premiums = np.zeros(len(cells.total))
    for place, time in enumerate(times):
        share = np.prod([(cells.period * step - t) / (time - t) for t in times if t != time], 0)
        premiums += share * quotes[place, cells.contract, PREMIUM]
    return Totals(float(cells.weight @ premiums), cells.total.sum() + left_out).ratio(left_out)


def _uncertainty(
    model: Regression,
    trends: Trends,
    change: Floats,
    basis: Floats,
    known: dict[str, Floats],
    cells: int,
) -> Uncertainty | None:
    """Each coefficient is taken as a Bühlmann-Straub problem of its own, in the `basis` of the
    trends, into which `change` turns the model's. What they add is averaged over the contracts.
    """
    if len(known) == len(STRUCTURE):
        return None
    collective, between = change @ model.collective, change @ np.array(model.between) @ change.T
    terms, added = basis @ (model.at - model.centre) ** np.arange(len(basis)), 0.0
    for k, term in enumerate(terms):
        weight, variance = trends.moments[:, k, k], max(float(between[k, k]), 0.0)
        book = Contracts(weight, trends.coefficients[:, k], 0 * weight, np.ones(len(weight)))
        structure = Structure(float(collective[k]), model.within, variance)
        if own := uncertainty_of(book, structure, {*known, "within"}):
            rest = model.within / (model.within + weight * variance)
            added += np.mean((term * own.collective * rest) ** 2)
    factor = 1.0 if "within" in known else widening(cells - trends.coefficients.size)
    return widened(Uncertainty(shared=float(np.sqrt(added))), factor)


def _draft(fixed: dict[str, Any]) -> Regression:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    degree = fixed.get("degree", 1)
    zeros = [0.0] * next((n + 1 for n in range(len(TERMS)) if degree in (n, str(n))), 0)
    stand_ins = {"at": 2000, "collective": zeros, "within": 1.0, "between": [zeros] * len(zeros)}
    values: dict[str, Any] = {**stand_ins, **fixed}
    return Regression(**values)


def _method(draft: Regression, method: Any) -> str:
    choices = METHODS if draft.intercept == "barycentre" else ("iterative",)
    if method is not None and method not in choices:
        raise InputError(
            f'"method" cannot be {method} with the intercept at the {draft.intercept}: '
            f"use {' or '.join(choices)}."
        )
    return method or choices[0]


def _long_enough(panel: Panel, cells: Cells, degree: int, spare: bool, evidence: Evidence) -> Array:
    """Flag the cells of contracts with enough periods for a trend of their own. With `spare`, one
    contract must have a period more, to estimate the variance within.
    """
    periods = np.bincount(cells.contract)
    long = periods > degree
    (short,) = np.nonzero((periods > 0) & ~long)

    def has(row: Any) -> str:
        name = quoted(panel.experience.ids[int(row)].as_py())
        return f"contract {name} has {counted(int(periods[row]), 'period')}"

    need = f"{degree + 1} periods with {TARGETS[panel.target][1]} above zero"
    remedy = advice.get_more_periods(panel.periods, panel.experience.dated)
    if np.count_nonzero(long) < 2:
        raise InputError(
            f"A trend of degree {degree} needs {need} in two contracts at least, and "
            f"{has(short[np.argmax(periods[short])])}. {remedy}, or use a model without a trend."
        )
    if spare and periods.max() == degree + 1:
        raise InputError(
            f'To estimate "within" about a trend of degree {degree}, a contract needs '
            f"{degree + 2} periods. None has more than this: {has(periods.argmax())}. "
            f"{remedy}{advice.or_fix('within')}."
        )
    if len(short):
        evidence.figures["short_contracts"] = len(short)
        evidence.caution(
            f"The fit leaves out {counted(len(short), 'contract')} without the {need} that a "
            f"trend needs ({has(short[0])}). The premiums still count that experience."
        )
    return long[cells.contract]


def _regress(cells: Cells, design: Floats) -> Trends:
    """`design` has a row a term and a column a cell."""
    (starts,) = np.nonzero(np.diff(cells.contract, prepend=-1))
    periods = np.diff(starts, append=len(cells.contract))

    def sums(values: Floats) -> Floats:
        return np.add.reduceat(values, starts, axis=-1).T

    moments = np.stack([sums(design * (term * cells.weight)) for term in design], axis=1)
    coefficients: Array = np.linalg.solve(moments, sums(design * cells.total)[..., None])[..., 0]
    fitted = np.einsum("kc,ck->c", design, np.repeat(coefficients, periods, axis=0))
    squares = sums(cells.weight * (cells.total / cells.weight - fitted) ** 2)
    freedom = periods - len(design)
    return Trends(coefficients, moments, squares[freedom > 0] / freedom[freedom > 0])


def _within(trends: Trends, cells: Cells, evidence: Evidence) -> float:
    within = float(trends.variances.mean())
    least = LEAST_NOISE * (float(np.mean(cells.total**2 / cells.weight)) or 1.0)
    if within < least:
        evidence.caution(
            "Every contract lies on its trend, so the variance within contracts is set to "
            f"{figure(least)}, next to nothing.",
            Hint(" Bring one from a wider book with {}.", Parameter("within", VALUE)),
        )
    return max(within, least)


def _separately(
    trends: Trends, within: float, known: dict[str, Floats], evidence: Evidence
) -> tuple[Floats, Floats]:
    """At the barycentre each coefficient is a Bühlmann-Straub problem of its own."""
    contracts, terms = trends.coefficients.shape
    collective, between = np.empty(terms), np.empty(terms)
    for k in range(terms):
        weight = np.ascontiguousarray(trends.moments[:, k, k])
        rows = np.arange(contracts, dtype=np.int32)
        collective[k], _, between[k] = estimate_structure(
            Cells(rows, np.zeros(contracts), weight * trends.coefficients[:, k], weight),
            evidence.figures["method"],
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


def _in_basis(
    change: Floats, trends: Trends, within: float, known: dict[str, Floats], evidence: Evidence
) -> tuple[Floats, Floats]:
    """The fixed point is the same in any basis, so find it in the orthonormal one of `trends`."""
    collective: Array | None = None
    if "collective" in known:
        collective = np.linalg.solve(change, known["collective"])
    if "between" in known:
        between: Array = np.linalg.solve(change, np.linalg.solve(change, known["between"]).T)
    else:
        between = _iterate(trends, within, collective, evidence)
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
    own, moments, _ = trends
    precision = np.linalg.solve(moments @ between + within * np.eye(len(between)), moments)
    if collective is None:
        collective = np.linalg.solve(precision.sum(axis=0), np.einsum("cij,cj->i", precision, own))
    gaps = own - collective
    return collective, between @ np.einsum("cij,cj->ic", precision, gaps) @ gaps


def _iterate(
    trends: Trends, within: float, collective: Floats | None, evidence: Evidence
) -> Floats:
    """The fixed point A = Σ Z·(β - b)·(β - b)' / (contracts - 1), from full credibility."""
    own, weights = trends.coefficients, trends.moments[:, 0, 0]
    gaps = own - (own.mean(axis=0) if collective is None else collective)
    freedom = len(own) - (collective is None)
    between, noise = gaps.T @ gaps / freedom, within / weights.mean()
    for rounds in range(1, MOST_ROUNDS + 1):
        evidence.figures["rounds"], before = rounds, between
        between = _clip(_weigh(trends, within, between, collective)[1] / freedom, 0.0)
        if np.abs(between - before).max() <= SETTLED * (between.trace() + noise):
            break
    else:
        evidence.caution(
            f"The covariance between contracts had not settled after {MOST_ROUNDS} rounds, as "
            "happens when a variance is close to zero.",
            Hint(" Try {}.", _AT_BARYCENTRE),
        )
    least = NEGLIGIBLE * within / weights.max()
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
