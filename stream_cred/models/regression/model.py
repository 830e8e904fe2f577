"""Regression credibility (Hachemeister 1975): each contract has its own polynomial trend.

    premium = x'·(collective + Z·(β - collective))

x holds the terms at the time quoted, β is the contract's own least squares, and Z its credibility
matrix, which is diagonal when the intercept is at the barycentre. kernels.py folds and reads.
"""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.display import Rate
from stream_cred.jit.compile import Floats
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    Number,
    Positive,
    Recursion,
    Sample,
)
from stream_cred.models.regression import kernels
from stream_cred.models.shared.sampling import FIRST_YEAR, draw_rows, first_period, panel
from stream_cred.models.shared.time_scale import LEAST_YEAR, YEAR_LIMIT, period_length

_ROUNDING = 1e-6  # how far a correlation of `between` may be from a sound one
TERMS = ("intercept", "slope", "quadratic term", "cubic term")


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
        between = np.array(self.between)
        is_diagonal = np.array_equal(between, np.diag(np.diag(between)))
        if self.intercept == "barycentre" and not is_diagonal:
            raise ValueError('"between" must be diagonal, unless "intercept" is "origin"')
        root = self._root
        allowed = _ROUNDING * np.outer(self._spreads, self._spreads)
        if not np.all(np.abs(root.T @ root - between) <= allowed):
            raise ValueError('"between" must be symmetric and positive semi-definite')
        if self.time_kind == "dates" and not LEAST_YEAR <= self.at < YEAR_LIMIT:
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
        terms = self.degree + 1
        basis = basis_of(self)
        trend = np.array(self.collective) @ basis
        root = self._root @ basis
        table = np.vstack([trend, self._powers(self.at), np.diag(self.between), basis, root])
        head = self._pack(
            kernels.HEAD,
            centre=self.centre,
            terms=terms,
            within=self.within,
            at_barycentre=self.intercept == "barycentre",
        )
        return Recursion(
            np.append(head, table),
            kernels.start(terms),
            kernels.fold,
            partial(kernels.read, terms),
            needs_time=True,
        )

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
        return self.time_kind != "periods" and self.at >= LEAST_YEAR

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A panel that leads up to `at`, with normal coefficients."""
        contract, period = panel(contracts, periods)
        dated = self._draws_dates
        step = period_length(self.period, dated)
        period += first_period(self.at, periods, step, dated)
        time = (FIRST_YEAR if dated else 1) + step * period
        noise = rng.standard_normal((contracts, self.degree + 1))
        trends = (np.array(self.collective) + noise @ self._root) @ basis_of(self)
        mean = np.sum(trends[contract] * self._powers(time), axis=1)
        k = self.within / self.between[0][0] if self.between[0][0] else math.inf
        numbers = draw_rows(rng, self.target, contract, mean, self.within, k)
        return Sample(contract, period, numbers, trends @ self._powers(self.at))


def basis_of(model: Regression) -> Floats:
    """The polynomials that the coefficients multiply, a row each: plain powers unless given."""
    return np.eye(model.degree + 1) if model.basis is None else np.array(model.basis)
