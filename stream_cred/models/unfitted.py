"""A stand-in for a model, under which a log is read before the model is fitted to it."""

from importlib import import_module
from typing import Any, Literal, Self

from pydantic import Field

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.models.base import ADJUSTMENTS, ANY_LEVELS, COMMON, Model, Recursion, layout
from stream_cred.models.estimation import balance
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.estimation.findings import Evidence
from stream_cred.models.estimation.slivers import without_slivers
from stream_cred.models.registry import DEFAULT_MODEL, MODELS


@kernel
def _fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    return 0.0


def _read(*_: Any) -> None:
    raise AssertionError("a model has no premiums until it is fitted")


def kind_named(name: Any) -> type[Model]:
    """The class of the model with this name."""
    if name == "best":  # it may fall back on the default model, so it reads a log as that does
        return MODELS[DEFAULT_MODEL]
    if not isinstance(name, str) or name not in MODELS:
        raise InputError(f"{quoted(name)} is not a model. The models are {', '.join(MODELS)}.")
    return MODELS[name]


class Unfitted(Model):
    """Folds nothing, and refuses the events that the model is sure to refuse."""

    model: Literal["unfitted"] = "unfitted"
    name: str
    fixed: dict[str, Any]
    # Under a valuation: what is asked of it, and the day to value the book on if one is given.
    request: dict[str, Any] = Field(default_factory=dict)
    day: int = 0

    @classmethod
    def of_part(cls, target: Any, fixed: dict[str, Any]) -> Self:
        """The plan for one part of a compound model."""
        name, prefix = fixed.get(target, DEFAULT_MODEL), f"{target}."
        if kind_named(name)._PARTS or name == "best":
            raise InputError(f"The {target} model of a compound model cannot be {name}.")
        own = {key.removeprefix(prefix): v for key, v in fixed.items() if key.startswith(prefix)}
        for key in own.keys() & Model.model_fields.keys() - {*ADJUSTMENTS}:
            raise InputError(f'"{prefix}{key}" is not a parameter that can be fixed.')
        common = {key: fixed[key] for key in COMMON if key in fixed} | {"target": target}
        return cls(name=name, fixed=own, **common)

    @property
    def _kind(self) -> type[Model]:
        return kind_named(self.name)

    @property
    def _measures_time(self) -> bool:
        names = [name for name in (self.name, *self.fixed.values()) if isinstance(name, str)]
        follows = any(MODELS[name]._FOLLOWS_TIME for name in names if name in MODELS)
        return follows or self.name == "best" or any("half_life" in key for key in self.fixed)

    def _recursion(self) -> Recursion:
        blank = Recursion(self._pack(layout()), (0.0,), _fold, _read)
        like = self._kind._screening(balance.split_adjustments(self.fixed)[0] | self._common)
        if like is None:
            return blank
        own = like if isinstance(like, Recursion) else like._recursion()
        return blank._replace(
            parameters=own.parameters,
            screen=own.screen,
            refusals=own.refusals,
            levels=ANY_LEVELS if own.levels else 0,
        )


def experience_for(experience: Experience, plan: Model) -> tuple[Experience, list[str]]:
    """The events as a fit of this model reads them, and what was done to them, in words."""
    if plan._kind._PARTS:
        return experience, []
    if experience.value_for:
        experience = experience.value_for(plan.target, plan._kind._FOLLOWS_TIME)
    return without_slivers(experience, plan.target, plan._periods)


def fit_experience(experience: Experience, plan: Unfitted) -> Model:
    """Call `fit_NAME` of NAME/fit.py. It is imported only now, because some fits need scipy."""
    name, kind = plan.name.replace("-", "_"), kind_named(plan.name)
    experience, slivers = experience_for(experience, plan)
    fitter = getattr(import_module(f"stream_cred.models.{name}.fit"), f"fit_{name}")
    common = plan._common | {"time_kind": experience.time_kind}
    own, given = balance.split_adjustments(plan.fixed)
    model: Model = fitter(experience, common | own)
    evidence = Evidence(dict(model.evidence or {}))
    evidence.findings = [*evidence.figures.pop("findings", ()), *slivers]

    model = balance.with_given(model, given, balance.has_negatives(experience, model))
    if balance.RATIO in evidence.figures:
        ratio = evidence.figures[balance.RATIO]
        ratio = ratio and ratio * (model.balance or 1.0)
    else:
        ratio = balance.Totals.of(model, experience).ratio(evidence.left_out)
    model = balance.balanced(model, ratio, plan.fixed, evidence)
    if experience.valued and not kind._PARTS:
        model = model.model_copy(update={"valuation": experience.valued.valuation})
        evidence.findings += experience.valued.findings
        for caution in experience.valued.cautions:
            evidence.caution(caution)
    if value_for := experience.value_for:
        parts = (value_for(part.target, part._FOLLOWS_TIME) for part in model._models)
        figures = (each.valued.figures for each in parts if each.valued)
        targets = (part.target for part in model._models)
        evidence.figures["valuation"] = dict(zip(targets, figures, strict=True))
    model = model.model_copy(update={"evidence": evidence.as_json()})
    return model.with_tariff(plan.tariff) if plan.tariff else model
