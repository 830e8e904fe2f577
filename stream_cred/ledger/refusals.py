"""Why the ledger refused an event, in words that follow the value at fault."""

import math
from functools import partial
from typing import Any

import numpy as np

from stream_cred.errors import ConflictError, InputError, quoted
from stream_cred.events import revisions
from stream_cred.events.batch import Batch
from stream_cred.events.days import show_day
from stream_cred.events.times import DATES, NO_TIME, PERIODS, STAMP_IF_DATED, show_time
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.identity import (
    CONFLICT,
    EARLY_REPORT,
    EARLY_UNTIL,
    TWO_GROUPS,
    UNDATED,
    WRONG_TIME,
    Judgement,
    Marks,
)
from stream_cred.ledger.ledger import Ledger

_FIELD_AT_FAULT = {CONFLICT: "event_id", WRONG_TIME: "time", TWO_GROUPS: "group"}
_FIELD_AT_FAULT |= {UNDATED: "time", EARLY_UNTIL: "until", EARLY_REPORT: "reported"}
WRONG_DAYS = {
    UNDATED: "is not a date, and `until` and `reported` need a book of dates. Give dates for "
    "times, or leave those fields out",
    EARLY_UNTIL: "is before the first day of cover, which is the event's time. Correct one of them",
    EARLY_REPORT: "is before the day of the loss, which is the event's time. Correct one of them",
}
_KIND_WORDS = {NO_TIME: "no times", PERIODS: "period numbers", DATES: "dates"}


def refuse_rows(ledger: Ledger, batch: Batch, judgement: Judgement | None) -> None:
    """Turn the ledger's verdicts against a batch's rows into refusals."""
    if judgement is None or batch.verdict.max(initial=0) < CONFLICT:
        return

    def describe(verdict: int, row: int) -> str:
        event, marks = batch.records[row], Marks(*(int(each[row]) for each in judgement.marks))
        held = judgement.id_holders[row]
        return _reason(ledger, verdict, event["contract"], held, event.item()[:4], marks)

    batch.conflicts = int(np.count_nonzero(batch.verdict == CONFLICT))
    for verdict, field in _FIELD_AT_FAULT.items():
        batch.refuse(field, batch.verdict == verdict, partial(describe, verdict))


def error(
    ledger: Ledger, verdict: int, row: int, held: int, numbers: Any, marks: Marks, id_: str | None
) -> InputError:
    """For a single event that the ledger refused."""
    field, value = _FIELD_AT_FAULT[verdict], quoted(id_)
    if field == "time":
        value = quoted(show_time(numbers[0], marks.time_kind)) if marks.time_kind else "None"
    elif field == "group":
        value = ledger.label(marks.group)
    elif field in ("until", "reported"):
        value = quoted(show_day(getattr(marks, field)))
    kind = ConflictError if verdict in (CONFLICT, TWO_GROUPS) else InputError
    return kind(f"{field}: {value} {_reason(ledger, verdict, row, held, numbers, marks)}.")


def _reason(ledger: Ledger, verdict: int, row: int, held: int, numbers: Any, marks: Marks) -> str:
    if verdict in WRONG_DAYS:
        return WRONG_DAYS[verdict]
    kind, revision, _, group, factors, until, _ = marks
    if kind >= STAMP_IF_DATED:  # the event has no time of its own
        kind, numbers = NO_TIME, (math.nan, *numbers[1:])
    if verdict == WRONG_TIME:
        return _wrong_time(ledger, kind)
    if verdict == TWO_GROUPS:
        return second_group(ledger, row)
    old, note = ledger.entries.records.item(held), ledger.entries.notes.item(held)
    content = _content(ledger, old[:4], ledger.entries.days[held]["until"], *note[3:])
    return (
        f"conflicts with an earlier event of contract {quoted(ledger.contracts.name(row))} that "
        f"has the same id and revision ({revisions.as_given(revision)}). That one has "
        f"{content}; this one has "
        f"{_content(ledger, numbers, until, group, factors)}. Give a correction a higher revision, "
        "and a separate event its own id"
    )


def second_group(ledger: Ledger, row: int) -> str:
    contract, group = quoted(ledger.contracts.name(row)), ledger.entries.groups[row]["group"]
    first = f", which is in {ledger.label(group)}" if group else ""
    return (
        f"is a second group for contract {contract}{first}. A contract has one group: correct "
        "it, or give the contract another id in each group"
    )


def _wrong_time(ledger: Ledger, kind: int) -> str:
    if ledger.time_kind == UNDECIDED:
        kinds = (words for allowed, words in _KIND_WORDS.items() if ledger.allows(allowed))
        return f"does not suit the model, which needs {' or '.join(kinds)} for times"
    found = {NO_TIME: "is not allowed", PERIODS: "is a period number", DATES: "is a date"}[kind]
    return (
        f"{found}: this book has {_KIND_WORDS[ledger.time_kind]}, and a book's events must all "
        "have dates, all have period numbers, or all have no time"
    )


def _content(ledger: Ledger, numbers: Any, until: int, *labels: int) -> str:
    time, *sizes = numbers
    parts = [] if math.isnan(time) else [f"time {show_time(time, ledger.time_kind)}"]
    parts += [f"until {show_day(until)}"] if until else []
    names = ("amount", "count", "exposure")
    parts += [f"{n} {size:.15g}" for n, size in zip(names, sizes, strict=True) if size == size]
    for name, code in zip(("group", "factors"), labels, strict=True):
        parts += [f"{name} {ledger.label(code)}"] if code else []
    return ", ".join(parts) or "no content"
