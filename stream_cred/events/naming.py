"""Which column of a source holds which field of the event."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import islice, product
from os import PathLike
from typing import Any, NamedTuple, TypeAlias, TypedDict

from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.event import MAX_LEVELS, Event
from stream_cred.events.headers import describe_header
from stream_cred.hints import COLUMN, Column, Hint, Option

FIELDS = (*Event._fields, "ratio")
DAYS = ("until", "reported")
TIMES = ("time", *DAYS)
TOTALS = ("amount", "ratio", "count")
NUMBERS = (*TOTALS, "exposure")
IDS = ("contract_id", "event_id")
FACTOR = "factor "  # before a rating factor's name, as the key of its column in a layout
_EXCLUSIVE = ("amount", "ratio", "exposure")  # a column named for one is not used for another

Layout: TypeAlias = Mapping[str, list[str]]  # the columns of each field that a source has
_Texts: TypeAlias = str | Sequence[str] | None

# Simplified headers that often hold a field. They are suggested, and never taken unasked.
USUAL_NAMES = {
    "contract_id": r"(policy|pol|contract|account|insured|risk)(id|no|nr|num|number|ref)?",
    "time": r"(loss|accident|incident|occurrence|claim)(date|year)|dateofloss|date|year|period",
    "amount": r"(total|net|gross)?(incurred|paid|loss|losses)(amount|loss)?"
    r"|claim(amount|cost|charge)",
    "count": r"claim(count|nb)|(num|numberof|n)claims|freq|frequency",
    "exposure": r"earned(exposure|premium)|exposures|payroll|weight|(car|policy|vehicle)years",
}
# COLUMN=VALUE, where the sign is no part of a comparison such as != or =<.
_EQUALITY = re.compile(r"[^=]*[^=!<>~^\s]\s*=(?![=<>~])")


def simplified(column: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", column).casefold() or column


def matches(name: str, header: Sequence[str]) -> list[str]:
    """The columns of this name, or else those whose name is the same once it is simplified."""
    exact = [column for column in header if column == name]
    return exact or [column for column in header if simplified(column) == simplified(name)]


def is_usual(name: str, column: str) -> bool:
    """Whether a column of this name usually holds that field."""
    return bool(re.fullmatch(USUAL_NAMES[name], simplified(column)))


def has_content(layout: Layout) -> bool:
    """Whether a source has any field that could change a premium."""
    return bool(layout.keys() & {*NUMBERS, "void", "until"})


def are_payments(layout: Layout) -> bool:
    """Whether the option `payments` applies to a source: it has claims, and is no policy file."""
    return "amount" in layout and not layout.keys() & {"exposure", "until"}


class _Echo(Option):
    """An option that an error repeats to the user. No shell will read it, so it is not quoted."""

    def on_command_line(self) -> str:
        return f"{self.flag} {self.value}"


class _ColumnEcho(_Echo, Column):
    """The same, for the option that names a field's column."""


class Mention(NamedTuple):
    """A column that the user named, and the option that named it."""

    option: Option
    column: str


@dataclass(frozen=True)
class Dialect:
    """What the user said of how the files are written. None leaves it to be found out."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    day_first: bool | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{Option('decimal')} must be a point or a comma.")


class Reading(TypedDict, total=False):
    """The keywords by which Python functions take the commands' options for reading a log."""

    ignore: _Texts
    time_format: _Texts
    missing: _Texts
    where: _Texts | Mapping[str, Any]
    factors: _Texts
    payments: bool
    until_exclusive: bool
    sheet: str | None
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    day_first: bool | None
    rejects: str | PathLike[str] | None


READING_KEYWORDS = ("columns", *Reading.__annotations__)


def take_reading(keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove the keywords of `Reading` from these, and return them."""
    return {key: keywords.pop(key) for key in Reading.__annotations__ if key in keywords}


@dataclass(frozen=True)
class Naming:
    """What the user said of the columns. A field not named here has a column named after it."""

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    time_formats: Sequence[str] = ()  # the last holds, and others may be tied to files
    factors: Sequence[str] = ()  # columns that each hold one rating factor
    missing: Sequence[str] = ()  # marks for no value
    where: Sequence[str] = ()  # COLUMN=VALUE
    dialect: Dialect = field(default_factory=Dialect)
    payments: bool = False  # the rows of one claim are to be summed
    until_exclusive: bool = False
    # The rest follow from the job and its model.
    needs_contracts: bool = True
    combines: bool = True  # whether A+B may stand for two columns
    valued: bool = False  # the model has a valuation, so a policy term stays one event
    calendar: Calendar = GREGORIAN

    def __post_init__(self) -> None:
        for name in self.columns:
            if name not in FIELDS:
                known = ", ".join(FIELDS)
                raise InputError(f"{quoted(name)} is not a field. The fields are {known}.")
        if len(self.columns.get("group", ())) > MAX_LEVELS:
            raise InputError(
                f"{Column('group')} is given more than the limit of {MAX_LEVELS} times."
            )
        for condition in self.where:
            if not _EQUALITY.match(condition):
                raise InputError(
                    f"{Option('where')} must be COLUMN=VALUE, and not {quoted(condition)}. "
                    "It tests only for equality; repeat it for each value to keep."
                )

    @classmethod
    def of(cls, columns: Mapping[str, Any] | None, options: Mapping[str, Any] = {}) -> "Naming":
        """The naming that a caller's arguments give. Only the keys of `Reading` are read."""
        if not isinstance(columns, Mapping | None):
            raise InputError('columns must map fields to columns, as in {"amount": "Paid"}.')
        dialect = {setting.name: options.get(setting.name) for setting in fields(Dialect)}
        return cls(
            {name: _as_texts(names) for name, names in (columns or {}).items()},
            ignore=_as_texts(options.get("ignore")),
            time_formats=_as_texts(options.get("time_format")),
            factors=_as_texts(options.get("factors")),
            missing=_as_texts(options.get("missing")),
            where=_as_conditions(options.get("where")),
            dialect=Dialect(**dialect),
            payments=bool(options.get("payments")),
            until_exclusive=bool(options.get("until_exclusive")),
        )

    def for_model(self, card: Any, valued: bool, calendar: Calendar = GREGORIAN) -> "Naming":
        """This naming, with what a model needs besides.

        That is the columns of its rate card, if it has one, and under a valuation `until` and
        `reported`.
        """
        factors = self.factors
        if card:
            factors = list(dict.fromkeys([*factors, *card.columns]))
        return replace(self, factors=factors, valued=valued, calendar=calendar)

    @property
    def time_format(self) -> str | None:
        return self.time_formats[-1] if self.time_formats else None

    def mentioned(self) -> list[Mention]:
        """Each column that the user named."""
        mentions = []
        for name, columns in self.columns.items():
            for column in columns:
                mentions.append(Mention(_ColumnEcho(name, column), column))
        for column in self.ignore:
            mentions.append(Mention(_Echo("ignore", column), column))
        for condition in self.where:
            column = condition.partition("=")[0]
            mentions.append(Mention(_Echo("where", column), column))
        return mentions

    def wanted(self) -> set[str]:
        """Every column that could be read."""
        wanted = set(FIELDS)
        if not self.valued:
            wanted.remove("reported")
        wanted.update(self.factors)
        for mention in self.mentioned():
            wanted.add(mention.column)
            wanted.update(mention.column.split("+"))
        return wanted

    def layout(self, source: str, header: Sequence[str]) -> dict[str, list[str]]:
        """The columns of each field that the source has.

        A group has one column a level. A number or an id may have several, to be added or joined.
        """
        ignored = {match for column in self.ignore for match in matches(column, header)}
        usable = [column for column in header if column not in ignored]

        # A field has the columns that the user named for it, or else the column of its own name.
        named = {name: self._named_columns(source, name, usable) for name in FIELDS}
        layout = {name: named[name] or matches(name, usable) for name in FIELDS}
        if not layout["group"]:
            named["group"] = _numbered_levels(usable)
            layout["group"] = named["group"]
        if not self.valued:  # a column that merely has such a name may mean something else
            layout |= {name: named[name] for name in DAYS}
        _give_way_to_named(layout, named)
        if not layout["factors"]:
            layout |= {FACTOR + name: matches(name, usable) for name in self.factors}

        for name, columns in layout.items():
            if len(columns) > 1 and not named.get(name):
                raise _ambiguous(source, name, columns)
        return {name: columns for name, columns in layout.items() if columns}

    def _named_columns(self, source: str, name: str, header: Sequence[str]) -> list[str]:
        """The source's columns that the user named for a field.

        The user may have given several names, for different sources. Only one may fit this source.
        """
        names = list(dict.fromkeys(self.columns.get(name, ())))
        if name == "group":
            return _named_levels(source, names, header)
        if self.combines and name in (*NUMBERS, *IDS):
            readings = [reading for text in names for reading in readings_of(text, header)]
            if not readings and name in NUMBERS:
                _check_sums(source, name, names, header)
        else:
            readings = [[column] for text in names for column in matches(text, header)]
        if not readings:
            return []

        columns = readings[0]
        if len(set(columns)) < len(columns):
            raise InputError(f"{Column(name)} names the column {quoted(columns[0])} twice.")
        if len(readings) > 1:
            raise _ambiguous(source, name, ["+".join(reading) for reading in readings])
        return columns


def _as_texts(argument: Any) -> list[str]:
    """An argument that is nothing, one value or several, as a list of texts."""
    if argument is None:
        return []
    if isinstance(argument, Iterable) and not isinstance(argument, str | bytes):
        return [str(value) for value in argument]
    return [str(argument)]


def _as_conditions(where: Any) -> list[str]:
    """The argument `where` as texts of COLUMN=VALUE. It may map columns to the values to keep."""
    if not isinstance(where, Mapping):
        return _as_texts(where)
    conditions = []
    for column, values in where.items():
        for value in _as_texts(values) or [""]:  # None keeps the empty cells
            conditions.append(f"{column}={value}")
    return conditions


def readings_of(text: str, header: Sequence[str]) -> list[list[str]]:
    """The ways to read what the user named: as one column, or as several that + combines."""
    whole = matches(text, header)
    parts = [matches(part, header) for part in text.split("+")]
    is_combined = len(parts) > 1 and all(parts)
    if is_combined and not any("+" in column for column in whole):
        # Two readings are enough to show that the text is ambiguous.
        return [list(reading) for reading in islice(product(*parts), 2)]
    return [[column] for column in whole]


def _numbered_levels(header: Sequence[str]) -> list[str]:
    """The columns group_1, group_2 and so on, up to the first that is missing."""
    levels = []
    for number in range(1, MAX_LEVELS + 1):
        found = matches(f"group_{number}", header)
        if not found:
            break
        levels.append(found[0])
    return levels


def _named_levels(source: str, names: Sequence[str], header: Sequence[str]) -> list[str]:
    levels = [matches(name, header) for name in names]
    if not any(levels):
        return []
    if any(len(columns) != 1 for columns in levels):
        raise InputError(
            f"{source} has columns for some levels of {Column('group')}, but not one for each. "
            "Give it every level or none."
        )
    return [columns[0] for columns in levels]


def _give_way_to_named(layout: dict[str, list[str]], named: Layout) -> None:
    """Drop the columns that were found by a field's own name, where the user's naming differs."""
    # If the column "amount" was named as the exposure, it is not the loss as well.
    taken = {column for name in _EXCLUSIVE for column in named[name]}
    for name in _EXCLUSIVE:
        if not named[name]:
            layout[name] = [column for column in layout[name] if column not in taken]
    # An amount and a ratio both give the loss. If only one was named, only that one is read.
    if named["amount"] and not named["ratio"]:
        layout["ratio"] = []
    if named["ratio"] and not named["amount"]:
        layout["amount"] = []


def _check_sums(source: str, name: str, sums: Sequence[str], header: Sequence[str]) -> None:
    """Refuse a source with only some columns of a sum, since it would give none of them."""
    for text in sums:
        parts = text.split("+")
        lacking = [part for part in parts if not matches(part, header)]
        if len(lacking) < len(parts):
            raise InputError(
                f"{_ColumnEcho(name, text)}: {source} has no column {quoted(lacking[0])}. "
                f"Tie the option to the file that has them all, as FILE:{text}. "
                f"{describe_header(source, header)}"
            )


def _ambiguous(source: str, name: str, columns: Sequence[str]) -> InputError:
    remedy = "Rename one"
    if name in FIELDS and name != "factors":  # no option picks among the columns of a factor
        remedy += str(Hint(", or pick one with {}", Column(name, COLUMN)))
    return InputError(
        f"{source}: the columns {' and '.join(map(quoted, columns))} could each be the {name}. "
        f"{remedy}."
    )
