"""The fast update: an ordinary event, for a book in memory, in one call to one kernel.

Each call from Python costs more than the work that it does, so this kernel strings together the
same pieces that `Book` calls one by one. It decides nothing: any event that is not plainly new,
valid and in order is handed back, to be judged and explained there.
"""

import math
from collections.abc import Callable
from datetime import datetime
from functools import lru_cache, partial
from time import time_ns
from typing import Any, ClassVar, NamedTuple, TypeAlias, TypeVar

import numba
import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.quote import Quote
from stream_cred.engine.states.adjustment import Adjustment, adjust, adjustment_of, floor_of
from stream_cred.events.batch import APPLIED
from stream_cred.events.columns import is_plain_id
from stream_cred.events.event import MAX_NUMBER, is_one_claim
from stream_cred.events.record import Record
from stream_cred.events.times import DATES, NO_TIME, read_time
from stream_cred.jit.compile import Array, Floats, inline, kernel, kernel_with_gil
from stream_cred.jit.memory import Address, address_of, call_at
from stream_cred.ledger import id_index, identity, order
from stream_cred.ledger.entries import KIND, LINKED, ROOM, SIZE, accept, make_final, tick
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.models.base import FIGURES

PLAIN = frozenset((type(None), float, int, np.float64, np.int64))
UNTIMED = (NO_TIME, math.nan)
_is_one_claim = inline(is_one_claim)
_Value = TypeVar("_Value")
HANDED_BACK = -1  # in place of a contract's number of events
Result: TypeAlias = tuple[float, float | None, float | None, float, float | None, int]


def remembered(read: Callable[[Any], _Value]) -> Callable[[Any], _Value]:
    """The two datetimes of an hour that comes twice are equal to Python, so they are not kept."""

    @lru_cache(maxsize=4096, typed=True)
    def known(value: Any) -> _Value:
        if isinstance(value, datetime):
            first, second = (value.replace(fold=fold).utcoffset() for fold in (0, 1))
            if first != second:
                raise ValueError("is left to the slow path")
        return read(value)

    return known


class Compiled(NamedTuple):
    """A model's kernels by their addresses, and what they need."""

    parameters: Floats
    quote: Floats
    code: Array  # what the screen writes
    fold: int
    read: int
    screen: int
    order_matters: int  # numba cannot store a bool through a pointer
    closes_months: int
    history: int
    plain_times: tuple[float, float]
    adjustment: Adjustment
    floor: float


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


@inline
def enter_plain(book: Any, ids: Any, time: Any, numbers: Any, until: int, reported: int) -> bool:
    """Enter an event after the ledger's last. Returns whether it is new, valid and in order."""
    entries, contracts, states, model = book
    (contract_id, event_id), (amount, count, exposure) = ids, numbers
    counters, entry, model.code[0] = entries.counters, entries.counters[SIZE], 0
    if not (counters[ROOM] > 0 and entry == counters[LINKED]):
        return False
    if not is_plain_id(contract_id, 0, len(contract_id)):
        return False
    if len(event_id) and not (model.history > 0 and is_plain_id(event_id, 0, len(event_id))):
        return False
    if time[1] < model.plain_times[0] or time[1] >= model.plain_times[1]:
        return False
    event = entries.records[entry]
    if not _fill(event, time[1], amount, count, exposure):
        return False
    if model.screen:
        call_at(model.screen, (model.parameters, entries.records[entry : entry + 1], model.code))
    if model.code[0]:
        return False
    counters[ROOM] -= 1
    event["contract"] = id_index.row_of(contracts, contract_id, 0, len(contract_id))
    marks = identity.Marks(time[0], 0, False, 0, 0, until, reported)
    if identity.enter(entries, event, marks, event_id, 0, len(event_id))[0] != APPLIED:
        return False
    contract = entries.contracts[event["contract"]]
    may_tie = not model.closes_months and contract["last"] > 0 and event["time"] == contract["time"]
    if model.order_matters and (may_tie or order.comes_late(entries, event, model.closes_months)):
        return False
    return event["contract"] < len(states)


@inline
def result(model: Compiled, level: float, events: int) -> Result:
    adjust(model.adjustment, model.quote[0])
    weight, observed, credibility, premium, error = model.quote[0]
    observed, premium, error = observed * level, max(premium * level, model.floor), error * level
    return weight, _defined(observed), _defined(credibility), premium, _defined(error), events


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
) -> Result:
    entries, contracts, states, model = address[0]
    counters, entry = entries.counters, entries.counters[SIZE]
    if not enter_plain(address[0], (contract_id, event_id), time, (amount, count, exposure), 0, 0):
        return result(model, 1.0, HANDED_BACK)
    row, dated = entries.records[entry]["contract"], counters[KIND] == DATES
    accept(entries, entry, tick(counters, now // 1000))
    order.link(entries, entry, model.order_matters > 0, model.closes_months)
    call_at(model.fold, (model.parameters, states, entries.records[entry : entry + 1], dated))
    call_at(model.read, (model.parameters, states[row : row + 1], math.nan, dated, model.quote))
    counters[SIZE] = counters[SIZE] if model.history else 0
    make_final(counters, contracts.size[0])
    return result(model, 1.0, entries.contracts[row]["live"])


class FastUpdate:
    _KERNEL: ClassVar[Any] = _take
    _MORE_ARGUMENTS: ClassVar[int] = 1  # the kernel's integers after the event's numbers

    def __init__(self, book: Book) -> None:
        self._book, self._ledger, self._states = book, book.ledger, book.states
        self._known_time = remembered(partial(read_time, calendar=book.model._calendar))
        self._table = book.states.parts[0].table
        recursion, states = book.recursion, self._table.rows
        parameters, events = recursion.parameters, book.staged()
        quote, code = np.zeros((1, len(FIGURES))), np.zeros(1, np.uint8)
        self._model = Compiled(
            parameters,
            quote,
            code,
            address_of(recursion.fold, parameters, states, events, False),
            address_of(recursion.read, parameters, states, 0.0, False, quote),
            address_of(recursion.screen, parameters, events, code) if recursion.screen else 0,
            int(recursion.order_matters),
            recursion.closes_months,
            int(book.history),
            book.plain_times,
            adjustment_of(book.model),
            floor_of(book.model),
        )
        # To pass the book's arrays at each call would cost more than all the rest. So the kernel
        # is told where a description of them lies, which is written again when they move.
        self._description = np.zeros(2**10, np.int64)  # an array takes seven numbers, or nine
        self._address = self._description.ctypes.data
        self._epoch: object = None
        arrays, number = numba.typeof(self._arrays()), numba.optional(numba.float64)
        event = (*map(numba.typeof, (b"", b"", UNTIMED)), number, number, number)
        more = [numba.int64] * self._MORE_ARGUMENTS
        self._describe_at = _describe_at.compile((Address(arrays), arrays))  # type: ignore[attr-defined]
        self._take = self._KERNEL.compile((Address(arrays), *event, *more))

    def _arrays(self) -> tuple[Any, ...]:
        model = self._model._replace(plain_times=self._book.plain_times)
        return self._ledger.entries, self._ledger.contracts.tables, self._table.rows, model

    def _find_arrays(self) -> None:
        self._describe_at(self._address, self._arrays())
        self._epoch = GrowingArray.epoch

    @staticmethod
    def suits(book: Book) -> bool:
        """Whether its model is a plain one, all in kernels, and the compiler is on."""
        own = book.recursion
        compiled = all(hasattr(k, "compile") for k in (own.fold, own.read, own.screen) if k)
        return compiled and not (
            own.needs_history or own.levels or own.combine or book.model.tariff
        )

    def serves(self, book: Book | None) -> bool:
        """False once the book has been folded afresh, replaced, or closed."""
        return book is not None and book.states is self._states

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
        """The quote after an ordinary event. For any other, None, and the book is as it was."""
        if self._epoch is not GrowingArray.epoch:
            self._find_arrays()
        if not (
            type(contract_id) is str
            and until is reported is None
            and (type(amount) is float or type(amount) in PLAIN)  # the first test is the quicker
            and (count is None or type(count) in PLAIN)
            and (type(exposure) is float or type(exposure) in PLAIN)
            and (event_id is None or (type(event_id) is str and event_id))
        ):
            return None
        # As attributes, they would first be sought among the methods.
        take, known_time = self._take, self._known_time
        try:
            weight, observed, credibility, premium, error, events = take(
                self._address,
                contract_id.encode(),
                b"" if event_id is None else event_id.encode(),
                UNTIMED if time is None else known_time(time),
                amount,
                count,
                exposure,
                time_ns(),
            )
        except (ValueError, TypeError, OverflowError):  # from the arguments, before the kernel ran
            return None
        if events == HANDED_BACK:
            self._hand_back()
            return None
        return Quote(contract_id, weight, observed, credibility, premium, error, events, "applied")

    def _hand_back(self) -> None:
        self._ledger.withdraw()
        self._epoch = None  # the slow path may move the arrays as it makes room
