"""The first half of the fast update's kernels: check an event, enter it, and make it final."""

import math

from stream_cred.engine.fast.arrays import BookArrays, SentEvent
from stream_cred.events.batch import VOIDED
from stream_cred.events.columns import is_plain_id
from stream_cred.events.event import MAX_NUMBER, is_one_claim
from stream_cred.events.plain_cells import read_instant
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME
from stream_cred.jit.compile import inline
from stream_cred.jit.memory import call_at
from stream_cred.ledger import chains, entering, id_index
from stream_cred.ledger.entries import LINKED, ROOM, SIZE
from stream_cred.ledger.identity import Marks
from stream_cred.projection import cursor
from stream_cred.projection.claim_steps import NOT_LOOKED_UP, needs_rate

HANDED_BACK = -1  # in place of a verdict
_is_one_claim = inline(is_one_claim)


@inline
def enter(book: BookArrays, sent: SentEvent) -> int:
    """Enter an event after the ledger's last. Returns its verdict, if the fold can follow."""
    entries = book.entries
    entry = entries.counters[SIZE]
    if entries.counters[ROOM] <= 0 or entry != entries.counters[LINKED]:
        return HANDED_BACK
    kind, time = sent.kind_and_time
    if len(sent.instant):
        kind = DATES
        time = read_instant(sent.instant)
    if kind != NO_TIME and not book.quiet_from <= time < book.quiet_until:
        return HANDED_BACK
    revision, void, group, factors, until, reported = sent.marks
    marks = Marks(kind, revision, void > 0, group, factors, until, reported)
    event = entries.records[entry]
    if not (_has_plain_ids(book, sent, marks) and _fill(event, time, sent, marks)):
        return HANDED_BACK

    entries.counters[ROOM] -= 1
    row = id_index.row_of(book.contracts, sent.contract_id, 0, len(sent.contract_id))
    event["contract"] = row
    event_id = sent.event_id
    verdict, _ = entering.enter(entries, book.rules, event, marks, event_id, 0, len(event_id))
    if verdict > VOIDED or not _has_room(book, row):
        return HANDED_BACK
    if not marks.void and not _is_admitted(book, entry):
        return HANDED_BACK
    return verdict


@inline
def _has_plain_ids(book: BookArrays, sent: SentEvent, marks: Marks) -> bool:
    """Whether the ids are sure to pass, and the book can keep all that the event has."""
    if not is_plain_id(sent.contract_id, 0, len(sent.contract_id)):
        return False
    if len(sent.event_id):
        return book.history > 0 and is_plain_id(sent.event_id, 0, len(sent.event_id))
    if marks.revision or marks.void:
        return False
    return book.history > 0 or not (marks.group or marks.factors or marks.until or marks.reported)


@inline
def _number(value: float | None) -> float:
    """NaN for an absent number, and infinity for one that the rules refuse."""
    if value is None:
        return math.nan
    return value if abs(value) <= MAX_NUMBER else math.inf


@inline
def _fill(event: Record, time: float, sent: SentEvent, marks: Marks) -> bool:
    """Write an event's numbers. Returns whether they need neither a refusal nor a warning."""
    event["time"] = time
    event["amount"] = _number(sent.amount)
    event["count"] = _number(sent.count)
    event["exposure"] = _number(sent.exposure)
    if math.inf in (event["amount"], event["count"], event["exposure"]):
        return False
    if marks.until and math.isnan(event["exposure"]):  # its exposure may have to be worked out
        return False
    lacks_count = math.isnan(event["count"]) and not marks.void
    if lacks_count and _is_one_claim(event["amount"], event["exposure"]):
        event["count"] = 1
        return event["amount"] >= 0
    return True


@inline
def _has_room(book: BookArrays, row: int) -> bool:
    """Whether all that the fold of this contract needs has been set up."""
    _, _, node_by_label = book.tree
    group = book.entries.groups[row]["group"]
    has_node = group < len(node_by_label) and node_by_label[group] > 0
    if book.model.remove and group and not has_node:
        return False
    if book.pricing.has_tariff and row >= len(book.class_rates.by_contract):
        return False
    if book.history and book.entries.contracts[row]["entries"] >= len(book.scratch.found):
        return False
    return row < len(book.states)


@inline
def _is_admitted(book: BookArrays, entry: int) -> bool:
    """Whether the model is sure to take an entry, and to have nothing to say of it."""
    model = book.model
    if model.screen:
        code = book.scratch.code
        code[0] = 0
        call_at(model.screen, (model.parameters, book.entries.records[entry : entry + 1], code))
        if code[0]:
            return False
    if book.pricing.has_tariff and not _is_rated(book, entry):
        return False
    return not book.ordering.matters or _is_in_order(book, entry)


@inline
def _is_rated(book: BookArrays, entry: int) -> bool:
    rates = book.class_rates.by_label
    label = book.entries.notes[entry]["factors"]
    if label >= len(rates) or rates[label] == NOT_LOOKED_UP:
        return False
    event = book.entries.records[entry]
    return not (math.isnan(rates[label]) and needs_rate(book.class_rates.field, event))


@inline
def _is_in_order(book: BookArrays, entry: int) -> bool:
    """Whether an entry's place among its contract's calls for no warning and no refusal."""
    event = book.entries.records[entry]
    place = book.places[event["contract"]]
    may_tie = place["last"] > 0 and event["time"] <= place["time"]
    if book.warns_of_ties and may_tie and cursor.is_anonymous_amount(book.entries, entry):
        return False
    if book.history:
        return True
    return not cursor.comes_late(book.entries, book.places, book.ordering, event)


@inline
def commit(book: BookArrays, entry: int) -> bool:
    """Make the entry final and move the cursor past it. True if it disturbs its contract.

    It does so if it is late, a revision or a void, so that one more step would not be right.
    """
    entries = book.entries
    chains.link(entries, entry)
    disturbs, _ = cursor.pass_entry(entries, book.places, book.ordering, entry)
    if book.history:
        book.passed[0] += 1
    else:
        entries.counters[SIZE] = 0
    chains.make_final(entries.counters, book.contracts.size[0])
    return disturbs
