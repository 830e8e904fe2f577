"""A field that the user named a column for, while another file has a column of the field's name.

An example is a sum insured called Amount in a file of policies, beside claims whose amount is Paid.
"""

from collections.abc import Iterator, Sequence

from stream_cred.checks.check import Check
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, printable, quoted
from stream_cred.events.log import Log
from stream_cred.events.naming import NUMBERS, simplified
from stream_cred.hints import Column, Hint, Option

_FIELDS_AT_RISK = {*NUMBERS, "event_id"}
_FIELDS_WITH_FIGURES = {*NUMBERS, "until"}


class FieldReadTwice(Check[None]):
    def __init__(self, log: Log) -> None:
        self._log = log

    def findings(self) -> Iterator[Finding]:
        log = self._log
        for source, layout, naming in zip(log.sources, log.layouts, log.namings, strict=True):
            figures = layout.keys() & _FIELDS_WITH_FIGURES
            for field in sorted(layout.keys() & naming.columns.keys() & _FIELDS_AT_RISK):
                column = layout[field][0]
                named = naming.columns[field]
                # A file that has no other figure must have been given for this one.
                if figures - {field} and not _is_among(column, named):
                    yield _finding(source.name, field, column, named[0])


def _is_among(column: str, named: Sequence[str]) -> bool:
    """Whether the user named this column, alone or as a part of A+B."""
    parts = [part for name in named for part in name.split("+")]
    return simplified(column) in map(simplified, [*named, *parts])


def _finding(source: str, field: str, column: str, named: str) -> Finding:
    if_not_meant = Hint(
        " If it holds something else, give {}.", Option("ignore", f"{source}:{printable(column)}")
    )
    if_meant = Hint(" If it is meant, add {}.", Column(field, printable(column)))
    return Finding(
        Code.FIELD_READ_TWICE,
        f"The column {quoted(column)} of {source} is read as the {field} too, by its name, "
        f"although {quoted(named)} was named for that.{if_not_meant}{if_meant}",
    )
