"""The public `Tariff`, and the functions that fit one and load one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from stream_cred.errors import InputError
from stream_cred.jit.compile import Floats
from stream_cred.rating_plan.expressions import expression
from stream_cred.rating_plan.rate_card import (
    RateCard,
    factors_of,
    numeric_expressions,
    read_tariff_file,
)
from stream_cred.system.atomic_file import replacing
from stream_cred.tariff.contents import Contents, first_fault


@dataclass(frozen=True, repr=False)
class Tariff:
    """A Bayesian GLM, with the entropic estimates of Quijano Xacur (2019), chapter 8."""

    contents: Contents

    @property
    def card(self) -> RateCard:
        """The entropic coefficients."""
        return self.contents.card

    @property
    def family(self) -> str:
        return self.contents.settings.family

    @property
    def dispersion(self) -> float:
        """The entropic estimate of φ, or the value at which it was fixed."""
        return self.contents.dispersion

    @property
    def evidence(self) -> dict[str, Any]:
        """Deviances, other estimates of the dispersion, and the convergence diagnostics."""
        return dict(self.contents.evidence)

    @property
    def checks(self) -> dict[str, float]:
        """Posterior predictive p-values. One near 0 or 1 shows a misfit."""
        return dict(self.contents.checks)

    @cached_property
    def draws(self) -> Floats:
        """Posterior coefficients: a row a draw, and a column for each of the card's terms."""
        return np.array(self.contents.draws)

    @cached_property
    def dispersion_draws(self) -> Floats:
        return np.array(self.contents.dispersion_draws)

    def coefficients(self) -> pa.Table:
        """A row a term: the entropic and maximum-likelihood estimates, and the posterior."""
        terms = self.card.terms
        first = {"term": [t.name for t in terms], "entropic": [t.coefficient for t in terms]}
        return pa.table(first | _columns(self.contents.coefficients))

    def classes(self) -> pa.Table:
        """A row a class: its levels, its sums, its entropic `premium`, and 95% intervals."""
        sums, card = self.contents.sums, self.card
        labels = [row.factors for row in sums]
        weight, total = np.array([(row.weight, row.total) for row in sums]).T
        figures = {
            "rows": [row.rows for row in sums],
            "weight": weight,
            "total": total,
            "observed": total / weight,
            "premium": card.mean(card.matrix(labels) @ [t.coefficient for t in card.terms]),
        } | _columns(self.contents.estimates)
        factors = factors_of(labels, card.columns)
        keys: dict[str, Any] = {text: expression(text).levels(factors) for text in card.levels}
        keys |= {
            text: expression(text).numbers(factors) for text in numeric_expressions(card.terms)
        }
        named = {f"factor {text}" if text in figures else text: v for text, v in keys.items()}
        return pa.table(named | figures)

    def refit(self, data: Any, **options: Any) -> "Tariff":
        """A new tariff, from this one's class sums and more rows. See `fit_tariff` for options."""
        return fit_tariff(data, start=self, **options)

    def save(self, path: str | PathLike[str]) -> None:
        with replacing(Path(path)) as draft:
            draft.write_text(self.contents.model_dump_json() + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        formula, classes = self.contents.settings.formula, len(self.contents.sums)
        return f"<Tariff {self.family} {self.card.target} ~ {formula}, {classes:,} classes>"


def _columns(rows: list[Any]) -> dict[str, Any]:
    names = type(rows[0]).model_fields
    return {name: pa.array([getattr(row, name) for row in rows], pa.float64()) for name in names}


def load_tariff(path: str | PathLike[str]) -> Tariff:
    """Read a tariff file. It takes none of the libraries that a fit does."""
    try:
        return Tariff(Contents.model_validate(read_tariff_file(path)))
    except ValidationError as error:
        raise InputError(f"{path} is not a sound tariff file: {first_fault(error)}.") from None


def fit_tariff(
    data: Any,
    formula: str | None = None,
    family: str | None = None,
    *,
    target: str | None = None,
    link: str | None = None,
    priors: Mapping[str, Any] | None = None,
    references: Mapping[str, Any] | None = None,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    start: Tariff | str | PathLike[str] | None = None,
    seed: int | None = None,
    **more: Any,
) -> Tariff:
    """Fit a Bayesian GLM to a frame, a file or a list of files.

    `priors` maps a term, a factor, "*" or "dispersion" to a normal's (mean, standard deviation)
    or to "flat"; `references` maps a factor to its base level. The rows are added to those of
    `start`, whose choices stand unless they are given again. `dispersion` fixes φ, and `chains`,
    `draws` and `warmup` size the sampling.
    """
    # Imported here, so that `load_tariff` does not wait for scipy and the readers of logs.
    from stream_cred.tariff.glm.fit import fit_glm

    earlier = load_tariff(start) if isinstance(start, str | PathLike) else start
    choices: dict[str, Any] = {"formula": formula, "family": family, "link": link, "priors": priors}
    choices |= {"references": references, "seed": seed, **more}
    return Tariff(fit_glm(data, columns, earlier.contents if earlier else None, target, choices))
