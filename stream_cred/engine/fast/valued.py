"""The fast update under a valuation: one kernel also values the event, or its whole contract.

An event that moves the valuation date is handed back, like any other that is not plain.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.doubts import doubts_about
from stream_cred.engine.fast.entering import (
    HANDED_BACK,
    Result,
    all_entries,
    enter,
    handed_back,
    rearrange,
    result,
)
from stream_cred.engine.fast.folding import reset
from stream_cred.engine.fast.update import FastUpdate
from stream_cred.engine.states.valued import ValuedStates
from stream_cred.events.batch import APPLIED
from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array, inline, kernel_with_gil
from stream_cred.jit.memory import call_at
from stream_cred.ledger import known, order
from stream_cred.ledger.entries import SIZE, accept, make_final, tick
from stream_cred.valuation.worth import MOST_PIECES, Worth, most_pieces, value_one


class _Valuing(NamedTuple):
    worth: Worth
    sight: known.Sight
    earliest: int
    latest: int
    level: float
    last_instant: float
    contracts: Array  # what `ValuedStates` keeps of each
    doubts: int  # that have not yet been warned of
    cover_starts: Array
    has_pieces: int  # of terms that were cut before the book had a valuation
    pieces: Array  # room for the valued events


@inline
def _sort_by_time(pieces: Array, size: int) -> None:
    """By insertion, as they are nearly in order. It uses the place after the last."""
    for i in range(1, size):
        pieces[size], place = pieces[i], i
        while place and pieces[place - 1]["time"] > pieces[size]["time"]:
            pieces[place] = pieces[place - 1]
            place -= 1
        pieces[place] = pieces[size]


@kernel_with_gil
def _take(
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
    book, own = address[0]
    entries, states, model, found = book.entries, book.states, book.model, book.scratch.found
    counters, entry = entries.counters, entries.counters[SIZE]
    verdict = enter(book, (contract_id, event_id, instant), time, (amount, count, exposure), marks)
    may_replace_pieces = verdict != APPLIED and entries.days[entry]["until"] and own.has_pieces
    if verdict == HANDED_BACK or may_replace_pieces:
        return handed_back(book)
    accept(entries, entry, tick(counters, now // 1000))
    sight = known.with_known(own.sight, entry + 1)
    earliest, latest, _ = known.extent(entries, entry, sight)
    row = entries.records[entry]["contract"]
    if earliest < own.earliest or latest > own.latest or row >= len(own.contracts):
        return handed_back(book)
    if doubts_about(entries, entry, sight, own.doubts, own.cover_starts):
        return handed_back(book)
    # If periods are closed, all the contract's pieces are made, and sorted, at once.
    pieces = (entries.contracts[row]["entries"] + 1) * most_pieces(own.worth)
    if model.closes_months and pieces > MOST_PIECES:
        return handed_back(book)

    refolds, _ = order.link(entries, entry, model.order_matters > 0, model.closes_months)
    make_final(counters, book.contracts.size[0])
    if refolds:
        rearrange(entries, row, book.scratch)
    contract, found[0], size = own.contracts[row], entry, 1
    if (
        refolds
        or model.closes_months
        or contract["irregular"]
        or contract["stamp"] != sight.day + 1
    ):
        size = all_entries(entries, row, found)
        contract["stamp"], contract["events"], contract["irregular"] = sight.day + 1, 0, False
        reset(book, row)
    size = known.choose(entries, sight, found[:size], own.contracts)
    if model.order_matters:
        order.sort(entries, found[:size], book.scratch.spare)
    made = 0
    for i in range(size):
        end = known.cover_end(entries, found[i], sight)
        made = value_one(own.worth, entries.records[found[i]], end, own.pieces, made)
        if made >= MOST_PIECES or i + 1 == size:
            if model.closes_months:
                _sort_by_time(own.pieces, made)
            call_at(model.fold, (model.parameters, states, own.pieces[:made], True))
            made = 0
    state = states[row : row + 1]
    call_at(model.read, (model.parameters, state, own.last_instant, True, book.scratch.quote))
    return result(book, verdict, contract["events"], own.level, math.nan)


class FastValuedUpdate(FastUpdate):
    _KERNEL = _take

    def __init__(self, book: Book) -> None:
        assert isinstance(book.states, ValuedStates)
        self._valued, self._pieces = book.states, np.empty(2 * MOST_PIECES, RECORD)
        super().__init__(book)

    def _arrays(self) -> tuple[Any, ...]:
        states, view, doubts = self._valued, self._book.view, self._book.doubts
        (worth,), level = states.worths()
        self._valued_at = view.valued_at
        days = (states.valuer.sight, view.earliest, view.latest)
        quoting = (level, states.last_instant, states.valuer.contracts)
        more = (doubts.wanted, doubts.starts, len(view.pieces.later), self._pieces)
        return super()._arrays(), _Valuing._make((worth, *days, *quoting, *more))
