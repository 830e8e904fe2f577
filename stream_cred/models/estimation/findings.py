"""What a fit measured, and the sentences that report it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from stream_cred.errors import warn
from stream_cred.hints import ANY_COMMAND, Hint, worded_for
from stream_cred.models.estimation.experience import Cells


@dataclass
class Evidence:
    """What a fit records in its model's `evidence`: figures by name, and findings in words.

    Advice that names an option must come as a `Hint`, and not as text made from one. A warning
    words it for the caller's door. A model file words it for the command line, so that the same
    fit gives the same file by every door.
    """

    figures: dict[str, Any] = field(default_factory=dict)
    findings: list[str | Hint] = field(default_factory=list)

    def note(self, finding: str | Hint, advice: str | Hint = "") -> None:
        """Record a finding. The advice follows it without a space."""
        self.findings.append(Hint("{}{}", finding, advice))

    def caution(self, finding: str | Hint, advice: str | Hint = "") -> None:
        """Record a finding that the user must hear even if nobody prints the evidence."""
        self.note(finding, advice)
        warn(f"{finding}{advice}")

    @property
    def left_out(self) -> float:
        """The total that had no weight to be observed on."""
        return float(self.figures.get("total_left_out", 0.0))

    def as_json(self) -> dict[str, Any]:
        with worded_for(ANY_COMMAND):
            findings = [str(finding) for finding in self.findings]
        return {**self.figures, "findings": findings}


def figure(value: float) -> str:
    """A number for a sentence: whole with separators when large, else to four figures."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def describe_credibility(cells: Cells, k: float, half_life: float | None) -> list[str]:
    """What a weight of k for half credibility means for the contracts of this book."""
    weights = np.bincount(cells.contract, np.maximum(cells.weight, 0))
    weights = weights[weights > 0]
    findings = []
    if len(weights) and math.isfinite(k):
        quantiles = np.quantile(weights, [0, 0.5, 1])
        low, middle, high = quantiles / (quantiles + k)
        scope = "Before decay" if half_life else "In this book"
        findings.append(
            f"A contract earns 50% credibility at a weight of {figure(k)}. {scope}, credibility "
            f"runs from {low:.1%} to {high:.1%}, and the median contract has {middle:.1%}."
        )
    if half_life:
        findings.append("The half-life acts on the premiums; the fit weighs all periods alike.")
    return findings
