"""Loaded premiums for the classes of a portfolio (Quijano Xacur, 2019, chapter 10)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError, counted, warn
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.jit.compile import Array, Floats
from stream_cred.tariff import unifed
from stream_cred.tariff.loadings.allocation import Goal, allocate, check_size
from stream_cred.tariff.loadings.portfolio import Portfolio
from stream_cred.tariff.loadings.scenarios import SEVERITIES, RiskClass
from stream_cred.tariff.tariff import Tariff, load_tariff

_MOST_DRAWS = 4000
_FAMILIES = {"frequency": ("poisson",), "severity": SEVERITIES, "duration": ("unifed",)}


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
        if not (isinstance(risks_cv, int | float | np.number) and 0 <= risks_cv <= 10):
            raise InputError("The risks' coefficient of variation must be from 0 to 10.")
        self._goal, self._risks_cv, self._edges = goal, risks_cv, _edges(categories)
        self._frequency = _tariff("frequency", frequency)
        self._severity = _tariff("severity", severity)
        self._duration = None if duration is None else _tariff("duration", duration)
        self._tariffs = [t for t in (self._frequency, self._severity, self._duration) if t]
        self._cards = [tariff.card for tariff in self._tariffs]

    def naming(self, given: Naming) -> Naming:
        factors = dict.fromkeys(name for card in self._cards for name in card.columns)
        return replace(given, factors=[*factors], needs_contracts=False)

    def read(self, intake: Intake) -> Portfolio:
        return Portfolio(self._cards, intake)

    def load(
        self, portfolio: Portfolio, advance: Callable[[int], None] = lambda done: None
    ) -> Loadings:
        goal, labels = self._goal, portfolio.labels
        pure = self._frequency.card.rates(labels) * self._severity.card.rates(labels)
        durations = self._duration.card.rates(labels) if self._duration else None
        exposure = portfolio.exposure if durations is None else portfolio.risks * durations
        pure = pure if goal.returned else pure * exposure / portfolio.risks
        weights = exposure if goal.returned else portfolio.risks
        names = [f"({low:g}, {high:g}]" for low, high in pairwise(self._edges)]
        category_of: Array = np.searchsorted(self._edges, np.asarray(exposure)) - 1
        premiums, balance, rows = np.empty(len(labels)), np.zeros(goal.scenarios), []
        for category in np.unique(category_of):
            members = np.flatnonzero(category_of == category)
            name = f"the category {names[category]}" if len(names) > 1 else "the portfolio"
            found = allocate(self._classes(portfolio, members), goal, name, advance)
            premiums[members] = found.premiums
            balance += found.collected - found.losses
            rows.append(
                {
                    "category": names[category],
                    "classes": len(members),
                    "class_level": found.class_level,
                    "pure_premiums": weights[members] @ pure[members],
                    "premiums": weights[members] @ found.premiums,
                    "coverage": np.mean(found.losses <= found.collected),
                    "subsidised": int(np.sum(found.premiums < pure[members])),
                }
            )
        own = {
            "risks": portfolio.risks.astype(np.int64),
            "exposure": exposure,
            "category": [names[category] for category in category_of],
            "pure_premium": pure,
            "loading": premiums - pure,
            "premium": premiums,
            "subsidised": premiums < pure,
        }
        _warn_of_subsidy(portfolio.risks, premiums, pure)
        classes = pa.table(_beside(portfolio.columns(), own))
        return Loadings(classes, pa.Table.from_pylist(rows), float(np.mean(balance >= 0)))

    def _classes(self, portfolio: Portfolio, members: Array) -> dict[int, RiskClass]:
        goal, labels = self._goal, [portfolio.labels[member] for member in members]
        is_random = self._risks_cv or (self._duration and goal.returned)
        draws = min(_MOST_DRAWS, goal.scenarios, max(len(t.draws) for t in self._tariffs))
        check_size(len(members), goal, bool(is_random), draws)
        frequencies, severities = (
            _means(t, labels, draws) for t in (self._frequency, self._severity)
        )
        thetas = self._duration and _means(self._duration, labels, draws, unifed.theta_of)
        dispersion = _evenly(self._severity.dispersion_draws, draws)
        return {
            int(member): RiskClass(
                risks := portfolio.risks[member],
                (self._risks_cv * risks) ** 2,
                frequencies[place],
                severities[place],
                dispersion,
                thetas[place] if thetas else None,
                portfolio.exposure[member] / risks,
                self._severity.family,
            )
            for place, member in enumerate(members)
        }


def _tariff(role: str, given: Any) -> Tariff:
    tariff = load_tariff(given) if isinstance(given, str | PathLike) else given
    if not isinstance(tariff, Tariff):
        raise InputError(f"The {role} must be a tariff, or the path of one.")
    if tariff.family not in _FAMILIES[role]:
        raise InputError(
            f"The {role} tariff has the family {tariff.family}. "
            f"Give one that was fitted with --family {' or '.join(_FAMILIES[role])}."
        )
    if role != "duration" and tariff.card.target != role:
        raise InputError(
            f'The {role} tariff rates "{tariff.card.target}". Fit it with --target {role}.'
        )
    return tariff


def _edges(categories: Sequence[float]) -> list[float]:
    try:
        edges = [0.0, *map(float, categories), math.inf]
    except (TypeError, ValueError):
        edges = [math.nan, math.nan]
    if not all(low < high for low, high in pairwise(edges)):
        raise InputError("The categories must be exposures above 0 in rising order, as in 1,2,5.")
    return edges


def _evenly(draws: Array, size: int) -> Array:
    """`size` draws, taken evenly from all the chains."""
    chosen: Array = draws[np.arange(size) * len(draws) // size]
    return chosen


def _means(
    tariff: Tariff, labels: list[str | None], size: int, convert: Callable[..., Floats] = np.asarray
) -> list[Floats]:
    """Posterior draws of each class's mean, shared by classes that the tariff rates alike."""
    card, draws = tariff.card, _evenly(tariff.draws, size)
    rows, places = np.unique(card.matrix(labels), axis=0, return_inverse=True)
    with np.errstate(all="ignore"):
        means = [convert(card.mean((draws * row).sum(axis=1))) for row in rows]
    return [means[place] for place in places.ravel()]


def _beside(factors: list[tuple[str, list[Any]]], own: dict[str, Any]) -> dict[str, Any]:
    """The factors' columns, renamed where a name is taken, and then the table's own."""
    columns: dict[str, Any] = {}
    for name, values in factors:
        while name in own or name in columns:
            name += "_factor"
        columns[name] = values
    return columns | own


def _warn_of_subsidy(risks: Floats, premiums: Floats, pure: Floats) -> None:
    if (is_under := premiums < pure).any():
        warn(
            f"The premium is below the pure premium in {is_under.sum():,} of {len(pure):,} classes "
            f"({counted(int(risks[is_under].sum()), 'risk')}), and zero in "
            f"{np.sum(premiums == 0):,}. For less subsidy, use --measure tail and --categories."
        )
