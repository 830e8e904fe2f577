"""Fit the sequential model: variances by moments; family, shape and gain one step ahead.

The likelihood is a poor guide here. On heavy-tailed claims it runs to a family with a sharp peak,
whose κ is so large that premiums never leave the collective.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.hints import Hint, Parameter, Placeholder
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.estimation.claims import (
    cells_of,
    log_uncertainty,
    observed_claims,
    renumber,
)
from stream_cred.models.estimation.doubt import uncertainty_of
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.estimation.findings import Evidence
from stream_cred.models.estimation.structure import Structure, estimate_structure, summarise
from stream_cred.models.sequential import kernels
from stream_cred.models.sequential.candidates import (
    SELF_SCALING,
    candidates,
    fitted_variance,
    label,
)
from stream_cred.models.sequential.model import Sequential, within_of
from stream_cred.models.uncertainty import Uncertainty

SAMPLE = 50_000  # the most claims on which candidates are compared
HISTORY = 1_000  # the most claims of one contract in such a sample
MARGIN = 2.0  # standard errors by which another family must beat the normal
SKEWED = 3.0  # the skewness past which the log scale is suggested
_MOSTLY = 0.95  # unless more than this share of the amounts is zero or more, it is not suggested
_NO_NOISE = 1e-24  # a smaller variance within contracts is rounding alone
_TIE = 1e-10  # errors this close, in proportion, are equal but for rounding

_BETWEEN = Parameter("between", Placeholder("VARIANCE"))
_OR_GIVE_THE_NOISE = Hint(', or give "family", "precision" and "spread" with {}', Parameter(""))
_TRY_THE_LOG_SCALE = Hint(": try {}.", Parameter("scale", "log"), otherwise=".")


class _Trial(NamedTuple):
    model: Sequential
    error: float  # mean squared, one step ahead
    by_contract: Floats  # sums of squared errors


def fit_sequential(experience: Experience, fixed: dict[str, Any]) -> Sequential:
    """Fit every parameter that `fixed` does not give."""
    drafts = candidates(fixed)
    scale = drafts[0].scale
    claims = observed_claims(experience, drafts[0], positive=scale == "log")
    if not len(claims):
        amount = "an amount above zero" if scale == "log" else "an amount"
        raise InputError(f"The sequential model needs claims with {amount}, and there is none.")
    structure = _structure(claims, drafts[0], fixed)
    models = [fitted_variance(model, structure, fixed) for model in drafts]
    sample = _sample(claims)
    trials = _compare(models, sample, scale)
    chosen, reason = _choose(trials, len(sample))
    flat_error = float(np.mean((_values(sample, scale) - structure.collective) ** 2))

    evidence = Evidence(findings=[_method(scale, len(sample), len(claims)), reason])
    evidence.figures["claims"] = len(claims)
    evidence.figures["contracts"] = len(_starts(claims))
    evidence.figures["claims_compared"] = len(sample)
    if "between" not in fixed:
        evidence.figures["between_as_estimated"] = structure.between
    evidence.figures["one_step_error"] = chosen.error
    evidence.figures["error_without_credibility"] = flat_error
    if flat_error > 0 and structure.between > 0:
        evidence.note(
            f"Its error of {chosen.error:.4g} is {chosen.error / flat_error:.1%} of the "
            f"{flat_error:.4g} that one premium for all would leave."
        )
    _report_cautions(claims["amount"], structure, scale, fixed, evidence)
    return chosen.model._with(
        uncertainty=_uncertainty(claims, structure, scale, fixed),
        evidence=evidence.as_json() | {"candidates": _table(trials, chosen)},
    )


def _uncertainty(
    claims: Array, structure: Structure, scale: str, fixed: dict[str, Any]
) -> Uncertainty | None:
    known = set(fixed)
    if _is_noise_fixed(fixed):
        known.add("within")
    cells = cells_of(claims, _values(claims, scale))
    if scale == "log":
        return log_uncertainty(cells, structure, known)
    return uncertainty_of(summarise(cells), structure, known)


def _starts(claims: Array) -> Array:
    """The place of each contract's first claim."""
    return np.flatnonzero(np.diff(claims["contract"], prepend=-1))


def _values(claims: Array, scale: str) -> Floats:
    return np.log(claims["amount"]) if scale == "log" else claims["amount"].copy()


def _is_noise_fixed(fixed: dict[str, Any]) -> bool:
    return "precision" in fixed and ("spread" in fixed or fixed.get("family") in SELF_SCALING)


def _structure(claims: Array, model: Sequential, fixed: dict[str, Any]) -> Structure:
    """The Bühlmann estimators on single claims, which hold whatever the family."""
    contracts = int(claims["contract"][-1]) + 1
    noise_fixed = _is_noise_fixed(fixed)
    if contracts < 2 and "between" not in fixed:
        or_give_it = Hint(", or give it with {}", _BETWEEN)
        raise InputError(
            "The variance between contracts needs claims on two contracts at least, and all "
            f"these are on one. Add claims{or_give_it}."
        )
    if contracts == len(claims) and not noise_fixed:
        raise InputError(
            "The variance within contracts needs a contract with two claims at least, and each of "
            f"these has one. Add claims{_OR_GIVE_THE_NOISE}."
        )
    known: dict[str, Any] = {
        key: getattr(model, key) for key in ("collective", "between") if key in fixed
    }
    if noise_fixed:
        known["within"] = within_of(model)
    structure = estimate_structure(cells_of(claims, _values(claims, model.scale)), **known)
    if structure.within < _NO_NOISE:
        raise InputError(
            "The claims of each contract are all alike, so there is no noise to fit a family to. "
            f"Check the amount column{_OR_GIVE_THE_NOISE}."
        )
    return structure


def _sample(claims: Array) -> Array:
    """All claims, or in a large book the earliest claims of a seeded choice of contracts."""
    if len(claims) <= SAMPLE:
        return claims
    starts = _starts(claims)
    sizes = np.diff(starts, append=len(claims)).clip(max=HISTORY)  # of each contract, if chosen
    order = np.random.default_rng(0).permutation(len(starts))
    rows = np.sort(order[np.cumsum(sizes[order]) <= SAMPLE])
    starts_in_sample = np.cumsum(sizes[rows]) - sizes[rows]
    shifts = np.repeat(starts[rows] - starts_in_sample, sizes[rows])
    places = np.arange(len(shifts)) + shifts
    return renumber(claims[places])


def _known_at(claims: Array) -> Array:
    """For each claim, the claim whose forecast it gets: its contract's first at the same time.

    Tied claims often arrive sorted, and predicting one from the next would reward a gain for
    following the sort. Only a book with no second time in any contract goes claim by claim.
    """
    places = np.arange(len(claims))
    same_contract = np.diff(claims["contract"], prepend=-1) == 0
    tied = same_contract & (np.diff(claims["time"], prepend=math.nan) == 0)
    if np.array_equal(tied, same_contract):
        return places
    return np.maximum.accumulate(np.where(tied, 0, places))


def _compare(models: list[Sequential], claims: Array, scale: str) -> list[_Trial]:
    """Try each model at predicting every claim from its contract's earlier ones."""
    values = _values(claims, scale)
    known_at = _known_at(claims)
    starts = _starts(claims)
    estimates = np.empty(len(claims))
    trials = []
    for model in models:
        recursion = model._recursion()
        states = np.tile(recursion.start, (len(starts), 1))
        kernels.forecast(recursion.parameters, states, claims, estimates)
        squares = (values - estimates[known_at]) ** 2
        trials.append(_Trial(model, float(squares.mean()), np.add.reduceat(squares, starts)))
    return trials


def _best(trials: list[_Trial]) -> _Trial:
    """The first of those with the least error, so that rounding decides no tie."""
    least = min(trial.error for trial in trials)
    return next(trial for trial in trials if trial.error <= least * (1 + _TIE))


def _choose(trials: list[_Trial], size: int) -> tuple[_Trial, str]:
    """The trial that is chosen, and the reason in words.

    The best of a hundred candidates wins a little by luck, so it must beat the normal by a margin.
    """
    best = _best(trials)
    normals = [trial for trial in trials if trial.model.family == "normal"]
    name = f"{label(best.model)} with the {best.model.gain} gain"
    if best.model.between == 0:
        return best, f"Without credibility all candidates predict alike, so {name} stands."
    if not normals or best.model.family == "normal":
        return best, f"Of {counted(len(trials), 'candidate')}, {name} predicted best."
    normal = _best(normals)
    saved = normal.by_contract - best.by_contract
    doubt = math.sqrt(len(saved)) * float(saved.std()) / size  # contracts are independent
    lead = f"{1 - best.error / normal.error:.2%} less error than the normal family"
    if normal.error - best.error > MARGIN * doubt:
        return best, f"Of {len(trials)} candidates, {name} predicted best, with {lead}."
    return normal, (
        f"The normal family, which is linear credibility, was kept. Of {len(trials)} candidates, "
        f"{name} had {lead}, but that is within chance ({MARGIN:g} standard errors)."
    )


def _method(scale: str, compared: int, claims: int) -> str:
    what = "the logarithm of each claim" if scale == "log" else "each claim"
    sample = ""
    if compared < claims:
        sample = f", on a fixed sample of contracts with {compared:,} of the {claims:,} claims"
    return (
        f"Candidates were judged by the mean squared error with which they predicted {what} from "
        f"its contract's earlier claims{sample}."
    )


def _table(trials: list[_Trial], chosen: _Trial) -> list[dict[str, Any]]:
    """Each family's best candidate; where there is one family, each gain's."""
    key = "family" if len({trial.model.family for trial in trials}) > 1 else "gain"
    groups: dict[Any, list[_Trial]] = {}
    for trial in trials:
        groups.setdefault(getattr(trial.model, key), []).append(trial)
    return [
        {
            "family": label(trial.model),
            "gain": trial.model.gain,
            "one_step_error": trial.error,
            "chosen": trial is chosen,
        }
        for trial in sorted(map(_best, groups.values()), key=lambda trial: trial.error)
    ]


def _report_cautions(
    amounts: Floats, structure: Structure, scale: str, fixed: dict[str, Any], evidence: Evidence
) -> None:
    """Warn of a book that earns no credibility, or that the log scale would suit better."""
    skewness = _skewness(amounts) if scale == "identity" else 0.0
    if structure.between <= 0 and "between" not in fixed:
        no_credibility = (
            f"The variance between contracts came out at {structure.between:.4g}, so credibility "
            "is zero and every contract gets the collective premium."
        )
        if skewness > SKEWED:
            evidence.caution(
                f"{no_credibility} A few large claims, up to {amounts.max():,.0f}, probably hide "
                "the differences between contracts",
                _TRY_THE_LOG_SCALE,
            )
        else:
            evidence.caution(
                f"{no_credibility} The contracts differ no more than chance explains, or have too "
                "few claims to show it: add history",
                Hint(", or give a wider book's variance with {}.", _BETWEEN, otherwise="."),
            )
    elif skewness > SKEWED:
        evidence.caution(
            f"The amounts are heavily skewed (skewness {skewness:.1f}), so their spread probably "
            "grows with their mean, which the identity scale does not allow",
            _TRY_THE_LOG_SCALE,
        )


def _skewness(amounts: Floats) -> float:
    """The amounts' skewness, or zero if too many are negative for the log scale to serve."""
    deviation = amounts.std()
    if np.mean(amounts >= 0) > _MOSTLY and deviation > 0:
        return float(np.mean(((amounts - amounts.mean()) / deviation) ** 3))
    return 0.0
