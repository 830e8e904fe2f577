"""What every model is: parameters, a starting state, a step, and a premium read off the state."""

import json
import math
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from stream_cred.display import html_pairs, pairs
from stream_cred.errors import InputError, printable
from stream_cred.events.record import MONTHS, TARGETS, Period, Target
from stream_cred.events.times import TimeKind
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.shared.cautions import Caution
from stream_cred.rating_plan.rate_card import RateCard

FIGURES = ("weight", "observed", "credibility", "premium", "std_error")
PREMIUM, STD_ERROR = FIGURES.index("premium"), FIGURES.index("std_error")
TARIFF_FIGURES = ("class_rate", "relativity")  # which follow, under a tariff
ANY_LEVELS = -1  # of a hierarchy that is still to be fitted


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a number")
    return value


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


class Tree(NamedTuple):
    """What a hierarchy adds. Its kernels take `tree` in place of the times: the groups' states,
    each group's parent, and the group of each event or state.
    """

    start: tuple[float, ...]  # of a group
    remove: Callable[..., None]  # (parameters, states, rows, tree) takes contracts out of groups
    read: Callable[..., None]  # (parameters, depths, tree, out) writes the groups' FIGURES


class Refused(NamedTuple):
    """Events that a model cannot take, all for one reason."""

    rows: Array  # a flag for each event
    field: str  # the one at fault
    reason: str  # words that follow the field's value

    @property
    def first(self) -> int:
        return int(self.rows.argmax())


class Recursion(NamedTuple):
    """A model as the engine runs it. `states` has a row a contract; `events` holds RECORDs."""

    parameters: Floats
    start: tuple[float, ...]
    # fold(parameters, states, events, dated) steps each event's contract, in the order given.
    # It returns the gain of the last step, or NaN if that step observed nothing.
    fold: Callable[..., float]
    # read(parameters, states, as_of, dated, out) writes FIGURES, a row a state; NaN if undefined.
    read: Callable[..., None]
    order_matters: bool = False
    needs_time: bool = False
    # screen(parameters, events, out) writes 0 for an event that the model can take, and otherwise
    # 1 + the place of its reason in `refusals`. A refusal is (field at fault, words after value).
    screen: Callable[[Floats, Array, Array], None] | None = None
    refusals: tuple[tuple[str, str], ...] = ()
    # With this, `fold` gets every event of a contract, together and from the starting state.
    needs_history: bool = False
    levels: int = 0  # of the groups above a contract
    tree: Tree | None = None
    # A model made of others is folded part by part, and `combine` makes its FIGURES of theirs.
    parts: tuple[Any, ...] = ()
    combine: Callable[..., Floats] | None = None

    def refused(self, events: Array) -> list[Refused]:
        """Run the screen. The first in the list is that of the first event refused."""
        codes = np.zeros(len(events), np.uint8)
        if self.screen:
            self.screen(self.parameters, events, codes)
        if not np.count_nonzero(codes):
            return []
        met = [Refused(codes == code, *why) for code, why in enumerate(self.refusals, 1)]
        return sorted((each for each in met if each.rows.any()), key=lambda each: each.first)


class Sample(NamedTuple):
    """A simulated book: events in no set order, and the true premium of each contract."""

    contract: Array  # from 0
    period: Array  # from 0; a claim's fraction says how far into the period it fell
    numbers: dict[str, Array]  # any of amount, count and exposure
    truth: Floats
    groups: Array | None = None  # a row a contract, a column a level


class Model(BaseModel):
    """A credibility model: immutable parameters that `save` writes as a model file."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    _CHOSEN: ClassVar[tuple[str, ...]] = ()

    version: Literal[1] = 1
    model: str
    target: Target = "loss"
    period: Period = "year"
    time_kind: TimeKind | None = None
    tariff: RateCard | None = Field(default=None, repr=False)
    evidence: dict[str, Any] | None = Field(default=None, repr=False)

    def __init__(self, /, **parameters: Any) -> None:
        try:
            super().__init__(**parameters)
        except ValidationError as error:
            raise InputError(explain_parameters(type(self), error)) from None

    @model_validator(mode="after")
    def _check_tariff(self) -> Self:
        if self.tariff and self.model == "compound":
            raise ValueError("it cannot have a tariff; rate frequency and severity each on its own")
        if self.tariff and self.tariff.target != self.target:
            raise ValueError(
                f'its target is "{self.target}", and the tariff\'s "{self.tariff.target}"'
            )
        return self

    def with_tariff(self, tariff: Any) -> Self:
        """The same model as a relativity to a tariff's class rates; with None, to none."""
        return type(self)(**{**dict(self), "tariff": getattr(tariff, "card", tariff)})

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file."""
        from stream_cred.system.atomic_file import replacing

        text = self._to_json()
        with replacing(Path(path)) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    @property
    def _title(self) -> str:
        total, weight = TARGETS[self.target]
        title = f"Model {self.model}, for {self.target}: {total} per unit of {weight}"
        if self.tariff:
            title += f", relative to a tariff on {printable(', '.join(self.tariff.columns))}"
        return title

    def __str__(self) -> str:
        return f"{self._title}\n{pairs(self._describe())}"

    def _repr_html_(self) -> str:
        return html_pairs(self._title, self._describe())

    def _to_json(self) -> str:
        content = self.model_dump(mode="json", exclude_none=True)
        for key in sorted(content.keys() & {"tariff", "evidence"}, reverse=True):
            content[key] = content.pop(key)  # last, after the parameters
        return json.dumps(content, indent=2, allow_nan=False)

    def _pack(self, *values: float | None) -> Floats:
        """Kernel parameters: the target, the months in a period, then `values` (None as NaN)."""
        head = (list(TARGETS).index(self.target), MONTHS[self.period])
        return np.array([*head, *(math.nan if v is None else v for v in values)], np.float64)

    def _recursion(self) -> Recursion:
        raise NotImplementedError

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> "Model | Recursion | None":
        """A model that refuses the same events as any fitted with these values, if some are."""
        return None

    @property
    def _draws_dates(self) -> bool:
        """Whether a simulated log has dates, or else period numbers."""
        return self.time_kind != "periods"

    @property
    def _takes_single_claims(self) -> bool:
        return self.target == type(self).model_fields["target"].default == "severity"

    @property
    def _fields(self) -> set[str]:
        """The numbers of an event that it reads."""
        return set(TARGETS[self.target])

    def _choices(self) -> dict[str, Any]:
        """What a user chooses and a fit does not estimate, to be kept when fitting again."""
        return self.model_dump(include={"target", "period", *self._CHOSEN}, exclude_none=True)

    def _describe(self) -> list[tuple[str, float | str]]:
        """The structure parameters, each under the name that an actuary gives it."""
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        raise NotImplementedError

    def _cautions(self, events: Array) -> list[Caution]:
        """The same cautions for any events, each with its number of cases, which may be 0."""
        return []


def stated(lines: Mapping[str, float | str | None]) -> list[tuple[str, float | str]]:
    """The lines of a description that have a value."""
    return [(name, value) for name, value in lines.items() if value is not None]


def explain_parameters(kind: type[Model], error: ValidationError) -> str:
    """Say what is wrong with a model's parameters, and which ones it takes."""
    faults = []
    for fault in error.errors():
        name = ".".join(map(str, fault["loc"]))
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        if fault["type"] == "missing":
            faults.append(f'"{name}" is missing')
        elif fault["type"] == "extra_forbidden":
            known = [key for key in kind.model_fields if key not in Model.model_fields]
            faults.append(f'"{name}" is not a parameter (it takes {", ".join(known)})')
        elif name:
            faults.append(f'"{name}" cannot be {str(fault["input"])[:60]}: {reason}')
        else:
            faults.append(reason)
    return f"{kind.model_fields['model'].default} model: {'; '.join(faults).rstrip('.')}."
