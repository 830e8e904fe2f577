"""Which column of a source holds which field of the event."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from typing import Any

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import MAX_LEVELS, Event

FIELDS = (*Event._fields, "ratio")
_DAYS = ("until", "reported")  # old files use these words for other things
FACTOR = "factor "  # before a rating factor's name, as the key of its column in a layout
NUMBERS = ("amount", "ratio", "count", "exposure")
_DISTINCT = ("amount", "ratio", "exposure")  # a column named for one is not used for another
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


@dataclass(frozen=True)
class Naming:
    """What the user said of the columns. A field not named here has a column named after it."""

    columns: Mapping[str, Sequence[str]] = field(default_factory=dict)
    ignore: Sequence[str] = ()
    time_format: str | None = None
    factors: Sequence[str] = ()  # columns that each hold one rating factor
    needs_contracts: bool = True
    dialect: Dialect = field(default_factory=Dialect)
    payments: bool = False  # the rows of one claim are to be summed
    valued: bool = False  # the model has a valuation, so a policy term stays one event

    @classmethod
    def of(cls, columns: Mapping[str, str | Sequence[str]] | None) -> "Naming":
        if not isinstance(columns, Mapping | None):
            raise InputError('columns must map fields to columns, as in {"amount": "Paid"}.')
        return cls(
            {
                name: list(map(str, held if isinstance(held, list | tuple) else [held]))
                for name, held in (columns or {}).items()
            }
        )

    def for_model(self, card: Any, valued: bool) -> "Naming":
        """Also reading what a model needs: the columns of its rate card, if it has one, and under
        a valuation `until` and `reported`.
        """
        factors = [*dict.fromkeys([*self.factors, *card.columns])] if card else self.factors
        return replace(self, factors=factors, valued=valued)

    def __post_init__(self) -> None:
        for name in self.columns.keys() - FIELDS:
            raise InputError(f"{quoted(name)} is not a field. The fields are {', '.join(FIELDS)}.")
        if len(self.columns.get("group", ())) > MAX_LEVELS:
            raise InputError(f"--group is given more than the limit of {MAX_LEVELS} times.")

    def wanted(self) -> set[str]:
        """Every column that could be read."""
        return {
            *(name for name in FIELDS if self.valued or name != "reported"),
            *self.ignore,
            *self.factors,
            *(c for columns in self.columns.values() for c in columns),
        }

    def check_used(self, headers: Mapping[str, Sequence[str]]) -> None:
        """Refuse a name that is in none of the sources, given as their headers by name."""
        named = [(option(name), c) for name, columns in self.columns.items() for c in columns]
        for flag, column in named + [("--ignore", column) for column in self.ignore]:
            if not any(matches(column, header) for header in headers.values()):
                found = " ".join(_columns_of(*source) for source in headers.items())
                raise InputError(f"{flag} {column}: there is no such column. {found}")

    def layout(self, source: str, header: Sequence[str]) -> dict[str, list[str]]:
        """The columns of each field that the source has. Only `group` can have several."""
        ignored = {match for column in self.ignore for match in matches(column, header)}
        usable = [column for column in header if column not in ignored]
        named = {name: self._named(source, name, usable) for name in FIELDS}
        layout = {name: named[name] or matches(name, usable) for name in FIELDS}
        if not layout["group"]:
            levels = (matches(f"group_{n + 1}", usable)[:1] for n in range(MAX_LEVELS))
            named["group"] = layout["group"] = [level[0] for level in takewhile(bool, levels)]
        if not self.valued:
            layout |= {name: named[name] for name in _DAYS}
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
            if len(columns) > 1 and not (name == "group" and named[name]):
                raise InputError(
                    f"{source}: the columns {' and '.join(map(quoted, columns))} could each be "
                    f"the {name}. Rename one, or pick one with {option(name)} COLUMN."
                )
        return {name: columns for name, columns in layout.items() if columns}

    def _named(self, source: str, name: str, header: Sequence[str]) -> list[str]:
        found = [matches(column, header) for column in dict.fromkeys(self.columns.get(name, ()))]
        if name == "group" and any(found) and any(len(level) != 1 for level in found):
            raise InputError(
                f"{source} has columns for some levels of --group, but not one for each. "
                "Give it every level or none."
            )
        return [column for each in found for column in each]


def check_complete(
    source: str, header: Sequence[str], layout: Mapping[str, list[str]], needs_contracts: bool
) -> None:
    """Refuse a source whose rows could not be events."""
    if "contract_id" not in layout and needs_contracts:
        lack = "contract_id. Name its column with --contract COLUMN"
    elif "until" in layout and not layout.keys() & {"time", "revision"}:
        lack = "first day of cover, which --until needs. Name its column with --time COLUMN"
    elif not layout.keys() & {*NUMBERS, "void", "until"}:
        lack = "amount, count or exposure. Name their columns with --amount, --count or --exposure"
    elif "ratio" in layout and not layout.keys() & {"exposure", "amount", "until"}:
        lack = "exposure, which a ratio needs. Name its column with --exposure COLUMN"
    else:
        return
    found = _columns_of(source, header) + _suggestions(header, layout)
    raise InputError(f"{source} has no column for the {lack}. {found}")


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
    more = f" and {len(header) - 40} more" if len(header) > 40 else ""
    return f"The columns of {source} are {', '.join(map(quoted, header[:40]))}{more}."
