"""Kernels that judge an event: is it new, a revision, a void, a repeat, or to be refused?

The `holder` is the entry that holds the event's id, or -1 if none does.
"""

import math
from typing import Any, NamedTuple

from stream_cred.events import revisions
from stream_cred.events.batch import APPLIED, DUPLICATE, REFUSED, REVISED, STALE, VOIDED
from stream_cred.events.days import day_of
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME, STAMP, STAMP_IF_DATED
from stream_cred.jit.compile import inline
from stream_cred.ledger import versions
from stream_cred.ledger.entries import KIND, UNDECIDED, Entries

# Further verdicts, which refusals.py puts into words.
CONFLICT, WRONG_TIME, TWO_GROUPS = range(REFUSED + 1, REFUSED + 4)
UNDATED, EARLY_UNTIL, EARLY_REPORT = range(REFUSED + 4, REFUSED + 7)


class Rules(NamedTuple):
    """What a caller asks of the events that it enters, beyond what any ledger asks."""

    barred_kinds: int = 0  # a bit for each kind of time that the book's first event may not have
    one_group: int = 0  # 1 if a contract may be in one group only

    def allows(self, kind: int) -> bool:
        return not self.barred_kinds >> kind & 1


class Numbers(NamedTuple):
    """The numbers of one event. One that is absent is NaN."""

    time: float
    amount: float
    count: float  # type: ignore[assignment]
    exposure: float


class Marks(NamedTuple):
    """What an event has beyond its record and its id: numbers for one event, arrays for many."""

    time_kind: Any
    revision: Any
    void: Any
    group: Any
    factors: Any
    until: Any
    reported: Any


@inline
def has_total(event: Record) -> bool:
    return abs(event["amount"]) > 0 or abs(event["count"]) > 0


@inline
def time_of(entries: Entries, holder: int, time: float, kind: int) -> tuple[float, int]:
    """An event's own time, else its holder's, else its message's timestamp. Also its kind."""
    if kind not in (NO_TIME, STAMP, STAMP_IF_DATED):
        return time, kind
    book_kind = entries.counters[KIND]
    if holder >= 0 and not math.isnan(entries.records[holder]["time"]):
        return entries.records[holder]["time"], book_kind
    if kind != NO_TIME and book_kind == DATES:
        return time, DATES
    if kind == STAMP and book_kind == UNDECIDED:
        return time, DATES
    return math.nan, NO_TIME


@inline
def _equal(a: float, b: float) -> bool:
    return a == b or (math.isnan(a) and math.isnan(b))


@inline
def _judge_content(entries: Entries, holder: int, event: Record, time: float, marks: Marks) -> int:
    """The verdict on an event that has the id and the revision of its holder."""
    held = entries.records[holder]
    note = entries.notes[holder]
    is_alike = (
        _equal(time, held["time"])
        and _equal(event["amount"], held["amount"])
        and _equal(event["count"], held["count"])
        and (marks.group == 0 or marks.group == note["group"])
        and marks.factors == note["factors"]
    )
    if not is_alike:
        return CONFLICT
    if marks.until:
        until = versions.until_of(entries, holder, versions.EVERY)
        if until == 0 and abs(event["exposure"]) > abs(held["exposure"]):
            return REVISED  # a whole term, in place of the first of the pieces that it was cut into
        if until != 0 and until != marks.until:
            return CONFLICT
    return DUPLICATE if _equal(event["exposure"], held["exposure"]) else CONFLICT


@inline
def judge(entries: Entries, holder: int, event: Record, time: float, marks: Marks) -> int:
    """The verdict on an event by its id and its revision."""
    if holder < 0:
        return VOIDED if marks.void else APPLIED
    note = entries.notes[holder]
    if marks.revision != note["revision"]:
        if revisions.parts(marks.revision) < revisions.parts(note["revision"]):
            return STALE
        return VOIDED if marks.void else REVISED
    if note["void"]:
        return DUPLICATE if marks.void else STALE
    if marks.void:
        return VOIDED
    return _judge_content(entries, holder, event, time, marks)


@inline
def fault_in_days(entries: Entries, event: Record, time: float, kind: int, marks: Marks) -> int:
    """A verdict against an event's `until` or `reported`, or 0."""
    if marks.void and kind == NO_TIME:
        return 0 if entries.counters[KIND] in (DATES, UNDECIDED) else UNDATED
    if kind != DATES:
        return UNDATED
    if 0 < marks.until < day_of(time):
        return EARLY_UNTIL
    if has_total(event) and 0 < marks.reported < day_of(time):  # cover may be written ahead
        return EARLY_REPORT
    return 0


@inline
def takes_kind(entries: Entries, rules: Rules, kind: int) -> bool:
    """Whether the book can take a time of this kind. Its first event settles the kind for all."""
    book_kind = entries.counters[KIND]
    if book_kind == UNDECIDED:
        return not rules.barred_kinds >> kind & 1
    return kind == book_kind
