"""Fit a compound model: each part on its own."""

from typing import Any

from stream_cred.errors import InputError
from stream_cred.models.compound.model import PARTS, Compound
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.unfitted import Unfitted, fit_experience


def fit_compound(experience: Experience, fixed: dict[str, Any]) -> Compound:
    """`frequency` and `severity` name the parts' models; `severity.scale` fixes a part's own."""
    common = {key: fixed[key] for key in ("target", "period", "time_kind")}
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
    return Compound(**common, **bare, evidence={"findings": findings})
