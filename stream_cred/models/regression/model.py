"""Regression credibility (Hachemeister 1975): each contract has its own polynomial trend.

With u the time from the centre, the state is Σ weight·uᵏ up to twice the degree, then Σ total·uᵏ
up to the degree. These are the two sides of the normal equations, M and T. Both are plain sums,
so a claim need not arrive with its exposure, and no power of a calendar year is ever formed.

Parameters: target, months, centre, terms, within, 1 for the barycentre, then the rows of a table.
"""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.events.record import MONTHS, observe, period_of
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import fetch_ahead
from stream_cred.models.base import Model, Number, Positive, Recursion, Sample
from stream_cred.models.shared.linear import add_weight
from stream_cred.models.shared.sampling import draw_rows, panel

# The table has, in powers of u, the collective trend and the time quoted; then the variance of
# each coefficient; then a row a term of the basis, and as many of a square root of `between`.
HEAD = 6
COLLECTIVE, AT, VARIANCES, BASIS = range(4)
SINGULAR = 1e-9  # a pivot below this share of its diagonal entry is taken for rounding
FIRST_YEAR = 1000  # a smaller time is a period number
TERMS = ("intercept", "slope", "quadratic term", "cubic term")


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    target, months, centre = parameters[:3]
    terms, step = int(parameters[3]), months / 12 if dated else 1.0
    for i in range(len(events)):
        fetch_ahead(states, events, i)
        event = events[i]
        state = states[event["contract"]]
        total, weight = observe(target, event)
        u = period_of(event["time"], dated, months) * step - centre
        for k in range(2 * terms - 1):
            state[k] = add_weight(state[k], weight)
            weight *= u
        for k in range(2 * terms - 1, 3 * terms - 1):
            state[k] += total
            total *= u
    return math.nan  # each coefficient has a gain of its own


@inline
def _entry(parameters: Floats, row: int, column: int) -> float:
    return parameters[HEAD + row * int(parameters[3]) + column]


@inline
def _at(parameters: Floats, row: int) -> float:
    """The polynomial in this row of the table, at the time quoted."""
    value = 0.0
    for k in range(int(parameters[3])):
        value += _entry(parameters, row, k) * _entry(parameters, AT, k)
    return value


@kernel
def _equations(parameters: Floats, state: Floats, first: int, ridge: float, work: Floats) -> None:
    """Write F·M·F' + ridge·I, then the rows F·(T - M·collective) and F·x. F starts at `first`."""
    terms = int(parameters[3])
    work[:] = 0.0
    for i in range(terms):
        work[i, i], work[terms + 1, i] = ridge, _at(parameters, first + i)
        for k in range(terms):
            left = _entry(parameters, first + i, k)
            work[terms, i] += left * state[2 * terms - 1 + k]
            for m in range(terms):
                moment = left * state[k + m]
                work[terms, i] -= moment * _entry(parameters, COLLECTIVE, m)
                for j in range(i + 1):
                    work[i, j] += moment * _entry(parameters, first + j, m)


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
def _separately(parameters: Floats, state: Floats, work: Floats) -> tuple[float, float]:
    """The move from the collective, and its squared error, with one factor a coefficient."""
    terms, within, error = int(parameters[3]), parameters[4], 0.0
    _equations(parameters, state, BASIS, 0.0, work)
    for k in range(terms):
        between = _entry(parameters, VARIANCES, k)
        factor = work[k, k] * between / (work[k, k] * between + within)
        error += between * ((1 - factor) * work[terms + 1, k]) ** 2
        work[terms + 1, k] *= factor
    shift, leverage = _solve(work)
    return shift, error + within * leverage


@inline
def _jointly(parameters: Floats, state: Floats, work: Floats) -> tuple[float, float]:
    """The same with the credibility matrix, in a form that needs no trend of the contract's own."""
    root, within = BASIS + int(parameters[3]), parameters[4]
    # Periods of negative weight take precision away. Near the point where none is left the
    # premium has no bound, so stop when half of it has gone.
    _equations(parameters, state, root, within / 2, work)
    if math.isnan(_solve(work)[0]):
        return math.nan, math.nan
    _equations(parameters, state, root, within, work)
    shift, leverage = _solve(work)
    return shift, within * leverage


@kernel
def _quote(parameters: Floats, states: Floats, work: Floats, out: Floats) -> None:
    terms, collective, prior = int(parameters[3]), _at(parameters, COLLECTIVE), 0.0
    for k in range(terms):
        prior += _at(parameters, BASIS + terms + k) ** 2
    for row in range(len(states)):
        state = states[row]
        weight, shift, error = state[0], math.nan, math.nan
        if weight > 0 and parameters[5]:
            shift, error = _separately(parameters, state, work)
        if weight >= 0 and not error < prior:
            shift, error = _jointly(parameters, state, work)
        credibility = 1 - error / prior if weight > 0 and error < prior else 0.0
        out[row, 0] = weight
        out[row, 1] = state[2 * terms - 1] / weight if weight > 0 else math.nan
        out[row, 2] = credibility
        out[row, 3] = collective if math.isnan(shift) else collective + shift
        out[row, 4] = math.sqrt(error if credibility else prior)


def _read(parameters: Floats, states: Floats, as_of: float, dated: bool, out: Floats) -> None:
    terms = int(parameters[3])
    _quote(parameters, states, np.empty((terms + 2, terms)), out)  # a kernel creates no array


class Regression(Model):
    """A premium for the time `at`, from a contract's own trend and the collective one.

    Times are period numbers, or years if the book has dates. `collective` is the mean b of the
    contracts' coefficients, `between` their covariance A, and `within` the variance s² of one unit
    of weight. The coefficients multiply the powers of (time - `centre`), or the polynomials in it
    that are the rows of `basis`. At the barycentre each has its own credibility factor.
    """

    _CHOSEN = ("intercept", "degree")

    model: Literal["regression"] = "regression"
    intercept: Literal["barycentre", "origin"] = "barycentre"
    degree: Annotated[int, Field(ge=1, le=3)] = 1
    centre: Number = 0.0
    at: Number
    collective: tuple[Number, ...]
    within: Positive
    between: tuple[tuple[Number, ...], ...]
    basis: tuple[tuple[Number, ...], ...] | None = None

    @model_validator(mode="after")
    def _check_structure(self) -> Self:
        terms = self.degree + 1
        if len(self.collective) != terms:
            raise ValueError(f'"collective" needs {terms} coefficients at degree {self.degree}')
        for name, rows in (("between", self.between), ("basis", self.basis)):
            if rows is not None and [len(row) for row in rows] != [terms] * terms:
                raise ValueError(f'"{name}" needs {terms} rows of {terms} at degree {self.degree}')
        if np.triu(self._basis, 1).any() or not self._basis.diagonal().all():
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
    def _basis(self) -> Floats:
        return np.eye(self.degree + 1) if self.basis is None else np.array(self.basis)

    @property
    def _spreads(self) -> Floats:
        return np.sqrt(np.maximum(np.diag(self.between), 0))

    @property
    def _root(self) -> Floats:
        """R with R'·R = between. Taken of the correlations, as the terms differ widely in scale."""
        scale = np.where(self._spreads > 0, self._spreads, 1.0)
        values, vectors = np.linalg.eigh(np.array(self.between) / np.outer(scale, scale))
        return (vectors * np.sqrt(np.maximum(values, 0))).T * self._spreads

    def _powers(self, time: Floats | float) -> Floats:
        return np.power.outer(np.subtract(time, self.centre), np.arange(self.degree + 1))

    def _recursion(self) -> Recursion:
        terms, basis = self.degree + 1, self._basis
        trend, root = np.array(self.collective) @ basis, self._root @ basis
        table = np.vstack([trend, self._powers(self.at), np.diag(self.between), basis, root])
        head = (self.centre, terms, self.within, self.intercept == "barycentre")
        start = (0.0,) * (3 * terms - 1)
        return Recursion(self._pack(*head, *table.flat), start, _fold, _read, needs_time=True)

    def _describe(self) -> list[tuple[str, float | str]]:
        premium = np.array(self.collective) @ self._basis @ self._powers(self.at)
        lines: list[tuple[str, float | str]] = [
            ("Premiums are for the time", f"{self.at:g}"),
            ("Collective premium", float(premium)),
            (f"Intercept at the {self.intercept}", f"{self.centre:g}"),
            ("Variance within contracts", self.within),
        ]
        for k, name in enumerate(TERMS[: self.degree + 1]):
            lines.append((f"Collective {name}", self.collective[k]))
            lines.append((f"Variance of the {name} between contracts", self.between[k][k]))
        return lines

    @property
    def _draws_dates(self) -> bool:
        return self.time_kind != "periods" and self.at >= FIRST_YEAR

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel that leads up to `at`, with normal coefficients."""
        contract, period = panel(contracts, periods)
        dated = self._draws_dates
        # A simulation counts its periods from January 2000, or from period 1.
        zero, step = (2000, MONTHS[self.period] / 12) if dated else (1, 1.0)
        first = round((self.at - zero) / step) - periods
        period += first if dated else max(first, 0)
        noise = rng.standard_normal((contracts, self.degree + 1))
        trends = (np.array(self.collective) + noise @ self._root) @ self._basis
        mean = np.sum(trends[contract] * self._powers(zero + step * period), axis=1)
        k = self.within / self.between[0][0] if self.between[0][0] else math.inf
        numbers = draw_rows(rng, self.target, contract, mean, self.within, k)
        return Sample(contract, period, numbers, trends @ self._powers(self.at))
