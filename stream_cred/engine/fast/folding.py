"""The kernel of the fast update, for a model without a valuation."""

import math
from typing import Any

from stream_cred.engine.fast.entering import (
    HANDED_BACK,
    BookArrays,
    Result,
    enter,
    handed_back,
    rearrange,
    result,
)
from stream_cred.engine.states.amending import SHORT, add_wear, amendments
from stream_cred.engine.states.class_rated import make_relative, note_class
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, inline, kernel_with_gil
from stream_cred.jit.memory import call_at
from stream_cred.ledger import order
from stream_cred.ledger.entries import KIND, SIZE, accept, make_final, tick


@inline
def _tree(book: BookArrays, row: int, size: int) -> Any:
    """The hierarchy as its kernels take it, with the contract's group for `size` events."""
    (groups, parents, leaves), nodes = book.tree, book.scratch.spare
    for i in range(size):
        nodes[i] = leaves[book.entries.groups[row]["group"]]
    return groups, parents, nodes


@inline
def _step(book: BookArrays, row: int, events: Array) -> None:
    model, dated = book.model, book.entries.counters[KIND] == DATES
    if model.remove:
        call_at(model.fold, (model.parameters, book.states, events, _tree(book, row, len(events))))
    else:
        call_at(model.fold, (model.parameters, book.states, events, dated))


@inline
def _fold_found(book: BookArrays, row: int, size: int) -> None:
    entries, rating, events = book.entries, book.rating, book.scratch.events
    for i in range(size):
        events[i] = entries.records[book.scratch.found[i]]
        if book.model.has_tariff:
            rate = rating.rates[entries.notes[book.scratch.found[i]]["factors"]]
            note_class(rating.latest, row, rate)
            make_relative(rating.field, events[i], rate)
    _step(book, row, events[:size])


@inline
def _amend(book: BookArrays, row: int, entry: int) -> bool:
    """Take a revision or a void into the sums. False if the contract must be folded again."""
    contract, rows, events = book.entries.contracts[row], book.scratch.row, book.scratch.events
    if not (book.model.adds_up and contract["entries"] > SHORT):
        return False
    contract["needs_refold"] = False
    events = events[: amendments(book.entries, rows, entry, events)]
    _step(book, row, events)
    return not add_wear(book.model.parameters, book.states, book.wear, events, rows)


@inline
def reset(book: BookArrays, row: int) -> None:
    model, states = book.model, book.states
    if model.remove:
        call_at(model.remove, (model.parameters, states, book.scratch.row, book.tree))
    if model.has_tariff:
        book.rating.latest[row, 0] = math.nan
    for column in range(len(model.start)):
        states[row, column] = model.start[column]


@inline
def _read(book: BookArrays, row: int) -> None:
    model, state, quote = book.model, book.states[row : row + 1], book.scratch.quote
    if model.remove:
        call_at(model.read, (model.parameters, state, _tree(book, row, 1), quote))
    else:
        dated = book.entries.counters[KIND] == DATES
        call_at(model.read, (model.parameters, state, math.nan, dated, quote))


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
    now: int,
) -> Result:
    book = address[0]
    entries, model = book.entries, book.model
    counters, entry = entries.counters, entries.counters[SIZE]
    verdict = enter(book, (contract_id, event_id, instant), time, (amount, count, exposure), marks)
    if verdict == HANDED_BACK:
        return handed_back(book)
    row = entries.records[entry]["contract"]
    accept(entries, entry, tick(counters, now // 1000))
    refolds, _ = order.link(entries, entry, model.order_matters > 0, model.closes_months)
    counters[SIZE] = counters[SIZE] if book.history else 0
    make_final(counters, book.contracts.size[0])
    book.scratch.row[0], book.scratch.found[0], size = row, entry, 1
    if refolds and _amend(book, row, entry):
        size = 0
    elif refolds or model.needs_history:
        reset(book, row)
        size = rearrange(entries, row, book.scratch)
    _fold_found(book, row, size)
    _read(book, row)
    rate = book.rating.latest[row, 0] if model.has_tariff else math.nan
    return result(book, verdict, entries.contracts[row]["live"], 1.0, rate)
