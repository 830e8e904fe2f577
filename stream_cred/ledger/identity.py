"""Kernels that judge an event against the one that holds its id, and enter it in the ledger.

A slot of the table is the top half of the id's hash, then a reference to the entry.
"""

import math
from typing import Any, NamedTuple

from stream_cred.events import revisions
from stream_cred.events.batch import APPLIED, DUPLICATE, REFUSED, REVISED, STALE, VOIDED
from stream_cred.events.days import day_of
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME, STAMP, STAMP_IF_DATED
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.jit.text import copy, digest, following, mix, same, signed, unsigned
from stream_cred.ledger import groups, id_index, versions
from stream_cred.ledger.entries import (
    BARRED,
    ID_BYTES,
    IDS,
    KIND,
    LATE,
    LATE_VOID,
    ONE_GROUP,
    SIZE,
    SPAN_BITS,
    UNDECIDED,
    Entries,
    is_late,
    is_void,
    span,
)

# Further verdicts, which refusals.py puts into words.
CONFLICT, WRONG_TIME, TWO_GROUPS = range(REFUSED + 1, REFUSED + 4)
UNDATED, EARLY_UNTIL, EARLY_REPORT = range(REFUSED + 4, REFUSED + 7)
_HALF = unsigned(32)
_LOW = unsigned(0xFFFFFFFF)


class Marks(NamedTuple):
    """What an event has beyond its record and its id: numbers for one event, arrays for many."""

    time_kind: Any
    revision: Any
    void: Any
    group: Any
    factors: Any
    until: Any
    reported: Any


class Judgement(NamedTuple):
    """What a batch's verdicts were based on."""

    marks: Marks
    id_holders: Array  # the entry that held each event's id


@inline
def _tag(entries: Entries, contract: int, text: Array, start: int, stop: int) -> Any:
    return digest(mix(entries.seed ^ unsigned(contract)), text, start, stop) >> _HALF


@inline
def _first_slot(slots: Array, tag: Any) -> Any:
    return tag * unsigned(len(slots)) >> _HALF


@inline
def _search(entries: Entries, tag: Any, contract: int, text: Array, start: int, stop: int) -> int:
    """The id's slot, or the free one where it belongs."""
    place = _first_slot(entries.slots, tag)
    while entries.slots[place]:
        slot = entries.slots[place]
        entry = signed(slot & _LOW) - 1
        if slot >> _HALF == tag and entries.records[entry]["contract"] == contract:
            first, last = span(entries, entry)
            if same(text, start, stop, entries.id_text, first, last):
                break
        place = following(entries.slots, place)
    return place


@inline
def _equal(a: float, b: float) -> bool:
    return a == b or (math.isnan(a) and math.isnan(b))


@inline
def _judge(entries: Entries, held: int, event: Record, time: float, marks: Marks) -> int:
    """The verdict on an event whose id belongs to the entry `held`."""
    old, note = entries.records[held], entries.notes[held]
    if marks.revision != note["revision"]:
        is_older = revisions.parts(marks.revision) < revisions.parts(note["revision"])
        return STALE if is_older else VOIDED if marks.void else REVISED
    if is_void(entries, held):
        return DUPLICATE if marks.void else STALE
    if marks.void:
        return VOIDED
    alike = (
        _equal(time, old["time"])
        and _equal(event["amount"], old["amount"])
        and _equal(event["count"], old["count"])
        and (marks.group == 0 or marks.group == note["group"])
        and marks.factors == note["factors"]
    )
    if alike and marks.until:
        until = versions.until_of(entries, held, versions.EVERY)
        if until == 0 and abs(event["exposure"]) > abs(old["exposure"]):
            return REVISED  # a whole term, in place of the first of the pieces that it was cut into
        alike = until == 0 or until == marks.until
    return DUPLICATE if alike and _equal(event["exposure"], old["exposure"]) else CONFLICT


@inline
def _time(entries: Entries, held: int, time: float, kind: int) -> tuple[float, int]:
    """An event's own time, else that of the entry that holds its id, else its timestamp."""
    if kind not in (NO_TIME, STAMP, STAMP_IF_DATED):
        return time, kind
    book = entries.counters[KIND]
    if held >= 0 and not math.isnan(entries.records[held]["time"]):
        return entries.records[held]["time"], book
    if (kind != NO_TIME and book == DATES) or (kind == STAMP and book == UNDECIDED):
        return time, DATES
    return math.nan, NO_TIME


@inline
def _check_days(entries: Entries, event: Record, time: float, kind: int, marks: Marks) -> int:
    """A verdict against an event's `until` or `reported`, or 0."""
    if marks.void and kind == NO_TIME:
        return 0 if entries.counters[KIND] in (DATES, UNDECIDED) else UNDATED
    if kind != DATES:
        return UNDATED
    if 0 < marks.until < day_of(time):
        return EARLY_UNTIL
    has_loss = abs(event["amount"]) > 0 or abs(event["count"]) > 0  # cover may be written ahead
    return EARLY_REPORT if has_loss and 0 < marks.reported < day_of(time) else 0


@inline
def enter(
    entries: Entries, event: Record, marks: Marks, text: Array, start: int, stop: int
) -> tuple[int, int]:
    """Judge an event and append it if it is accepted. Returns the verdict and the entry that
    held its id, or -1. `text[start:stop]` is that id, and empty if it has none.
    """
    counters, entry = entries.counters, entries.counters[SIZE]
    held, place, tag = -1, unsigned(0), unsigned(0)
    if stop > start:
        tag = _tag(entries, event["contract"], text, start, stop)
        place = _search(entries, tag, event["contract"], text, start, stop)
        held = signed(entries.slots[place] & _LOW) - 1
    (time, kind), group = _time(entries, held, event["time"], signed(marks.time_kind)), marks.group
    verdict = VOIDED if marks.void else APPLIED
    if held >= 0:
        verdict = _judge(entries, held, event, time, marks)
    above = -1  # for a stale or duplicate event that is kept, the entry that it goes below
    if marks.until or marks.reported:
        fault = _check_days(entries, event, time, kind, marks)
        if fault:
            return fault, held
        if verdict in (DUPLICATE, STALE):
            own_rank = versions.rank_of(marks.revision, marks.void)
            above = versions.place_of_late(entries, held, own_rank, marks.until, marks.reported)
    if verdict in (DUPLICATE, STALE) and above < 0:
        return verdict, held
    sets_kind = kind != NO_TIME or not marks.void  # a void needs no time
    if (
        sets_kind
        and counters[KIND] != kind
        and (counters[KIND] != UNDECIDED or counters[BARRED] >> kind & 1)
    ):
        return WRONG_TIME, held
    if verdict == CONFLICT:
        return verdict, held
    contract = event["contract"]
    if (
        group
        and above < 0
        and counters[ONE_GROUP]
        and not marks.void
        and groups.has_other(entries, contract, held, group)
    ):
        return TWO_GROUPS, held

    if sets_kind:
        counters[KIND] = kind
    counters[SIZE] += 1
    entries.records[entry] = event
    entries.records[entry]["time"] = time
    if marks.until or marks.reported:
        entries.days[entry]["until"], entries.days[entry]["reported"] = marks.until, marks.reported
    if above >= 0:
        _keep_late(entries, entry, above, marks)
        return verdict, held
    if held >= 0:
        group = group or groups.inherited(entries, contract, held)
        entries.notes[held]["ended"] = entries.notes[held]["ended"] or entry + 1
    if held >= 0 or marks.revision or marks.void or group or marks.factors:
        note = entries.notes[entry]
        note["revision"], note["replaces"] = marks.revision, held + 1
        note["ended"] = entry + 1 if marks.void else 0
        note["group"], note["factors"] = group, marks.factors
        groups.swap(entries, contract, held, entry)
    if stop > start:
        entries.slots[place] = tag << _HALF | unsigned(entry + 1)
        _keep_id(entries, entry, held, text, start, stop)
    return verdict, held


@inline
def _keep_late(entries: Entries, entry: int, above: int, marks: Marks) -> None:
    note = entries.notes[entry]
    note["revision"], note["ended"] = marks.revision, LATE_VOID if marks.void else LATE
    note["group"], note["factors"] = marks.group, marks.factors
    note["replaces"], entries.notes[above]["replaces"] = entries.notes[above]["replaces"], entry + 1
    entries.spans[entry] = entries.spans[above]


@inline
def holder_of(entries: Entries, entry: int) -> int:
    """The entry that now holds this one's event id."""
    contract, (start, stop) = entries.records[entry]["contract"], span(entries, entry)
    tag = _tag(entries, contract, entries.id_text, start, stop)
    slot = entries.slots[_search(entries, tag, contract, entries.id_text, start, stop)]
    return signed(slot & _LOW) - 1


@inline
def _entry_above(entries: Entries, late: int) -> int:
    """The entry that stands just above a late one among its event's versions."""
    above = holder_of(entries, late)
    while entries.notes[above]["replaces"] != late + 1:
        above = entries.notes[above]["replaces"] - 1
    return above


@inline
def _keep_id(entries: Entries, entry: int, held: int, text: Array, start: int, stop: int) -> None:
    if held >= 0:
        entries.spans[entry] = entries.spans[held]
        return
    copy(text, start, stop, entries.id_text, entries.counters[ID_BYTES])
    entries.spans[entry] = entries.counters[ID_BYTES] << SPAN_BITS | stop - start
    entries.counters[ID_BYTES] += stop - start
    entries.counters[IDS] += 1


@kernel
def enter_all(
    entries: Entries,
    events: Array,
    marks: Marks,
    offsets: Array,
    text: Array,
    verdicts: Array,
    id_holders: Array,
) -> None:
    """Enter the events that have no verdict yet."""
    for i in range(len(events)):
        j = i + AHEAD
        if j < len(events) and offsets[j + 1] > offsets[j]:
            tag = _tag(entries, events[j]["contract"], text, offsets[j], offsets[j + 1])
            first = _first_slot(entries.slots, tag)
            prefetch(entries.slots, first)
            prefetch(entries.slots, first + unsigned(8))  # a search often runs into the next line
        if not verdicts[i]:
            own = Marks(
                marks.time_kind[i],
                marks.revision[i],
                marks.void[i],
                marks.group[i],
                marks.factors[i],
                marks.until[i],
                marks.reported[i],
            )
            verdicts[i], id_holders[i] = enter(
                entries, events[i], own, text, offsets[i], offsets[i + 1]
            )


@kernel
def enter_one(
    entries: Entries,
    contracts: id_index.Tables,
    contract_id: Any,
    event_id: Any,
    numbers: tuple[float, float, float, float],
    marks: Marks,
) -> tuple[int, int, int]:
    """Returns the verdict, the entry that held the id, and the contract's row."""
    event = entries.records[entries.counters[SIZE]]
    event["time"], event["amount"], event["count"], event["exposure"] = numbers
    event["contract"] = id_index.row_of(contracts, contract_id, 0, len(contract_id))
    verdict, held = enter(entries, event, marks, event_id, 0, len(event_id))
    return verdict, held, event["contract"]


@kernel
def find_all(entries: Entries, events: Array, offsets: Array, text: Array, out: Array) -> None:
    """The entry that holds each event's id, or -1."""
    for i in range(len(events)):
        contract, start, stop = events[i]["contract"], offsets[i], offsets[i + 1]
        tag = _tag(entries, contract, text, start, stop)
        slot = entries.slots[_search(entries, tag, contract, text, start, stop)]
        out[i] = signed(slot & _LOW) - 1


@kernel
def withdraw(entries: Entries, keep: int) -> None:
    """Undo every entry from `keep` on. They must not have been linked."""
    for entry in range(entries.counters[SIZE] - 1, keep - 1, -1):
        note, (start, stop) = entries.notes[entry], span(entries, entry)
        contract, held = entries.records[entry]["contract"], note["replaces"] - 1
        if entries.days[entry]["until"] or entries.days[entry]["reported"]:
            entries.days[entry]["until"] = entries.days[entry]["reported"] = 0
        if is_late(entries, entry):
            above = _entry_above(entries, entry)
            entries.notes[above]["replaces"], entries.spans[entry] = note["replaces"], 0
        else:
            groups.swap(entries, contract, entry, held)
        if entries.spans[entry]:
            tag = _tag(entries, contract, entries.id_text, start, stop)
            place = _search(entries, tag, contract, entries.id_text, start, stop)
            entries.spans[entry] = 0
            if held < 0:
                _free(entries.slots, place)
                entries.counters[ID_BYTES], entries.counters[IDS] = start, entries.counters[IDS] - 1
            else:
                entries.slots[place] = tag << _HALF | unsigned(held + 1)
                if not is_void(entries, held):
                    entries.notes[held]["ended"] = 0
        if note["revision"] or note["replaces"] or note["ended"] or note["group"] | note["factors"]:
            note["revision"] = note["replaces"] = note["ended"] = 0
            note["group"] = note["factors"] = 0
    entries.counters[SIZE] = keep


@inline
def _place(slots: Array, slot: Any) -> None:
    place = _first_slot(slots, slot >> _HALF)
    while slots[place]:
        place = following(slots, place)
    slots[place] = slot


@inline
def _free(slots: Array, place: int) -> None:
    """Empty a slot, and place again those behind it, whose searches may have passed through."""
    slots[place] = 0
    place = following(slots, place)
    while slots[place]:
        slot, slots[place] = slots[place], 0
        _place(slots, slot)
        place = following(slots, place)


@kernel
def rehash(old: Array, new: Array) -> None:
    for slot in old:
        if slot:
            _place(new, slot)
