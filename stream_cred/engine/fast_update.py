"""The fast update: an ordinary event, for a book in memory, in one call to one kernel.

Each call from Python costs more than the work that it does, so this kernel strings together the
same pieces that `Book` calls one by one. It decides nothing: any event that is not plainly new,
valid and in order is handed back, to be judged and explained there.
"""

import math
from functools import lru_cache
from time import time_ns
from typing import Any

import numba
import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.quote import Quote
from stream_cred.events.batch import APPLIED
from stream_cred.events.columns import is_plain_id
from stream_cred.events.event import MAX_NUMBER, is_one_claim
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME, read_time
from stream_cred.jit.compile import inline, kernel, kernel_with_gil
from stream_cred.jit.memory import Address, address_of, call_at
from stream_cred.ledger import id_index, identity, order
from stream_cred.ledger.entries import KIND, LATEST, LINKED, ROOM, SIZE, Entries, accept, make_final
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.models.base import FIGURES

_PLAIN = frozenset((type(None), float, int, np.float64, np.int64))
_UNTIMED = (NO_TIME, math.nan)
_known_time = lru_cache(maxsize=4096, typed=True)(read_time)
_is_one_claim = inline(is_one_claim)
_HANDED_BACK = -1  # in place of a contract's number of events


@inline
def _number(value: float | None) -> float:
    """NaN for an absent number, and infinity for one that the rules refuse."""
    if value is None:
        return math.nan
    return value if abs(value) <= MAX_NUMBER else math.inf


@inline
def _defined(value: float) -> float | None:
    return None if math.isnan(value) else value


@inline
def _enter(
    entries: Entries, contracts: id_index.Tables, contract_id: Any, event_id: Any, kind: int
) -> bool:
    """Enter the record after the ledger's last. Returns whether it was new."""
    entries.counters[ROOM] -= 1
    event = entries.records[entries.counters[SIZE]]
    event["contract"] = id_index.row_of(contracts, contract_id, 0, len(contract_id))
    marks = identity.Marks(kind, 0, False, 0, 0, 0, 0)
    return identity.enter(entries, event, marks, event_id, 0, len(event_id))[0] == APPLIED


@inline
def _fill(event: Record, time: float, amount: Any, count: Any, exposure: Any) -> bool:
    """Returns whether the numbers need neither a refusal nor a warning."""
    event["time"], event["amount"] = time, _number(amount)
    event["count"], event["exposure"] = _number(count), _number(exposure)
    if math.inf in (event["amount"], event["count"], event["exposure"]):
        return False
    if math.isnan(event["count"]) and _is_one_claim(event["amount"], event["exposure"]):
        event["count"] = 1
        return event["amount"] >= 0
    return True


@kernel
def _describe_at(address: Any, book: tuple[Any, ...]) -> None:
    address[0] = book


@kernel_with_gil
def _take(
    address: Any,
    contract_id: Any,
    event_id: Any,
    time: tuple[int, float],
    amount: Any,
    count: Any,
    exposure: Any,
    now: int,
) -> tuple[float, float | None, float | None, float, float | None, int]:
    entries, contracts, states, model = address[0]
    parameters, out, code, fold, read, screen, order_matters, history = model
    counters, entry, code[0] = entries.counters, entries.counters[SIZE], 0
    one, event, events = entries.records[entry : entry + 1], entries.records[entry], _HANDED_BACK
    plain = (
        counters[ROOM] > 0
        and entry == counters[LINKED]
        and is_plain_id(contract_id, 0, len(contract_id))
    )
    plain = plain and (
        not len(event_id) or (history > 0 and is_plain_id(event_id, 0, len(event_id)))
    )
    plain = plain and _fill(event, time[1], amount, count, exposure)
    if plain and screen:
        call_at(screen, (parameters, one, code))
    plain = plain and not code[0] and _enter(entries, contracts, contract_id, event_id, time[0])
    if plain and event["contract"] < len(states):
        row, dated = event["contract"], counters[KIND] == DATES
        contract = entries.contracts[row]
        if not (order_matters and contract["last"] and event["time"] <= contract["time"]):
            counters[LATEST] = max(counters[LATEST], now // 1000)
            accept(entries, entry, counters[LATEST])
            order.link(entries, entry, order_matters > 0)
            call_at(fold, (parameters, states, one, dated))
            call_at(read, (parameters, states[row : row + 1], math.nan, dated, out))
            events, counters[SIZE] = contract["live"], counters[SIZE] if history else 0
            make_final(counters, contracts.size[0])
    weight, observed, credibility, premium, error = out[0]
    return weight, _defined(observed), _defined(credibility), premium, _defined(error), events


class FastUpdate:
    def __init__(self, book: Book) -> None:
        self._ledger, self._states = book.ledger, book.states
        recursion, states = book.recursion, self._states.table.rows
        parameters, events = recursion.parameters, book.staged()
        out, code = np.zeros((1, len(FIGURES))), np.zeros(1, np.uint8)
        self._model = (
            parameters,
            out,
            code,
            address_of(recursion.fold, parameters, states, events, False),
            address_of(recursion.read, parameters, states, 0.0, False, out),
            address_of(recursion.screen, parameters, events, code) if recursion.screen else 0,
            int(recursion.order_matters),
            int(book.history),
        )
        # To pass the book's arrays at each call would cost more than all the rest. So the kernel
        # is told where a description of them lies, which is written again when they move.
        self._description = np.zeros(2**10, np.int64)  # an array takes seven numbers, or nine
        self._address = self._description.ctypes.data
        self._epoch: object = None
        arrays, number = numba.typeof(self._arrays()), numba.optional(numba.float64)
        event = (*map(numba.typeof, (b"", b"", _UNTIMED)), number, number, number, numba.int64)
        self._describe_at = _describe_at.compile((Address(arrays), arrays))  # type: ignore[attr-defined]
        self._take = _take.compile((Address(arrays), *event))  # type: ignore[attr-defined]

    def _arrays(self) -> tuple[Any, ...]:
        ledger = self._ledger
        return ledger.entries, ledger.contracts.tables, self._states.table.rows, self._model

    def _find_arrays(self) -> None:
        self._describe_at(self._address, self._arrays())
        self._epoch = GrowingArray.epoch

    @staticmethod
    def suits(book: Book) -> bool:
        """Whether its model is a plain one, all in kernels, and the compiler is on."""
        own = book.recursion
        compiled = all(hasattr(k, "compile") for k in (own.fold, own.read, own.screen) if k)
        layers = book.model.tariff or book.model.valuation
        return compiled and not (own.needs_history or own.levels or own.parts or layers)

    def serves(self, book: Book | None) -> bool:
        """False once the book has been folded afresh, replaced, or closed."""
        return book is not None and book.states is self._states

    def take(
        self, contract_id: Any, time: Any, amount: Any, count: Any, exposure: Any, event_id: Any
    ) -> Quote | None:
        """The quote after an ordinary event. For any other, None, and the book is as it was."""
        if self._epoch is not GrowingArray.epoch:
            self._find_arrays()
        if not (
            type(contract_id) is str
            and (type(amount) is float or type(amount) in _PLAIN)  # the first test is the quicker
            and (count is None or type(count) in _PLAIN)
            and (type(exposure) is float or type(exposure) in _PLAIN)
            and (event_id is None or (type(event_id) is str and event_id))
        ):
            return None
        take = self._take  # as an attribute, it would first be sought among the methods
        try:
            weight, observed, credibility, premium, error, events = take(
                self._address,
                contract_id.encode(),
                b"" if event_id is None else event_id.encode(),
                _UNTIMED if time is None else _known_time(time),
                amount,
                count,
                exposure,
                time_ns(),
            )
        except (ValueError, TypeError, OverflowError):  # from the arguments, before the kernel ran
            return None
        if events == _HANDED_BACK:
            self._ledger.withdraw()
            self._epoch = None  # the slow path may move the arrays as it makes room
            return None
        return Quote(contract_id, weight, observed, credibility, premium, error, events, "applied")
