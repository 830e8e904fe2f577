"""A pure premium: claims per unit of exposure, times the cost of a claim.

    premium    = F · S
    std_error² = F²·σ²(S) + S²·σ²(F) + σ²(F)·σ²(S)

F and S are the premiums of the frequency and the severity model, and σ their standard errors.
"""

from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, ValidationInfo, model_validator

from stream_cred.events.record import Target
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import (
    CALENDAR,
    COMMON,
    CREDIBILITY,
    OBSERVED,
    PREMIUM,
    STD_ERROR,
    WEIGHT,
    Candidates,
    Model,
    Recursion,
    Sample,
)
from stream_cred.models.registry import build_model
from stream_cred.models.shared.cautions import Caution
from stream_cred.valuation.settings import Valuation

PARTS: tuple[Target, ...] = ("frequency", "severity")


def _part(value: Any, info: ValidationInfo) -> Any:
    """A part in a file has the target that its place implies."""
    if isinstance(value, dict):
        return build_model({"target": info.field_name} | value)
    return value


_Part = Annotated[SerializeAsAny[Model], BeforeValidator(_part)]


def _multiply(frequency: Floats, severity: Floats) -> Floats:
    """The whole's figures from those of its parts, whose errors are taken as independent."""
    quotes = frequency * severity
    quotes[:, WEIGHT] = frequency[:, WEIGHT]  # the exposure
    quotes[:, CREDIBILITY] = np.nan
    quotes[frequency[:, OBSERVED] == 0, OBSERVED] = 0.0  # no claims, and so no observed severity
    f, f_error = frequency[:, PREMIUM], frequency[:, STD_ERROR]
    s, s_error = severity[:, PREMIUM], severity[:, STD_ERROR]
    quotes[:, STD_ERROR] = np.hypot(np.hypot(f * s_error, s * f_error), f_error * s_error)
    return quotes


def _screen(parts: tuple[Recursion, ...], _: Floats, events: Array, out: Array) -> None:
    """Run each part's screen. A part's codes follow those of the parts before it."""
    out[:] = 0
    codes = np.empty_like(out)
    earlier = 0
    for part in parts:
        if part.screen:
            part.screen(part.parameters, events, codes)
            np.copyto(out, codes + earlier, where=(out == 0) & (codes > 0))
        earlier += len(part.refusals)


def joined(parts: tuple[Recursion, ...]) -> Recursion:
    """One recursion that asks of the engine whatever either part asks."""
    closes = {part.closes_months for part in parts if part.order_matters}
    return parts[0]._replace(
        order_matters=bool(closes),
        closes_months=closes.pop() if len(closes) == 1 else 0,
        needs_time=any(part.needs_time for part in parts),
        needs_history=any(part.needs_history for part in parts),
        levels=max(part.levels for part in parts),
        screen=partial(_screen, parts) if any(part.screen for part in parts) else None,
        refusals=sum((part.refusals for part in parts), ()),
        combine=_multiply,
    )


class Compound(Model):
    """The product of a frequency model's premium and a severity model's, over one stream.

    Its target is always loss, and neither it nor a part takes a tariff. A `year_start` or a `zone`
    that is given to it or to a part holds for all three.

    Parameters
    ----------
    frequency
        Any other model, with the target `"frequency"`.
    severity
        Any other model, with the target `"severity"`.

    Examples
    --------
    0.14 claims per unit of exposure, at 1,500 each:

    >>> model = sc.Compound(
    ...     frequency=sc.Exact(
    ...         target="frequency", family="poisson", collective=0.08, prior_weight=25
    ...     ),
    ...     severity=sc.BuhlmannStraub(target="severity", collective=1000, within=4e6, between=1e6),
    ... )
    >>> round(sc.Engine(model).update("A", count=5, amount=9500, exposure=25).premium, 2)
    210.0
    """

    _CANDIDATES: ClassVar[Candidates] = {"loss": [{}]}
    _TAKES_TARIFF = False
    _PARTS = PARTS

    model: Literal["compound"] = "compound"
    frequency: _Part
    severity: _Part

    if TYPE_CHECKING:  # any number or list will do, which the types of the fields would deny

        def __init__(self, **parameters: Any) -> None: ...

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.target != "loss":
            raise ValueError('its premium is per unit of exposure, so its target must be "loss"')
        for name, part in zip(PARTS, self._models, strict=True):
            if part.tariff:
                raise ValueError(f"its {name} model cannot have a tariff")
            if part.floor:
                raise ValueError(f"give the floor to the whole, and not to its {name} model")
            if part.target != name:
                raise ValueError(f'the {name} model needs the target "{name}", not "{part.target}"')
        levels = [part._recursion().levels for part in self._models]
        if all(levels) and len(set(levels)) > 1:
            raise ValueError("its two hierarchies must have the same number of levels")
        return self

    @model_validator(mode="wrap")
    @classmethod
    def _share_valuation(cls, given: Any, build: Any) -> Self:
        """If it or a part has a valuation, all three do: a part without one takes the whole's."""
        model: Self = build(given)
        whole = model.valuation
        of_parts = [part.valuation for part in model._models]
        if whole and (whole.development or whole.trend):
            raise ValueError("give development and trend in the valuation of each part instead")
        valuations = [valuation for valuation in (whole, *of_parts) if valuation]
        if not valuations:
            return model
        base = next((valuation.base for valuation in valuations if valuation.base), None)
        whole = (whole or Valuation()).model_copy(update={"base": base})
        vars(model)["valuation"] = whole  # through `vars`, as a model is frozen
        for name, part in zip(PARTS, model._models, strict=True):
            vars(model)[name] = part.model_copy(update={"valuation": part.valuation or whole})
        return model

    @model_validator(mode="after")
    def _share_calendar(self) -> Self:
        """The parts read one book, which has one year and one clock."""
        for key in CALENDAR:
            values = {getattr(model, key) for model in (self, *self._models)} - {None}
            if len(values) > 1:
                listed = " and ".join(map(str, sorted(values)))
                raise ValueError(f'it and its parts must have the same "{key}", and not {listed}')
            if values:
                value = values.pop()
                vars(self)[key] = value
                for name, part in zip(PARTS, self._models, strict=True):
                    vars(self)[name] = part.model_copy(update={key: value})
        return self

    @property
    def _models(self) -> tuple[Model, Model]:
        return self.frequency, self.severity

    def _choices(self) -> dict[str, Any]:
        choices = super()._choices()
        for part in self._models:
            choices[part.target] = part.model
            for key, value in part._choices().items():
                if key not in COMMON:
                    choices[f"{part.target}.{key}"] = value
        return choices

    def _recursion(self) -> Recursion:
        return joined(tuple(part._recursion() for part in self._models))

    def _to_json(self) -> str:
        for part in self._models:
            part._to_json()  # raises for a part that holds code
        return super()._to_json()

    def _describe(self) -> list[tuple[str, float | str]]:
        lines: list[tuple[str, float | str]] = []
        for part in self._models:
            lines.append((f"{part.target.capitalize()} model", part.model))
            lines += [(f"  {name}", value) for name, value in part._describe()]
        return lines

    def _expiry(self, dated: bool) -> float:
        return min(part._expiry(dated) for part in self._models)

    def _cautions(self, events: Array) -> list[Caution]:
        return [caution for part in self._models for caution in part._cautions(events)]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """The frequency model's exposures, and a row for each of a Poisson number of claims.
        Their costs are those that the severity model draws for the contract, taken at random.
        """
        panel = self.frequency._sample(rng, contracts, periods)
        costs = self.severity._sample(rng, contracts, periods)
        exposure = panel.numbers["exposure"]
        counts = rng.poisson(np.maximum(panel.truth[panel.contract], 0) * exposure)
        claimant = np.repeat(panel.contract, counts)
        amount = _pick_costs(rng, costs, claimant)
        period = np.repeat(panel.period, counts) + rng.random(len(claimant))
        return Sample(
            contract=np.append(panel.contract, claimant),
            period=np.append(panel.period, period),
            numbers={
                "amount": np.append(np.full(len(exposure), np.nan), amount),
                "exposure": np.append(exposure, np.full(len(claimant), np.nan)),
            },
            truth=panel.truth * costs.truth,
            groups=costs.groups if panel.groups is None else panel.groups,
        )


def _pick_costs(rng: np.random.Generator, costs: Sample, claimant: Array) -> Floats:
    """For each claim, one of its contract's drawn costs, or the true mean if none was drawn."""
    order = np.argsort(costs.contract, kind="stable")
    drawn = (costs.numbers["amount"] / costs.numbers.get("count", 1))[order]
    drawn = np.append(drawn, 0)  # a place for the picks of a last contract that has none
    sizes = np.bincount(costs.contract, minlength=len(costs.truth))
    starts = sizes.cumsum() - sizes
    picks = starts[claimant] + (rng.random(len(claimant)) * sizes[claimant]).astype(int)
    return np.where(sizes[claimant], drawn[picks], costs.truth[claimant])
