"""Advice that names options, worded for the door by which the user came in.

The same fault is met from the command line, from Python and over HTTP. Each door has its own
options and spells them its own way, so no message spells one itself:

    f"The book has no times.{Hint(' Name them with {}.', Column('time'))}"

A hint is worded when it becomes text. So it travels like any text, in a row's refusal, a file of
rejects or a warning. A door that lacks one of its options leaves the hint out.
"""

import re
import shlex
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_FLAGS = {"contract_id": "--contract", "factors": "--factor"}  # those not named as their keywords
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_NUMBERS = re.compile(rf"{_NUMBER.pattern}(,{_NUMBER.pattern})+")


class Placeholder(str):
    """A word that stands for the user's own value, as FILE does in `--rejects FILE`."""


COLUMN = Placeholder("COLUMN")
FILE = Placeholder("FILE")
NAME = Placeholder("NAME")
VALUE = Placeholder("VALUE")


@dataclass(frozen=True)
class Option:
    """An option, by its keyword in Python. As text, it is spelled for the door in use."""

    name: str
    value: str | bool | None = None  # as it is typed on the command line; a bool for a switch

    def __str__(self) -> str:
        return _door.get().spell(self)

    @property
    def flag(self) -> str:
        if self.name == "day_first" and self.value is False:
            return "--month-first"
        return _FLAGS.get(self.name, "--" + self.name.replace("_", "-"))

    @property
    def keyword(self) -> str:
        """The parameter that a Python function must have, to take this option."""
        return self.name

    def on_command_line(self) -> str:
        if self.value is None or isinstance(self.value, bool):
            return self.flag
        return f"{self.flag} {shlex.quote(self.value)}"

    def in_python(self) -> str:
        if self.value is None:
            return f"`{self.name}`"
        if isinstance(self.value, Placeholder):
            return f"`{self.name}=...`"
        return f"{self.name}={_literal(self.value)}"


class Column(Option):
    """The option that names the column of an event's field."""

    @property
    def keyword(self) -> str:
        return "columns"

    def in_python(self) -> str:
        return f'columns={{"{self.name}": {_literal(self.value or COLUMN)}}}'


class Parameter(Option):
    """A parameter of a model that a fit is told to fix. With the name "", it is any of them."""

    @property
    def flag(self) -> str:
        return "--set"

    @property
    def keyword(self) -> str:
        return "fixed"

    def on_command_line(self) -> str:
        if not self.name:
            return self.flag
        return f"{self.flag} {shlex.quote(f'{self.name}={self.value}')}"

    def in_python(self) -> str:
        if not self.name:
            return "keywords"
        if self.name.isidentifier():
            return super().in_python()
        return f'**{{"{self.name}": {_literal(self.value or VALUE)}}}'


def _literal(value: str | bool) -> str:
    """A value as Python code."""
    if isinstance(value, Placeholder):
        return "..."
    if isinstance(value, bool) or _NUMBER.fullmatch(value):
        return str(value)
    if _NUMBERS.fullmatch(value):
        return f"[{value}]"
    return f'"{value}"'


@dataclass(frozen=True)
class CommandLine:
    """The door of a command. Without `flags`, it has every option."""

    flags: Collection[str] | None = None

    def has(self, option: Option) -> bool:
        return self.flags is None or option.flag in self.flags

    def spell(self, option: Option) -> str:
        return option.on_command_line()


@dataclass(frozen=True)
class Call:
    """The door of a Python function. "fixed" among its keywords stands for a fit's parameters."""

    keywords: Collection[str] = ()

    def has(self, option: Option) -> bool:
        return option.keyword in self.keywords

    def spell(self, option: Option) -> str:
        return option.in_python()


Door = CommandLine | Call
ANY_COMMAND = CommandLine()
NO_OPTIONS = Call()  # of a single event, from Python or over HTTP
_door: ContextVar[Door] = ContextVar("door", default=ANY_COMMAND)


@contextmanager
def worded_for(door: Door) -> Iterator[None]:
    """Word the hints of a block, or of the function that it decorates, for this door."""
    token = _door.set(door)
    try:
        yield
    finally:
        _door.reset(token)


def door_or(default: Door) -> Door:
    """The door that a caller has already opened, as a command does, or else this one."""
    return _door.get(default)


class Hint:
    """Advice with a `{}` for each of its options, or `otherwise` at a door that lacks one of them.

    Users' text must not be put into `words`, where its braces would be read. Give it as one of the
    `parts`, which may be options, further hints or plain text.
    """

    def __init__(self, words: str, *parts: object, otherwise: "str | Hint" = "") -> None:
        self._words = words
        self._parts = parts
        self._otherwise = otherwise

    def __str__(self) -> str:
        door = _door.get()
        options = [part for part in self._parts if isinstance(part, Option)]
        if all(door.has(option) for option in options):
            return self._words.format(*self._parts)
        return str(self._otherwise)
