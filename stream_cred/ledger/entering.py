"""Kernels that enter events in the ledger, and withdraw those that are not yet final."""

from typing import Any

from stream_cred.events.batch import DUPLICATE, STALE
from stream_cred.events.record import Record
from stream_cred.events.times import NO_TIME
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import AHEAD
from stream_cred.jit.text import signed
from stream_cred.ledger import event_ids, groups, id_index, identity, versions
from stream_cred.ledger.entries import KIND, SIZE, Entries, is_rewrite
from stream_cred.ledger.identity import CONFLICT, TWO_GROUPS, WRONG_TIME, Marks, Numbers, Rules


@inline
def enter(
    entries: Entries, rules: Rules, event: Record, marks: Marks, text: Array, start: int, stop: int
) -> tuple[int, int]:
    """Judge an event, and append it if it is accepted. `text[start:stop]` is its id, which may be
    empty. Returns the verdict, and the entry that held that id or -1.
    """
    contract = event["contract"]
    has_id = stop > start
    lookup = event_ids.no_lookup()
    if has_id:
        lookup = event_ids.look_up(entries, contract, text, start, stop)
    holder = lookup.holder
    time, kind = identity.time_of(entries, holder, event["time"], signed(marks.time_kind))
    verdict = identity.judge(entries, holder, event, time, marks)

    has_days = marks.until > 0 or marks.reported > 0
    if has_days:
        fault = identity.fault_in_days(entries, event, time, kind, marks)
        if fault:
            return fault, holder

    # A stale or duplicate event is kept only if its days tell something new.
    is_late = verdict in (DUPLICATE, STALE)
    above = -1
    if is_late and has_days:
        rank = versions.rank_of(marks.revision, marks.void)
        above = versions.place_of_late(entries, holder, rank, marks.until, marks.reported)
    if is_late and above < 0:
        return verdict, holder

    sets_kind = kind != NO_TIME or not marks.void  # a void needs no time
    if sets_kind and not identity.takes_kind(entries, rules, kind):
        return WRONG_TIME, holder
    if verdict == CONFLICT:
        return verdict, holder
    joins_group = marks.group > 0 and not is_late and not marks.void
    if joins_group and rules.one_group and groups.has_other(entries, contract, holder, marks.group):
        return TWO_GROUPS, holder

    if sets_kind:
        entries.counters[KIND] = kind
    entry = _append(entries, event, time, marks)
    if is_late:
        _note_late(entries, entry, above, marks)
    else:
        _note_newest(entries, rules, entry, holder, marks)
        if has_id:
            event_ids.take(entries, entry, lookup, text, start, stop)
    return verdict, holder


@inline
def _append(entries: Entries, event: Record, time: float, marks: Marks) -> int:
    entry = entries.counters[SIZE]
    entries.counters[SIZE] += 1
    entries.records[entry] = event
    entries.records[entry]["time"] = time
    if marks.until or marks.reported:
        entries.days[entry]["until"] = marks.until
        entries.days[entry]["reported"] = marks.reported
    return entry


@inline
def _write_note(note: Any, revision: int, void: bool, group: int, factors: int) -> None:
    note["revision"] = revision
    note["void"] = void
    note["group"] = group
    note["factors"] = factors


@inline
def _note_newest(entries: Entries, rules: Rules, entry: int, holder: int, marks: Marks) -> None:
    """Put an entry at the top of its event's versions."""
    if holder < 0 and not (marks.revision or marks.void or marks.group or marks.factors):
        return  # a note that is never written takes no memory
    contract = entries.records[entry]["contract"]
    group = marks.group
    if holder >= 0:
        group = group or groups.inherited(entries, contract, holder, rules.one_group > 0)
        entries.notes[holder]["replaced_by"] = entry + 1
    _write_note(entries.notes[entry], marks.revision, marks.void, group, marks.factors)
    entries.notes[entry]["replaces"] = holder + 1
    groups.swap(entries, contract, holder, entry)


@inline
def _note_late(entries: Entries, entry: int, above: int, marks: Marks) -> None:
    """Put an entry among its event's versions, just below `above`."""
    note = entries.notes[entry]
    _write_note(note, marks.revision, marks.void, marks.group, marks.factors)
    note["late"] = True
    note["replaces"] = entries.notes[above]["replaces"]
    entries.notes[above]["replaces"] = entry + 1
    entries.spans[entry] = entries.spans[above]


@kernel
def enter_all(
    entries: Entries,
    rules: Rules,
    events: Array,
    marks: Marks,
    offsets: Array,
    text: Array,
    verdicts: Array,
    holders: Array,
) -> None:
    """Enter the events that have no verdict yet. `offsets` and `text` hold their ids."""
    for i in range(len(events)):
        ahead = i + AHEAD
        if ahead < len(events) and offsets[ahead + 1] > offsets[ahead]:
            contract = events[ahead]["contract"]
            event_ids.prefetch_slot(entries, contract, text, offsets[ahead], offsets[ahead + 1])
        if verdicts[i]:
            continue
        event_marks = Marks(
            marks.time_kind[i],
            marks.revision[i],
            marks.void[i],
            marks.group[i],
            marks.factors[i],
            marks.until[i],
            marks.reported[i],
        )
        verdicts[i], holders[i] = enter(
            entries, rules, events[i], event_marks, text, offsets[i], offsets[i + 1]
        )


@kernel
def enter_one(
    entries: Entries,
    rules: Rules,
    contracts: id_index.Tables,
    contract_id: Any,
    event_id: Any,
    numbers: Numbers,
    marks: Marks,
) -> tuple[int, int, int]:
    """Returns the verdict, the entry that held the id, and the contract's row."""
    event = entries.records[entries.counters[SIZE]]
    event["time"] = numbers.time
    event["amount"] = numbers.amount
    event["count"] = numbers.count
    event["exposure"] = numbers.exposure
    event["contract"] = id_index.row_of(contracts, contract_id, 0, len(contract_id))
    verdict, holder = enter(entries, rules, event, marks, event_id, 0, len(event_id))
    return verdict, holder, event["contract"]


@inline
def _withdraw_late(entries: Entries, entry: int) -> None:
    above = event_ids.look_up_entry(entries, entry).holder
    while entries.notes[above]["replaces"] != entry + 1:
        above = entries.notes[above]["replaces"] - 1
    entries.notes[above]["replaces"] = entries.notes[entry]["replaces"]


@inline
def _withdraw_newest(entries: Entries, entry: int) -> None:
    holder = entries.notes[entry]["replaces"] - 1
    groups.swap(entries, entries.records[entry]["contract"], entry, holder)
    if entries.spans[entry]:
        event_ids.give_back(entries, entry, holder)
    if holder >= 0:
        entries.notes[holder]["replaced_by"] = 0


@inline
def _wipe(entries: Entries, entry: int) -> None:
    """Zero what was written of an entry, and only that: a page takes memory once it is written."""
    days = entries.days[entry]
    if days["until"] or days["reported"]:
        days["until"] = 0
        days["reported"] = 0
    if entries.spans[entry]:
        entries.spans[entry] = 0
    note = entries.notes[entry]
    if is_rewrite(entries, entry) or note["revision"] or note["group"] or note["factors"]:
        _write_note(note, 0, False, 0, 0)
        note["replaces"] = 0
        note["late"] = False


@kernel
def withdraw(entries: Entries, keep: int) -> None:
    """Undo every entry from `keep` on, newest first. They must not have been linked."""
    for entry in range(entries.counters[SIZE] - 1, keep - 1, -1):
        if entries.notes[entry]["late"]:
            _withdraw_late(entries, entry)
        else:
            _withdraw_newest(entries, entry)
        _wipe(entries, entry)
    entries.counters[SIZE] = keep
