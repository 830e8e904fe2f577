"""Which column of a source holds which field of the event."""

import re
import shlex
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from itertools import islice, product, takewhile
from os import PathLike
from typing import Any, TypeAlias, TypedDict

from stream_cred.errors import InputError, quoted
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.event import MAX_LEVELS, Event

FIELDS = (*Event._fields, "ratio")
DAYS = ("until", "reported")
TIMES = ("time", *DAYS)
FACTOR = "factor "  # before a rating factor's name, as the key of its column in a layout
TOTALS = ("amount", "ratio", "count")
NUMBERS = (*TOTALS, "exposure")
_DISTINCT = ("amount", "ratio", "exposure")  # a column named for one is not used for another
IDS = ("contract_id", "event_id")
_Texts: TypeAlias = str | Sequence[str] | None
# Simplified headers that often hold a field. They are suggested, and never taken unasked.
_USUAL = {
    "contract_id": r"(policy|pol|contract|account|insured|risk)(id|no|nr|num|number|ref)?",
    "time": r"(loss|accident|incident|occurrence|claim)(date|year)|dateofloss|date|year|period",
    "amount": r"(total|net|gross)?(incurred|paid|loss|losses)(amount|loss)?"
    r"|claim(amount|cost|charge)",
    "count": r"claim(count|nb)|(num|numberof|n)claims|freq|frequency",
    "exposure": r"earned(exposure|premium)|exposures|payroll|weight|(car|policy|vehicle)years",
}


def option(name: str) -> str:
    """The command-line option that names a field's column."""
    return "--contract" if name == "contract_id" else "--" + name.replace("_", "-")


def simplified(column: str) -> str:
    """A header without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", column).casefold() or column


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
            raise InputError("--decimal must be a point or a comma.")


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

    @classmethod
    def of(cls, columns: Mapping[str, Any] | None, options: Mapping[str, Any] = {}) -> "Naming":
        """`options` may have the keys of `Reading`, and any others."""
        if not isinstance(columns, Mapping | None):
            raise InputError('columns must map fields to columns, as in {"amount": "Paid"}.')
        if isinstance(where := options.get("where"), Mapping):
            where = [f"{name}={text}" for name in where for text in _listed(where[name]) or [""]]
        return cls(
            {name: _listed(held) for name, held in (columns or {}).items()},
            ignore=_listed(options.get("ignore")),
            time_formats=_listed(options.get("time_format")),
            factors=_listed(options.get("factors")),
            missing=_listed(options.get("missing")),
            where=_listed(where),
            dialect=Dialect(**{each.name: options.get(each.name) for each in fields(Dialect)}),
            payments=bool(options.get("payments")),
            until_exclusive=bool(options.get("until_exclusive")),
        )

    def for_model(self, card: Any, valued: bool, calendar: Calendar = GREGORIAN) -> "Naming":
        """Also reading what a model needs: the columns of its rate card, if it has one, and under
        a valuation `until` and `reported`.
        """
        factors = [*dict.fromkeys([*self.factors, *card.columns])] if card else self.factors
        return replace(self, factors=factors, valued=valued, calendar=calendar)

    def __post_init__(self) -> None:
        for name in self.columns.keys() - FIELDS:
            raise InputError(f"{quoted(name)} is not a field. The fields are {', '.join(FIELDS)}.")
        if len(self.columns.get("group", ())) > MAX_LEVELS:
            raise InputError(f"--group is given more than the limit of {MAX_LEVELS} times.")
        for condition in self.where:
            if not re.match(r"[^=]*[^=!<>~^\s]\s*=(?![=<>~])", condition):
                raise InputError(
                    f"--where must be COLUMN=VALUE, and not {quoted(condition)}. It tests only for "
                    "equality; repeat it for each value to keep."
                )

    @property
    def time_format(self) -> str | None:
        return self.time_formats[-1] if self.time_formats else None

    def mentioned(self) -> list[tuple[str, str]]:
        """Each column that the user named, after its option."""
        named = [(option(name), c) for name, columns in self.columns.items() for c in columns]
        filters = [("--where", condition.partition("=")[0]) for condition in self.where]
        return named + [("--ignore", column) for column in self.ignore] + filters

    def wanted(self) -> set[str]:
        """Every column that could be read."""
        return {
            *(name for name in FIELDS if self.valued or name != "reported"),
            *self.factors,
            *(part for _, column in self.mentioned() for part in [column, *column.split("+")]),
        }

    def layout(self, source: str, header: Sequence[str]) -> dict[str, list[str]]:
        """The columns of each field that the source has. A group has one a level, and a
        number or an id may have several, which are added or joined.
        """
        ignored = {match for column in self.ignore for match in matches(column, header)}
        usable = [column for column in header if column not in ignored]
        named = {name: self._named(source, name, usable) for name in FIELDS}
        layout = {name: named[name] or matches(name, usable) for name in FIELDS}
        if not layout["group"]:
            levels = (matches(f"group_{n + 1}", usable)[:1] for n in range(MAX_LEVELS))
            named["group"] = layout["group"] = [level[0] for level in takewhile(bool, levels)]
        if not self.valued:  # a column that merely has such a name may mean something else
            layout |= {name: named[name] for name in DAYS}
        # After --exposure amount, the column "amount" is not the loss as well.
        taken = {column for name in _DISTINCT for column in named[name]}
        for name in _DISTINCT:
            layout[name] = named[name] or [c for c in layout[name] if c not in taken]
        for name, rival in (("amount", "ratio"), ("ratio", "amount")):
            if named[name] and not named[rival]:
                layout[rival] = []
        if not layout["factors"]:
            layout |= {f"{FACTOR}{name}": matches(name, usable) for name in self.factors}
        for name, columns in layout.items():
            if len(columns) > 1 and not named.get(name):
                raise _ambiguous(source, name, columns)
        return {name: columns for name, columns in layout.items() if columns}

    def _named(self, source: str, name: str, header: Sequence[str]) -> list[str]:
        found = [matches(column, header) for column in dict.fromkeys(self.columns.get(name, ()))]
        if name == "group" and any(found) and any(len(level) != 1 for level in found):
            raise InputError(
                f"{source} has columns for some levels of --group, but not one for each. "
                "Give it every level or none."
            )
        if name == "group":
            return [column for level in found for column in level]
        choices = [[column] for each in found for column in each]
        if self.combines and name in (*NUMBERS, *IDS):
            given = dict.fromkeys(self.columns.get(name, ()))
            choices = [choice for column in given for choice in _choices(column, header)]
            for column in () if choices else given:
                _check_parts(source, name, column, header)
        if choices and len({*choices[0]}) < len(choices[0]):
            raise InputError(f"{option(name)} names the column {quoted(choices[0][0])} twice.")
        if len(choices) > 1:
            raise _ambiguous(source, name, ["+".join(choice) for choice in choices])
        return choices[0] if choices else []


def _listed(given: Any) -> list[str]:
    if given is None:
        return []
    is_many = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    return [*map(str, given if is_many else [given])]


def _choices(given: str, header: Sequence[str]) -> list[list[str]]:
    """The ways to read a name: as a column, or else as the several that + combines."""
    whole, parts = matches(given, header), [matches(part, header) for part in given.split("+")]
    if len(parts) > 1 and all(parts) and not any("+" in column for column in whole):
        return [[*choice] for choice in islice(product(*parts), 2)]
    return [[column] for column in whole]


def _check_parts(source: str, name: str, given: str, header: Sequence[str]) -> None:
    """A file with only some of the columns of a sum would otherwise give none of them."""
    lacking = [part for part in given.split("+") if not matches(part, header)]
    if name in NUMBERS and len(lacking) <= given.count("+"):
        raise InputError(
            f"{option(name)} {given}: {source} has no column {quoted(lacking[0])}. Tie the option "
            f"to the file that has them all, as FILE:{given}. {_columns_of(source, header)}"
        )


def _ambiguous(source: str, name: str, columns: Sequence[str]) -> InputError:
    return InputError(
        f"{source}: the columns {' and '.join(map(quoted, columns))} could each be the {name}. "
        f"Rename one, or pick one with {option(name)} COLUMN."
    )


def check_used(headers: Mapping[str, Sequence[str]], namings: Sequence[Naming]) -> None:
    """Refuse a name that is in none of the sources that it is given for."""
    meant = defaultdict[tuple[str, str], list[str]](list)
    for source, naming in zip(headers, namings, strict=False):
        for mention in naming.mentioned():
            meant[mention].append(source)
    for (flag, column), sources in meant.items():
        if not any(_choices(column, headers[source]) for source in sources):
            found = " ".join(_columns_of(source, headers[source]) for source in sources[:10])
            nor = f", and no log is named {column.rpartition(':')[0]}" * (":" in column)
            raise InputError(f"{flag} {column}: there is no such column{nor}. {found}")


def check_complete(
    source: str, header: Sequence[str], layout: Mapping[str, list[str]], needs_contracts: bool
) -> None:
    """Refuse a source whose rows could not be events."""
    if "contract_id" not in layout and needs_contracts:
        lack = "contract_id. Name its column with --contract COLUMN"
    elif "until" in layout and not layout.keys() & {"time", "revision"}:
        lack = "first day of cover, which --until needs. Name its column with --time COLUMN"
    elif not has_content(layout):
        lack = "amount, count or exposure. Name their columns with --amount, --count or --exposure"
    elif "ratio" in layout and not layout.keys() & {"exposure", "amount", "until"}:
        lack = "exposure, which a ratio needs. Name its column with --exposure COLUMN"
    else:
        return
    found = _columns_of(source, header) + _suggestions(header, layout)
    raise InputError(f"{source} has no column for the {lack}. {found}")


def has_content(layout: Mapping[str, list[str]]) -> bool:
    """Whether a source has any field that could change a premium."""
    return bool(layout.keys() & {*NUMBERS, "void", "until"})


def is_usual(name: str, column: str) -> bool:
    """Whether a column of this name usually holds that field."""
    return bool(re.fullmatch(_USUAL[name], simplified(column)))


def _suggestions(header: Sequence[str], layout: Mapping[str, list[str]]) -> str:
    """The options that the usual names point to."""
    taken = {column for columns in layout.values() for column in columns}
    free = [column for column in header if column not in taken and column.isprintable()]
    clear, choices = [], []
    for name in _USUAL:
        found = [c for c in free if name not in layout and is_usual(name, c)]
        options = [f"{option(name)} {shlex.quote(column)}" for column in found]
        if len(options) > 1:
            choices.append(f"\nChoose one of: {' or '.join(options[:5])}")
        else:
            clear += options
    advice = f"\nIf the names mean what they usually do, add: {' '.join(clear)}" * bool(clear)
    return advice + "".join(choices)


def are_payments(layout: Mapping[str, list[str]]) -> bool:
    """Whether --payments applies to a source: it has claims, and is no policy file."""
    return "amount" in layout and not layout.keys() & {"exposure", "until"}


def check_shape(source: str, layout: Mapping[str, list[str]], naming: Naming) -> None:
    """Refuse a source whose columns do not suit --until or --payments."""
    is_cut = "until" in layout and not naming.valued
    shape = "--until" if is_cut else naming.payments and are_payments(layout) and "--payments"
    if shape and layout.keys() & {"revision", "void"}:
        raise InputError(f"{source}: {shape} cannot go with revisions or voids. --ignore them.")
    if shape == "--payments" and "event_id" not in layout:
        raise InputError(f"{source}: --payments needs each row's claim. Name it with --event-id.")


def matches(name: str, header: Sequence[str]) -> list[str]:
    exact = [column for column in header if column == name]
    return exact or [column for column in header if simplified(column) == simplified(name)]


def _columns_of(source: str, header: Sequence[str]) -> str:
    if not header:
        return f"There are no columns in {source}."
    if len(header) == 1 and re.search(r"[;\t|]", header[0]):
        return (
            f"The header of {source} is {quoted(header[0])}: name its separator with --delimiter."
        )
    if len(header) == 1 and re.search(r"\S +\S.* \S|\S  +\S", header[0]):
        return (
            f"{source} looks like text of fixed width: its header is {quoted(header[0])}. Export "
            "it as CSV. If single spaces part its columns, give --delimiter ' '."
        )
    more = f" and {len(header) - 40} more" if len(header) > 40 else ""
    return f"The columns of {source} are {', '.join(map(quoted, header[:40]))}{more}."
