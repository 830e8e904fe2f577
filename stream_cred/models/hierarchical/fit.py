"""Fit hierarchical credibility to a book, a level at a time from the contracts up.

At each level the members of a group stand to it as contracts do to a Bühlmann-Straub book. Weights
stay in the contracts' own units, as in the model, so the variance within serves at every level
and a variance between of zero needs no case of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, quoted
from stream_cred.hints import VALUE, Column, Hint, Parameter
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.doubt import added_variance, binned, widened, widening
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import (
    METHODS,
    MOST_NEWTON_STEPS,
    SETTLED,
    Contracts,
    check_method,
    summarise,
)
from stream_cred.models.hierarchical.model import Hierarchical
from stream_cred.models.hierarchical.paths import read_paths
from stream_cred.models.uncertainty import Uncertainty

_LEAST_WITHIN = 1e-12  # as a share of the mean square; the model divides by the variance within
_ROUNDING = 1e-12  # an estimate that is no more than this share of that least one is zero


class Level(NamedTuple):
    """The members of one level. They and their groups all have weight."""

    depth: int  # its place in `between`: 0 for the top level
    depths: int  # the length of `between`
    weight: Floats
    mean: Floats
    group: Array  # from 0
    centre: float | None  # the mean of the one group above the top level, if it is fixed

    @property
    def is_top(self) -> bool:
        return self.depth == 0

    @property
    def is_of_contracts(self) -> bool:
        return self.depth == self.depths - 1

    @property
    def members(self) -> str:
        """What a message calls them."""
        return "contracts" if self.is_of_contracts else f"groups of level {self.depth + 1}"

    @property
    def freedom(self) -> Array:
        """Each group's degrees of freedom. One goes on its mean, unless that is fixed."""
        sizes = np.bincount(self.group)
        return sizes - 1 if self.centre is None else sizes

    def sum(self, values: Floats) -> Floats:
        """The sum of the members' values in each group."""
        return np.bincount(self.group, values).astype(float, copy=False)

    def centres(self, weights: Floats) -> Floats:
        """Each group's mean, under these weights of its members."""
        if self.centre is not None:
            return np.array([self.centre])
        return self.sum(weights * self.mean) / self.sum(weights)

    def gaps(self, weights: Floats) -> Floats:
        """How far each member lies from its group's mean."""
        return self.mean - self.centres(weights)[self.group]


class _Structure(NamedTuple):
    """What the levels give together."""

    collective: float | None
    between: list[float | None]
    added_variance: float  # to a contract's squared error over (1 - Z)², by estimating these


class _Variances(Parameter):
    """`between`, whose value is a list in JSON on the command line."""

    def in_python(self) -> str:
        variances = str(self.value).replace(VALUE, "...").replace("null", "None")
        return f"{self.name}={variances}"


def fit_hierarchical(experience: Experience, fixed: dict[str, Any]) -> Hierarchical:
    """Estimate whatever `fixed` leaves open, a null in `between` too. It may hold `method`."""
    fixed = check_keys(fixed, Hierarchical, "method")
    method = fixed.pop("method", METHODS[0])
    check_method(method)
    paths = read_paths(experience)
    draft, between = _draft(fixed, paths.levels)
    collective = draft.collective if "collective" in fixed else None
    evidence = Evidence({"method": method})
    repeats = None if "within" in fixed else "within"
    estimates_any = bool(repeats) or collective is None or None in between
    panel, cells = observe_book(
        experience, draft, evidence, repeats=repeats, contracts=1 if estimates_any else 0
    )
    book = summarise(cells)
    within = draft.within
    if repeats:
        within = panel.poisson_within or _within(book, evidence)

    structure = _Structure(collective, between, added_variance=0.0)
    if len(book.weight):
        groupings = paths.groupings(_with_weight(cells))
        structure = _fit_levels(book, groupings, structure, within, method, evidence)
    fitted = {
        **fixed,
        "collective": structure.collective,
        "within": within,
        "between": structure.between,
    }
    if estimates_any:
        factor = widening(float(np.sum(book.observations - 1))) if repeats else 1.0
        uncertainty = Uncertainty(collective=math.sqrt(structure.added_variance))
        fitted["uncertainty"] = widened(uncertainty, factor)
    return Hierarchical(**fitted, evidence=evidence.as_json())


def _fit_levels(
    book: Contracts,
    groupings: list[tuple[int, Array]],
    known: _Structure,
    within: float,
    method: str,
    evidence: Evidence,
) -> _Structure:
    """Climb from the contracts to the root, and estimate on the way what is None in `known`."""
    between = list(known.between)
    weight = book.weight
    mean = book.mean
    added = 0.0
    reach = 1.0  # how much of an error at this level the contracts feel
    for depth, group in groupings:
        centre = known.collective if depth == 0 else None
        level = Level(depth, len(between), weight, mean, group, centre)
        variance = known.between[depth]
        of_between = variance is None
        if variance is None:
            variance = _estimate(level, within, method, evidence)
        between[depth] = variance

        ratio = variance / within
        passed = weight / (1 + weight * ratio)  # the weight that each member has in its group
        _describe(level, passed * ratio, evidence)
        added += reach * _added(level, passed, within, variance, of_between)
        if not level.is_of_contracts:
            reach *= float(np.mean((passed / weight) ** 2))
        weight = level.sum(passed)
        mean = level.centres(passed)
    return _Structure(float(mean[0]), between, added)


def _draft(fixed: dict[str, Any], levels: int) -> tuple[Hierarchical, list[float | None]]:
    """The fixed values among stand-ins, checked by the model's rules; and the fixed `between`."""
    variances = fixed.get("between", [None] * (levels + 1))
    if not isinstance(variances, list | tuple | np.ndarray) or len(variances) != levels + 1:
        raise InputError(
            f'"between" cannot be {quoted(variances)}: groups of {counted(levels, "level")} need a '
            f"list of {levels + 1} variances, top level first and the contracts' last. "
            "A null in it is estimated."
        )
    stand_ins = [1.0 if value is None else value for value in variances]
    draft = Hierarchical(**{"collective": 0.0, "within": 1.0, **fixed, "between": stand_ins})
    between = [None if value is None else draft.between[i] for i, value in enumerate(variances)]
    return draft, between


def _with_weight(cells: Cells) -> Array:
    """The rows of the contracts that `summarise` keeps."""
    return np.flatnonzero(np.bincount(cells.contract, cells.weight > 0))


def _within(book: Contracts, evidence: Evidence) -> float:
    """The variance within contracts, which is above zero even if no contract's losses vary."""
    within = float(book.squares.sum() / np.sum(book.observations - 1))
    mean_square = float(np.mean(book.weight * book.mean**2))
    least = _LEAST_WITHIN * (mean_square or 1.0)
    if within > _ROUNDING * least:
        return within
    evidence.figures["raw_within"] = within
    evidence.caution(
        "No contract's experience varies, so the variance within contracts is estimated at zero. "
        f"It is set to {figure(least)}, and any difference between contracts is believed in full.",
        Hint(" Add periods{}.", advice.or_borrow("within")),
    )
    return least


def _estimate(level: Level, within: float, method: str, evidence: Evidence) -> float:
    """The variance between the members of one group: zero or more."""
    if not level.freedom.any():
        where = "" if level.is_top else " in one group"
        a_level = Hint("a level of {}", Column("group"), otherwise="a level of groups")
        or_fix = Hint(", or fix that variance with {}", _variance_of(level))
        raise InputError(
            f"The variance between {level.members} needs two of them with weight{where}, and the "
            f"book has no such pair. Leave out {a_level}{or_fix}."
        )
    excess, scale = _moments(level, within)
    variance = raw = float(excess.sum() / scale.sum())  # Ohlsson's estimator
    if method == "buhlmann-gisler":
        by_group = np.divide(excess, scale, out=np.zeros(len(scale)), where=scale > 0)
        variance = float(np.maximum(by_group, 0).mean())
        raw = float(by_group.mean())
        _report_lone_members(level, evidence)
    elif method == "iterative" and variance > 0:
        variance = _iterative(level, within)
    if variance > 0:
        return variance
    _report_no_credibility(level, raw, evidence)
    return 0.0


def _variance_of(level: Level) -> Parameter:
    """The option that fixes this level's variance, and leaves the others to be estimated."""
    variances = [VALUE if depth == level.depth else "null" for depth in range(level.depths)]
    return _Variances("between", f"[{','.join(variances)}]")


def _report_lone_members(level: Level, evidence: Evidence) -> None:
    alone = int(np.count_nonzero(level.freedom == 0))
    if alone:
        evidence.note(
            f"Of the {level.members}, {alone:,} had no other in their group. The Bühlmann-Gisler "
            "estimator counts such a group as a variance of zero, which lowers the estimate",
            Hint("; {} leaves it out.", Parameter("method", "ohlsson"), otherwise="."),
        )


def _report_no_credibility(level: Level, raw: float, evidence: Evidence) -> None:
    evidence.figures[f"raw_between_{level.depth + 1}"] = raw
    above = "the collective" if level.is_top else "their group's"
    or_fix = Hint(", or fix it with {}", _variance_of(level))
    evidence.caution(
        f"The variance between {level.members} is estimated at {figure(raw)}, so it is set to "
        f"zero: they earn no credibility, and get {above} premium. They differ no more than chance "
        "explains, or a few large losses hide it.",
        Hint(" Add experience{}.", or_fix),
    )


def _moments(level: Level, within: float) -> tuple[Floats, Floats]:
    """Each group's sum of squares beyond chance, and what a variance of one would add to it."""
    weight = level.weight
    freedom = level.freedom
    excess = level.sum(weight * level.gaps(weight) ** 2) - freedom * within
    totals = level.sum(weight)
    if level.centre is not None:
        return excess, totals
    # Σw - Σw²/Σw vanishes when one member dwarfs the rest, so sum that one's siblings apart.
    others = totals[level.group] - weight
    heavy = others < weight / 2
    others[heavy] = level.sum(np.where(heavy, 0, weight))[level.group[heavy]]
    return np.where(freedom > 0, excess, 0), level.sum(weight * others) / totals


def _iterative(level: Level, within: float) -> float:
    """The fixed point a = Σ Z·(mean - group's mean)² / freedom, by Newton's method from zero.

    It does not depend on the levels above, so each level is solved once.
    """
    freedom = level.freedom.sum()
    variance = 0.0
    for _ in range(MOST_NEWTON_STEPS):
        precision = 1 / (variance + within / level.weight)
        gaps = level.gaps(precision)
        squares = np.sum(precision * gaps**2)
        step = (squares / freedom - 1) * squares / np.sum((precision * gaps) ** 2)
        variance += step
        if step <= SETTLED * variance:
            break
    return float(variance)


def _added(level: Level, passed: Floats, within: float, variance: float, of_between: bool) -> float:
    """What estimating this level adds to its members' squared errors, over (1 - Z)²."""
    shares = passed / level.sum(passed)[level.group] if level.centre is None else 0.0
    sums = binned(level.weight, level.gaps(passed), shares, float(level.weight.mean()))
    of_centre = level.is_top and level.centre is None
    return added_variance(sums, within, variance, of_between=of_between, of_centre=of_centre)


def _describe(level: Level, credibility: Floats, evidence: Evidence) -> None:
    if not level.is_of_contracts:
        evidence.figures[f"groups_of_level_{level.depth + 1}"] = len(credibility)
    if credibility.any():
        low, middle, high = np.quantile(credibility, [0, 0.5, 1])
        evidence.note(
            f"Among {level.members}, credibility runs from {low:.1%} to {high:.1%}, "
            f"and the median is {middle:.1%}."
        )
