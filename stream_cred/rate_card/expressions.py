"""The expressions of a tariff's formula, such as log(Coverage) or bands(Value, 1.2, 1.86).

They are interpreted here and never run, so a tariff file cannot carry code.
"""

import ast
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache, reduce
from itertools import count, pairwise
from typing import Any

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import read_number
from stream_cred.jit.compile import Floats

Factors = Mapping[str, Sequence[Any]]  # a column of values for each name, None where absent
_LONGEST = 300  # characters, which bounds the parser's work and the depth of the tree
_IN_BACKTICKS = re.compile(r"`([^`]*)`")
_STAND_IN = "_quoted_"  # with a number, it takes the place of a name in backticks for the parser
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": np.positive,
    "log": np.log,
    "log10": np.log10,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
}
_EXTREMES = {"min": np.minimum, "max": np.maximum}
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
        self.text = text
        self.names: list[str] = []
        self._quoted_names = _IN_BACKTICKS.findall(text)
        try:
            self._tree, self._edges = _split_bands(_parse(text))
            # A trial run finds the columns, and refuses whatever `_evaluate` does not know.
            with np.errstate(all="ignore"):
                self._evaluate(self._tree, self._note_column)
        except (SyntaxError, ValueError, TypeError, OverflowError, RecursionError, IndexError):
            raise InputError(
                f"{quoted(text)} is not allowed in a formula. Use columns, numbers, + - * / **, "
                f"{', '.join([*_FUNCTIONS, *_EXTREMES])}, and bands(x, edges in rising order)."
            ) from None
        if not self.names:
            raise InputError(f"{quoted(text)} names no column, so it cannot be a rating factor.")

    def _note_column(self, name: str) -> float:
        """Stands in for a column in the trial run, and records its name."""
        if name not in self.names:
            self.names.append(name)
        return 1.0

    def _column_name(self, identifier: str) -> str:
        if identifier.startswith(_STAND_IN):
            return self._quoted_names[int(identifier.removeprefix(_STAND_IN))]
        return identifier

    def _evaluate(self, node: ast.expr, column: Callable[[str], Any]) -> Any:
        """The value of a node, where `column` gives a column's numbers from its name."""
        match node:
            case ast.Name(identifier):
                return column(self._column_name(identifier))
            case ast.Constant(int() | float() as number):
                return float(number)
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                operate = _OPERATORS[type(operator)]
                return operate(self._evaluate(left, column), self._evaluate(right, column))
            case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                return _OPERATORS[type(operator)](self._evaluate(operand, column))
            case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
                return _FUNCTIONS[name](self._evaluate(argument, column))
            case ast.Call(ast.Name(name), arguments, []) if name in _EXTREMES:
                values = (self._evaluate(argument, column) for argument in arguments)
                return reduce(_EXTREMES[name], values)
        raise ValueError

    @property
    def is_column(self) -> bool:
        return isinstance(self._tree, ast.Name) and not self._edges

    @property
    def bands(self) -> list[str]:
        """Its levels, lowest first, if it makes bands."""
        if not self._edges:
            return []
        ends = ["-inf", *map(level_of, self._edges), "inf"]
        return [f"({low}, {high}]" for low, high in pairwise(ends)]

    def numbers(self, factors: Factors) -> Floats:
        """NaN where a value is absent or no number, or the result is not finite."""
        with np.errstate(all="ignore"):
            values = self._evaluate(self._tree, lambda name: _numbers(factors[name]))
        return np.where(np.isfinite(values), values, np.nan)

    def levels(self, factors: Factors) -> list[str | None]:
        """Each row's value as a level, or None where it has none."""
        if self.is_column:
            return [level_of(value) for value in factors[self.names[0]]]
        numbers = self.numbers(factors)
        bands = self.bands
        if not bands:
            return [level_of(number) for number in numbers.tolist()]
        places = np.searchsorted(self._edges, numbers)
        return [
            None if is_absent else bands[place]
            for place, is_absent in zip(places, np.isnan(numbers), strict=True)
        ]


expression = lru_cache(maxsize=1024)(Expression)  # parses each text once


def columns_of(texts: Iterable[str]) -> list[str]:
    """The columns that these expressions read, each once."""
    return list(dict.fromkeys(name for text in texts for name in expression(text).names))


def _parse(text: str) -> ast.expr:
    """The syntax tree of an expression. Formulas often write np.log for log, so that is allowed."""
    if len(text) > _LONGEST:
        raise ValueError
    places = count()
    python = _IN_BACKTICKS.sub(lambda _: f"{_STAND_IN}{next(places)}", text)
    python = re.sub(r"\bnp\.", "", python).strip()
    return ast.parse(python, mode="eval").body


def _split_bands(tree: ast.expr) -> tuple[ast.expr, list[float]]:
    """Split bands(x, edges) into x and the edges. Any other expression has no edges."""
    match tree:
        case ast.Call(ast.Name("bands"), [argument, *literals], []) if literals:
            edges = [float(ast.literal_eval(literal)) for literal in literals]
            if not all(low < high for low, high in pairwise([-math.inf, *edges, math.inf])):
                raise ValueError
            return argument, edges
    return tree, []


def level_of(value: Any) -> str | None:
    """A value as a level: the same whether a file gave it as text or a message as a number."""
    if value is None:
        return None
    if isinstance(value, float):
        return None if math.isnan(value) else repr(value).removesuffix(".0")
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _numbers(values: Sequence[Any]) -> Floats:
    """A column as numbers: 1 for true, 0 for false, and NaN for what is no number."""
    numbers = np.full(len(values), np.nan)
    for place, value in enumerate(values):
        with suppress(ValueError):
            numbers[place] = value if isinstance(value, bool) else read_number(value)
    return numbers
