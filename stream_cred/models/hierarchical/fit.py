"""Fit hierarchical credibility to a book, a level at a time from the contracts up.

At each level the members of a group stand to it as contracts do to a Bühlmann-Straub book. Weights
stay in the contracts' own units, as in the model, so the variance within serves at every level
and a variance between of zero needs no case of its own.
"""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, printable, quoted
from stream_cred.hints import COLUMN, VALUE, Column, Hint, Parameter
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.doubt import added_variance, binned, widened, widening
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import METHODS, Contracts, check_method, summarise
from stream_cred.models.hierarchical.model import Hierarchical
from stream_cred.models.uncertainty import Uncertainty

_LEAST_WITHIN = 1e-12  # as a share of the mean square; the model divides by the variance within


class Level(NamedTuple):
    """The members of one level. They and their groups all have weight."""

    weight: Floats
    mean: Floats
    group: Array  # from 0
    centre: float | None = None  # the mean of the one group above the top level, if it is fixed

    def sum(self, values: Floats) -> Floats:
        return np.bincount(self.group, values).astype(float, copy=False)

    def centres(self, weights: Floats) -> Floats:
        if self.centre is not None:
            return np.array([self.centre])
        return self.sum(weights * self.mean) / self.sum(weights)

    def gaps(self, weights: Floats) -> Floats:
        return self.mean - self.centres(weights)[self.group]

    @property
    def freedom(self) -> Array:
        return np.bincount(self.group) - (self.centre is None)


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
    path_of, paths = _read_paths(experience)
    draft, between = _draft(fixed, len(paths[0]))
    evidence = Evidence({"method": method})
    repeats = None if "within" in fixed else "within"
    needs_weight = bool(repeats) or "collective" not in fixed or None in between
    panel, cells = observe_book(
        experience, draft, evidence, repeats=repeats, contracts=needs_weight
    )
    book = summarise(cells)
    within = panel.poisson_within or (_within(book, evidence) if repeats else draft.within)
    added, reach = 0.0, 1.0  # `reach` is how much of an error at this level the contracts feel
    collective = draft.collective if "collective" in fixed else None
    if len(book.weight):
        weight, mean = book.weight, book.mean
        for depth, group in _groupings(path_of[_with_weight(cells)], paths):
            level = Level(weight, mean, group, None if depth else collective)
            variance, is_fitted = between[depth], between[depth] is None
            if variance is None:
                variance = _estimate(level, within, method, depth, len(between), evidence)
            between[depth], passed = variance, weight / (1 + weight * (variance / within))
            _describe(passed * (variance / within), depth, len(between), evidence)
            of_centre = not depth and collective is None
            added += reach * _added(level, passed, within, variance, is_fitted, of_centre)
            if depth < len(between) - 1:
                reach *= float(np.mean((passed / weight) ** 2))
            weight, mean = level.sum(passed), level.centres(passed)
        collective = float(mean[0])
    fitted = {**fixed, "collective": collective, "within": within, "between": between}
    if needs_weight:
        factor = widening(float(np.sum(book.observations - 1))) if repeats else 1.0
        fitted["uncertainty"] = widened(Uncertainty(collective=math.sqrt(added)), factor)
    return Hierarchical(**fitted, evidence=evidence.as_json())


def _read_paths(experience: Experience) -> tuple[Array, list[tuple[str, ...]]]:
    """The paths of the contracts that have events, and first each row's place among those."""
    if experience.groups is None:
        codes, texts = np.full(len(experience.ids), -1), None
    else:
        encoded = experience.groups.dictionary_encode()
        codes, texts = encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary
    seen = np.zeros(len(codes), bool)
    seen[experience.events["contract"]] = True
    rows = np.flatnonzero(seen)

    def name(row: int) -> str:
        return f"contract {quoted(experience.ids[int(row)].as_py())}"

    if len(lost := rows[codes[rows] < 0]) or texts is None:
        and_name = Hint(
            ", and name its column with {}, once for each level", Column("group", COLUMN)
        )
        raise InputError(
            f"A hierarchical fit needs every contract's group, and {name(lost[0])} has none "
            f"({counted(len(lost), 'such contract')} in all). Give it on any one event{and_name}."
        )
    path_of = np.zeros(len(codes), np.intp)
    used, path_of[rows] = np.unique(codes[rows], return_inverse=True)
    paths = [*map(tuple, json.loads(f"[{','.join(texts.take(used).to_pylist())}]"))]
    depths = np.array([*map(len, paths)])[path_of[rows]]
    usual = depths == np.bincount(depths).argmax()
    if not usual.all():
        odd, other = (
            f"{name(rows[i])} has {depths[i]} ({printable(', '.join(paths[path_of[rows[i]]]))})"
            for i in (usual.argmin(), usual.argmax())
        )
        raise InputError(
            f"Every group needs the same number of levels, but {odd} and {other}. "
            "Give each contract its whole path, top level first."
        )
    return path_of, paths


def _draft(fixed: dict[str, Any], levels: int) -> tuple[Hierarchical, list[float | None]]:
    """The fixed values among stand-ins, checked by the model's rules; and the fixed `between`."""
    given = fixed.get("between", [None] * (levels + 1))
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != levels + 1:
        raise InputError(
            f'"between" cannot be {quoted(given)}: groups of {counted(levels, "level")} need a '
            f"list of {levels + 1} variances, top level first and the contracts' last. "
            "A null in it is estimated."
        )
    stand_ins = [1.0 if value is None else value for value in given]
    draft = Hierarchical(**{"collective": 0.0, "within": 1.0, **fixed, "between": stand_ins})
    return draft, [None if g is None else v for g, v in zip(given, draft.between, strict=True)]


def _with_weight(cells: Cells) -> Array:
    """The rows of the contracts that `summarise` keeps."""
    return np.flatnonzero(np.bincount(cells.contract, cells.weight > 0))


def _groupings(path_of: Array, paths: list[tuple[str, ...]]) -> list[tuple[int, Array]]:
    """For each level, the contracts' first: its place in `between`, and each member's group."""
    used, group = np.unique(path_of, return_inverse=True)
    members, groupings = [paths[number] for number in used.tolist()], [(len(paths[0]), group)]
    for depth in reversed(range(len(paths[0]))):
        above: dict[tuple[str, ...], int] = {}
        places = [above.setdefault(path[:depth], len(above)) for path in members]
        groupings.append((depth, np.array(places)))
        members = list(above)
    return groupings


def _within(book: Contracts, evidence: Evidence) -> float:
    within = float(book.squares.sum() / np.sum(book.observations - 1))
    least = _LEAST_WITHIN * (float(np.mean(book.weight * book.mean**2)) or 1.0)
    if within > _LEAST_WITHIN * least:  # more than rounding
        return within
    evidence.figures["raw_within"] = within
    evidence.caution(
        "No contract's experience varies, so the variance within contracts is estimated at zero. "
        f"It is set to {figure(least)}, and any difference between contracts is believed in full.",
        Hint(" Add periods{}.", advice.or_borrow("within")),
    )
    return least


def _members(depth: int, depths: int) -> str:
    return "contracts" if depth == depths - 1 else f"groups of level {depth + 1}"


def _estimate(
    level: Level, within: float, method: str, depth: int, depths: int, evidence: Evidence
) -> float:
    """The variance between the members of one group: zero or more."""
    members, freedom = _members(depth, depths), level.freedom
    setting = ",".join("VALUE" if place == depth else "null" for place in range(depths))
    variances = _Variances("between", f"[{setting}]")
    if not freedom.any():
        a_level = Hint("a level of {}", Column("group"), otherwise="a level of groups")
        or_fix = Hint(", or fix that variance with {}", variances)
        raise InputError(
            f"The variance between {members} needs two of them with weight"
            f"{' in one group' if depth else ''}, and the book has no such pair. "
            f"Leave out {a_level}{or_fix}."
        )
    excess, scale = _moments(level, within)
    variance = raw = float(excess.sum() / scale.sum())
    if method == "buhlmann-gisler":
        each = np.divide(excess, scale, out=np.zeros(len(scale)), where=scale > 0)
        variance, raw = float(np.maximum(each, 0).mean()), float(each.mean())
        if alone := int(np.count_nonzero(freedom == 0)):
            evidence.note(
                f"Of the {members}, {alone:,} had no other in their group. The Bühlmann-Gisler "
                "estimator counts such a group as a variance of zero, which lowers the estimate",
                Hint("; {} leaves it out.", Parameter("method", "ohlsson"), otherwise="."),
            )
    elif method == "iterative" and variance > 0:
        variance = _iterative(level, within)
    if variance > 0:
        return variance
    evidence.figures[f"raw_between_{depth + 1}"] = raw
    above = "their group's" if depth else "the collective"
    evidence.caution(
        f"The variance between {members} is estimated at {figure(raw)}, so it is set to zero: "
        f"they earn no credibility, and get {above} premium. They differ no more than chance "
        "explains, or a few large losses hide it.",
        Hint(" Add experience{}.", Hint(", or fix it with {}", variances)),
    )
    return 0.0


def _moments(level: Level, within: float) -> tuple[Floats, Floats]:
    """Each group's sum of squares beyond chance, and what a variance of one would add to it."""
    weight, freedom = level.weight, level.freedom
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
    freedom, variance = level.freedom.sum(), 0.0
    for _ in range(100):
        precision = 1 / (variance + within / level.weight)
        gaps = level.gaps(precision)
        squares = np.sum(precision * gaps**2)
        step = (squares / freedom - 1) * squares / np.sum((precision * gaps) ** 2)
        variance += step
        if step <= 1e-14 * variance:
            break
    return float(variance)


def _added(
    level: Level, passed: Floats, within: float, variance: float, of_between: bool, of_centre: bool
) -> float:
    """What estimating this level adds to its members' squared errors, over (1 - Z)²."""
    shares = (level.centre is None) * passed / level.sum(passed)[level.group]
    sums = binned(level.weight, level.gaps(passed), shares, float(level.weight.mean()))
    return added_variance(sums, within, variance, of_between=of_between, of_centre=of_centre)


def _describe(credibility: Floats, depth: int, depths: int, evidence: Evidence) -> None:
    if depth < depths - 1:
        evidence.figures[f"groups_of_level_{depth + 1}"] = len(credibility)
    if credibility.any():
        low, middle, high = np.quantile(credibility, [0, 0.5, 1])
        evidence.findings.append(
            f"Among {_members(depth, depths)}, credibility runs from {low:.1%} to {high:.1%}, "
            f"and the median is {middle:.1%}."
        )
