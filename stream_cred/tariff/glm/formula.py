"""From a formula to the terms of a rate card.

formulaic expands the operators and picks the contrasts. It evaluates what it is given as Python,
so it gets the user's text only to parse, and builds a matrix only from names that are made here.
"""

import ast
import math
import re
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.rate_card.card import Term
from stream_cred.rate_card.expressions import Factors, columns_of, expression
from stream_cred.tariff.contents import MOST_TERMS
from stream_cred.tariff.glm.formula_size import check_size
from stream_cred.tariff.glm.libraries import library

INTERCEPT = "Intercept"
# A column of many distinct numbers and few words is taken for numbers with some mistakes.
_MANY_NUMBERS = 20
_NUMBERS_PER_WORD = 5
_LEVELS_IN_MESSAGE = 20

_CATEGORICAL = re.compile(r"C\((?P<inside>.*)\)", re.DOTALL)
_WITH_REFERENCE = re.compile(r"(?P<text>.*),\s*(?:contr\.treatment|Treatment)\((?P<level>.*)\)")
# One factor in the name of a column of formulaic's matrix: x0, x1[2] or x1[T.2].
_CODED_FACTOR = re.compile(r"x(?P<expression>\d+)(?:\[(?:T\.)?(?P<level>\d+)\])?")
_NUMBER = re.compile(r"-?\d+\.?\d*(e[-+]?\d+)?")


class Formula:
    """A parsed formula. `products` lists the expressions that each of its parts multiplies.

    For example, "a + a:b" has the products (), ("a",) and ("a", "b"). The empty one is the
    intercept.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.categorical: set[str] = set()  # the expressions in C() or bands()
        self.references: dict[str, str] = {}  # the levels that Treatment() chooses
        self.products = [self._read_product(part) for part in _parse(text)]
        self.expressions = list(dict.fromkeys(chain.from_iterable(self.products)))
        self.columns = columns_of(self.expressions)

    def _read_product(self, part: Any) -> tuple[str, ...]:
        """The expressions of one of formulaic's terms, each once."""
        texts = [self._read_factor(factor) for factor in part.factors if factor.expr != "1"]
        return tuple(dict.fromkeys(texts))

    def _read_factor(self, factor: Any) -> str:
        """A factor's expression, without C(). Records its reference, and if it is categorical."""
        text: str = factor.expr
        if factor.eval_method.value == "lookup" and not text.isidentifier():
            text = f"`{text}`"  # formulaic took the backticks off
        if categorical := _CATEGORICAL.fullmatch(text):
            text = categorical["inside"].strip()
            if with_reference := _WITH_REFERENCE.fullmatch(text):
                text = with_reference["text"].strip()
                self.references[text] = _read_reference(with_reference["level"])
        if expression(text).bands or categorical:
            self.categorical.add(text)
        return text

    def values(self, factors: Factors) -> list[list[Any]]:
        """What tells classes apart: a column for each expression, with each row's value."""
        return [self._values_of(text, factors) for text in self.expressions]

    def _values_of(self, text: str, factors: Factors) -> list[Any]:
        """Each row's level or number, or None if it has none."""
        parsed = expression(text)
        if text in self.categorical or parsed.is_column:
            return [level if level and level.strip() else None for level in parsed.levels(factors)]
        numbers = parsed.numbers(factors).tolist()
        return [None if math.isnan(number) else number for number in numbers]

    def levels(self, factors: Factors, references: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical expression, with its reference first."""
        levels = {}
        for text in self.expressions:
            if text in self.categorical or _holds_words(text, factors):
                levels[text] = _in_order(text, set(self._values_of(text, factors)))
        for name, reference in {**self.references, **references}.items():
            text = _expression_named(name, list(levels))
            levels[text] = _with_first(str(reference), levels[text], text)
        return levels

    def terms(self, levels: Mapping[str, Sequence[str]]) -> tuple[Term, ...]:
        """The columns of the design, with treatment contrasts."""
        if self._most_terms(levels) > MOST_TERMS:
            raise InputError(
                f"The formula gives more than the limit of {MOST_TERMS:,} coefficients. "
                "Merge levels, put numbers in bands(), or drop interactions."
            )
        return tuple(self._decode_term(name, levels) for name in self._coded_terms(levels))

    def _most_terms(self, levels: Mapping[str, Sequence[str]]) -> int:
        """How many terms there would be if the reference levels had theirs too."""
        return sum(
            math.prod(len(levels[text]) for text in product if text in levels)
            for product in self.products
        )

    def _coded_terms(self, levels: Mapping[str, Sequence[str]]) -> list[str]:
        """formulaic's names for the columns of the design, from a frame of one made-up row.

        There the expressions are x0, x1 and so on, and the levels are 0, 1 and so on.
        """
        pandas = library("pandas")
        codes = {text: f"x{place}" for place, text in enumerate(self.expressions)}
        frame = pandas.DataFrame({code: [1.0] for code in codes.values()}, index=[0])
        for text, known in levels.items():
            frame[codes[text]] = pandas.Categorical([0], categories=range(len(known)))
        parts = ["0"]  # or formulaic would add an intercept of its own
        for product in self.products:
            parts.append(":".join(codes[text] for text in product) or "1")
        matrix = library("formulaic").model_matrix(" + ".join(parts), frame, context={})
        return list(matrix.columns)

    def _decode_term(self, coded_name: str, levels: Mapping[str, Sequence[str]]) -> Term:
        names = []
        numbers = []
        term_levels = {}
        for factor in _CODED_FACTOR.finditer(coded_name):
            text = self.expressions[int(factor["expression"])]
            if factor["level"]:
                level = levels[text][int(factor["level"])]
                term_levels[text] = level
                names.append(f"{text}[{level}]")
            else:
                numbers.append(text)
                names.append(text)
        return Term(name=":".join(names) or INTERCEPT, numbers=tuple(numbers), levels=term_levels)


def _parse(text: str) -> list[Any]:
    """formulaic's terms, with the operators expanded."""
    if not isinstance(text, str) or not text.strip():
        raise InputError('The formula must be text, such as "area + C(agecat)".')
    check_size(text)
    formulaic = library("formulaic")
    try:
        parsed = formulaic.Formula(text.strip().removeprefix("~"))
    except Exception as error:  # its parser raises many kinds
        reason = str(error).partition("\n")[0]
        raise InputError(f"The formula {quoted(text)} cannot be read: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            f"The formula {quoted(text)} must list rating factors alone, with no ~ or |. "
            "The target gives the response."
        )
    if not len(parsed):
        raise InputError(f'The formula {quoted(text)} has no terms. For one rate, use "1".')
    return list(parsed)


def _read_reference(argument: str) -> str:
    """The level in the argument of Treatment(), such as 'B' or base='B'."""
    literal = re.sub(r"^\s*(base|reference)\s*=", "", argument).strip()
    try:
        return str(ast.literal_eval(literal))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise InputError(f"The reference {quoted(argument)} must be a level in quotes.") from None


def _expression_named(name: str, categorical: Sequence[str]) -> str:
    """The expression that a reference is for. It may be named as written, or by its one column."""
    matches = [text for text in categorical if name in (text, f"C({text})")]
    if not matches:
        matches = [text for text in categorical if expression(text).names == [name]]
    if len(matches) != 1:
        raise InputError(
            f"{quoted(name)} is not one categorical factor of the formula, so it has no "
            f"reference level. The factors are: {', '.join(categorical) or 'none'}."
        )
    return matches[0]


def _with_first(reference: str, levels: Sequence[str], text: str) -> tuple[str, ...]:
    """The levels of the expression `text`, with the reference moved to the front."""
    if reference not in levels:
        raise InputError(
            f"The reference {quoted(reference)} is an unknown level of {text}. "
            f"The data have {', '.join(map(quoted, levels[:_LEVELS_IN_MESSAGE]))}."
        )
    others = [level for level in levels if level != reference]
    return (reference, *others)


def _holds_words(text: str, factors: Factors) -> bool:
    """Whether the expression is a column that holds words, and so is categorical."""
    parsed = expression(text)
    if not parsed.is_column:
        return False
    levels = np.array(parsed.levels(factors), object)
    is_word = np.isnan(parsed.numbers(factors))
    words = set(levels[is_word])
    numbers = set(levels[~is_word])
    if words and len(numbers) >= max(_MANY_NUMBERS, _NUMBERS_PER_WORD * len(words)):
        raise InputError(
            f"{text} holds numbers, and also {quoted(min(words))}. Correct that, or write "
            f"C({text}) to make each value a level."
        )
    return bool(words)


def _in_order(text: str, levels: set[str]) -> tuple[str, ...]:
    bands = expression(text).bands
    if bands:
        return tuple(band for band in bands if band in levels)
    return tuple(sorted(levels, key=sort_key))


class SortKey(NamedTuple):
    is_word: bool
    number: float
    text: str


def sort_key(value: str | float) -> SortKey:
    """The order of levels: numbers by size, then words."""
    text = str(value)
    if _NUMBER.fullmatch(text):
        return SortKey(False, float(value), text)
    return SortKey(True, 0.0, text)
