"""What the fast update's kernels share: check an event, enter it, and give its quote."""

import math
from typing import Any, NamedTuple, TypeAlias

from stream_cred.engine.states.adjustment import Adjustment, adjust
from stream_cred.engine.states.class_rated import Rating, needs_rate
from stream_cred.events.batch import VOIDED
from stream_cred.events.columns import is_plain_id
from stream_cred.events.event import MAX_NUMBER, is_one_claim
from stream_cred.events.plain_cells import read_instant
from stream_cred.events.record import Record
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Floats, inline
from stream_cred.jit.memory import call_at, prefetch
from stream_cred.ledger import id_index, identity, order
from stream_cred.ledger.entries import LINKED, ROOM, SIZE, Entries

HANDED_BACK = -1  # in place of a verdict
Figure: TypeAlias = float | None
# A quote's figures, its events and the verdict, and then the class rate and the relativity.
Result: TypeAlias = tuple[float, Figure, Figure, Figure, Figure, int, int, Figure, Figure]
_is_one_claim = inline(is_one_claim)


class Compiled(NamedTuple):
    """A model's kernels by their addresses, and what they need. Its flags are integers, since
    numba cannot store a bool through a pointer.
    """

    parameters: Floats
    start: Floats  # the starting state
    fold: int
    read: int
    screen: int
    remove: int  # only a hierarchy has it
    order_matters: int
    closes_months: int
    adds_up: int
    needs_history: int
    has_tariff: int
    adjustment: Adjustment
    floor: float


class Scratch(NamedTuple):
    quote: Floats
    code: Array  # what the screen writes
    row: Array
    end: Array
    # These three have room for all of a contract's entries.
    found: Array
    spare: Array
    events: Array


class BookArrays(NamedTuple):
    entries: Entries
    contracts: id_index.Tables
    states: Floats
    wear: Floats
    tree: tuple[Floats, Array, Array]
    rating: Rating
    model: Compiled
    scratch: Scratch
    plain_times: tuple[float, float]
    history: int
    warns_of_ties: int


@inline
def _number(value: float | None) -> float:
    """NaN for an absent number, and infinity for one that the rules refuse."""
    if value is None:
        return math.nan
    return value if abs(value) <= MAX_NUMBER else math.inf


@inline
def _fill(event: Record, time: float, numbers: Any, void: bool) -> bool:
    """Returns whether the numbers need neither a refusal nor a warning."""
    event["time"], event["amount"] = time, _number(numbers[0])
    event["count"], event["exposure"] = _number(numbers[1]), _number(numbers[2])
    if math.inf in (event["amount"], event["count"], event["exposure"]):
        return False
    if (
        math.isnan(event["count"])
        and not void
        and _is_one_claim(event["amount"], event["exposure"])
    ):
        event["count"] = 1
        return event["amount"] >= 0
    return True


@inline
def _is_admitted(book: BookArrays, entry: int) -> bool:
    """Whether the model is sure to take an entry, and to have nothing to say of it."""
    entries, model, code, rates = book.entries, book.model, book.scratch.code, book.rating.rates
    event, label = entries.records[entry], entries.notes[entry]["factors"]
    contract, code[0] = entries.contracts[event["contract"]], 0
    if model.screen:
        call_at(model.screen, (model.parameters, entries.records[entry : entry + 1], code))
    if code[0]:
        return False
    if model.has_tariff:
        rate = rates[label] if label < len(rates) else 0.0
        if rate == 0 or (math.isnan(rate) and needs_rate(book.rating.field, event)):
            return False
    if not model.order_matters:
        return True
    is_anonymous = not entries.spans[entry] and not math.isnan(event["amount"])
    if (
        book.warns_of_ties
        and is_anonymous
        and contract["last"]
        and event["time"] <= contract["time"]
    ):
        return False
    return book.history > 0 or not order.comes_late(entries, event, model.closes_months)


@inline
def _has_room(book: BookArrays, row: int) -> bool:
    """Whether all that the fold of this contract needs has been set up."""
    leaves, group = book.tree[2], book.entries.groups[row]["group"]
    if book.model.remove and group and not (group < len(leaves) and leaves[group]):
        return False
    if book.model.has_tariff and row >= len(book.rating.latest):
        return False
    fits = book.entries.contracts[row]["entries"] < len(book.scratch.found) or not book.history
    return fits and row < len(book.states)


@inline
def enter(book: BookArrays, texts: Any, time: Any, numbers: Any, marks: Any) -> int:
    """Enter an event after the ledger's last. Returns its verdict, if the fold can follow."""
    entries, (contract_id, event_id, instant) = book.entries, texts
    revision, void, group, factors, until, reported = marks
    counters, entry = entries.counters, entries.counters[SIZE]
    if not (counters[ROOM] > 0 and entry == counters[LINKED]):
        return HANDED_BACK
    if not is_plain_id(contract_id, 0, len(contract_id)):
        return HANDED_BACK
    if (revision or void) if not len(event_id) else not is_plain_id(event_id, 0, len(event_id)):
        return HANDED_BACK
    if not book.history and (len(event_id) or group or factors or until or reported):
        return HANDED_BACK
    kind, moment = (DATES, read_instant(instant)) if len(instant) else time
    if kind and not book.plain_times[0] <= moment < book.plain_times[1]:
        return HANDED_BACK
    event = entries.records[entry]
    if not _fill(event, moment, numbers, void > 0) or (until and math.isnan(event["exposure"])):
        return HANDED_BACK
    counters[ROOM] -= 1
    event["contract"] = id_index.row_of(book.contracts, contract_id, 0, len(contract_id))
    own = identity.Marks(kind, revision, void > 0, group, factors, until, reported)
    verdict, _ = identity.enter(entries, event, own, event_id, 0, len(event_id))
    if verdict > VOIDED or not _has_room(book, event["contract"]):
        return HANDED_BACK
    return verdict if void or _is_admitted(book, entry) else HANDED_BACK


@inline
def all_entries(entries: Entries, row: int, found: Array) -> int:
    """Write a contract's entries in order of arrival. Returns their number."""
    size, entry = entries.contracts[row]["entries"], entries.contracts[row]["newest"] - 1
    for place in range(size - 1, -1, -1):
        prefetch(entries.notes, entry)
        prefetch(entries.days, entry)
        found[place], entry = entry, entries.records[entry]["previous"] - 1
    return size


@inline
def rearrange(entries: Entries, row: int, scratch: Scratch) -> int:
    """Find a contract's live entries in the order of the fold. Returns their number."""
    found, linked = scratch.found, entries.counters[LINKED]
    scratch.row[0], scratch.end[0] = row, all_entries(entries, row, found)
    size = order.arrange(entries, scratch.end, linked, math.inf, found, scratch.spare)
    order.mark_refolded(entries, scratch.row, found[:size])
    return size


@inline
def _defined(value: float) -> Figure:
    return None if math.isnan(value) else value


@inline
def result(book: BookArrays, verdict: int, events: int, level: float, rate: float) -> Result:
    """The quote that was read, at a level of prices, or under a tariff at a class rate."""
    model = book.model
    adjust(model.adjustment, book.scratch.quote[0])
    weight, observed, credibility, premium, error = book.scratch.quote[0]
    relativity, factor = (premium, rate) if model.has_tariff else (math.nan, level)
    observed, premium, error = observed * level, premium * factor, error * factor
    if premium < model.floor:
        premium, relativity = model.floor, model.floor / rate
    return (
        weight,
        _defined(observed),
        _defined(credibility),
        _defined(premium),
        _defined(error),
        events,
        verdict,
        _defined(rate),
        _defined(relativity),
    )


@inline
def handed_back(book: BookArrays) -> Result:
    return result(book, HANDED_BACK, 0, 1.0, math.nan)
