"""What a tariff file holds, as pydantic models that check it."""

from typing import Annotated, Literal, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, FailFast, Field, model_validator

from stream_cred.rate_card.card import RateCard, factors_of

_Item = TypeVar("_Item")
_List: TypeAlias = Annotated[list[_Item], FailFast()]  # or each bad item would take an error
Positive = Annotated[float, Field(gt=0)]
Prior = tuple[float, Positive] | Literal["flat"]  # a normal's mean and standard deviation
MOST_TERMS = 1000  # of a fit, whose work grows with their square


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


# Those of `fit_tariff`, and so of `Tariff.refit`.
FIT_KEYWORDS = (*Settings.model_fields, "target", "columns", "start")


class ClassSum(_Part):
    """The sums of one class, which are all that a fit keeps of its rows.

    `factors` are those of one of its rows, as JSON. `scatter` is Σ w (y - mean)² over its rows, and
    None if some row had a total and no weight, or the reverse.
    """

    factors: str | None
    rows: int
    weight: float
    total: float
    scatter: float | None


class Coefficient(_Part):
    """A term's maximum-likelihood estimate, and a summary of its posterior."""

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
    """A class's fitted means, and the 95% intervals of its true and its observed mean."""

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
    coefficients: Annotated[_List[Coefficient], Field(max_length=MOST_TERMS)]
    has_ids: bool
    sums: _List[ClassSum]
    estimates: _List[ClassEstimate]
    draws: Annotated[_List[_List[float]], Field(min_length=1)]
    dispersion_draws: _List[Positive]

    @model_validator(mode="after")
    def _check(self) -> Self:
        lengths = {len(self.coefficients), *map(len, self.draws)}
        if lengths != {len(self.card.terms)}:
            raise ValueError("the coefficients and each draw must have a value for each term")
        if len(self.draws) != len(self.dispersion_draws) or len(self.sums) != len(self.estimates):
            raise ValueError("it must have a dispersion for each draw, an estimate for each class")
        try:
            is_rated = self._rates_every_class()
        except (ValueError, AttributeError, TypeError, RecursionError):
            raise ValueError("the factors of a class are not a JSON object") from None
        if not is_rated or not self.card.terms:
            raise ValueError("a class has factors that the card cannot rate")
        return self

    def _rates_every_class(self) -> bool:
        classes = len(self.sums)
        factors = factors_of([row.factors for row in self.sums], self.card.columns)
        # A column at a time, since the whole matrix can be far larger than the file.
        for column in self.card.design(factors, classes):
            if len(column) != classes or np.isnan(column).any():
                return False
        return True
