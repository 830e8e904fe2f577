"""The expressions of a tariff's formula, such as log(Coverage) or bands(Value, 1.2, 1.86).

They are interpreted here and never run, so a tariff file cannot carry code.
"""

import ast
import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import read_number
from stream_cred.jit.compile import Floats

Factors = Mapping[str, Sequence[Any]]  # a column of values for each name, None where absent
_LONGEST = 300  # characters
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_FOLDS = {"min": np.minimum, "max": np.maximum}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
}


class Expression:
    """One rating factor of a formula, parsed. `names` lists the columns that it reads.

    It is a column's name, in backticks if it needs them; arithmetic on columns; or, as a whole,
    `bands(x, edge, ...)`, whose levels are the intervals between the edges, closed on the right.
    """

    def __init__(self, text: str) -> None:
        self.text, self._quoted = text, re.findall(r"`([^`]*)`", text)
        self.names: list[str] = []
        try:
            places = iter(range(len(self._quoted)))
            plain = re.sub(r"`[^`]*`", lambda _: f"_quoted_{next(places)}", text)
            plain = re.sub(r"\bnp\.", "", plain).strip()
            if len(text) > _LONGEST:
                raise ValueError
            self._tree, self._edges = _without_bands(ast.parse(plain, mode="eval").body)
            with np.errstate(all="ignore"):
                self._value(self._tree, self._note)
        except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, IndexError):
            raise InputError(
                f"{quoted(text)} is not allowed in a formula. Use columns, numbers, + - * / **, "
                f"{', '.join([*_FUNCTIONS, *_FOLDS])}, and bands(x, edges in rising order)."
            ) from None
        if not self.names:
            raise InputError(f"{quoted(text)} names no column, so it cannot be a rating factor.")

    def _note(self, name: str) -> float:
        """Stands in for a column while the expression is checked, and records its name."""
        self.names += [name] * (name not in self.names)
        return 1.0

    def _value(self, node: ast.expr, column: Callable[[str], Any]) -> Any:
        match node:
            case ast.Name(name):
                place = name.removeprefix("_quoted_")
                return column(name if place == name else self._quoted[int(place)])
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operands = (self._value(operand, column) for operand in (left, right))
                return _OPERATORS[type(operator)](*operands)
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self._value(operand, column))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._value(argument, column))
            case ast.Call(ast.Name(name), arguments, []) if name in _FOLDS:
                return reduce(_FOLDS[name], (self._value(a, column) for a in arguments))
        raise ValueError

    @property
    def is_column(self) -> bool:
        return isinstance(self._tree, ast.Name) and not self._edges

    @property
    def bands(self) -> list[str]:
        """Its levels, lowest first, if it makes bands."""
        ends = ["-inf", *map(level_of, self._edges), "inf"] if self._edges else []
        return [f"({low}, {high}]" for low, high in pairwise(map(str, ends))]

    def numbers(self, factors: Factors) -> Floats:
        """NaN where a value is absent or no number, or the result is not finite."""
        with np.errstate(all="ignore"):
            values = self._value(self._tree, lambda name: _numbers(factors[name]))
        return np.where(np.isfinite(values), values, np.nan)

    def levels(self, factors: Factors) -> list[str | None]:
        """Each row's value as a level, or None where it has none."""
        if self.is_column:
            return [level_of(value) for value in factors[self.names[0]]]
        numbers, bands = self.numbers(factors), self.bands
        if not bands:
            return [level_of(number) for number in numbers.tolist()]
        places = zip(np.searchsorted(self._edges, numbers), np.isnan(numbers), strict=True)
        return [None if absent else bands[place] for place, absent in places]


expression = lru_cache(maxsize=1024)(Expression)


def _without_bands(tree: ast.expr) -> tuple[ast.expr, list[float]]:
    """Split bands(x, edges) into x and the edges. Any other expression has no edges."""
    match tree:
        case ast.Call(ast.Name("bands"), [argument, *given], []) if given:
            edges = [float(ast.literal_eval(edge)) for edge in given]
            if not all(low < high for low, high in pairwise([-math.inf, *edges, math.inf])):
                raise ValueError
            return argument, edges
    return tree, []


def level_of(value: Any) -> str | None:
    """A value as a level: the same whether a file gave it as text or a message as a number."""
    if isinstance(value, float):
        return None if math.isnan(value) else repr(value).removesuffix(".0")
    if isinstance(value, bool):
        return str(value).lower()
    return None if value is None else str(value)


def _numbers(values: Sequence[Any]) -> Floats:
    numbers = np.full(len(values), np.nan)
    for place, value in enumerate(values):
        with suppress(ValueError):
            numbers[place] = value if isinstance(value, bool) else read_number(value)
    return numbers
