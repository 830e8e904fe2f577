"""Fit Bühlmann-Straub credibility to a book, and say what the fit found."""

from functools import partial
from typing import Any

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.hints import Hint, Parameter
from stream_cred.jit.compile import Floats
from stream_cred.models.buhlmann_straub.cap import Cuts, choose_cap, excess_of, with_excess
from stream_cred.models.buhlmann_straub.decay import choose_decay
from stream_cred.models.buhlmann_straub.model import BuhlmannStraub, k_of
from stream_cred.models.estimation import advice
from stream_cred.models.estimation.doubt import uncertainty_of
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, describe_credibility, figure
from stream_cred.models.estimation.observations import Panel, check_keys, observe_book
from stream_cred.models.estimation.structure import (
    METHODS,
    Estimator,
    Structure,
    estimate_structure,
    summarise,
    whole,
)
from stream_cred.system.read_ahead import read_ahead

# When the contracts look alike, the fit asks whether a few large losses are to blame.
_TRIAL_LIMITS = (0.99, 0.9)  # it limits the losses at each of these quantiles
_STANDS_OUT = 2  # a limit is tried only if the largest loss is more than this many times as large
_LOSSES_NAMED = 3  # in the warning


def fit_buhlmann_straub(experience: Experience, fixed: dict[str, Any]) -> BuhlmannStraub:
    """Estimate whatever `fixed` leaves open. It may also hold `method`, and "auto" for
    `cap` or `half_life`.
    """
    fixed = check_keys(fixed, BuhlmannStraub, "method")
    method = fixed.pop("method", METHODS[0])
    draft = draft_of(fixed)
    evidence = Evidence({"method": method})
    known = {key: getattr(draft, key) for key in Structure._fields if key in fixed}
    panel, cells = observe_book(
        experience,
        draft,
        evidence,
        repeats=None if "within" in known else "within",
        contracts=len({"collective", "between"}.difference(known)),  # one for each that is open
    )
    if panel.poisson_within:
        known["within"] = panel.poisson_within

    def estimate(observations: Cells) -> Structure:
        return estimate_structure(observations, method, **known)

    cap = draft.cap
    if fixed.get("cap") == "auto":
        cap = choose_cap(panel, cells, estimate, draft.half_life, evidence)
    capped = panel.cells(cap) if cap else cells
    structure = estimate(capped)
    fitted = {**fixed, **structure._asdict(), "between": max(structure.between, 0.0), "cap": cap}

    if fixed.get("half_life") == "auto":
        fitted |= _decayed(panel, cells, capped, structure, known, evidence)
        structure = structure._replace(collective=fitted["collective"], between=fitted["between"])
    book = summarise(capped)
    fitted["uncertainty"] = uncertainty_of(book, structure, known)
    if cap:
        fitted["excess"] = draft.excess if "excess" in fixed else excess_of(cells, capped)
        cuts = Cuts.of(panel, cap)
        report_cap(cuts.amounts, fitted["excess"], evidence)
        if "excess" not in fixed:
            fitted["uncertainty"] = with_excess(BuhlmannStraub(**fitted), cuts, whole(book))

    if "between" not in known and structure.between <= 0:
        cause = _diagnose(panel, capped, estimate, fixed.get("cap"))
        report_no_credibility(structure.between, cause, evidence)
    k = k_of(BuhlmannStraub(**fitted))
    evidence.findings += describe_credibility(cells, k, fitted.get("half_life"))
    return BuhlmannStraub(**fitted, evidence=evidence.as_json())


def draft_of(fixed: dict[str, Any]) -> BuhlmannStraub:
    """The fixed values among stand-ins for the rest, so that the model's own rules check them."""
    values = {"collective": 0.0, "within": 1.0, "between": 1.0, **fixed}
    if values.get("cap") == "auto":
        if "excess" in values:
            raise InputError('"excess" depends on the cap, so it cannot be fixed with cap=auto.')
        values["cap"] = 1.0
    if values.get("half_life") == "auto":
        values["half_life"] = 4.0  # while the cap is chosen
    if "cap" in values:
        values.setdefault("excess", 0.0)
    return BuhlmannStraub(**values)


def _decayed(
    panel: Panel,
    cells: Cells,
    capped: Cells,
    structure: Structure,
    known: dict[str, float],
    evidence: Evidence,
) -> dict[str, Any]:
    """The half-life that predicts best, and the parameters that change with it."""
    half_life, k, collective = choose_decay(panel.target, cells, capped, structure, known)
    decay = f"A half-life of {half_life:g} periods" if half_life else "No decay"
    evidence.note(
        f"{decay}, with k = {figure(k)}, best predicts each period from those before. The variance "
        "between contracts is the one that this k implies."
    )
    if "between" in known:
        between = known["between"]
    elif structure.within:
        between = structure.within / k
    else:
        between = structure.between
    return {"half_life": half_life, "collective": collective, "between": max(between, 0.0)}


def report_cap(cut: int, excess: float, evidence: Evidence) -> None:
    evidence.figures["amounts_capped"] = cut
    evidence.note(
        f"The cap cuts {counted(cut, 'amount')}. The structure is that of the capped amounts, "
        f"and an excess of {figure(excess)} is added to every premium."
    )


def report_no_credibility(between: float, cause: str | Hint, evidence: Evidence) -> None:
    evidence.figures["raw_between"] = between
    evidence.caution(
        f"The variance between contracts is estimated at {figure(between)}, so it is set to zero: "
        "no contract earns credibility, and all get the collective premium. ",
        cause,
    )


def _diagnose(panel: Panel, cells: Cells, estimate: Estimator, cap: Any) -> str | Hint:
    """Why the contracts look alike, and what to do about it."""
    alike = Hint(
        "The contracts differ no more than chance explains. Add periods or contracts{}.",
        advice.or_borrow("between"),
    )
    if cap == "auto":
        return Hint("No cap helps. {}", alike)
    if panel.target == "frequency":
        return alike
    sizes = _sizes_of_losses(panel)
    if not len(sizes):
        return "The book has no losses."

    # Large losses are the cause if a few of them stand out, and limiting those ends the trouble.
    cap_in_force = float(cap or np.inf)
    quantiles = np.quantile(sizes, [1, *_TRIAL_LIMITS], method="lower", overwrite_input=True)
    largest, *limits = np.minimum(quantiles, cap_in_force)

    def helps(limit: float) -> bool:
        return largest > _STANDS_OUT * limit and estimate(panel.cells(limit)).between > 0

    helped = list(read_ahead(partial(helps, limit) for limit in limits))
    if not any(helped):
        return alike
    return Hint(
        "The likely cause is a few large losses, which swell the variance within contracts. "
        "The largest, with their share of all losses: {}.{}",
        _name_largest_losses(panel, cap_in_force, above=limits[-1]),
        Hint(" Limit them with {}.", Parameter("cap", "auto")),
    )


def _sizes_of_losses(panel: Panel) -> Floats:
    sizes = np.abs(panel.experience.unordered["amount"])
    is_loss = sizes > 0
    if is_loss.all():  # which spares a copy
        return sizes
    return sizes[is_loss]


def _name_largest_losses(panel: Panel, cap: float, above: float) -> str:
    events = panel.experience.observations(panel.target, panel.periods, cap)
    sizes = np.abs(events.total)
    largest = np.argsort(-sizes, kind="stable")[:_LOSSES_NAMED]
    return "; ".join(
        f"{figure(events.total[i])} on {panel.name(events, i)} ({sizes[i] / sizes.sum():.1%})"
        for i in largest
        if sizes[i] > above
    )
