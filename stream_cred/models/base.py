"""What every model is: parameters, a starting state, a step, and a premium read off the state."""

import calendar
import json
import math
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from stream_cred.display import html_pairs, in_units, pairs
from stream_cred.errors import InputError, printable
from stream_cred.events.calendar import Calendar, check_zone
from stream_cred.events.record import TARGETS, Period, Periods, Target
from stream_cred.events.times import TimeKind
from stream_cred.jit.compile import Array, Floats, inline
from stream_cred.models.basis import Basis, Refused, Screen
from stream_cred.models.shared.cautions import Caution
from stream_cred.models.uncertainty import Uncertainty
from stream_cred.rate_card.card import RateCard
from stream_cred.valuation.settings import Valuation, describe, not_boolean

FIGURES = ("weight", "observed", "credibility", "premium", "std_error")
WEIGHT, OBSERVED, CREDIBILITY, PREMIUM, STD_ERROR = range(len(FIGURES))  # their places in a quote
TARIFF_FIGURES = ("class_rate", "relativity")  # a quote under a tariff has these as well
CLASS_RATE, RELATIVITY = range(len(FIGURES), len(FIGURES) + len(TARIFF_FIGURES))
ADJUSTMENTS = ("balance", "floor", "uncertainty")  # the keys that act on any model's figures
CALENDAR = Calendar._fields  # the keys that belong to the book, and so to every part of a model
COMMON = ("target", "period", *CALENDAR)  # the keys that say what a fit observes, of any model
OFF = "off"  # for one of those, what tells a fit to leave it out
ANY_LEVELS = -1  # the number of levels of a hierarchy that is still to be fitted

# For each target, the fits that the model `best` tries. Each is the parameters that it fixes.
Candidates: TypeAlias = Mapping[str, Sequence[Mapping[str, Any]]]
FOR_EVERY_TARGET: Candidates = {target: [{}] for target in TARGETS}

Layout: TypeAlias = Any  # a dtype with a float for each name
Named: TypeAlias = Any  # a kernel's parameters by name: `parameters.view(a_layout)[0]`


def layout(*names: str) -> Layout:
    """Names for the floats that a model's kernels take. Those that `_pack` fills come first."""
    # With the compiler off, numpy would answer `p.mean` with its own method.
    taken = [name for name in names if hasattr(np.record, name)]
    if taken:
        raise ValueError(f"A kernel's parameter cannot be named {taken[0]}: numpy uses that name.")
    every = ("target", *Periods._fields, *names)
    return np.dtype((np.record, [(name, "f8") for name in every]))


def pack(names: Layout, **values: float | None) -> Floats:
    """The array of floats for this layout. A value that is None or left out is NaN."""
    given = dict.fromkeys(names.names) | values
    assert len(given) == len(names), f"the layout lacks {[*given][len(names) :]}"
    return np.array([math.nan if value is None else value for value in given.values()], np.float64)


@inline
def put(
    quote: Floats,
    weight: float,
    observed: float,
    credibility: float,
    premium: float,
    std_error: float,
) -> None:
    """Write one contract's figures. NaN stands for a figure that is undefined."""
    quote[WEIGHT] = weight
    quote[OBSERVED] = observed
    quote[CREDIBILITY] = credibility
    quote[PREMIUM] = premium
    quote[STD_ERROR] = std_error


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]


class Tree(NamedTuple):
    """What a hierarchy adds. Its kernels take `tree` in place of the times: the groups' states,
    each group's parent, and the group of each event or state.
    """

    start: tuple[float, ...]  # of a group
    remove: Callable[..., None]  # (parameters, states, rows, tree) takes contracts out of groups
    read: Callable[..., None]  # (parameters, depths, tree, quotes) writes the groups' FIGURES


class Recursion(NamedTuple):
    """A model as the engine runs it. `states` has a row a contract; `events` holds RECORDs."""

    parameters: Floats
    start: tuple[float, ...]
    # fold(parameters, states, events, dated) steps each event's contract, in the order given.
    # It returns the gain of the last step, or NaN if that step observed nothing.
    fold: Callable[..., float]
    # read(parameters, states, as_of, dated, quotes) writes the FIGURES of each state.
    read: Callable[..., None]
    order_matters: bool = False  # then a late event makes the engine fold its contract again
    # If order matters only from one period to the next, the months in a period. Such periods
    # are counted from the start of the book's year.
    closes_months: int = 0
    # The state starts with the sums of the weights and the totals, and an event with its numbers
    # negated takes that event back. A revision then need not fold its contract again.
    adds_up: bool = False
    needs_time: bool = False  # then a book without times is refused
    # screen(parameters, events, out) writes 0 for an event that the model can take, and otherwise
    # 1 + the place of its reason in `refusals`. A refusal is (field at fault, words after value).
    screen: Callable[[Floats, Array, Array], None] | None = None
    refusals: tuple[tuple[str, str], ...] = ()
    # With this, `fold` gets every event of a contract, together and from the starting state.
    needs_history: bool = False
    # Such a model also has trace(parameters, events, dated): the state after each of those events.
    trace: Callable[[Floats, Array, bool], Floats] | None = None
    levels: int = 0  # of the groups above a contract
    tree: Tree | None = None
    # A model made of others is folded part by part, and `combine` makes its FIGURES of theirs.
    combine: Callable[..., Floats] | None = None

    @property
    def own_screen(self) -> Screen | None:
        if self.screen is None:
            return None
        return Screen(self.screen, self.parameters, self.refusals)

    def refused(self, events: Array) -> list[Refused]:
        """Run the screen, if there is one."""
        return self.own_screen.refused(events) if self.own_screen else []


class Sample(NamedTuple):
    """A simulated book: events in no set order, and the true premium of each contract."""

    contract: Array  # from 0
    period: Array  # from 0; a claim's fraction says how far into the period it fell
    numbers: dict[str, Array]  # any of amount, count and exposure
    truth: Floats
    groups: Array | None = None  # a row a contract, a column a level


class Model(BaseModel):
    """A credibility model: immutable parameters that `save` writes as a model file.

    This is the base of the models. Build one of those, or get one from `fit` or `load_model`.
    Each takes these keywords beside its own, and raises `InputError` for a value out of range.

    Parameters
    ----------
    target
        What the premium is: `"loss"` (amount per unit of exposure), `"frequency"` (claims per unit
        of exposure) or `"severity"` (amount per claim). The default is `"loss"`, or `"severity"`
        for a model of single claims.
    period
        How dates fall into periods: `"year"` (the default), `"quarter"` or `"month"`.
    year_start
        The month in which a year starts, from 1 (the default) to 12. Quarters follow it.
    zone
        The time zone in which days and periods are cut, such as `"Europe/Berlin"`. By default, UTC.
    time_kind
        The times that the fit saw: `"dates"`, `"periods"` or `"none"`. A model that measures time
        refuses a book of another kind.
    balance
        A factor on every premium and its error. A fit sets one if the premiums would otherwise miss
        the log's losses by more than 2%.
    floor
        No premium is below it. A fit to totals that are never negative sets 0.
    uncertainty
        What `std_error` allows for fitted parameters: a dict of `factor`, `collective`, `shared`
        and `relative`. A fit sets it.
    tariff
        The class rates to which the premium is relative. Set them with `with_tariff`.
    valuation
        For a live book, a dict of `development`, `step`, `trend`, `base`, `lead` and `window`. With
        it, each event counts at its worth on the valuation date. `{}` earns cover and no more.
    evidence
        What the fit measured, with its `"findings"` in words. It never affects a premium.
    model
        The name that commands and model files use. Each class sets its own.
    version
        The version of the model file's format, which is 1.

    Examples
    --------
    >>> model = sc.BuhlmannStraub(collective=100, within=900, between=100)
    >>> isinstance(model, sc.Model), model.model, model.target
    (True, 'buhlmann-straub', 'loss')
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    # A model says here what it is, so that no other module has to know it by name.
    # The parameters that a user chooses. Fitting an engine's model again keeps them.
    _CHOSEN: ClassVar[tuple[str, ...]] = ()
    # What `best` tries of it. Without any, a backtest still scores it, but `best` never picks it.
    _CANDIDATES: ClassVar[Candidates] = {}
    # Whether severity is its usual target, and it then observes claims one by one.
    _TAKES_SINGLE_CLAIMS: ClassVar[bool] = False
    # Whether its premium can be a relativity to the class rates of a tariff.
    _TAKES_TARIFF: ClassVar[bool] = True
    # Whether it follows the passing of time itself, so that a fit estimates no trend for it.
    _FOLLOWS_TIME: ClassVar[bool] = False
    # For a loss model that is made of other models, the targets of those.
    _PARTS: ClassVar[tuple[Target, ...]] = ()

    version: Literal[1] = 1
    model: str
    target: Target = "loss"
    period: Period = "year"
    year_start: Annotated[int, Field(ge=1, le=12), BeforeValidator(not_boolean)] | None = None
    zone: Annotated[str, AfterValidator(check_zone)] | None = None
    time_kind: TimeKind | None = None
    balance: Positive | None = None
    floor: NonNegative | None = None
    uncertainty: Uncertainty | None = Field(default=None, repr=False)
    tariff: RateCard | None = Field(default=None, repr=False)
    valuation: Valuation | None = Field(default=None, repr=False)
    evidence: dict[str, Any] | None = Field(default=None, repr=False)

    def __init__(self, /, **parameters: Any) -> None:
        try:
            super().__init__(**parameters)
        except ValidationError as error:
            raise InputError(explain_parameters(type(self), error)) from None

    @model_validator(mode="after")
    def _check_layers(self) -> Self:
        if self.valuation and self.time_kind not in (None, "dates"):
            raise ValueError("a valuation needs a book of dates, and this model was fitted without")
        if self.tariff and not self._TAKES_TARIFF:
            remedy = f"; rate {' and '.join(self._PARTS)} each on its own" if self._PARTS else ""
            raise ValueError(f"it cannot have a tariff{remedy}")
        if self.tariff and self.tariff.target != self.target:
            raise ValueError(
                f'its target is "{self.target}", and the tariff\'s "{self.tariff.target}"'
            )
        return self

    def with_tariff(self, tariff: Any) -> Self:
        """The same model, with its premium as a relativity to a tariff's class rates.

        Parameters
        ----------
        tariff
            A `Tariff` with the model's target, or None to take the tariff away.

        Returns
        -------
        Model
            A new model. This one does not change.

        Examples
        --------
        >>> policies = {"area": ["town", "rural"], "exposure": [5e4, 5e4], "count": [1e4, 5e3]}
        >>> tariff = sc.fit_tariff(policies, "area", family="poisson")
        >>> model = sc.BuhlmannStraub(target="frequency", collective=1, within=1, between=0.25)
        >>> engine = sc.Engine(model.with_tariff(tariff))
        >>> quote = engine.update("A", count=8, exposure=20, factors={"area": "town"})
        >>> round(quote.class_rate, 2), round(quote.relativity, 2), round(quote.premium, 2)
        (0.2, 1.5, 0.3)
        """
        return self._with(tariff=getattr(tariff, "card", tariff))

    def _with(self, **changes: Any) -> Self:
        """A copy that is checked again."""
        return type(self)(**dict(self) | changes)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model file, which `load_model` and the option `--model` read.

        Parameters
        ----------
        path
            Where to write the JSON. A file that is there is replaced in one step.

        Examples
        --------
        >>> sc.BuhlmannStraub(collective=100, within=900, between=100).save("model.json")
        >>> sc.load_model("model.json").within
        900.0
        """
        from stream_cred.system.atomic_file import replacing

        text = self._to_json()
        with replacing(Path(path)) as draft:
            draft.write_text(text + "\n", encoding="utf-8")

    @property
    def _calendar(self) -> Calendar:
        return Calendar(self.year_start or 1, self.zone)

    @property
    def _periods(self) -> Periods:
        return Periods.of(self.period, self.year_start)

    @property
    def _basis(self) -> Basis:
        recursion = self._recursion()
        return Basis(
            target=self.target,
            fields=fields_read(type(self), self.target),
            period=self.period,
            calendar=self._calendar,
            tariff=self.tariff,
            valuation=self.valuation,
            single_claims=self._takes_single_claims,
            time_kind=self.time_kind,
            needs_time=recursion.needs_time,
            measures_time=recursion.needs_time,
            levels=recursion.levels,
            screen=recursion.own_screen,
            parts=tuple(part._basis for part in self._models) if self._PARTS else (),
        )

    @property
    def _common(self) -> dict[str, Any]:
        """Those of the COMMON keys that are set."""
        values = {key: getattr(self, key) for key in COMMON}
        return {key: value for key, value in values.items() if value is not None}

    @property
    def _title(self) -> str:
        total, weight = TARGETS[self.target]
        title = f"Model {self.model}, for {self.target}: {total} per unit of {weight}"
        if self.tariff:
            title += f", relative to a tariff on {printable(', '.join(self.tariff.columns))}"
        return title

    @property
    def _models(self) -> "tuple[Model, ...]":
        """The models that it is made of. Each has its own valuation."""
        return (self,)

    def _lines(self, per: float | None = None) -> list[tuple[str, float | str]]:
        """All that `print` shows of it, with rates per so many units."""
        lines = self._describe()
        if self._PARTS:
            for part in self._models:
                lines += [(f"{name}, {part.target}", value) for name, value in _pricing_lines(part)]
        lines += _pricing_lines(self)
        first_month = calendar.month_name[self.year_start] if self.year_start else None
        lines += stated({"Years start in": first_month, "Time zone": self.zone})
        return in_units(lines, 1.0 if self.tariff else per)

    def __str__(self) -> str:
        return self._text()

    def _text(self, per: float | None = None) -> str:
        return f"{self._title}\n{pairs(self._lines(per))}"

    def _repr_html_(self) -> str:
        return html_pairs(self._title, self._lines())

    def _to_json(self) -> str:
        content = self.model_dump(mode="json", exclude_none=True)
        for key in (*ADJUSTMENTS, "valuation", "tariff", "evidence"):
            if key in content:
                content[key] = content.pop(key)  # last, after the parameters
        return json.dumps(content, indent=2, allow_nan=False)

    def _pack(self, names: Layout, **values: float | None) -> Floats:
        """The kernels' parameters: these values, the target, and the periods."""
        target = list(TARGETS).index(self.target)
        return pack(names, target=target, **self._periods._asdict(), **values)

    def _recursion(self) -> Recursion:
        """The model as the engine runs it."""
        raise NotImplementedError

    @classmethod
    def _screening(cls, fixed: dict[str, Any]) -> "Model | None":
        """A stand-in that refuses the events which any fit with these fixed values would refuse,
        so that a log is checked as it is read. None if the model takes every event.
        """
        return None

    @property
    def _draws_dates(self) -> bool:
        """Whether a simulated log has dates, or else period numbers."""
        return self.time_kind != "periods"

    @property
    def _takes_single_claims(self) -> bool:
        return takes_single_claims(type(self), self.target)

    def _choices(self) -> dict[str, Any]:
        """What a user chooses and a fit does not estimate, to be kept when fitting again."""
        choices = self.model_dump(include={*COMMON, *self._CHOSEN}, exclude_none=True)
        if self.floor:
            choices["floor"] = self.floor
        return choices | (self.evidence or {}).get("adjustments", {})

    def _describe(self) -> list[tuple[str, float | str]]:
        """The structure parameters, each under the name that an actuary gives it."""
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, contracts: int, periods: int) -> Sample:
        """A book drawn from the model, for `simulate`."""
        raise NotImplementedError

    def _expiry(self, dated: bool) -> float:
        """The time from which a forecast in its parameters is too old to go on without a word."""
        return math.inf

    def _cautions(self, events: Array) -> list[Caution]:
        """What to warn of in these events. The list is the same for any events but for its numbers
        of cases, which may be 0, so that the lists of a log's pieces can be added up.
        """
        return []


def fields_read(kind: type[Model], target: Target) -> frozenset[str]:
    """The numbers of an event that this kind of model reads for this target."""
    targets = kind._PARTS or [target]
    return frozenset(field for observed in targets for field in TARGETS[observed])


def takes_single_claims(kind: type[Model], target: Target) -> bool:
    return kind._TAKES_SINGLE_CLAIMS and target == "severity"


def stated(lines: Mapping[str, float | str | None]) -> list[tuple[str, float | str]]:
    """The lines of a description that have a value."""
    return [(name, value) for name, value in lines.items() if value is not None]


def _pricing_lines(model: Model) -> list[tuple[str, float | str]]:
    """The lines of a description for a model's balance, floor and valuation."""
    lines = stated({"Balancing factor": model.balance, "Least premium": model.floor or None})
    if model.valuation and not model._PARTS:  # the parts have the valuations that matter
        lines += describe(model.valuation)
    return lines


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
            if name.startswith("valuation."):
                known = [*Valuation.model_fields]
            if name.startswith("uncertainty."):
                known = [*Uncertainty.model_fields]
            faults.append(f'"{name}" is not a parameter (it takes {", ".join(known)})')
        elif name:
            faults.append(f'"{name}" cannot be {str(fault["input"])[:60]}: {reason}')
        else:
            faults.append(reason)
    return f"{kind.model_fields['model'].default} model: {'; '.join(faults).rstrip('.')}."
