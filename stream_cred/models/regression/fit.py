"""Fit Hachemeister's regression model to a book, and say what the fit found."""

from typing import Any

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.record import TARGETS
from stream_cred.hints import VALUE, Hint, Parameter, Placeholder
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import FIGURES, PREMIUM
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.doubt import uncertainty_of, widened, widening
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import Panel, check_keys, observe_book
from stream_cred.models.estimation.structure import METHODS, Contracts, Structure
from stream_cred.models.regression.model import TERMS, Regression, basis_of
from stream_cred.models.regression.trends import (
    Trends,
    estimate_jointly,
    estimate_separately,
    regress,
)
from stream_cred.models.shared.time_scale import period_length
from stream_cred.models.uncertainty import Uncertainty

STRUCTURE = ("collective", "within", "between")
LEAST_NOISE = 1e-10  # `within` is at least this share of the observations' mean square


def fit_regression(experience: Experience, fixed: dict[str, Any]) -> Regression:
    """Estimate whatever `fixed` leaves open. It may also hold `method`."""
    fixed = check_keys(fixed, Regression, "method")
    asked_method = fixed.pop("method", None)
    draft = _draft(fixed)
    method = _method(draft, asked_method)
    evidence = Evidence({"method": method})
    known = {key: np.array(getattr(draft, key)) for key in STRUCTURE if key in fixed}
    at_barycentre = draft.intercept == "barycentre"

    # Observe the book.
    if np.isnan(experience.events["time"][:1]).all():
        raise InputError(f"A trend needs times, and the book has none.{advice.NAME_THE_TIMES}")
    panel, cells = observe_book(experience, draft, evidence, repeats=None, contracts=2)
    step = period_length(draft.period, experience.dated)
    next_time = (cells.period.max() + 1) * step
    cells = cells.where(cells.weight > 0)
    usable = _long_enough(panel, cells, draft.degree, "within" not in known, evidence)

    # Choose the time of the intercept, and the polynomials that the coefficients multiply.
    time = cells.period * step
    if "centre" in fixed:
        centre = draft.centre
    elif at_barycentre:
        centre = float(np.average(time, weights=cells.weight))
    else:
        centre = float(time.min() - step)
    powers = np.vander(time - centre, draft.degree + 1, increasing=True)
    orthonormal = _orthonormal(powers, cells.weight)
    basis = basis_of(draft)
    # Separate factors need orthogonal terms. Plain powers are so only for a line at the barycentre.
    if at_barycentre and draft.basis is None and (draft.degree > 1 or "centre" in fixed):
        basis = orthonormal / orthonormal.diagonal()[:, None]

    # Fit each contract's trend, and estimate the structure from those.
    trend_basis = basis if at_barycentre else orthonormal
    trend_cells = cells.where(usable)
    trends = regress(trend_cells, trend_basis @ powers[usable].T)
    within = draft.within if "within" in known else _within(trends, trend_cells, evidence)
    if at_barycentre:
        collective, between = estimate_separately(trends, within, known, method, evidence)
        to_trend_basis: Array = np.eye(len(basis))
    else:
        change: Array = np.linalg.solve(basis.T, orthonormal.T)
        collective, between = estimate_jointly(trends, within, known, change, evidence)
        to_trend_basis = np.linalg.inv(change)

    fitted: dict[str, Any] = {
        "at": next_time,
        "centre": centre,
        "collective": collective.tolist(),
        "within": within,
        "between": between.tolist(),
    }
    if not np.array_equal(basis, basis_of(draft)):
        fitted["basis"] = basis.tolist()
    model = Regression(**fitted | fixed)
    _report_time(model.at, evidence)
    evidence.figures[RATIO] = _ratio(model, experience, cells, step, evidence.left_out)
    uncertainty = _uncertainty(
        model, trends, to_trend_basis, trend_basis, known, len(trend_cells.total)
    )
    return model._with(uncertainty=uncertainty, evidence=evidence.as_json())


def _orthonormal(powers: Floats, weights: Floats) -> Floats:
    """A polynomial of each degree, a row each, that are orthonormal under the cells' weights."""
    shares = weights / weights.sum()
    triangle: Array = np.asarray(np.linalg.qr(powers * np.sqrt(shares)[:, None], "r"))
    return np.tril(np.linalg.solve(triangle.T, np.eye(len(triangle))))


def _report_time(at: float, evidence: Evidence) -> None:
    or_choose = Hint(", or choose a time with {}", Parameter("at", Placeholder("TIME")))
    evidence.note(
        f"Premiums are for the time {at:g}, and stay there as events arrive.",
        Hint(" Fit again to move on{}.", or_choose),
    )


def _ratio(
    model: Regression, experience: Experience, cells: Cells, step: float, left_out: float
) -> float | None:
    """Premiums over losses. Each cell is priced at its own time, as a trend is no imbalance."""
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
    cell_times = cells.period * step
    for place, time in enumerate(times):  # Lagrange's interpolation
        factors = [(cell_times - other) / (time - other) for other in times if other != time]
        premiums += np.prod(factors, axis=0) * quotes[place, cells.contract, PREMIUM]
    totals = Totals(premiums=float(cells.weight @ premiums), losses=cells.total.sum() + left_out)
    return totals.ratio(left_out)


def _uncertainty(
    model: Regression,
    trends: Trends,
    change: Floats,
    basis: Floats,
    known: dict[str, Floats],
    cells: int,
) -> Uncertainty | None:
    """What the premiums' errors must allow for the structure's having been estimated.

    Each coefficient is taken as a Bühlmann-Straub problem of its own, in the `basis` of the
    trends, into which `change` turns the model's. What they add is averaged over the contracts.
    """
    if len(known) == len(STRUCTURE):
        return None
    collective = change @ model.collective
    between = change @ np.array(model.between) @ change.T
    terms = basis @ (model.at - model.centre) ** np.arange(len(basis))
    added = 0.0
    for k, term in enumerate(terms):
        weight = trends.moments[:, k, k]
        variance = max(float(between[k, k]), 0.0)
        book = Contracts(
            weight=weight,
            mean=trends.coefficients[:, k],
            squares=np.zeros(len(weight)),
            observations=np.ones(len(weight)),
        )
        structure = Structure(float(collective[k]), model.within, variance)
        of_term = uncertainty_of(book, structure, {*known, "within"})
        if of_term:
            rest = model.within / (model.within + weight * variance)  # 1 - Z
            added += np.mean((term * of_term.collective * rest) ** 2)
    factor = 1.0 if "within" in known else widening(cells - trends.coefficients.size)
    return widened(Uncertainty(shared=float(np.sqrt(added))), factor)


def _draft(fixed: dict[str, Any]) -> Regression:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    degree = fixed.get("degree", 1)
    zeros: list[float] = []  # stays empty for a degree that the model will refuse
    for allowed in range(len(TERMS)):
        if degree in (allowed, str(allowed)):
            zeros = [0.0] * (allowed + 1)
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
    short = np.flatnonzero((periods > 0) & ~long)

    def has(row: Any) -> str:
        name = panel.experience.quoted_id(row)
        return f"contract {name} has {counted(int(periods[row]), 'period')}"

    _, weight = TARGETS[panel.target]
    need = f"{degree + 1} periods with {weight} above zero"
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


def _within(trends: Trends, cells: Cells, evidence: Evidence) -> float:
    """The variance about the trends, which is above zero even if every contract lies on its own."""
    within = float(trends.variances.mean())
    mean_square = float(np.mean(cells.total**2 / cells.weight))
    least = LEAST_NOISE * (mean_square or 1.0)
    if within < least:
        evidence.caution(
            "Every contract lies on its trend, so the variance within contracts is set to "
            f"{figure(least)}, next to nothing.",
            Hint(" Bring one from a wider book with {}.", Parameter("within", VALUE)),
        )
    return max(within, least)
