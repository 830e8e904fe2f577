"""Loaded premiums for the classes of a portfolio (Quijano Xacur, 2019, chapter 10)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, counted, warn
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.hints import Call, Hint, Option, worded_for
from stream_cred.jit.compile import Array, Floats
from stream_cred.tariff import unifed
from stream_cred.tariff.loadings.allocation import Allocation, Goal, allocate, check_size
from stream_cred.tariff.loadings.portfolio import Portfolio
from stream_cred.tariff.loadings.scenarios import SEVERITIES, RiskClass
from stream_cred.tariff.tariff import Tariff, load_tariff

_MOST_DRAWS = 4000  # of a tariff's posterior, since each class holds its own in memory
_MOST_RISKS_CV = 10  # with more, nearly every scenario would have no risks at all
_FAMILIES = {"frequency": ("poisson",), "severity": SEVERITIES, "duration": ("unifed",)}
_KEYWORDS = (  # of `load_premiums`
    "frequency",
    "severity",
    "duration",
    "level",
    "measure",
    "returned",
    "risks_cv",
    "categories",
    "scenarios",
    "tolerance",
    "seed",
    "columns",
)


@dataclass(frozen=True)
class Loadings:
    """What `load_premiums` returns. Its docstring describes the tables."""

    classes: pa.Table
    categories: pa.Table
    coverage: float  # the share of scenarios in which all the premiums cover all the losses

    @property
    def subsidised(self) -> pa.Table:
        """The classes that pay less than their pure premium."""
        return self.classes.filter(self.classes["subsidised"])


@worded_for(Call(_KEYWORDS))
def load_premiums(
    data: Any,
    frequency: Any,
    severity: Any,
    duration: Any = None,
    *,
    level: float,
    measure: str = "quantile",
    returned: bool = True,
    risks_cv: float = 0.0,
    categories: Sequence[float] = (),
    scenarios: int = 100_000,
    tolerance: float = 1e-4,
    seed: int = 0,
    columns: Mapping[str, str | Sequence[str]] | None = None,
) -> Loadings:
    """Find class premiums that cover next year's losses at a chosen level.

    The losses are simulated from the tariffs, with the error of their coefficients. The method
    is that of Quijano Xacur (2019, chapter 10).

    Parameters
    ----------
    data
        A frame, a path or a list of paths. Each row with a positive exposure is one risk, and
        needs the rating factors of all the tariffs.
    frequency
        A Poisson `Tariff` of claim frequency, or its path.
    severity
        A gamma, inverse Gaussian or normal `Tariff` of claim size, or its path.
    duration
        A unifed `Tariff` of the share of the year that a risk stays, or its path. Without it,
        each risk has its class's mean exposure.
    level
        The portfolio's level, above 0 and below 1, such as 0.99.
    measure
        `"quantile"` (value at risk) or `"tail"` (tail value at risk).
    returned
        Whether unearned premium is returned. If so, a premium is per unit of exposure; if not,
        it is per risk.
    risks_cv
        The standard deviation of a class's number of risks, over its mean. 0 if it is known.
    categories
        Rising edges that group the classes by expected exposure. Each group meets the level
        alone.
    scenarios
        How many years to simulate: at least 10 / (1 - `level`), and at most 10 million.
    tolerance
        How far the level may be passed. Where the units charged are known, it is the share by
        which the total premium may be.
    seed
        The same seed gives the same premiums, on any number of cores.
    columns
        Maps a field to its column, where the column is not named after the field.

    Returns
    -------
    Loadings
        `classes` is an Arrow table with each class's factors, `risks`, `exposure`, `category`,
        `pure_premium`, `loading`, `premium` and `subsidised`. `subsidised` holds its rows that
        pay less than their pure premium, and `categories` the totals of each category.
        `coverage` is the share of scenarios in which all premiums cover all losses.

    Examples
    --------
    >>> policies = {
    ...     "area": ["A", "B"] * 1000,
    ...     "exposure": [1] * 2000,
    ...     "count": [1, 1] * 100 + [0, 1] * 100 + [0, 0] * 800,
    ...     "amount": [500, 500] * 100 + [0, 500] * 100 + [0, 0] * 800,
    ... }
    >>> frequency = sc.fit_tariff(policies, "area", "poisson", draws=500)
    >>> severity = sc.fit_tariff(policies, "1", "gamma", dispersion=1, draws=500)
    >>> loaded = sc.load_premiums(policies, frequency, severity, level=0.99)
    >>> round(loaded.coverage, 2)
    0.99
    >>> for row in loaded.classes.to_pylist():
    ...     print(row["area"], round(row["pure_premium"], -1), row["loading"] > 0)
    A 50.0 True
    B 100.0 True
    """
    goal = Goal(level, measure, returned, scenarios, tolerance, seed)
    loader = Loader(frequency, severity, duration, goal, risks_cv, categories)
    with opened(data, loader.naming(Naming.of(columns))) as log:
        portfolio = loader.read(Intake(log))
    return loader.load(portfolio)


class _Expected(NamedTuple):
    """What the tariffs expect of each class next year."""

    exposure: Floats
    units: Floats  # that are charged: the exposure if unearned premium is returned, else the risks
    pure_premium: Floats  # for each unit


class Loader:
    """`load_premiums` in separate steps, so that the command can show progress.

    Open the log with `naming`, `read` it, then `load` the portfolio that it holds.
    """

    def __init__(
        self,
        frequency: Any,
        severity: Any,
        duration: Any,
        goal: Goal,
        risks_cv: float,
        categories: Sequence[float],
    ) -> None:
        if not (isinstance(risks_cv, int | float | np.number) and 0 <= risks_cv <= _MOST_RISKS_CV):
            raise InputError(
                f"The risks' coefficient of variation must be from 0 to {_MOST_RISKS_CV}."
            )
        self._goal = goal
        self._risks_cv = risks_cv
        self._edges = _category_edges(categories)
        self._frequency = _tariff_for("frequency", frequency)
        self._severity = _tariff_for("severity", severity)
        self._duration = None
        self._tariffs = [self._frequency, self._severity]
        if duration is not None:
            self._duration = _tariff_for("duration", duration)
            self._tariffs.append(self._duration)
        self._cards = [tariff.card for tariff in self._tariffs]

    def naming(self, naming: Naming) -> Naming:
        """The user's naming of the log's columns, with the tariffs' factors."""
        factors = dict.fromkeys(name for card in self._cards for name in card.columns)
        return replace(naming, factors=list(factors), needs_contracts=False)

    def read(self, intake: Intake) -> Portfolio:
        return Portfolio(self._cards, intake)

    def load(
        self, portfolio: Portfolio, advance: Callable[[int], None] = lambda done: None
    ) -> Loadings:
        """Load each category of classes on its own. `advance` is told of each class simulated."""
        expected = self._expected(portfolio)
        names = [f"({low:g}, {high:g}]" for low, high in pairwise(self._edges)]
        category_of: Array = np.searchsorted(self._edges, expected.exposure) - 1

        premiums = np.empty(len(portfolio.labels))
        surplus = np.zeros(self._goal.scenarios)
        category_rows = []
        for category in np.unique(category_of):
            name = names[category]
            subject = f"the category {name}" if len(names) > 1 else "the portfolio"
            members = np.flatnonzero(category_of == category)
            allocation = allocate(
                self._risk_classes(portfolio, members), self._goal, subject, advance
            )
            premiums[members] = allocation.premiums
            surplus += allocation.collected - allocation.losses
            category_rows.append(_category_row(name, members, expected, allocation))

        _warn_of_subsidy(portfolio.risks, premiums, expected.pure_premium)
        class_categories = [names[category] for category in category_of]
        return Loadings(
            classes=_class_table(portfolio, class_categories, expected, premiums),
            categories=pa.Table.from_pylist(category_rows),
            coverage=float(np.mean(surplus >= 0)),
        )

    def _expected(self, portfolio: Portfolio) -> _Expected:
        labels = portfolio.labels
        loss_rate = self._frequency.card.rates(labels) * self._severity.card.rates(labels)
        exposure = portfolio.exposure
        if self._duration:
            exposure = portfolio.risks * self._duration.card.rates(labels)
        if self._goal.returned:
            return _Expected(exposure, units=exposure, pure_premium=loss_rate)
        loss_per_risk = loss_rate * exposure / portfolio.risks
        return _Expected(exposure, units=portfolio.risks, pure_premium=loss_per_risk)

    def _risk_classes(self, portfolio: Portfolio, members: Array) -> dict[int, RiskClass]:
        """These classes with their posterior draws, by their places in the portfolio."""
        goal = self._goal
        most_saved = max(len(tariff.draws) for tariff in self._tariffs)
        draws = min(_MOST_DRAWS, goal.scenarios, most_saved)
        random_weights = bool(self._risks_cv or (self._duration and goal.returned))
        check_size(len(members), goal, random_weights, draws)

        labels = [portfolio.labels[member] for member in members]
        frequencies = _mean_draws(self._frequency, labels, draws)
        severities = _mean_draws(self._severity, labels, draws)
        dispersions = _take_evenly(self._severity.dispersion_draws, draws)
        thetas: Sequence[Floats | None] = [None] * len(members)
        if self._duration:
            thetas = _mean_draws(self._duration, labels, draws, convert=unifed.theta_of)

        classes = {}
        for place, member in enumerate(members):
            risks = portfolio.risks[member]
            classes[int(member)] = RiskClass(
                risks=risks,
                risks_variance=(self._risks_cv * risks) ** 2,
                frequency=frequencies[place],
                severity=severities[place],
                dispersion=dispersions,
                theta=thetas[place],
                duration=portfolio.exposure[member] / risks,
                family=self._severity.family,
            )
        return classes


def _tariff_for(role: str, tariff: Any) -> Tariff:
    """A tariff, or the one at a path, if it can give the frequency, severity or duration."""
    if isinstance(tariff, str | PathLike):
        tariff = load_tariff(tariff)
    if not isinstance(tariff, Tariff):
        raise InputError(f"The {role} must be a tariff, or the path of one.")
    # These options are those of a tariff's fit. No door of loadings has them, so they are no hints.
    if tariff.family not in _FAMILIES[role]:
        raise InputError(
            f"The {role} tariff has the family {tariff.family}. "
            f"Give one that was fitted with {Option('family')} {' or '.join(_FAMILIES[role])}."
        )
    if role != "duration" and tariff.card.target != role:
        raise InputError(
            f'The {role} tariff rates "{tariff.card.target}". Fit it with {Option("target", role)}.'
        )
    return tariff


def _category_edges(categories: Sequence[float]) -> list[float]:
    """The user's edges, between 0 and infinity."""
    rule = "The categories must be exposures above 0 in rising order, as in 1,2,5."
    try:
        edges = [0.0, *map(float, categories), math.inf]
    except (TypeError, ValueError):
        raise InputError(rule) from None
    if not all(low < high for low, high in pairwise(edges)):
        raise InputError(rule)
    return edges


def _take_evenly(draws: Array, size: int) -> Array:
    """`size` draws, taken evenly from all the chains."""
    chosen: Array = draws[np.arange(size) * len(draws) // size]
    return chosen


def _mean_draws(
    tariff: Tariff, labels: list[str | None], size: int, convert: Callable[..., Floats] = np.asarray
) -> list[Floats]:
    """Posterior draws of each class's mean. Classes that the tariff rates alike share one array."""
    draws = _take_evenly(tariff.draws, size)
    distinct_rows, places = np.unique(tariff.card.matrix(labels), axis=0, return_inverse=True)
    means = []
    with np.errstate(all="ignore"):
        for row in distinct_rows:
            predictors = (draws * row).sum(axis=1)
            means.append(convert(tariff.card.mean(predictors)))
    return [means[place] for place in places.ravel()]


def _category_row(
    name: str, members: Array, expected: _Expected, allocation: Allocation
) -> dict[str, Any]:
    units = expected.units[members]
    pure_premiums = expected.pure_premium[members]
    return {
        "category": name,
        "classes": len(members),
        "class_level": allocation.class_level,
        "pure_premiums": units @ pure_premiums,
        "premiums": units @ allocation.premiums,
        "coverage": allocation.coverage,
        "subsidised": int(np.sum(allocation.premiums < pure_premiums)),
    }


def _class_table(
    portfolio: Portfolio, categories: list[str], expected: _Expected, premiums: Floats
) -> pa.Table:
    figures = {
        "risks": portfolio.risks.astype(np.int64),
        "exposure": expected.exposure,
        "category": categories,
        "pure_premium": expected.pure_premium,
        "loading": premiums - expected.pure_premium,
        "premium": premiums,
        "subsidised": premiums < expected.pure_premium,
    }
    factors: dict[str, Any] = {}
    for name, values in portfolio.columns():
        while name in figures or name in factors:
            name += "_factor"
        factors[name] = values
    return pa.table(factors | figures)


def _warn_of_subsidy(risks: Floats, premiums: Floats, pure_premiums: Floats) -> None:
    is_subsidised = premiums < pure_premiums
    if not is_subsidised.any():
        return
    subsidised_risks = counted(int(risks[is_subsidised].sum()), "risk")
    advice = Hint(
        " For less subsidy, use {} and {}.", Option("measure", "tail"), Option("categories")
    )
    warn(
        f"The premium is below the pure premium in {is_subsidised.sum():,} of {len(premiums):,} "
        f"classes ({subsidised_risks}), and zero in {np.sum(premiums == 0):,}.{advice}"
    )
