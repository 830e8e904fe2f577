"""What each partition reports to the driver, and how the driver judges the whole log by it."""

import json
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

from stream_cred.engine.intake.logs import are_too_many
from stream_cred.errors import InputError, counted, printable, quoted, warn

BAD_ROWS_NAMED = 3  # in an error; the rest are only counted
_LONGEST_ROW = 200  # characters of a row that an error quotes
# What differs between two warnings of one kind: quoted examples, counts and punctuation.
_PARTICULARS = re.compile(r'"[^"]*"|\d[\d,.]* \w+|\W')


class Reject(NamedTuple):
    """A row of the DataFrame that the user's `rejects` function is given."""

    contract_id: str | None
    column: str | None
    reason: str
    row: str  # the columns that were read, as JSON


class BadRow(NamedTuple):
    arrival: int
    reject: Reject


class FirstTime(NamedTuple):
    """The event that settled a partition's kind of time."""

    arrival: int
    kind: int


@dataclass
class Report:
    """What the driver must hear of a partition to judge the whole log. It travels as JSON."""

    rows: int = 0
    bad: int = 0
    conflicts: int = 0
    first_bad: list[BadRow] = field(default_factory=list)
    first_time: FirstTime | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None
    summary: Any = None  # from the job's work. A tuple arrives as a list

    def to_json(self) -> str:
        return json.dumps(vars(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        fields = json.loads(text)
        first_bad = fields["first_bad"]
        fields["first_bad"] = [BadRow(arrival, Reject(*reject)) for arrival, reject in first_bad]
        if fields["first_time"]:
            fields["first_time"] = FirstTime(*fields["first_time"])
        return cls(**fields)


def check_log(reports: Sequence[Report], id_columns: Sequence[str], sets_aside: bool) -> None:
    """Refuse a log that one machine would refuse. With `sets_aside`, it may have some bad rows."""
    rows = sum(report.rows for report in reports)
    conflicts = sum(report.conflicts for report in reports)
    if are_too_many(conflicts, rows):
        raise InputError(
            f"{_name_bad_rows(reports)}\nThe column {quoted(id_columns[0])} is not "
            f"an id: {conflicts:,} of {rows:,} rows share its value with a different event of "
            "their contract. If they are separate claims, drop the column. If they are later "
            "valuations, give their order as the revision."
        )
    bad = sum(report.bad for report in reports)
    if bad and bad == rows:
        raise InputError(f"{_name_bad_rows(reports)}\nThe DataFrame has no good row.")
    if bad and not sets_aside:
        raise InputError(f"{_name_bad_rows(reports)}\nFix them, or set them aside with rejects=.")
    for report in reports:
        if report.error:
            raise InputError(report.error)


def _name_bad_rows(reports: Sequence[Report]) -> str:
    """The log's first bad rows, a line each, and the count of all."""
    bad_rows = [bad_row for report in reports for bad_row in report.first_bad]
    bad_rows.sort(key=lambda bad_row: bad_row.arrival)
    lines = [_describe(bad_row.reject) for bad_row in bad_rows[:BAD_ROWS_NAMED]]
    count = sum(report.bad for report in reports)
    return ".\n".join(lines) + f" ({counted(count, 'bad row')} in all)."


def _describe(reject: Reject) -> str:
    if reject.contract_id:
        place = f"Contract {quoted(reject.contract_id)}"
    else:
        place = f"The row {printable(reject.row[:_LONGEST_ROW])}"
    if reject.column:
        place += f", column {quoted(reject.column)}"
    return f"{place}: {reject.reason}"


def repeat_warnings(reports: Sequence[Report]) -> None:
    """Give each kind of warning once, however many partitions gave it."""
    by_kind: dict[str, list[str]] = defaultdict(list)
    for report in reports:
        for message in report.warnings:
            by_kind[_PARTICULARS.sub("", message)].append(message)
    for message, *others in by_kind.values():
        if others:
            message += f" That is in one partition, and the like is in {len(others):,} more."
        warn(message)
