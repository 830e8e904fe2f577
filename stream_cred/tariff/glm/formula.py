"""From a formula to the terms of a rate card.

formulaic expands the operators and picks the contrasts. It evaluates what it is given as Python,
so it gets the user's text only to parse, and builds a matrix only from names that are made here.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.rate_card.card import Term
from stream_cred.rate_card.expressions import Factors, expression
from stream_cred.tariff.glm.libraries import library

INTERCEPT = "Intercept"
_LONGEST, _MOST_TERMS, _MOST_PRODUCTS = 2000, 1000, 12
# A column with this many distinct numbers and few words is taken for numbers with some mistakes.
_MANY_NUMBERS = 20


class Formula:
    """A parsed formula. `products` lists the expressions that each of its parts multiplies.

    For example, "a + a:b" has the products (), ("a",) and ("a", "b"). The empty one is the
    intercept.
    """

    def __init__(self, text: str) -> None:
        self.text = text
        self.categorical: set[str] = set()  # the expressions in C() or bands()
        self.references: dict[str, str] = {}
        self.products = [
            tuple(
                dict.fromkeys(self._read(factor) for factor in part.factors if factor.expr != "1")
            )
            for part in _parse(text)
        ]
        self.expressions = list(dict.fromkeys(text for part in self.products for text in part))
        names = (name for text in self.expressions for name in expression(text).names)
        self.columns = list(dict.fromkeys(names))

    def _read(self, factor: Any) -> str:
        """A factor's expression, without C(). Records its reference, and if it is categorical."""
        text: str = factor.expr
        if factor.eval_method.value == "lookup" and not text.isidentifier():
            text = f"`{text}`"
        if wrapped := re.fullmatch(r"C\((.*)\)", text, re.DOTALL):
            text = wrapped[1].strip()
            if chosen := re.fullmatch(r"(.*),\s*(?:contr\.treatment|Treatment)\((.*)\)", text):
                text = chosen[1].strip()
                self.references[text] = _reference(chosen[2])
        if expression(text).bands or wrapped:
            self.categorical.add(text)
        return text

    def values(self, factors: Factors) -> list[list[Any]]:
        """What tells classes apart: each expression's level or number, None if it has none."""
        found: list[list[Any]] = []
        for text in self.expressions:
            if text in self.categorical or expression(text).is_column:
                levels = expression(text).levels(factors)
                found.append([level if level and level.strip() else None for level in levels])
            else:
                found.append(
                    [n if n == n else None for n in expression(text).numbers(factors).tolist()]
                )
        return found

    def levels(self, factors: Factors, references: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
        """The levels of each categorical expression, with its reference first."""
        levels = {
            text: _in_order(text, set(values))
            for text, values in zip(self.expressions, self.values(factors), strict=True)
            if text in self.categorical or _is_text(text, factors)
        }
        for name, level in {**self.references, **references}.items():
            named = [text for text in levels if name in (text, f"C({text})")]
            named = named or [text for text in levels if expression(text).names == [name]]
            if len(named) != 1:
                raise InputError(
                    f"{quoted(name)} is not one categorical factor of the formula, so it has no "
                    f"reference level. The factors are: {', '.join(levels) or 'none'}."
                )
            if (level := str(level)) not in (known := levels[named[0]]):
                raise InputError(
                    f"The reference {quoted(level)} is an unknown level of {named[0]}. "
                    f"The data have {', '.join(map(quoted, known[:20]))}."
                )
            levels[named[0]] = (level, *(other for other in known if other != level))
        return levels

    def terms(self, levels: Mapping[str, Sequence[str]]) -> tuple[Term, ...]:
        """The columns of the design, with treatment contrasts."""
        sizes = ([len(levels.get(text, "1")) for text in part] for part in self.products)
        if sum(np.prod(size, dtype=float) for size in sizes) > _MOST_TERMS:
            raise InputError(
                f"The formula gives more than the limit of {_MOST_TERMS:,} coefficients. "
                "Merge levels, put numbers in bands(), or drop interactions."
            )
        pandas, safe = library("pandas"), {text: f"x{n}" for n, text in enumerate(self.expressions)}
        frame = pandas.DataFrame({name: [1.0] for name in safe.values()}, index=[0])
        for text, known in levels.items():
            frame[safe[text]] = pandas.Categorical([0], categories=range(len(known)))
        parts = [":".join(safe[text] for text in part) or "1" for part in self.products]
        matrix = library("formulaic").model_matrix(" + ".join(["0", *parts]), frame, context={})
        return tuple(self._term(name, levels) for name in matrix.columns)

    def _term(self, column: str, levels: Mapping[str, Sequence[str]]) -> Term:
        names, numbers, chosen = [], [], {}
        for place, level in re.findall(r"x(\d+)(?:\[(?:T\.)?(\d+)\])?", column):
            text = self.expressions[int(place)]
            if level:
                chosen[text] = levels[text][int(level)]
            else:
                numbers.append(text)
            names.append(f"{text}[{chosen[text]}]" if level else text)
        return Term(name=":".join(names) or INTERCEPT, numbers=tuple(numbers), levels=chosen)


def _parse(text: str) -> list[Any]:
    if not isinstance(text, str) or not text.strip():
        raise InputError('The formula must be text, such as "area + C(agecat)".')
    _check_size(text)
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


def _check_size(text: str) -> None:
    """Each * doubles the terms and a power multiplies them, so a short text could take hours."""
    bare = re.sub(r"`[^`]*`", "x", text[:_LONGEST])
    for _ in range(8):  # the arithmetic inside a call expands nothing
        bare = re.sub(r"\w+\((?:[^()]|\([^()]*\))*\)", "x", bare)
    powers = re.findall(r"(?:\*\*|\^)\s*([^\s+\-*:)]*)", bare)
    width = max(len(re.findall(r"\w+", bare)), 2)
    products = max(len(re.findall(r"[*:/]", part)) for part in _summands(bare))
    grouped = np.prod(
        [group.count("+") + 1.0 for group in re.findall(r"\(([^()]*)\)\s*[*:/]", bare)]
    )
    if (
        len(text) > _LONGEST
        or products > _MOST_PRODUCTS
        or grouped > _MOST_TERMS
        or any(power not in ("1", "2", "3") for power in powers)
        or np.prod([float(power) for power in powers]) * np.log10(width) > 5
    ):
        raise InputError(
            f"The formula is too large: the limits are {_LONGEST:,} characters, "
            f"{_MOST_PRODUCTS} products in a term, and interactions up to **3."
        )


def _summands(text: str) -> list[str]:
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        parts[-1] += character
        if character == "+" and not depth:
            parts.append("")
    return parts


def _reference(argument: str) -> str:
    try:
        return str(ast.literal_eval(re.sub(r"^\s*(base|reference)\s*=", "", argument).strip()))
    except (ValueError, SyntaxError, TypeError, RecursionError):
        raise InputError(f"The reference {quoted(argument)} must be a level in quotes.") from None


def _is_text(text: str, factors: Factors) -> bool:
    """Whether the expression is a column that holds words, and so is categorical."""
    if not expression(text).is_column:
        return False
    levels = np.array(expression(text).levels(factors), object)
    is_word = np.isnan(expression(text).numbers(factors))
    words, numbers = set(levels[is_word]), set(levels[~is_word])
    if words and len(numbers) >= max(_MANY_NUMBERS, 5 * len(words)):
        raise InputError(
            f"{text} holds numbers, and also {quoted(min(words))}. Correct that, or write "
            f"C({text}) to make each value a level."
        )
    return bool(words)


def _in_order(text: str, found: set[str]) -> tuple[str, ...]:
    if bands := expression(text).bands:
        return tuple(band for band in bands if band in found)
    return tuple(sorted(found, key=sort_key))


def sort_key(value: str | float) -> tuple[bool, float, str]:
    """Numbers by size, then words."""
    is_number = re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", str(value))
    return not is_number, float(value) if is_number else 0.0, str(value)
