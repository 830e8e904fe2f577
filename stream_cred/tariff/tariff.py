"""The public `Tariff`, and the functions that fit one and load one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, ValidationError

from stream_cred.hints import Call, worded_for
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import RateCard, factors_of, numeric_expressions
from stream_cred.rate_card.expressions import expression
from stream_cred.rate_card.tariff_file import read_tariff_file, unsound_file
from stream_cred.system.atomic_file import replacing
from stream_cred.tariff.contents import FIT_KEYWORDS, Contents


@dataclass(frozen=True, repr=False)
class Tariff:
    """A rate for each class of risks, from a Bayesian GLM.

    The rates are the entropic estimates of Quijano Xacur (2019, chapter 8). Get a tariff from
    `fit_tariff` or `load_tariff`. Give it to `fit` or `Model.with_tariff` to rate contracts
    against their classes, or to `load_premiums` to add risk loadings.

    Attributes
    ----------
    contents
        All that the tariff's file holds.

    Examples
    --------
    >>> rows = {"area": ["A", "B"], "exposure": [4000, 2500], "count": [400, 500]}
    >>> tariff = sc.fit_tariff(rows, "area", "poisson", draws=500)
    >>> tariff
    <Tariff poisson frequency ~ area, 2 classes>
    >>> tariff.coefficients()["term"].to_pylist()
    ['Intercept', 'area[B]']
    >>> [round(rate, 2) for rate in tariff.classes()["premium"].to_pylist()]
    [0.1, 0.2]
    >>> later = tariff.refit({"area": ["B"], "exposure": [2500], "count": [1000]})
    >>> later.classes()["observed"].to_pylist()
    [0.1, 0.3]
    """

    contents: Contents

    @property
    def card(self) -> RateCard:
        """The rate card: the target, the link, the levels and the entropic coefficients."""
        return self.contents.card

    @property
    def family(self) -> str:
        """The name of the response's family, such as `"poisson"`."""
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
        """The posterior dispersion that goes with each row of `draws`."""
        return np.array(self.contents.dispersion_draws)

    def coefficients(self) -> pa.Table:
        """The estimates of each term's coefficient.

        Returns
        -------
        pyarrow.Table
            A row for each `term`. `entropic` is the coefficient that the rates use.
            `maximum_likelihood` and its `std_error` are null if the data do not bound the term.
            `mean`, `sd`, and the 95% interval from `lower` to `upper` describe the posterior, and
            `significance` is the probability of the less likely sign. `r_hat` and `ess` say how
            well the chains converged.
        """
        terms = {
            "term": [term.name for term in self.card.terms],
            "entropic": [term.coefficient for term in self.card.terms],
        }
        return pa.table(terms | _as_columns(self.contents.coefficients))

    def classes(self) -> pa.Table:
        """The experience and the rate of each class.

        Returns
        -------
        pyarrow.Table
            A row for each class: its factors, its `rows`, `weight`, `total` and `observed` mean,
            and its entropic rate, `premium`. `maximum_likelihood` and `predictive_mean` are other
            estimates of the rate. `lower` and `upper` are a 95% interval of the true mean, and
            `replicated_lower` and `replicated_upper` of the observed mean.
        """
        sums = self.contents.sums
        labels = [row.factors for row in sums]
        weight = np.array([row.weight for row in sums])
        total = np.array([row.total for row in sums])
        coefficients = [term.coefficient for term in self.card.terms]
        figures = {
            "rows": [row.rows for row in sums],
            "weight": weight,
            "total": total,
            "observed": total / weight,
            "premium": self.card.mean(self.card.matrix(labels) @ coefficients),
            **_as_columns(self.contents.estimates),
        }
        factors = {}
        for text, values in _expression_values(self.card, labels).items():
            name = f"factor {text}" if text in figures else text
            factors[name] = values
        return pa.table(factors | figures)

    def refit(self, data: Any, **options: Any) -> "Tariff":
        """Fit again, to this tariff's class sums and more rows.

        Parameters
        ----------
        data
            The new rows: a frame, a path or a list of paths.
        **options
            Those of `fit_tariff`. The formula, the family and the target cannot change.

        Returns
        -------
        Tariff
            A new tariff. This one is not changed.
        """
        return fit_tariff(data, start=self, **options)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the tariff as JSON, for `load_tariff` or `--tariff`.

        Parameters
        ----------
        path
            The file to write or replace. It appears whole or not at all.
        """
        with replacing(Path(path)) as draft:
            draft.write_text(self.contents.model_dump_json() + "\n", encoding="utf-8")

    def __repr__(self) -> str:
        formula = self.contents.settings.formula
        classes = len(self.contents.sums)
        return f"<Tariff {self.family} {self.card.target} ~ {formula}, {classes:,} classes>"


def _as_columns(rows: Sequence[BaseModel]) -> dict[str, pa.Array]:
    """A column of numbers for each field of these rows."""
    columns = {}
    for name in type(rows[0]).model_fields:
        columns[name] = pa.array([getattr(row, name) for row in rows], pa.float64())
    return columns


def _expression_values(card: RateCard, labels: Sequence[str | None]) -> dict[str, Any]:
    """Each label's level or number, for each of the card's expressions."""
    factors = factors_of(labels, card.columns)
    values: dict[str, Any] = {}
    for text in card.levels:
        values[text] = expression(text).levels(factors)
    for text in numeric_expressions(card.terms):
        values[text] = expression(text).numbers(factors)
    return values


def load_tariff(path: str | PathLike[str]) -> Tariff:
    """Read a tariff file. This does not need the `tariff` extra.

    Parameters
    ----------
    path
        A file from `Tariff.save` or `stream-cred tariff fit --out`.

    Returns
    -------
    Tariff
        The tariff as it was saved.

    Raises
    ------
    InputError
        If the file cannot be read, or is not a sound tariff file.

    Examples
    --------
    >>> rows = {"area": ["A", "B"], "exposure": [4000, 2500], "count": [400, 500]}
    >>> sc.fit_tariff(rows, "area", "poisson", draws=500).save("frequency.json")
    >>> sc.load_tariff("frequency.json")
    <Tariff poisson frequency ~ area, 2 classes>
    """
    try:
        return Tariff(Contents.model_validate(read_tariff_file(path)))
    except ValidationError as error:
        raise unsound_file(path, error) from None


@worded_for(Call(FIT_KEYWORDS))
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
    """Fit class rates to rating factors, by a Bayesian GLM. This needs the `tariff` extra.

    Parameters
    ----------
    data
        A frame, a path or a list of paths. It needs no contract column.
    formula
        The rating factors, without a response, as in `"area + C(agecat)"`. Required unless
        there is a `start`.
    family
        `"poisson"`, `"gamma"`, `"normal"`, `"inverse-gaussian"` or `"unifed"`. Required unless
        there is a `start`.
    target
        `"frequency"`, `"severity"`, `"loss"` or `"duration"`. By default it is frequency for the
        Poisson, duration for the unifed, and severity for the others.
    link
        `"log"` (the default), `"identity"` or `"inverse"`. For the unifed, `"logit"` (the
        default) or `"canonical"`.
    priors
        Maps a term, a factor, `"*"` or `"dispersion"` to a normal's mean and standard
        deviation, or to `"flat"`.
    references
        Maps a factor to its base level, which is otherwise its first.
    columns
        Maps a field to its column, where the column is not named after the field.
    start
        A tariff, or its path, to whose class sums the rows are added. Its choices stand unless
        they are given again.
    seed
        The same seed gives the same tariff. The default is 0.
    **more
        `dispersion` fixes φ. `chains` (4), `draws` (2,000 a chain) and `warmup` (400) size the
        sampling.

    Returns
    -------
    Tariff
        The fitted tariff.

    Raises
    ------
    InputError
        If a row or a choice is refused, or the chains do not converge.

    Examples
    --------
    Area A has 0.1 claims a year, which is half the rate of area B.

    >>> import math
    >>> rows = {"area": ["A", "B"], "exposure": [4000, 2500], "count": [400, 500]}
    >>> tariff = sc.fit_tariff(rows, "area", "poisson", references={"area": "B"}, draws=500)
    >>> for row in tariff.coefficients().to_pylist():
    ...     print(row["term"], round(math.exp(row["entropic"]), 1))
    Intercept 0.2
    area[A] 0.5
    """
    # Imported here, so that `load_tariff` does not wait for scipy and the readers of logs.
    from stream_cred.tariff.glm.fit import fit_glm

    if isinstance(start, str | PathLike):
        start = load_tariff(start)
    earlier = start.contents if start else None
    choices = {
        "formula": formula,
        "family": family,
        "link": link,
        "priors": priors,
        "references": references,
        "seed": seed,
        **more,
    }
    return Tariff(fit_glm(data, columns, earlier, target, choices))
