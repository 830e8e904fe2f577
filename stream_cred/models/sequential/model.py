"""The sequential model's parameters and their checks. The formula itself is in formula.py."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, field_validator, model_validator

from stream_cred.errors import InputError
from stream_cred.events.event import MAX_NUMBER
from stream_cred.events.record import Target
from stream_cred.jit.compile import Array
from stream_cred.models.base import (
    Candidates,
    Model,
    NonNegative,
    Number,
    Positive,
    Recursion,
    Sample,
    stated,
)
from stream_cred.models.sequential import kernels
from stream_cred.models.sequential.constants import constants_of, draw, log_mean_exp
from stream_cred.models.sequential.families import FAMILIES, Family, Noise, make_noise, shape_limits
from stream_cred.models.sequential.formula import GAINS, Rule
from stream_cred.models.shared import single_claims
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.shared.sampling import draw_claimants

# The least and the greatest values, inside which every figure stays within floating point.
_LIMITS = {"collective": (-MAX_NUMBER, MAX_NUMBER), "between": (0, 1e32), "spread": (1e-16, 1e16)}
_LOG_LIMITS = {"collective": (-100, 35), "between": (0, 100)}
_MOST_LOG_FACTOR = 100  # the same, for the logarithm of the factor into money


def _known_family(family: Any) -> Any:
    if isinstance(family, Family) or (isinstance(family, str) and family in FAMILIES):
        return family
    raise ValueError(f"it should be one of {', '.join(FAMILIES)}, or in Python a Family")


class Sequential(Model):
    """A premium per claim that takes one step of stochastic approximation with each claim.

    This is the generalized sequential credibility formula of Landsman and Makov. Given its
    contract, a claim x has a density in proportion to exp(λ·u((x - θ) / spread)), and each claim
    moves the estimate μ by its score λ·u′. The target is always severity.

    Parameters
    ----------
    family
        u: `"normal"`, `"log-gamma"`, `"hyperbolic"`, `"log-gig"`, `"exponential-power"`,
        `"student-t"`, or a `Family` of your own.
    precision
        λ. The student-t family has 2λ - 1 degrees of freedom.
    alpha
        The skew of the log-gig family.
    beta
        The skew of the hyperbolic family, or the steepness of the log-gig.
    power
        The exponent δ of the exponential-power family: 1 is the Laplace, and 2 the normal.
    spread
        The unit of the noise. The default is 1.
    collective
        The mean of the contracts' true means, where μ starts.
    between
        Their variance R₀, where the risk R starts.
    gain
        The length of each step: `"stepwise"` (Theorem 6, the default), `"first-order"`
        (Theorem 5), or `"matched"`, which follows the posterior's mean and variance.
    scale
        `"identity"` (the default) or `"log"`. On the log scale x is the logarithm of the amount,
        `collective`, `between`, `spread`, `bounds` and `kappa` are on that scale too, and the
        premium is `balance`·exp(μ + R/2), in money.
    bounds
        If given, a lower and an upper limit for μ.
    kappa
        If given, it replaces the family's κ in the first two gains.
    balance
        As for any model. On the log scale it turns μ into money, and its default is the mean of
        e^noise.

    Examples
    --------
    >>> model = sc.Sequential(family="log-gamma", precision=1, collective=0, between=0.25)
    >>> engine = sc.Engine(model)
    >>> [round(engine.update("A", amount=x).premium, 4) for x in (0.3, -1.2, 2.5)]
    [-0.0404, -0.1433, 0.5461]
    """

    _CHOSEN = ("scale", "bounds")
    _CANDIDATES: ClassVar[Candidates] = {"severity": [{}, {"scale": "log"}]}
    _TAKES_SINGLE_CLAIMS = True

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

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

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
        has_sharp_peak = math.isinf(constants_of(noise_of(self)).kappa)
        if has_sharp_peak and self.gain != "matched" and self.kappa is None:
            raise ValueError(
                f"the {self.gain} gain needs κ = B/I, and B is infinite where u has so sharp a "
                'peak (as for a "power" of 1.5 or less). Give "kappa", or use the gain "matched"'
            )
        if self._log_factor > _MOST_LOG_FACTOR:
            raise ValueError(
                "the noise has so heavy a tail that the mean claim in money is infinite, or too "
                'large to use. Raise "precision", lower "spread", or give "balance"'
            )
        return self

    def _check_limits(self) -> None:
        family = f"the {family_name(self)} family"
        shape = shape_limits(self.family)
        for name in ("alpha", "beta", "power"):
            is_given = getattr(self, name) is not None
            if name in shape and not is_given:
                raise ValueError(f'{family} needs "{name}"')
            if is_given and name not in shape:
                raise ValueError(f'{family} does not take "{name}"')
        if self.scale == "log":
            self._check_within(_LOG_LIMITS, " on the log scale, which is not money")
        self._check_within(shape, f" for {family}")
        self._check_within(_LIMITS, "")

    def _check_within(self, limits: Mapping[str, tuple[float, float]], where: str) -> None:
        for name, (low, high) in limits.items():
            value = getattr(self, name)
            if not low <= value <= high:
                raise ValueError(
                    f'"{name}" cannot be {value:g}: it must be from {low:g} to {high:g}{where}'
                )

    @property
    def _log_factor(self) -> float:
        """The logarithm of the factor into money that stands in for an absent `balance`."""
        if self.scale == "log" and self.balance is None:
            return log_mean_exp(noise_of(self), self.spread)
        return 0.0

    @property
    def _rule(self) -> Rule:
        standard = constants_of(noise_of(self))
        square = self.spread**2
        information = standard.information / square
        family_kappa = standard.kappa / square
        kappa = self.kappa or family_kappa
        # The risk takes the family's own B, unless that is infinite or the risk sets the gain.
        risk_kappa = kappa
        if self.gain == "stepwise" and family_kappa < math.inf:
            risk_kappa = family_kappa
        low, high = self.bounds or (-math.inf, math.inf)
        return Rule(
            gain=GAINS.index(self.gain),
            between=self.between,
            spread=self.spread,
            noise_mean=standard.mean,
            noise_mode=standard.mode,
            information=information,
            kappa=kappa,
            surplus=information * max(risk_kappa - information, 0),
            root_risk=within_of(self) + (standard.mean - standard.mode) ** 2 * square,
            low=low,
            high=high,
        )

    def _recursion(self) -> Recursion:
        parameters = self._pack(
            kernels.PARAMETERS,
            **noise_of(self)._asdict(),
            **self._rule._asdict(),
            is_concave=constants_of(noise_of(self)).is_concave,
            log_scale=self.scale == "log",
            log_factor=self._log_factor,
        )
        return Recursion(
            parameters,
            (0.0, 0.0, self.collective, self.between),  # no claims, no total, μ and R₀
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
        rule = self._rule
        log_scale = self.scale == "log"
        of = ", of log claims" if log_scale else ""
        factor = self.balance or math.exp(self._log_factor)
        money = factor * math.exp(min(self.collective + self.between / 2, kernels.LARGEST))
        lines = {
            "Collective premium, per claim": money if log_scale else self.collective,
            "Collective mean, of log claims": self.collective if log_scale else None,
            f"Variance within contracts{of}": within_of(self),
            f"Variance between contracts{of}": self.between,
            f"Family{of}": family_name(self),
            "Precision (λ)": self.precision,
            "Shape (α)": self.alpha,
            "Shape (β)": self.beta,
            "Power (δ)": self.power,
            "Spread": self.spread,
            "Gain": self.gain,
            "Rate at which the gain falls (κ)": None if self.gain == "matched" else rule.kappa,
            f"Bounds on the mean{of}": self.bounds and f"{rule.low:g} to {rule.high:g}",
            "Balancing factor, into money": factor if self._log_factor else None,
        }
        return stated(lines)

    def _cautions(self, events: Array) -> list[Caution]:
        unobserved = events["amount"] <= 0 if self.scale == "log" else None
        words = "The log scale kept but did not observe {} of zero or less"
        cautions = single_claims.cautions(events, self.model, unobserved, words)
        if self.gain == "matched" and self.kappa is not None:
            idle = '"kappa" has no effect, because the matched gain does not use it.'
            cautions.append(Caution(1, idle))
        return cautions

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A claim log: normal true means, and about two claims a contract and period."""
        truth = rng.normal(self.collective, math.sqrt(self.between), contracts)
        if self.bounds:
            truth = truth.clip(*self.bounds)
        contract = draw_claimants(rng, contracts, periods)
        period = rng.uniform(0, periods, len(contract))
        amount = truth[contract] + self.spread * draw(noise_of(self), rng, len(contract))
        if self.scale == "log":
            log_factor = log_mean_exp(noise_of(self), self.spread)
            if math.isinf(log_factor):
                log_factor = math.log(self.balance or 1)
            truth = np.exp(np.minimum(truth + log_factor, kernels.LARGEST))
            amount = np.exp(np.minimum(amount, kernels.LARGEST))
        return Sample(contract, period, {"amount": amount.clip(-MAX_NUMBER, MAX_NUMBER)}, truth)


def noise_of(model: Sequential) -> Noise:
    return make_noise(
        model.family,
        model.precision,
        alpha=model.alpha or 0.0,
        beta=model.beta or 0.0,
        power=model.power or 0.0,
    )


def within_of(model: Sequential) -> float:
    """The variance of a claim about its contract's true mean, on the model's scale."""
    return constants_of(noise_of(model)).variance * model.spread**2


def family_name(model: Sequential) -> str:
    return model.family.name if isinstance(model.family, Family) else model.family
