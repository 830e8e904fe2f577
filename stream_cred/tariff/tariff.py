"""A fitted tariff, and its file."""

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pyarrow as pa
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from stream_cred.errors import InputError
from stream_cred.jit.compile import Floats
from stream_cred.rating_plan.expressions import expression
from stream_cred.rating_plan.rate_card import RateCard, factors_of, read_tariff_file
from stream_cred.system.atomic_file import replacing

Positive = Annotated[float, Field(gt=0)]
Prior = tuple[float, Positive] | Literal["flat"]  # a normal's mean and standard deviation


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)


class Settings(_Part):
    """The user's choices, kept so that the tariff can be fitted again."""

    formula: str
    family: Literal["poisson", "gamma", "normal", "inverse-gaussian", "unifed"]
    link: str
    priors: dict[str, Prior] = {}
    references: dict[str, str] = {}
    dispersion: Positive | None = None
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    chains: Annotated[int, Field(ge=2, le=64)] = 4
    draws: Annotated[int, Field(ge=4, le=200_000)] = 2000
    warmup: Annotated[int, Field(ge=10, le=200_000)] = 400


class ClassSum(_Part):
    """`factors` are those of one of its rows, as JSON. `scatter` is Σ w (y - mean)² of its rows,
    and None if some row had a total and no weight, or the reverse.
    """

    factors: str | None
    rows: int
    weight: float
    total: float
    scatter: float | None


class Coefficient(_Part):
    maximum_likelihood: float | None
    std_error: float | None
    mean: float
    sd: float
    lower: float
    upper: float
    significance: float
    r_hat: float
    ess: float


class ClassEstimate(_Part):
    maximum_likelihood: float
    predictive_mean: float
    lower: float
    upper: float
    replicated_lower: float
    replicated_upper: float


class Contents(_Part):
    """All that a tariff file holds."""

    version: Literal[1] = 1
    settings: Settings
    card: RateCard
    dispersion: Positive
    evidence: dict[str, float | int | str | None]
    checks: dict[str, float]
    coefficients: list[Coefficient]
    has_ids: bool
    sums: list[ClassSum]
    estimates: list[ClassEstimate]
    draws: Annotated[list[list[float]], Field(min_length=1)]
    dispersion_draws: list[Positive]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if {len(self.coefficients), *map(len, self.draws)} != {len(self.card.terms)}:
            raise ValueError("the coefficients and each draw must have a value for each term")
        if len(self.draws) != len(self.dispersion_draws) or len(self.sums) != len(self.estimates):
            raise ValueError("it must have a dispersion for each draw, an estimate for each class")
        try:
            rates = self.card.matrix([row.factors for row in self.sums])
        except (ValueError, AttributeError, TypeError, RecursionError):
            raise ValueError("the factors of a class are not a JSON object") from None
        if len(rates) != len(self.sums) or np.isnan(rates).any():
            raise ValueError("a class has factors that the card cannot rate")
        return self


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
        keys |= {text: expression(text).numbers(factors) for text in card._numeric}
        named = {f"factor {text}" if text in figures else text: v for text, v in keys.items()}
        return pa.table(named | figures)

    def refit(self, data: Any, **options: Any) -> "Tariff":
        """A new tariff, from this one's class sums and more rows. See `fit_tariff` for options."""
        from stream_cred.tariff.glm.fit import fit_tariff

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


def first_fault(error: ValidationError) -> str:
    fault = error.errors()[0]
    place = ".".join(map(str, fault["loc"]))
    return f"{place}{': ' * bool(place)}{fault['msg'].removeprefix('Value error, ').rstrip('.')}"
