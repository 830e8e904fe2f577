"""Regression credibility (Hachemeister 1975): each contract has its own polynomial trend.

    premium = x'·(collective + Z·(β - collective))

x holds the terms at the time quoted, β is the contract's own least squares, and Z its credibility
matrix, which is diagonal when the intercept is at the barycentre.

With u the time from the centre, the state is Σ weight·uᵏ up to twice the degree, then Σ total·uᵏ
up to the degree. These are the two sides of the normal equations, M and T. Both are plain sums,
so a claim need not arrive with its exposure, and no power of a calendar year is ever formed.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.display import Rate
from stream_cred.events.record import MONTHS, Periods, observe, period_number
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    Number,
    Positive,
    Recursion,
    Sample,
    layout,
    put,
)
from stream_cred.models.shared.linear import add_weight
from stream_cred.models.shared.sampling import draw_rows, panel

# The parameters are these, and then a table with a column for each power of u.
HEAD = layout("centre", "terms", "within", "at_barycentre")
_HEAD_SIZE = len(HEAD)
# The table's rows: the collective trend, the time quoted, and the variance of each coefficient.
# From BASIS on come a row for each term of the basis, and as many of a square root of `between`.
COLLECTIVE, AT, VARIANCES, BASIS = range(4)
WEIGHT = 0  # the first of a state's sums; those of the total start at `_first_total`

SINGULAR = 1e-9  # a pivot below this share of its diagonal entry is taken for rounding
FIRST_YEAR = 1000  # a smaller time is a period number
TERMS = ("intercept", "slope", "quadratic term", "cubic term")


@inline
def _first_total(terms: int) -> int:
    return 2 * terms - 1


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    target, periods, centre = p.target, Periods(p.months, p.year_start), p.centre
    terms, step = int(p.terms), periods.months / 12 if dated else 1.0
    first_total = _first_total(terms)
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        event = events[i]
        state = states[event["contract"]]
        total, weight = observe(target, event)
        u = period_number(event["time"], dated, periods) * step - centre
        for k in range(first_total):
            state[k] = add_weight(state[k], weight)
            weight *= u
        for k in range(first_total, first_total + terms):
            state[k] += total
            total *= u
    return math.nan  # each coefficient has a gain of its own


@inline
def _at(table: Floats, row: int) -> float:
    """The polynomial in this row of the table, at the time quoted."""
    value = 0.0
    for k in range(table.shape[1]):
        value += table[row, k] * table[AT, k]
    return value


@kernel
def _equations(table: Floats, state: Floats, first: int, ridge: float, work: Floats) -> None:
    """Write F·M·F' + ridge·I, then the rows F·(T - M·collective) and F·x. F is the square of the
    table that starts at the row `first`.
    """
    terms = table.shape[1]
    work[:] = 0.0
    for i in range(terms):
        work[i, i], work[terms + 1, i] = ridge, _at(table, first + i)
        for k in range(terms):
            left = table[first + i, k]
            work[terms, i] += left * state[_first_total(terms) + k]
            for m in range(terms):
                moment = left * state[k + m]
                work[terms, i] -= moment * table[COLLECTIVE, m]
                for j in range(i + 1):
                    work[i, j] += moment * table[first + j, m]


@kernel
def _solve(work: Floats) -> tuple[float, float]:
    """x'·G⁻¹·r and x'·G⁻¹·x for the rows G, r, x; NaN unless G is positive definite.

    Cholesky's elimination, carried on through the last two rows, is their forward substitution.
    """
    terms, shift, leverage = work.shape[1], 0.0, 0.0
    for j in range(terms):
        diagonal = work[j, j]
        for i in range(j, terms + 2):
            for k in range(j):
                work[i, j] -= work[i, k] * work[j, k]
        if not work[j, j] > SINGULAR * abs(diagonal):
            return math.nan, math.nan
        root = math.sqrt(work[j, j])
        for i in range(j, terms + 2):
            work[i, j] /= root
        shift += work[terms + 1, j] * work[terms, j]
        leverage += work[terms + 1, j] ** 2
    return shift, leverage


@inline
def _separately(table: Floats, within: float, state: Floats, work: Floats) -> tuple[float, float]:
    """The move from the collective, and its squared error, with one factor a coefficient."""
    terms, error = table.shape[1], 0.0
    _equations(table, state, BASIS, 0.0, work)
    for k in range(terms):
        between = table[VARIANCES, k]
        factor = work[k, k] * between / (work[k, k] * between + within)
        error += between * ((1 - factor) * work[terms + 1, k]) ** 2
        work[terms + 1, k] *= factor
    shift, leverage = _solve(work)
    return shift, error + within * leverage


@inline
def _jointly(table: Floats, within: float, state: Floats, work: Floats) -> tuple[float, float]:
    """The same with the credibility matrix, in a form that needs no trend of the contract's own."""
    root = BASIS + table.shape[1]
    # Periods of negative weight take precision away. Near the point where none is left the
    # premium has no bound, so stop when half of it has gone.
    _equations(table, state, root, within / 2, work)
    shift, _ = _solve(work)
    if math.isnan(shift):
        return math.nan, math.nan
    _equations(table, state, root, within, work)
    shift, leverage = _solve(work)
    return shift, within * leverage


@kernel
def _quote(parameters: Floats, states: Floats, work: Floats, quotes: Floats) -> None:
    p = parameters[:_HEAD_SIZE].view(HEAD)[0]
    terms = int(p.terms)
    table = parameters[_HEAD_SIZE:].reshape(BASIS + 2 * terms, terms)
    collective, prior = _at(table, COLLECTIVE), 0.0  # `prior` is the collective's squared error
    for k in range(terms):
        prior += _at(table, BASIS + terms + k) ** 2
    for row in range(len(states)):
        state = states[row]
        weight, shift, error = state[WEIGHT], math.nan, math.nan
        if weight > 0 and p.at_barycentre:
            shift, error = _separately(table, p.within, state, work)
        if weight >= 0 and not error < prior:
            shift, error = _jointly(table, p.within, state, work)
        credibility = 1 - error / prior if weight > 0 and error < prior else 0.0
        put(
            quotes[row],
            weight=weight,
            observed=state[_first_total(terms)] / weight if weight > 0 else math.nan,
            credibility=credibility,
            premium=collective if math.isnan(shift) else collective + shift,
            std_error=math.sqrt(error if credibility else prior),
        )


def _read(
    terms: int, parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats
) -> None:
    _quote(parameters, states, np.empty((terms + 2, terms)), quotes)  # a kernel creates no array


class Regression(Model):
    """A premium that blends a contract's own trend with the collective one (Hachemeister 1975).

    Times are period numbers, or years if the book has dates. With a `year_start` of 7, the time
    2022 is the year from July 2022.

    Parameters
    ----------
    intercept
        `"barycentre"` (the default), where each coefficient has its own credibility factor, or
        `"origin"`, where they share a credibility matrix.
    degree
        The degree of the trend: 1 (the default), 2 or 3.
    centre
        The time of the intercept, 0 by default. The coefficients multiply the powers of
        (time - `centre`).
    at
        The time that premiums are for. Events do not move it.
    collective
        The mean b of the contracts' coefficients, intercept first.
    within
        The variance s² of one unit of weight about its contract's trend.
    between
        The covariance matrix A of the coefficients. It is diagonal at the barycentre.
    basis
        If given, polynomials in place of the plain powers, a row of coefficients each.

    Examples
    --------
    Contracts differ in level alone here. This one was 20 above the trend, and keeps half of that:

    >>> model = sc.Regression(
    ...     intercept="origin", at=3, collective=[100, 10], within=100, between=[[100, 0], [0, 0]]
    ... )
    >>> engine = sc.Engine(model)
    >>> engine.premium("A").premium
    130.0
    >>> round(engine.update("A", time=1, amount=130, exposure=1).premium, 2)
    140.0
    """

    _CHOSEN = ("intercept", "degree")
    _FOLLOWS_TIME = True
    _CANDIDATES = FOR_EVERY_TARGET

    model: Literal["regression"] = "regression"
    intercept: Literal["barycentre", "origin"] = "barycentre"
    degree: Annotated[int, Field(ge=1, le=3)] = 1
    centre: Number = 0.0
    at: Number
    collective: tuple[Number, ...]
    within: Positive
    between: tuple[tuple[Number, ...], ...]
    basis: tuple[tuple[Number, ...], ...] | None = None

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check_structure(self) -> Self:
        terms = self.degree + 1
        if len(self.collective) != terms:
            raise ValueError(f'"collective" needs {terms} coefficients at degree {self.degree}')
        for name, rows in (("between", self.between), ("basis", self.basis)):
            if rows is not None and [len(row) for row in rows] != [terms] * terms:
                raise ValueError(f'"{name}" needs {terms} rows of {terms} at degree {self.degree}')
        basis = basis_of(self)
        if np.triu(basis, 1).any() or not basis.diagonal().all():
            raise ValueError('"basis" needs one polynomial of each degree, the lowest first')
        between, root = np.array(self.between), self._root
        if self.intercept == "barycentre" and np.count_nonzero(between - np.diag(np.diag(between))):
            raise ValueError('"between" must be diagonal, unless "intercept" is "origin"')
        if not np.all(np.abs(root.T @ root - between) <= 1e-6 * np.outer(*[self._spreads] * 2)):
            raise ValueError('"between" must be symmetric and positive semi-definite')
        if self.time_kind == "dates" and not FIRST_YEAR <= self.at < 10_000:
            raise ValueError('with dates, "at" is a year, such as 2027, or 2027.25 for its April')
        return self

    @property
    def _spreads(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.between), 0))

    @property
    def _root(self) -> Floats:
        """R with R'·R = between. It works on correlations, as the terms differ widely in scale."""
        scale = np.where(self._spreads > 0, self._spreads, 1.0)
        values, vectors = np.linalg.eigh(np.array(self.between) / np.outer(scale, scale))
        return (vectors * np.sqrt(np.maximum(values, 0))).T * self._spreads

    def _powers(self, time: Floats | float) -> Floats:
        return np.power.outer(np.subtract(time, self.centre), np.arange(self.degree + 1))

    def _recursion(self) -> Recursion:
        terms, basis = self.degree + 1, basis_of(self)
        trend, root = np.array(self.collective) @ basis, self._root @ basis
        table = np.vstack([trend, self._powers(self.at), np.diag(self.between), basis, root])
        head = self._pack(
            HEAD,
            centre=self.centre,
            terms=terms,
            within=self.within,
            at_barycentre=self.intercept == "barycentre",
        )
        start, read = (0.0,) * (3 * terms - 1), partial(_read, terms)
        return Recursion(np.append(head, table), start, _fold, read, needs_time=True)

    def _describe(self) -> list[tuple[str, float | str]]:
        premium = np.array(self.collective) @ basis_of(self) @ self._powers(self.at)
        lines: list[tuple[str, float | str]] = [
            ("Premiums are for the time", f"{self.at:g}"),
            ("Collective premium", Rate(premium)),
            (f"Intercept at the {self.intercept}", f"{self.centre:g}"),
            ("Variance within contracts", self.within),
        ]
        for k, name in enumerate(TERMS[: self.degree + 1]):
            lines.append((f"Collective {name}", Rate(self.collective[k])))
            lines.append((f"Variance of the {name} between contracts", self.between[k][k]))
        return lines

    @property
    def _draws_dates(self) -> bool:
        return self.time_kind != "periods" and self.at >= FIRST_YEAR

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel that leads up to `at`, with normal coefficients."""
        contract, period = panel(contracts, periods)
        dated = self._draws_dates
        # A simulation counts its periods from the year 2000, or from period 1.
        zero, step = (2000, MONTHS[self.period] / 12) if dated else (1, 1.0)
        first = round((self.at - zero) / step) - periods
        period += first if dated else max(first, 0)
        noise = rng.standard_normal((contracts, self.degree + 1))
        trends = (np.array(self.collective) + noise @ self._root) @ basis_of(self)
        mean = np.sum(trends[contract] * self._powers(zero + step * period), axis=1)
        k = self.within / self.between[0][0] if self.between[0][0] else math.inf
        numbers = draw_rows(rng, self.target, contract, mean, self.within, k)
        return Sample(contract, period, numbers, trends @ self._powers(self.at))


def basis_of(model: Regression) -> Floats:
    """The polynomials that the coefficients multiply, a row each: plain powers unless given."""
    return np.eye(model.degree + 1) if model.basis is None else np.array(model.basis)
