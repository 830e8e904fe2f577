"""The rate card: the part of a tariff that turns an event's rating factors into its class rate.

A label is one set of rating factors as JSON, such as {"area":"B"}, which is how the ledger keeps
it.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from os import PathLike
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, FailFast, Field, ValidationError, model_validator

from stream_cred.errors import quoted
from stream_cred.events.record import Target
from stream_cred.jit.compile import Array, Floats
from stream_cred.rate_card.expressions import Factors, columns_of, expression
from stream_cred.rate_card.tariff_file import read_tariff_file, unsound_file

# A class rate scales weights and premiums, which must stay finite when they are squared.
_LOWEST_RATE = 1e-100
_HIGHEST_RATE = 1e100
_LEVELS_IN_MESSAGE = 8
_NO_TERM = -1  # the place of a row's term where it has none, as at a reference level
_SMALL_THETA = 1e-2  # below this, the closed form of the unifed's mean cancels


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
    """A run of terms that differ only in their levels, so that a row has one of them at most.

    Rates are worked out an effect at a time, so the work does not grow with the number of levels.
    """

    numbers: tuple[str, ...]
    categories: tuple[str, ...]
    places: dict[tuple[str, ...], int]  # among the card's terms, by their levels

    def can_take(self, term: Term) -> bool:
        is_alike = term.numbers == self.numbers and tuple(term.levels) == self.categories
        return is_alike and tuple(term.levels.values()) not in self.places


class _EffectByRow(NamedTuple):
    """An effect, worked out for some rows."""

    effect: _Effect
    places: Array  # of the term that each row has, or _NO_TERM
    values: Floats  # in that term's column; NaN where the row lacks a number or a known level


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
        texts = [*self.levels]
        for effect in self._effects:
            texts.extend(effect.numbers)
        return columns_of(texts)

    @cached_property
    def _effects(self) -> list[_Effect]:
        effects: list[_Effect] = []
        for place, term in enumerate(self.terms):
            if not effects or not effects[-1].can_take(term):
                effects.append(_Effect(term.numbers, tuple(term.levels), places={}))
            effects[-1].places[tuple(term.levels.values())] = place
        return effects

    @cached_property
    def _level_sets(self) -> dict[str, frozenset[str]]:
        return {text: frozenset(levels) for text, levels in self.levels.items()}

    def _effects_by_row(self, factors: Factors, size: int) -> Iterator[_EffectByRow]:
        row_levels = {}
        one_if_known = np.ones(size)  # NaN in a row with a level that the card does not list
        for text, listed in self._level_sets.items():
            row_levels[text] = [level or "" for level in expression(text).levels(factors)]
            is_unknown = [level not in listed for level in row_levels[text]]
            one_if_known[is_unknown] = np.nan

        @cache
        def row_numbers(text: str) -> Floats:
            return expression(text).numbers(factors)

        for effect in self._effects:
            keys = by_row([row_levels[text] for text in effect.categories], size)
            places = np.array([effect.places.get(key, _NO_TERM) for key in keys], np.int64)
            values = math.prod(map(row_numbers, effect.numbers), start=one_if_known)
            yield _EffectByRow(effect, places, values)

    def design(self, factors: Factors, size: int) -> Iterator[Floats]:
        """Each term's column, with NaN in a row that lacks a number or a known level."""
        for rows in self._effects_by_row(factors, size):
            for place in rows.effect.places.values():
                indicator = rows.places == place
                yield rows.values * indicator

    def matrix(self, labels: Sequence[str | None]) -> Floats:
        """The design matrix: a row for each label, and a column for each term."""
        factors = factors_of(labels, self.columns)
        return np.column_stack(list(self.design(factors, len(labels))))

    def mean(self, predictor: Floats) -> Floats:
        """The inverse of the link."""
        return _INVERSE_LINKS[self.link](predictor)

    def rates(self, labels: Sequence[str | None]) -> Floats:
        """Each label's class rate. NaN where it has none, and `fault` then says why."""
        factors = factors_of(labels, self.columns)
        predictor = np.zeros(len(labels))
        with np.errstate(all="ignore"):
            for rows in self._effects_by_row(factors, len(labels)):
                predictor += self._coefficients_at(rows.places) * rows.values
            rates = self.mean(predictor)
        is_in_range = (rates >= _LOWEST_RATE) & (rates <= _HIGHEST_RATE)
        return np.where(is_in_range, rates, np.nan)

    def _coefficients_at(self, places: Array) -> list[float]:
        terms = self.terms
        return [0.0 if place == _NO_TERM else terms[place].coefficient for place in places.tolist()]

    def fault(self, label: str | None) -> str:
        """Why a label has no rate, in words that follow a subject such as "the row"."""
        factors = factors_of([label], self.columns)
        for name, [value] in factors.items():
            if value is None:
                return f"lacks the tariff's rating factor {quoted(name)}"
        for text, levels in self.levels.items():
            [level] = expression(text).levels(factors)
            if level not in levels:
                known = _list_levels(levels)
                return f"has the unknown level {quoted(level)} of {text}; the tariff has {known}"
        for text in numeric_expressions(self.terms):
            [number] = expression(text).numbers(factors)
            if np.isnan(number):
                return f"gives no finite number for {text}"
        return "gives a class rate that is not above zero, or is out of all range"


def _list_levels(levels: Sequence[str]) -> str:
    words = [quoted(level) for level in levels[:_LEVELS_IN_MESSAGE]]
    if len(levels) > _LEVELS_IN_MESSAGE:
        words.append("...")
    return ", ".join(words)


def _unifed_mean(theta: Floats) -> Floats:
    """The mean of the unifed distribution.

    It is apart from `tariff.unifed.mean`, which this folder may not import. The two can differ in
    their last digits, so to exchange them would move saved tariffs' rates.
    """
    is_small = np.abs(theta) < _SMALL_THETA
    series = theta / 12 - theta**3 / 720
    safe_theta = np.where(is_small, 1.0, theta)  # so that nothing is divided by zero
    closed_form = 0.5 / np.tanh(safe_theta / 2) - 1 / safe_theta
    return 0.5 + np.where(is_small, series, closed_form)


_INVERSE_LINKS: dict[str, Callable[[Floats], Floats]] = {
    "log": np.exp,
    "logit": lambda predictor: 1 / (1 + np.exp(-predictor)),
    "identity": np.positive,
    "inverse": np.reciprocal,
    "canonical": _unifed_mean,
}


def factors_of(labels: Sequence[str | None], names: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each named factor, from labels."""
    joined = ",".join(label or "{}" for label in labels)
    rows = json.loads(f"[{joined}]")  # one parse is far quicker than one for each label
    return {name: [row.get(name) for row in rows] for name in names}


def by_row(columns: Sequence[Sequence[Any]], size: int) -> Iterable[tuple[Any, ...]]:
    """Each row's values in these columns. With no columns, there are still `size` rows."""
    if not columns:
        return [()] * size
    return zip(*columns, strict=True)


def card_of(tariff: Any) -> RateCard | None:
    """The rate card of a tariff, which may be a `Tariff`, a rate card or a file's path."""
    if isinstance(tariff, str | PathLike):
        return load_rate_card(tariff)
    return getattr(tariff, "card", tariff)


def load_rate_card(path: str | PathLike[str]) -> RateCard:
    """Read only the rate card of a tariff file."""
    content = read_tariff_file(path)
    try:
        return RateCard.model_validate(content.get("card"))
    except ValidationError as error:
        raise unsound_file(path, error, "card") from None
