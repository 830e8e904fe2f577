"""The sequential model's parameters, and what the kernels need to know of them."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, field_validator, model_validator

from stream_cred.errors import InputError
from stream_cred.events.record import Target
from stream_cred.jit.compile import Array
from stream_cred.models.base import Model, NonNegative, Number, Positive, Recursion, Sample, stated
from stream_cred.models.sequential import kernels, noise
from stream_cred.models.sequential.families import FAMILIES, Family, Shape, shape_of
from stream_cred.models.shared import single_claims
from stream_cred.models.shared.cautions import Caution

_MONEY = 1e15  # the largest amount that an event may carry
_LIMITS = {"collective": (-_MONEY, _MONEY), "between": (0, 1e32), "spread": (1e-16, 1e16)}
_LOG_LIMITS = {"collective": (-100, 35), "between": (0, 100)}
_OWN_LIMITS = {"precision": (1e-6, 1e6)}


def _known_family(family: Any) -> Any:
    if isinstance(family, Family) or (isinstance(family, str) and family in FAMILIES):
        return family
    raise ValueError(f"it should be one of {', '.join(FAMILIES)}, or in Python a Family")


class Sequential(Model):
    """A premium per claim that takes one step of stochastic approximation with each claim.

    Given its contract, a claim x has a density in proportion to exp(λ·u((x - θ) / spread)), where
    λ is `precision` and `family` names u. The contracts' true means have mean `collective` and
    variance `between` (R₀). `gain` sets the length of each step, `kappa` replaces the family's κ
    in it, and `bounds` confine the estimate. With `scale="log"`, x is the logarithm of the amount,
    all of those are on that scale, and the premium is `balance`·exp(μ + R/2), in money.
    """

    _CHOSEN = ("scale", "bounds")

    model: Literal["sequential"] = "sequential"
    target: Target = "severity"
    family: Annotated[Any, PlainValidator(_known_family)]  # a name in FAMILIES, or a Family
    precision: Positive
    alpha: Number | None = None
    beta: Number | None = None
    power: Number | None = None
    spread: Positive = 1.0
    collective: Number
    between: NonNegative
    gain: Literal["stepwise", "first-order", "matched"] = "stepwise"
    scale: Literal["identity", "log"] = "identity"
    bounds: tuple[Number, Number] | None = None
    kappa: Annotated[Positive, Field(le=1e100)] | None = None
    balance: Positive | None = None

    @field_validator("target")
    @classmethod
    def _check_target(cls, target: Target) -> Target:
        if target != "severity":
            raise ValueError('the model observes claims one by one, so it must be "severity"')
        return target

    @field_validator("bounds", mode="before")
    @classmethod
    def _check_pair(cls, bounds: Any) -> Any:
        if bounds is not None and not (isinstance(bounds, list | tuple) and len(bounds) == 2):
            raise ValueError("it should be two numbers, as in [0, 5000]")
        return bounds

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_limits()
        if self.bounds and not self.bounds[0] <= self.collective <= self.bounds[1]:
            raise ValueError(
                f'"bounds" must be a lower and an upper limit with "collective" '
                f"({self.collective:g}) between them, on the {self.scale} scale"
            )
        if math.isinf(self._noise.kappa) and self.gain != "matched" and self.kappa is None:
            raise ValueError(
                f"the {self.gain} gain needs κ = B/I, and B is infinite where u has so sharp a "
                'peak (as for a "power" of 1.5 or less). Give "kappa", or use the gain "matched"'
            )
        if self.scale == "identity" and self.balance is not None:
            raise ValueError('"balance" turns logarithms into money, so it needs the scale "log"')
        if self.balance is None and self._log_balance > 100:
            raise ValueError(
                "the noise has so heavy a tail that the mean claim in money is infinite, or too "
                'large to use. Raise "precision", lower "spread", or give "balance"'
            )
        return self

    def _check_limits(self) -> None:
        shape = FAMILIES.get(self.family, _OWN_LIMITS)
        for name in ("alpha", "beta", "power"):
            if (getattr(self, name) is None) == (name in shape):
                verb = "needs" if name in shape else "does not take"
                raise ValueError(f'the {self._family_name} family {verb} "{name}"')
        for limits, where in (
            (_LOG_LIMITS if self.scale == "log" else {}, " on the log scale, which is not money"),
            (shape, f" for the {self._family_name} family"),
            (_LIMITS, ""),
        ):
            for name, (low, high) in limits.items():
                if not low <= (value := getattr(self, name)) <= high:
                    raise ValueError(
                        f'"{name}" cannot be {value:g}: it must be from {low:g} to {high:g}{where}'
                    )

    @property
    def _family_name(self) -> str:
        return self.family.name if isinstance(self.family, Family) else self.family

    @property
    def _shape(self) -> Shape:
        return shape_of(
            self.family, self.precision, self.alpha or 0.0, self.beta or 0.0, self.power or 0.0
        )

    @property
    def _noise(self) -> noise.Constants:
        return noise.constants(self._shape)

    @property
    def _within(self) -> float:
        return self._noise.variance * self.spread**2

    @property
    def _log_balance(self) -> float:
        if self.scale == "identity":
            return 0.0
        if self.balance is None:
            return noise.log_mean_exp(self._shape, self.spread)
        return math.log(self.balance)

    @property
    def _rule(self) -> kernels.Rule:
        standard, square = self._noise, self.spread**2
        information, own_kappa = standard.information / square, standard.kappa / square
        kappa = self.kappa or own_kappa
        # The risk takes the family's own B, unless that is infinite or the risk sets the gain.
        risk_kappa = own_kappa if self.gain == "stepwise" and own_kappa < math.inf else kappa
        low, high = self.bounds or (-math.inf, math.inf)
        return kernels.Rule(
            gain=kernels.GAINS.index(self.gain),
            log_scale=self.scale == "log",
            between=self.between,
            spread=self.spread,
            noise_mean=standard.mean,
            noise_mode=standard.mode,
            information=information,
            kappa=kappa,
            surplus=information * max(risk_kappa - information, 0),
            root_risk=self._within + (standard.mean - standard.mode) ** 2 * square,
            low=low,
            high=high,
            log_balance=self._log_balance,
        )

    def _recursion(self) -> Recursion:
        return Recursion(
            self._pack(*self._shape, *self._rule),
            (0.0, 0.0, self.collective, self.between),
            kernels.fold,
            kernels.read,
            order_matters=True,
            screen=single_claims.screen,
            refusals=single_claims.refusals(self.model),
        )

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Self:
        return cls(target=fixed["target"], family="normal", precision=1, collective=0, between=1)

    def _to_json(self) -> str:
        if isinstance(self.family, Family):
            raise InputError(
                f'The family "{self.family.name}" is code, which a stored file must not carry, so '
                "this model works in memory only. To save or store it, use a built-in family."
            )
        return super()._to_json()

    def _describe(self) -> list[tuple[str, float | str]]:
        rule, log_scale = self._rule, self.scale == "log"
        of = ", of log claims" if log_scale else ""
        money = min(self.collective + self.between / 2 + rule.log_balance, kernels.LARGEST)
        lines = {
            "Collective premium, per claim": math.exp(money) if log_scale else self.collective,
            "Collective mean, of log claims": self.collective if log_scale else None,
            f"Variance within contracts{of}": self._within,
            f"Variance between contracts{of}": self.between,
            f"Family{of}": self._family_name,
            "Precision (λ)": self.precision,
            "Shape (α)": self.alpha,
            "Shape (β)": self.beta,
            "Power (δ)": self.power,
            "Spread": self.spread,
            "Gain": self.gain,
            "Rate at which the gain falls (κ)": None if self.gain == "matched" else rule.kappa,
            f"Bounds on the mean{of}": self.bounds and f"{rule.low:g} to {rule.high:g}",
            "Balancing factor, into money": math.exp(rule.log_balance) if log_scale else None,
        }
        return stated(lines)

    def _cautions(self, events: Array) -> list[Caution]:
        free = events["amount"] <= 0 if self.scale == "log" else None
        words = "The log scale kept but did not observe {} of zero or less"
        cautions = single_claims.cautions(events, self.model, free, words)
        if self.gain == "matched" and self.kappa is not None:
            idle = '"kappa" has no effect, because the matched gain does not use it.'
            cautions.append(Caution(1, idle))
        return cautions

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A claim log: normal true means, and about two claims a contract and period."""
        truth = rng.normal(self.collective, math.sqrt(self.between), contracts)
        if self.bounds:
            truth = truth.clip(*self.bounds)
        frequency = rng.gamma(4, 0.5, contracts)
        contract = np.repeat(np.arange(contracts), rng.poisson(frequency * periods))
        period = rng.uniform(0, periods, len(contract))
        amount = truth[contract] + self.spread * noise.draw(self._shape, rng, len(contract))
        if self.scale == "log":
            factor = noise.log_mean_exp(self._shape, self.spread)
            truth += factor if factor < math.inf else self._log_balance
            truth, amount = (np.exp(np.minimum(x, kernels.LARGEST)) for x in (truth, amount))
        return Sample(contract, period, {"amount": amount.clip(-_MONEY, _MONEY)}, truth)
