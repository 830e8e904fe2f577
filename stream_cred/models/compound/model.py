"""A pure premium: claims per unit of exposure, times the cost of a claim."""

from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, SerializeAsAny, ValidationInfo, model_validator

from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import Model, Recursion, Sample
from stream_cred.models.shared.cautions import Caution


def _part(value: Any, info: ValidationInfo) -> Any:
    """A part in a file has the target that its place implies."""
    from stream_cred.models.registry import build_model

    return build_model({"target": info.field_name} | value) if isinstance(value, dict) else value


_Part = Annotated[SerializeAsAny[Model], BeforeValidator(_part)]


def _multiply(frequency: Floats, severity: Floats) -> Floats:
    """The weight is the exposure. The two errors are taken as independent."""
    out = frequency * severity
    out[:, 0], out[:, 2] = frequency[:, 0], np.nan
    out[frequency[:, 1] == 0, 1] = 0.0  # no claims, and so no observed severity
    (f, f_error), (s, s_error) = frequency[:, 3:].T, severity[:, 3:].T
    out[:, 4] = np.hypot(np.hypot(f * s_error, s * f_error), f_error * s_error)
    return out


def _screen(parts: tuple[Recursion, ...], _: Floats, events: Array, out: Array) -> None:
    out[:], codes, earlier = 0, np.empty_like(out), 0
    for part in parts:
        if part.screen:
            part.screen(part.parameters, events, codes)
            np.copyto(out, codes + earlier, where=(out == 0) & (codes > 0))
        earlier += len(part.refusals)


def joined(parts: tuple[Recursion, ...]) -> Recursion:
    return parts[0]._replace(
        order_matters=any(part.order_matters for part in parts),
        needs_time=any(part.needs_time for part in parts),
        needs_history=any(part.needs_history for part in parts),
        levels=max(part.levels for part in parts),
        screen=partial(_screen, parts) if any(part.screen for part in parts) else None,
        refusals=sum((part.refusals for part in parts), ()),
        parts=parts,
        combine=_multiply,
    )


class Compound(Model):
    """The product of a frequency model's premium and a severity model's, over one stream."""

    model: Literal["compound"] = "compound"
    frequency: _Part
    severity: _Part

    @model_validator(mode="after")
    def _check_parts(self) -> Self:
        if self.target != "loss":
            raise ValueError('its premium is per unit of exposure, so its target must be "loss"')
        for name, part in (("frequency", self.frequency), ("severity", self.severity)):
            if part.tariff:
                raise ValueError(f"its {name} model cannot have a tariff")
            if part.target != name:
                raise ValueError(f'the {name} model needs the target "{name}", not "{part.target}"')
        if len({part._recursion().levels for part in self._parts} - {0}) > 1:
            raise ValueError("its two hierarchies must have the same number of levels")
        return self

    @property
    def _parts(self) -> tuple[Model, Model]:
        return self.frequency, self.severity

    @property
    def _fields(self) -> set[str]:
        return {"amount", "count", "exposure"}

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> Recursion:
        from stream_cred.models.unfitted import Unfitted

        plans = (Unfitted.of_part(name, fixed) for name in ("frequency", "severity"))
        return joined(tuple(plan._recursion() for plan in plans))

    def _choices(self) -> dict[str, Any]:
        choices = super()._choices()
        for part in self._parts:
            own = {key: v for key, v in part._choices().items() if key not in choices}
            choices |= {part.target: part.model} | {f"{part.target}.{k}": v for k, v in own.items()}
        return choices

    def _recursion(self) -> Recursion:
        return joined(tuple(part._recursion() for part in self._parts))

    def _to_json(self) -> str:
        for part in self._parts:
            part._to_json()  # which refuses a model that holds code
        return super()._to_json()

    def _describe(self) -> list[tuple[str, float | str]]:
        lines: list[tuple[str, float | str]] = []
        for part in self._parts:
            lines.append((f"{part.target.capitalize()} model", part.model))
            lines += [(f"  {name}", value) for name, value in part._describe()]
        return lines

    def _cautions(self, events: Array) -> list[Caution]:
        return [caution for part in self._parts for caution in part._cautions(events)]

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """The frequency model's exposures, and a row for each of a Poisson number of claims.
        Their costs are those that the severity model draws for the contract, taken at random.
        """
        panel, costs = (part._sample(rng, contracts, periods) for part in self._parts)
        exposure = panel.numbers["exposure"]
        counts = rng.poisson(np.maximum(panel.truth[panel.contract], 0) * exposure)
        owner, period = np.repeat(panel.contract, counts), np.repeat(panel.period, counts)
        order = np.argsort(costs.contract, kind="stable")
        drawn = (costs.numbers["amount"] / costs.numbers.get("count", 1))[order]
        have = np.bincount(costs.contract, minlength=contracts)
        picks = (have.cumsum() - have)[owner] + (rng.random(len(owner)) * have[owner]).astype(int)
        amount = np.where(have[owner], np.append(drawn, 0)[picks], costs.truth[owner])
        return Sample(
            np.append(panel.contract, owner),
            np.append(panel.period, period + rng.random(len(owner))),
            {
                "amount": np.append(np.full(len(exposure), np.nan), amount),
                "exposure": np.append(exposure, np.full(len(owner), np.nan)),
            },
            panel.truth * costs.truth,
            costs.groups if panel.groups is None else panel.groups,
        )
