"""Fit a compound model: each part on its own."""

from typing import Any

from stream_cred.errors import InputError
from stream_cred.models.base import COMMON, OFF, PREMIUM, WEIGHT, Model
from stream_cred.models.compound.model import PARTS, Compound
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.unfitted import Unfitted, experience_for, fit_experience


def fit_compound(experience: Experience, fixed: dict[str, Any]) -> Compound:
    """`frequency` and `severity` name the parts' models; `severity.scale` fixes a part's own."""
    common = {key: fixed[key] for key in (*COMMON, "time_kind") if key in fixed}
    for key in fixed.keys() - common.keys():
        if key.partition(".")[0] not in PARTS:
            raise InputError(
                f'compound model: "{key}" is not a parameter. Name a part\'s model, as in '
                "severity=sequential, or one of its parameters, as in severity.scale=log."
            )
    parts = {name: fit_experience(experience, Unfitted.of_part(name, fixed)) for name in PARTS}
    findings = [
        f"{name.capitalize()}: {finding}"
        for name, part in parts.items()
        for finding in (part.evidence or {}).get("findings", ())
    ]
    bare: Any = {name: part.model_copy(update={"evidence": None}) for name, part in parts.items()}
    figures: dict[str, Any] = {RATIO: _ratio(experience, *parts.values())}
    if turned_off := {key: OFF for key, value in fixed.items() if value == OFF or value is False}:
        figures["adjustments"] = turned_off
    return Compound(**common, **bare, evidence=figures | {"findings": findings})


def _ratio(experience: Experience, frequency: Model, severity: Model) -> float | None:
    """The product can miss the losses though each part meets its own. Where a part follows time,
    the two have no weights in common, and only the parts are checked.
    """
    if frequency._recursion().needs_time or severity._recursion().needs_time:
        return None
    assert experience.quote
    counted, costed = (experience_for(experience, part)[0] for part in (frequency, severity))
    claims = experience.quote(frequency._with(valuation=None), counted.events)
    costs = experience.quote(severity._with(valuation=None), costed.events)[:, PREMIUM]
    cells, has_weight = costed.cells("severity", severity._periods), claims[:, WEIGHT] > 0
    premiums = (claims[:, WEIGHT] * claims[:, PREMIUM] * costs)[has_weight].sum()
    return Totals(premiums, cells.total[has_weight[cells.contract]].sum()).ratio()
