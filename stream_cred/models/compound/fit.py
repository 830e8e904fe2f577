"""Fit a compound model: each part on its own."""

from typing import Any

from stream_cred.errors import InputError
from stream_cred.models.base import OFF, PREMIUM, WEIGHT, Model
from stream_cred.models.compound.model import Compound
from stream_cred.models.estimation.balance import RATIO, Totals
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.fit import experience_for, fit_experience
from stream_cred.models.request import FitRequest


def fit_compound(experience: Experience, request: FitRequest) -> Compound:
    if request.parameters:  # it has none but those of its parts
        key = next(iter(request.parameters))
        raise InputError(
            f'compound model: "{key}" is not a parameter. Name a part\'s model, as in '
            "severity=sequential, or one of its parameters, as in severity.scale=log."
        )
    frequency, severity = (fit_experience(experience, part) for part in request.parts)

    evidence: dict[str, Any] = {RATIO: _ratio(experience, frequency, severity)}
    turned_off = _turned_off_in_parts(request)
    if turned_off:
        evidence["adjustments"] = turned_off
    evidence["findings"] = [*_findings_of(frequency), *_findings_of(severity)]
    return Compound(
        **request.common,
        time_kind=experience.time_kind,
        frequency=frequency.model_copy(update={"evidence": None}),
        severity=severity.model_copy(update={"evidence": None}),
        evidence=evidence,
    )


def _turned_off_in_parts(request: FitRequest) -> dict[str, str]:
    """Keys such as "severity.balance" that are off. A later fit to a store keeps them so."""
    turned_off = {}
    for key, value in request.fixed.items():
        is_off = value == OFF or value is False
        if is_off and key not in request.adjustments:
            turned_off[key] = OFF
    return turned_off


def _findings_of(part: Model) -> list[str]:
    findings = (part.evidence or {}).get("findings", ())
    return [f"{part.target.capitalize()}: {finding}" for finding in findings]


def _ratio(experience: Experience, frequency: Model, severity: Model) -> float | None:
    """The product's premiums over the losses, which it can miss though each part meets its own.

    Where a part follows time, the two have no weights in common, and only the parts are checked.
    """
    if frequency._recursion().needs_time or severity._recursion().needs_time:
        return None
    assert experience.quote
    counted = _as_read_by(frequency, experience)
    costed = _as_read_by(severity, experience)
    frequencies = experience.quote(frequency._with(valuation=None), counted.events)
    severities = experience.quote(severity._with(valuation=None), costed.events)

    exposure = frequencies[:, WEIGHT]
    has_exposure = exposure > 0
    premiums = exposure * frequencies[:, PREMIUM] * severities[:, PREMIUM]
    cells = costed.cells("severity", severity._periods)
    losses = cells.total[has_exposure[cells.contract]]
    return Totals(premiums[has_exposure].sum(), losses.sum()).ratio()


def _as_read_by(part: Model, experience: Experience) -> Experience:
    experience, _ = experience_for(experience, type(part), part.target, part._periods)
    return experience
