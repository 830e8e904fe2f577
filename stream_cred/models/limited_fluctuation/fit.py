"""Fit the standard for full credibility to a book, and say who meets it."""

from typing import Any

import numpy as np

from stream_cred.errors import counted
from stream_cred.hints import VALUE, Hint, Parameter
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.findings import Evidence, figure
from stream_cred.models.estimation.observations import check_keys, observe_book
from stream_cred.models.estimation.structure import estimate_structure
from stream_cred.models.limited_fluctuation.model import LimitedFluctuation, standard_of


def fit_limited_fluctuation(experience: Experience, fixed: dict[str, Any]) -> LimitedFluctuation:
    """Estimate the book's weighted mean and the variance within contracts, unless fixed."""
    fixed = check_keys(fixed, LimitedFluctuation)
    evidence = Evidence()
    draft = LimitedFluctuation(**{"collective": 1.0, "within": 1.0, **fixed})
    known = {key: getattr(draft, key) for key in ("collective", "within") if key in fixed}
    repeats = None if "within" in known else "within"
    least = 0 if len(known) == 2 else 1  # contracts, unless there is nothing left to estimate
    panel, cells = observe_book(experience, draft, evidence, repeats=repeats, contracts=least)
    if panel.poisson_within:
        known["within"] = panel.poisson_within
    collective, within, _ = estimate_structure(cells, between=0.0, **known)
    fitted = {**fixed, "collective": collective, "within": within}
    standard = standard_of(LimitedFluctuation(**fitted))
    if np.isinf(standard):
        evidence.caution(
            f"The collective premium is {figure(collective)}, and the tolerance is a share of it, "
            "so no contract earns credibility.",
            Hint(" Give a manual premium with {}.", Parameter("collective", VALUE)),
        )
    else:
        _report_standard(cells, standard, evidence)
        if repeats and not within:
            evidence.caution(
                "No contract's experience varies, so any weight earns full credibility.",
                Hint(" Bring a variance from a wider book with {}.", Parameter("within", VALUE)),
            )
    return LimitedFluctuation(**fitted, evidence=evidence.as_json())


def _report_standard(cells: Cells, standard: float, evidence: Evidence) -> None:
    weights = np.bincount(cells.contract, cells.weight)
    weights = weights[weights > 0]
    full = int(np.count_nonzero(weights >= standard))
    evidence.figures.update(full_credibility_weight=standard, fully_credible=full)
    evidence.note(
        f"Full credibility takes a weight of {figure(standard)}, "
        f"reached by {full:,} of {counted(len(weights), 'contract')}."
    )
