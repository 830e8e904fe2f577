"""The rate card: the part of a tariff that turns an event's rating factors into its class rate.

A label is one set of rating factors as JSON, such as {"area":"B"}, which is how the ledger keeps
it.
"""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, FailFast, Field, ValidationError, model_validator

from stream_cred.errors import InputError, quoted
from stream_cred.events.json_objects import parse_object
from stream_cred.events.record import Target
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.expressions import Factors, expression
from stream_cred.system.memory import reserve

# A class takes some 320 bytes, 13 commas and 3 brackets, so a file can hold 800,000 of them.
_LARGEST_TARIFF, _MOST_VALUES, _MOST_BRACKETS = 2**28, 25_000_000, 3_000_000
_VALUE_BYTES = 200  # memory for a value, parsed and then checked
_MOST_FAULTS = 10_000  # to list more would take long, and only the first is shown


class _Frozen(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)


class Term(_Frozen):
    """A column of the design: the product of `numbers`, where each expression in `levels` has
    the level given there, and 0 elsewhere. With neither it is the intercept.
    """

    name: str
    coefficient: Annotated[float, Field(allow_inf_nan=False)] = 0.0
    numbers: Annotated[tuple[str, ...], FailFast()] = ()
    levels: dict[str, str] = {}


def numeric_expressions(terms: Iterable[Term]) -> list[str]:
    """The expressions that these terms use as numbers, each once."""
    return list(dict.fromkeys(text for term in terms for text in term.numbers))


class _Effect(NamedTuple):
    """A run of terms that differ only in their levels, so that a row has one of them at most."""

    numbers: tuple[str, ...]
    categories: tuple[str, ...]
    places: dict[tuple[str, ...], int]  # among the card's terms, by their levels


class RateCard(_Frozen):
    """A GLM's link and terms. `levels` lists the levels of each categorical expression."""

    target: Target | Literal["duration"]
    link: Literal["log", "logit", "identity", "inverse", "canonical"]
    levels: dict[str, Annotated[tuple[str, ...], FailFast()]]
    terms: Annotated[tuple[Term, ...], FailFast()]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for term in self.terms:
            for text, level in term.levels.items():
                if level not in self.levels.get(text, ()):
                    raise ValueError(f"the term {quoted(term.name)} has a level that is not listed")
        self.columns  # noqa: B018  # parses every expression, and so checks it
        return self

    @property
    def columns(self) -> list[str]:
        """The rating factors that it reads."""
        texts = (*self.levels, *(text for effect in self._effects for text in effect.numbers))
        return list(dict.fromkeys(name for text in texts for name in expression(text).names))

    @cached_property
    def _effects(self) -> list[_Effect]:
        effects: list[_Effect] = []
        for place, term in enumerate(self.terms):
            shape, levels = (term.numbers, tuple(term.levels)), tuple(term.levels.values())
            if not effects or effects[-1][:2] != shape or levels in effects[-1].places:
                effects.append(_Effect(*shape, {}))
            effects[-1].places[levels] = place
        return effects

    @cached_property
    def _listed(self) -> dict[str, frozenset[str]]:
        return {text: frozenset(levels) for text, levels in self.levels.items()}

    def _by_effect(self, factors: Factors, size: int) -> Iterator[tuple[_Effect, Array, Floats]]:
        """The place of the term that each row has, or -1, and the row's value in that term's
        column. The work does not grow with the number of levels.
        """
        numbers = cache(lambda text: expression(text).numbers(factors))
        known, levels = np.ones(size), {}
        for text, listed in self._listed.items():
            levels[text] = [level or "" for level in expression(text).levels(factors)]
            known[[level not in listed for level in levels[text]]] = np.nan
        for effect in self._effects:
            columns = [levels[text] for text in effect.categories]
            keys = zip(*columns, strict=True) if columns else [()] * size
            places = np.array([effect.places.get(key, -1) for key in keys], np.int64)
            yield effect, places, math.prod(map(numbers, effect.numbers), start=known)

    def design(self, factors: Factors, size: int) -> Iterator[Floats]:
        """Each term's column, with NaN in a row that lacks a number or a known level."""
        for effect, places, values in self._by_effect(factors, size):
            yield from (values * (places == place) for place in effect.places.values())

    def matrix(self, labels: Sequence[str | None]) -> Floats:
        """The design matrix: a row for each label, and a column for each term."""
        return np.column_stack([*self.design(factors_of(labels, self.columns), len(labels))])

    def mean(self, predictor: Floats) -> Floats:
        """The inverse of the link."""
        return _INVERSES[self.link](predictor)

    def rates(self, labels: Sequence[str | None]) -> Floats:
        """Each label's class rate. NaN where it has none, and `fault` then says why."""
        predictor, factors = np.zeros(len(labels)), factors_of(labels, self.columns)
        with np.errstate(all="ignore"):
            for _, places, values in self._by_effect(factors, len(labels)):
                terms = (self.terms[at] if at >= 0 else None for at in places.tolist())
                predictor += [term.coefficient if term else 0.0 for term in terms] * values
            rates = self.mean(predictor)
        return np.where((rates >= 1e-100) & (rates <= 1e100), rates, np.nan)

    def fault(self, label: str | None) -> str:
        """Why a label has no rate, in words that follow a subject such as "the row"."""
        factors = factors_of([label], self.columns)
        if absent := [name for name, [value] in factors.items() if value is None]:
            return f"lacks the tariff's rating factor {quoted(absent[0])}"
        for text, levels in self.levels.items():
            if (level := expression(text).levels(factors)[0]) not in levels:
                known = ", ".join(map(quoted, levels[:8])) + ", ..." * (len(levels) > 8)
                return f"has the unknown level {quoted(level)} of {text}; the tariff has {known}"
        for text in numeric_expressions(self.terms):
            if np.isnan(expression(text).numbers(factors)[0]):
                return f"gives no finite number for {text}"
        return "gives a class rate that is not above zero, or is out of all range"


def _unifed_mean(theta: Floats) -> Floats:
    """The mean of the unifed distribution.

    It is apart from `tariff.unifed.mean`, which this folder may not import. The two can differ in
    their last digits, so to exchange them would move saved tariffs' rates.
    """
    small = np.abs(theta) < 1e-2  # where the closed form cancels
    far = np.where(small, 1.0, theta)
    return 0.5 + np.where(small, theta / 12 - theta**3 / 720, 0.5 / np.tanh(far / 2) - 1 / far)


_INVERSES: dict[str, Any] = {
    "log": np.exp,
    "logit": lambda predictor: 1 / (1 + np.exp(-predictor)),
    "identity": np.positive,
    "inverse": np.reciprocal,
    "canonical": _unifed_mean,
}


def factors_of(labels: Sequence[str | None], names: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each named factor, from labels."""
    objects = json.loads(f"[{','.join(label or '{}' for label in labels)}]")
    return {name: [content.get(name) for content in objects] for name in names}


def card_of(tariff: Any) -> RateCard | None:
    """The rate card of a tariff, which may be a `Tariff`, a rate card or a file's path."""
    is_path = isinstance(tariff, str | PathLike)
    return load_rate_card(tariff) if is_path else getattr(tariff, "card", tariff)


def load_rate_card(path: str | PathLike[str]) -> RateCard:
    """Read only the rate card of a tariff file."""
    content = read_tariff_file(path)
    try:
        return RateCard.model_validate(content.get("card"))
    except ValidationError as error:
        fault = first_fault(error, "card")
        raise InputError(f"{path} is not a sound tariff file: {fault}.") from None


def first_fault(error: ValidationError, *within: str) -> str:
    """The place and reason of pydantic's first complaint, for a message."""
    if error.error_count() > _MOST_FAULTS:
        return f"it has {error.error_count():,} faults"
    fault = error.errors()[0]
    place = ".".join(map(str, (*within, *fault["loc"])))
    return f"{place}{': ' * bool(place)}{fault['msg'].removeprefix('Value error, ').rstrip('.')}"


def read_tariff_file(path: str | PathLike[str]) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as file:
            content = _parsed(file.read(_LARGEST_TARIFF + 1))
    except OSError as error:
        raise InputError(f"Cannot read the tariff file {path}: {error.strerror}.") from None
    except MemoryError:
        raise InputError(
            f"There is not enough memory to open the tariff file {path}. For a smaller one, fit "
            "fewer classes: put continuous factors in bands()."
        ) from None
    except ValueError as error:
        raise InputError(f"{path} is not a tariff file: it {error}.") from None
    if content.get("version", 1) != 1:
        raise InputError(
            f"{path} is of a later version than this release reads. Upgrade stream-cred."
        )
    return content


def _parsed(text: bytes) -> dict[str, Any]:
    if len(text) > _LARGEST_TARIFF:
        raise ValueError(f"is longer than the limit of {_LARGEST_TARIFF // 2**20} MiB")
    values, brackets = text.count(b","), text.count(b"[") + text.count(b"{")
    if values > _MOST_VALUES or brackets > _MOST_BRACKETS:
        raise ValueError(
            f"has more than the limit of {_MOST_VALUES:,} values or {_MOST_BRACKETS:,} lists and "
            "objects"
        )
    reserve(2 * len(text) + _VALUE_BYTES * (values + brackets))
    return parse_object(text)
