"""The kernel of the fast update, for events as they were booked."""

import math
from typing import Any

from stream_cred.engine.fast.arrays import BookArrays, SentEvent
from stream_cred.engine.fast.entering import HANDED_BACK, commit, enter
from stream_cred.engine.fast.quoting import Result, handed_back, priced_result
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, inline, kernel_with_gil
from stream_cred.jit.memory import call_at
from stream_cred.ledger import chains, order
from stream_cred.ledger.acceptance import accept_now
from stream_cred.ledger.entries import KIND, LINKED, SIZE
from stream_cred.projection import cursor
from stream_cred.projection.claim_steps import make_relative, note_class
from stream_cred.projection.states.amending import SHORT, add_wear, amendments


@kernel_with_gil
def take(
    address: Any,
    contract_id: Any,
    event_id: Any,
    instant: Any,
    time: tuple[int, float],
    amount: Any,
    count: Any,
    exposure: Any,
    marks: tuple[int, ...],
    nanoseconds: int,
) -> Result:
    """The event's fields come one by one, which costs Python less than to make a SentEvent."""
    book = address[0]
    entries = book.entries
    entry = entries.counters[SIZE]
    sent = SentEvent(contract_id, event_id, instant, time, amount, count, exposure, marks)
    verdict = enter(book, sent)
    if verdict == HANDED_BACK:
        return handed_back(book)
    accept_now(entries, entry, nanoseconds // 1000)
    disturbs = commit(book, entry)

    # A plain new event is one more step. Otherwise its contract is amended, or folded again.
    row = entries.records[entry]["contract"]
    book.scratch.row[0] = row
    if disturbs and _amend(book, row, entry):
        to_fold = 0
    elif disturbs or book.model.needs_history:
        reset(book, row)
        to_fold = rearrange(book, row)
    else:
        book.scratch.found[0] = entry
        to_fold = 1
    _fold_found(book, row, to_fold)
    _read(book, row)
    return priced_result(book, row, entries.contracts[row]["live"], verdict)


@inline
def _tree(book: BookArrays, row: int, size: int) -> Any:
    """The hierarchy as its kernels take it, with the contract's node for `size` events."""
    node_states, parents, node_by_label = book.tree
    nodes = book.scratch.spare
    for i in range(size):
        nodes[i] = node_by_label[book.entries.groups[row]["group"]]
    return node_states, parents, nodes


@inline
def _step(book: BookArrays, row: int, events: Array) -> None:
    model = book.model
    if model.remove:
        call_at(model.fold, (model.parameters, book.states, events, _tree(book, row, len(events))))
    else:
        dated = book.entries.counters[KIND] == DATES
        call_at(model.fold, (model.parameters, book.states, events, dated))


@inline
def _fold_found(book: BookArrays, row: int, size: int) -> None:
    """Take the first entries in `scratch.found` through the claim steps, and fold them."""
    events = book.scratch.events
    rates = book.class_rates
    for i in range(size):
        entry = book.scratch.found[i]
        events[i] = book.entries.records[entry]
        if book.pricing.has_tariff:
            rate = rates.by_label[book.entries.notes[entry]["factors"]]
            note_class(rates.by_contract, row, rate)
            make_relative(rates.field, events[i], rate)
    _step(book, row, events[:size])


@inline
def _amend(book: BookArrays, row: int, entry: int) -> bool:
    """Take a revision or a void into the sums. False if the contract must be folded again."""
    if not (book.model.can_amend and book.entries.contracts[row]["entries"] > SHORT):
        return False
    rows = book.scratch.row
    room = book.scratch.events
    size = amendments(book.entries, rows, entry, room)
    events = room[:size]
    _step(book, row, events)
    return not add_wear(book.model.parameters, book.states, book.wear, events, rows)


@inline
def reset(book: BookArrays, row: int) -> None:
    """Return a contract to the starting state."""
    model = book.model
    if model.remove:
        call_at(model.remove, (model.parameters, book.states, book.scratch.row, book.tree))
    if book.pricing.has_tariff:
        book.class_rates.by_contract[row, 0] = math.nan
    for column in range(len(model.start)):
        book.states[row, column] = model.start[column]


@inline
def rearrange(book: BookArrays, row: int) -> int:
    """Put a contract's live entries in `scratch.found`, in the order of the fold, and take the
    cursor through them. Returns their number.
    """
    entries = book.entries
    scratch = book.scratch
    scratch.row[0] = row
    scratch.end[0] = chains.gather_one(entries, row, scratch.found)
    arrived = entries.counters[LINKED]
    size = order.arrange(entries, scratch.end, arrived, math.inf, scratch.found, scratch.spare)
    if book.ordering.matters:
        cursor.pass_again(entries, book.places, scratch.row, scratch.found[:size])
    return size


@inline
def _read(book: BookArrays, row: int) -> None:
    model = book.model
    state = book.states[row : row + 1]
    if model.remove:
        call_at(model.read, (model.parameters, state, _tree(book, row, 1), book.scratch.figures))
    else:
        dated = book.entries.counters[KIND] == DATES
        call_at(model.read, (model.parameters, state, math.nan, dated, book.scratch.figures))
