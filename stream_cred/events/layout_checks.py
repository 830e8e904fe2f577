"""Refuse a source whose columns cannot give events, before any of its rows is read."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from stream_cred.errors import InputError
from stream_cred.events.headers import describe_header
from stream_cred.events.naming import (
    USUAL_NAMES,
    Layout,
    Mention,
    Naming,
    are_payments,
    has_content,
    is_usual,
    readings_of,
)
from stream_cred.hints import COLUMN, Column, Hint, Option

_MOST_HEADERS = 10  # that one error lists
_MOST_CHOICES = 5  # of columns that are suggested for one field


def check_used(headers: Mapping[str, Sequence[str]], namings: Sequence[Naming]) -> None:
    """Refuse a column's name that is in none of the sources that it is given for."""
    sources_of: dict[Mention, list[str]] = defaultdict(list)
    for source, naming in zip(headers, namings, strict=False):
        for mention in naming.mentioned():
            sources_of[mention].append(source)

    for (option, column), sources in sources_of.items():
        if any(readings_of(column, headers[source]) for source in sources):
            continue
        fault = "there is no such column"
        if ":" in column:  # it may have been meant as FILE:COLUMN
            fault += f", and no log is named {column.rpartition(':')[0]}"
        found = [describe_header(source, headers[source]) for source in sources[:_MOST_HEADERS]]
        raise InputError(f"{option}: {fault}. {' '.join(found)}")


def check_complete(
    source: str, header: Sequence[str], layout: Layout, needs_contracts: bool
) -> None:
    """Refuse a source whose rows could not be events."""
    if "contract_id" not in layout and needs_contracts:
        lacking = "contract_id"
        advice = _name_its_column("contract_id")
    elif "until" in layout and not layout.keys() & {"time", "revision"}:
        lacking = f"first day of cover, which {Column('until')} needs"
        advice = _name_its_column("time")
    elif not has_content(layout):
        lacking = "amount, count or exposure"
        options = map(Column, ("amount", "count", "exposure"))
        advice = Hint(" Name their columns with {}, {} or {}.", *options)
    elif "ratio" in layout and not layout.keys() & {"exposure", "amount", "until"}:
        lacking = "exposure, which a ratio needs"
        advice = _name_its_column("exposure")
    else:
        return
    found = describe_header(source, header) + _suggestions(header, layout)
    raise InputError(f"{source} has no column for the {lacking}.{advice} {found}")


def _name_its_column(field: str) -> Hint:
    return Hint(" Name its column with {}.", Column(field, COLUMN))


def _suggestions(header: Sequence[str], layout: Layout) -> str:
    """Lines of advice on the options that the usual names of columns point to."""
    taken = {column for columns in layout.values() for column in columns}
    free = [column for column in header if column not in taken and column.isprintable()]
    clear_options = []
    choices = []
    for field in USUAL_NAMES:
        if field in layout:
            continue
        options = _options_for(field, free)
        if len(options) > 1:
            choices.append(f"\nChoose one of: {' or '.join(options[:_MOST_CHOICES])}")
        else:
            clear_options += options

    advice = ""
    if clear_options:
        advice = f"\nIf the names mean what they usually do, add: {' '.join(clear_options)}"
    return advice + "".join(choices)


def _options_for(field: str, columns: Sequence[str]) -> list[str]:
    """An option for each column that usually holds the field, unless the door lacks that option."""
    hints = [Hint("{}", Column(field, column)) for column in columns if is_usual(field, column)]
    return [str(hint) for hint in hints if str(hint)]


def check_shape(source: str, layout: Layout, naming: Naming) -> None:
    """Refuse a source whose columns do not suit the cutting of terms or the summing of payments."""
    if "until" in layout and not naming.valued:
        _check_no_versions(source, layout, Column("until"))
    elif naming.payments and are_payments(layout):
        payments = Option("payments", True)
        _check_no_versions(source, layout, payments)
        if "event_id" not in layout:
            advice = Hint(" Name it with {}.", Column("event_id"))
            raise InputError(f"{source}: {payments} needs each row's claim.{advice}")


def _check_no_versions(source: str, layout: Layout, option: Option) -> None:
    if layout.keys() & {"revision", "void"}:
        advice = Hint("{} them.", Option("ignore"), otherwise="Remove their columns.")
        raise InputError(f"{source}: {option} cannot go with revisions or voids. {advice}")
