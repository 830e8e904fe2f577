"""The fast update under a valuation: one kernel also values the event, or its whole contract.

An event that moves the valuation date is handed back, like any other that is not plain.
"""

from functools import partial
from time import time_ns
from typing import Any, NamedTuple

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.doubts import doubts_about
from stream_cred.engine.fast_update import (
    HANDED_BACK,
    PLAIN,
    FastUpdate,
    Result,
    enter_plain,
    remembered,
    result,
)
from stream_cred.engine.quote import Quote
from stream_cred.engine.states.valued import ValuedStates
from stream_cred.events.days import read_day
from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array, Floats, inline, kernel_with_gil
from stream_cred.jit.memory import call_at, prefetch
from stream_cred.ledger import known, order
from stream_cred.ledger.entries import SIZE, Entries, accept, make_final, tick
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.valuation.worth import MOST_PIECES, Worth, most_pieces, value_one

_MOST_ENTRIES = 2**12  # of a contract that the kernel folds again by itself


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
    start: Floats  # the starting state
    found: Array
    spare: Array
    pieces: Array


@inline
def _all_entries(entries: Entries, row: int, found: Array) -> int:
    size, entry = entries.contracts[row]["entries"], entries.contracts[row]["newest"] - 1
    for place in range(size - 1, -1, -1):
        prefetch(entries.notes, entry)
        prefetch(entries.days, entry)
        found[place], entry = entry, entries.records[entry]["previous"] - 1
    return size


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
    time: tuple[int, float],
    amount: Any,
    count: Any,
    exposure: Any,
    until: int,
    reported: int,
    now: int,
) -> Result:
    book, own = address[0]
    entries, contracts, states, model = book
    counters, entry = entries.counters, entries.counters[SIZE]
    numbers = amount, count, exposure
    if not enter_plain(book, (contract_id, event_id), time, numbers, until, reported):
        return result(model, 1.0, HANDED_BACK)
    accept(entries, entry, tick(counters, now // 1000))
    sight = known.with_known(own.sight, entry + 1)
    earliest, latest, _ = known.extent(entries, entry, sight)
    row = entries.records[entry]["contract"]
    if earliest < own.earliest or latest > own.latest or row >= len(own.contracts):
        return result(model, 1.0, HANDED_BACK)
    if doubts_about(entries, entry, sight, own.doubts, own.cover_starts):
        return result(model, 1.0, HANDED_BACK)
    contract = own.contracts[row]
    is_current = contract["stamp"] == sight.day + 1 and not contract["irregular"]
    most = len(own.found)
    if model.closes_months:  # then all the contract's pieces are made, and sorted, at once
        is_current, most = False, min(most, MOST_PIECES // most_pieces(own.worth))
    if not is_current and entries.contracts[row]["entries"] >= most:
        return result(model, 1.0, HANDED_BACK)

    order.link(entries, entry, model.order_matters > 0, model.closes_months)
    make_final(counters, contracts.size[0])
    own.found[0], size = entry, 1
    if not is_current:
        size = _all_entries(entries, row, own.found)
        contract["stamp"], contract["events"], contract["irregular"] = sight.day + 1, 0, False
        for column in range(len(own.start)):
            states[row, column] = own.start[column]
    size = known.choose(entries, sight, own.found[:size], own.contracts)
    if model.order_matters:
        order.sort(entries, own.found[:size], own.spare)
    made = 0
    for i in range(size):
        end = known.cover_end(entries, own.found[i], sight)
        made = value_one(own.worth, entries.records[own.found[i]], end, own.pieces, made)
        if made >= MOST_PIECES or i + 1 == size:
            if model.closes_months:
                _sort_by_time(own.pieces, made)
            call_at(model.fold, (model.parameters, states, own.pieces[:made], True))
            made = 0
    read = model.parameters, states[row : row + 1], own.last_instant, True, model.quote
    call_at(model.read, read)
    return result(model, own.level, contract["events"])


class FastValuedUpdate(FastUpdate):
    _KERNEL = _take
    _MORE_ARGUMENTS = 3

    def __init__(self, book: Book) -> None:
        assert isinstance(book.states, ValuedStates)
        self._valued, self._view, self._doubts = book.states, book.view, book.doubts
        self._known_day = remembered(partial(read_day, calendar=book.model._calendar))
        found, spare = np.empty((2, _MOST_ENTRIES), np.int32)
        self._room = np.array(book.recursion.start), found, spare, np.empty(2 * MOST_PIECES, RECORD)
        super().__init__(book)

    def _arrays(self) -> tuple[Any, ...]:
        states, view = self._valued, self._view
        (worth,), level = states.worths()
        self._valued_at = view.valued_at
        days = (states.valuer.sight, view.earliest, view.latest)
        quoting = (level, states.last_instant, states.valuer.contracts)
        doubts = (self._doubts.wanted, self._doubts.starts)
        return super()._arrays(), _Valuing._make((worth, *days, *quoting, *doubts, *self._room))

    def serves(self, book: Book | None) -> bool:
        self._epoch = None  # whatever changed the book may have moved its date
        return super().serves(book)

    def take(
        self,
        contract_id: Any,
        time: Any,
        amount: Any,
        count: Any,
        exposure: Any,
        event_id: Any,
        until: Any,
        reported: Any,
    ) -> Quote | None:
        if not (
            type(contract_id) is str
            and type(amount) in PLAIN
            and type(count) in PLAIN
            and type(exposure) in PLAIN
            and (event_id is None or (type(event_id) is str and event_id))
            and (until is None or exposure is not None)
        ):
            return None
        if self._epoch is not GrowingArray.epoch:
            self._find_arrays()
        take, known_time, known_day = self._take, self._known_time, self._known_day
        try:
            *figures, events = take(
                self._address,
                contract_id.encode(),
                b"" if event_id is None else event_id.encode(),
                known_time(time),
                amount,
                count,
                exposure,
                0 if until is None else known_day(until),
                0 if reported is None else known_day(reported),
                time_ns(),
            )
        except (ValueError, TypeError, OverflowError):  # from the arguments, before the kernel ran
            return None
        if events == HANDED_BACK:
            self._hand_back()
            return None
        return Quote(contract_id, *figures, events, "applied", None, None, self._valued_at)  # type: ignore[call-arg]
