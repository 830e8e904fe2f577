"""Why the ledger refused an event, in words that follow the value at fault."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from stream_cred.errors import ConflictError, InputError, quoted
from stream_cred.events import revisions
from stream_cred.events.batch import Batch
from stream_cred.events.days import show_day
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME, PERIODS, STAMP_IF_DATED, show_time
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.identity import (
    CONFLICT,
    EARLY_REPORT,
    EARLY_UNTIL,
    TWO_GROUPS,
    UNDATED,
    WRONG_TIME,
    Marks,
    Numbers,
    Rules,
)
from stream_cred.ledger.ledger import Entered, Judgement, Ledger

_FIELD_AT_FAULT = {
    CONFLICT: "event_id",
    WRONG_TIME: "time",
    TWO_GROUPS: "group",
    UNDATED: "time",
    EARLY_UNTIL: "until",
    EARLY_REPORT: "reported",
}
WRONG_DAYS = {
    UNDATED: "is not a date, and `until` and `reported` need a book of dates. Give dates for "
    "times, or leave those fields out",
    EARLY_UNTIL: "is before the first day of cover, which is the event's time. Correct one of them",
    EARLY_REPORT: "is before the day of the loss, which is the event's time. Correct one of them",
}
_KIND_WORDS = {NO_TIME: "no times", PERIODS: "period numbers", DATES: "dates"}
_WRONG_KIND_WORDS = {NO_TIME: "is not allowed", PERIODS: "is a period number", DATES: "is a date"}


class RefusedEvent(NamedTuple):
    entered: Entered
    numbers: Numbers
    marks: Marks
    rules: Rules  # that it was held to


def refuse_rows(ledger: Ledger, rules: Rules, batch: Batch, judgement: Judgement | None) -> None:
    """Turn the ledger's verdicts against a batch's rows into refusals."""
    if judgement is None or batch.verdict.max(initial=0) < CONFLICT:
        return

    def describe(verdict: int, place: int) -> str:
        record = batch.records[place]
        entered = Entered(verdict, judgement.holders[place], record["contract"])
        marks = Marks._make(int(column[place]) for column in judgement.marks)
        return _reason(ledger, RefusedEvent(entered, _numbers_of(record), marks, rules))

    batch.conflicts = int(np.count_nonzero(batch.verdict == CONFLICT))
    for verdict, field in _FIELD_AT_FAULT.items():
        batch.refuse(field, batch.verdict == verdict, partial(describe, verdict))


def error(ledger: Ledger, event: RefusedEvent, event_id: str | None) -> InputError:
    """The error for a single event that the ledger refused."""
    verdict = event.entered.verdict
    marks = event.marks
    field = _FIELD_AT_FAULT[verdict]
    if field == "event_id":
        value = quoted(event_id)
    elif field == "group":
        value = ledger.label(marks.group)
    elif field != "time":
        value = quoted(show_day(getattr(marks, field)))
    elif marks.time_kind == NO_TIME:
        value = "None"
    else:
        value = quoted(show_time(event.numbers.time, marks.time_kind))
    kind = ConflictError if verdict in (CONFLICT, TWO_GROUPS) else InputError
    return kind(f"{field}: {value} {_reason(ledger, event)}.")


def _numbers_of(record: Record) -> Numbers:
    return Numbers._make(float(record[name]) for name in Numbers._fields)


def _reason(ledger: Ledger, event: RefusedEvent) -> str:
    if event.marks.time_kind >= STAMP_IF_DATED:  # the event has no time of its own
        event = event._replace(
            numbers=event.numbers._replace(time=math.nan),
            marks=event.marks._replace(time_kind=NO_TIME),
        )
    verdict = event.entered.verdict
    if verdict in WRONG_DAYS:
        return WRONG_DAYS[verdict]
    if verdict == WRONG_TIME:
        return _wrong_time(ledger, event.rules, event.marks.time_kind)
    if verdict == TWO_GROUPS:
        return second_group(ledger, event.entered.row)
    return _conflict(ledger, event)


def second_group(ledger: Ledger, row: int) -> str:
    contract = quoted(ledger.contracts.name(row))
    group = ledger.entries.groups[row]["group"]
    first_group = f", which is in {ledger.label(group)}" if group else ""
    return (
        f"is a second group for contract {contract}{first_group}. A contract has one group: "
        "correct it, or give the contract another id in each group"
    )


def _wrong_time(ledger: Ledger, rules: Rules, kind: int) -> str:
    if ledger.time_kind == UNDECIDED:
        allowed = [words for each, words in _KIND_WORDS.items() if rules.allows(each)]
        return f"does not suit the model, which needs {' or '.join(allowed)} for times"
    return (
        f"{_WRONG_KIND_WORDS[kind]}: this book has {_KIND_WORDS[ledger.time_kind]}, and a book's "
        "events must all have dates, all have period numbers, or all have no time"
    )


def _conflict(ledger: Ledger, event: RefusedEvent) -> str:
    holder = event.entered.holder
    marks = event.marks
    note = ledger.entries.notes[holder]
    held = _content(
        ledger,
        _numbers_of(ledger.entries.records[holder]),
        ledger.entries.days[holder]["until"],
        note["group"],
        note["factors"],
    )
    sent = _content(ledger, event.numbers, marks.until, marks.group, marks.factors)
    contract = quoted(ledger.contracts.name(event.entered.row))
    return (
        f"conflicts with an earlier event of contract {contract} that has the same id and "
        f"revision ({revisions.as_given(marks.revision)}). That one has {held}; this one has "
        f"{sent}. Give a correction a higher revision, and a separate event its own id"
    )


def _content(ledger: Ledger, numbers: Numbers, until: int, group: int, factors: int) -> str:
    parts = []
    if not math.isnan(numbers.time):
        parts.append(f"time {show_time(numbers.time, ledger.time_kind)}")
    if until:
        parts.append(f"until {show_day(until)}")
    for name in ("amount", "count", "exposure"):
        number = getattr(numbers, name)
        if not math.isnan(number):
            parts.append(f"{name} {number:.15g}")
    if group:
        parts.append(f"group {ledger.label(group)}")
    if factors:
        parts.append(f"factors {ledger.label(factors)}")
    return ", ".join(parts) or "no content"
