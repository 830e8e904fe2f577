"""Robust credibility (Künsch 1992): a premium that is linear in a robust mean T.

    premium = collective + factor · (T - centre)

kernels.py solves for T.
"""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from stream_cred.display import Rate
from stream_cred.events.record import TARGETS, Target
from stream_cred.jit.compile import Array
from stream_cred.models.base import (
    FOR_EVERY_TARGET,
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    stated,
)
from stream_cred.models.robust import kernels
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.shared.sampling import panel
from stream_cred.models.shared.single_claims import COUNT_ALONE, kinds_of, screen_negative_too

# The parameters that each estimator needs beside `collective` and `centre`, and those it may have.
NEEDS = {"m": ("factor",), "prior": ("prior", "prior_weight"), "truncation": ("factor", "cap")}
ALLOWS = {
    "m": ("c1", "c2", "k", "reference", "scale"),
    "prior": ("c1", "c2", "factor"),
    "truncation": ("k", "reference", "scale"),
}
_BY_ESTIMATOR = ("c1", "c2", "factor", "k", "reference", "scale", "prior", "prior_weight", "cap")
_LARGE = 0.03  # the share of simulated observations that hold a large loss


class Robust(Model):
    """A premium that one large loss cannot move far: collective + factor · (T - centre).

    T is a robust mean of the contract's observations (Künsch 1992). The default target is severity.

    Parameters
    ----------
    estimator
        With `"m"` (the default), T is the mean of the observations, each kept between (1 - `c1`)·T
        and (1 + `c2`)·T. `"prior"` adds `prior` to that mean. With `"truncation"`, T is the mean of
        the observations limited to `cap`.
    c1
        How far below T an observation counts, as a share of T: at most 1, which is the default.
    c2
        How far above T an observation counts, as a share of T. The default is 1.
    collective
        The premium of a contract without observations.
    factor
        The credibility factor α. It may exceed 1. Only `"prior"` has a default, which is 1.
    centre
        The mean of T over the contracts.
    k
        If given, the factor varies as weight / (weight + k). It needs `reference`.
    reference
        The weight at which the factor is `factor`.
    scale
        The part of the factor that makes up for what truncation cuts off, 1 by default. A quote's
        credibility is the factor over this. It does not change a premium.
    prior
        The prior value τ of the estimator `"prior"`.
    prior_weight
        Its weight γ.
    cap
        The truncation point of the estimator `"truncation"`.

    Examples
    --------
    The last claim counts as 2·T, so T is 150:

    >>> engine = sc.Engine(sc.Robust(collective=100, factor=0.5, centre=90))
    >>> _ = engine.update_many({"contract_id": ["A"] * 4, "amount": [80, 100, 120, 5000]})
    >>> round(engine.premium("A").premium, 2)
    130.0
    """

    _CHOSEN = ("estimator", "c1", "c2")
    _CANDIDATES = FOR_EVERY_TARGET
    _TAKES_SINGLE_CLAIMS = True

    model: Literal["robust"] = "robust"
    target: Target = "severity"
    estimator: Literal["m", "prior", "truncation"] = "m"
    c1: Annotated[Positive, Field(le=1)] | None = None
    c2: Positive | None = None
    collective: Number
    factor: NonNegative | None = None
    centre: NonNegative
    k: NonNegative | None = None
    reference: Positive | None = None
    scale: Positive | None = None
    prior: NonNegative | None = None
    prior_weight: NonNegative | None = None
    cap: Positive | None = None

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check_estimator(self) -> Self:
        needs = NEEDS[self.estimator]
        allows = ALLOWS[self.estimator]
        for key in _BY_ESTIMATOR:
            is_given = getattr(self, key) is not None
            if key in needs and not is_given:
                raise ValueError(f'"{key}" is missing: the estimator "{self.estimator}" needs it')
            if is_given and key not in needs + allows:
                raise ValueError(
                    f'"{key}" is not a parameter of the estimator "{self.estimator}" '
                    f"(it takes collective, centre, {', '.join(needs + allows)})"
                )
        if (self.k is None) != (self.reference is None):
            raise ValueError('give "k" and "reference" together: "factor" holds at that weight')
        return self

    def _recursion(self) -> Recursion:
        k = self.k or 0.0
        factor = 1.0 if self.factor is None else self.factor
        c1, c2 = limits_of(self)
        parameters = self._pack(
            kernels.PARAMETERS,
            c1=c1,
            c2=c2,
            prior_weight=self.prior_weight or 0.0,
            prior=self.prior or 0.0,
            cap=self.cap,
            collective=self.collective,
            centre=self.centre,
            ceiling=factor * (1 + k / (self.reference or 1.0)),
            k=k,
            scale=self.scale or 1.0,
        )
        by_claim = self._takes_single_claims
        return Recursion(
            parameters,
            kernels.START,
            kernels.fold,
            kernels.read,
            screen=screen_negative_too if by_claim else None,
            refusals=kernels.REFUSALS if by_claim else (),
            needs_history=True,
            trace=kernels.trace,
        )

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        """The fixed values among stand-ins for the rest, so that the model's rules check them."""
        needs = NEEDS.get(str(fixed.get("estimator", "m")), ())
        stand_ins: dict[str, Any] = dict.fromkeys(("collective", "centre", *needs), 1.0)
        if fixed.get("k") is not None:
            stand_ins["reference"] = 1.0
        return cls(**stand_ins | {key: value for key, value in fixed.items() if value is not None})

    def _describe(self) -> list[tuple[str, float | str]]:
        c1, c2 = limits_of(self)
        lines: dict[str, float | str | None] = {
            "Collective premium": Rate(self.collective),
            "Observations kept within": None if self.cap else f"{1 - c1:g} to {1 + c2:g} times T",
            "Truncation point": self.cap,
            "Mean of the robust estimates T": Rate(self.centre),
            "Credibility factor": self.factor,
            "Weight at which that factor holds": self.reference,
            "Weight for half the largest factor (k)": self.k,
            "Of the factor, what makes up for truncation": self.scale,
            "Prior value": self.prior,
            "Weight of the prior value": self.prior_weight,
        }
        return stated(lines)

    def _cautions(self, events: Array) -> list[Caution]:
        def met(rows: Array, words: str) -> Caution:
            return Caution.of(rows, f"The robust model met {{}} {words}.")

        if self.target == "severity":
            alone = kinds_of(events) == COUNT_ALONE
            return [met(alone, "with a count and no amount, which it does not observe")]
        total, weight = TARGETS[self.target]
        stray = np.isnan(events["time"]) & (abs(events[total]) > 0) & ~(events[weight] > 0)
        return [
            met(stray, f"with no time and no {weight}, which it does not observe"),
            met(events[total] < 0, f"of negative {total}. A period's total counts as at least 0"),
        ]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A scale family with rare large losses, which carry the collective's excess over the
        centre. The parameters imply no distribution, so only those two are used.
        """
        contract, period = panel(contracts, periods)
        size = len(contract)
        mean = max(self.collective, 0.0)
        ordinary = min(self.centre, mean)
        risk = rng.gamma(4, 1 / 4, contracts)
        large = np.where(rng.random(size) < _LARGE, (mean - ordinary) / _LARGE, 0.0)
        value = risk[contract] * (ordinary + large) * rng.gamma(3, 1 / 3, size)
        if self.target == "frequency":
            value = rng.poisson(value).astype(float)
        numbers = dict(zip(TARGETS[self.target], (value, np.ones(size)), strict=True))
        return Sample(contract, period, numbers, mean * risk)


def limits_of(model: Robust) -> tuple[float, float]:
    """c1 and c2. Both are 1 if absent, as Künsch advises for small samples."""
    return model.c1 or 1.0, model.c2 or 1.0
