"""The fast update as Python sees it: describe the book to the kernel, and pass it an event."""

import math
from collections.abc import Callable
from datetime import date
from functools import lru_cache, partial
from time import time_ns
from typing import Any, ClassVar

import numba
import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.fast import folding
from stream_cred.engine.fast.entering import HANDED_BACK, BookArrays, Compiled, Scratch
from stream_cred.engine.quote import Quote
from stream_cred.engine.states.adjustment import adjustment_of, floor_of
from stream_cred.engine.states.class_rated import ClassRatedStates, Rating
from stream_cred.engine.states.hierarchy import HierarchyStates
from stream_cred.engine.states.independent import KernelStates
from stream_cred.events.batch import STATUSES
from stream_cred.events.days import read_day
from stream_cred.events.event import MAX_NUMBER, read_factors, read_group, read_revision
from stream_cred.events.record import RECORD
from stream_cred.events.times import NO_TIME, read_time
from stream_cred.jit.compile import kernel
from stream_cred.jit.memory import Address, address_of
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.models.base import FIGURES

_PLAIN = frozenset((type(None), float, int, np.float64, np.int64))
_UNTIMED, UNMARKED = (NO_TIME, math.nan), (0,) * 6
_NO_TREE = np.zeros((1, 1)), np.zeros(1, np.int32), np.zeros(1, np.int32)
_NO_RATING = Rating(np.zeros(1), np.zeros((1, 1)), 0)
# Of arguments, before the kernel runs.
_FAULTS = (ValueError, TypeError, OverflowError, LookupError)
_remembered = lru_cache(maxsize=2**14, typed=True)


def _by_value(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Other kinds of time can be equal and mean different things: the two datetimes of an hour that
    comes twice, or numpy's month and its first day.
    """
    known = _remembered(read)
    return lambda value: known(value) if type(value) in (str, int, date) else read(value)


def _digits(id_: Any) -> str | None:
    return str(id_) if type(id_) is int and abs(id_) < 2**128 else None


def _paired(given: tuple[Any, ...]) -> dict[Any, Any]:
    """Names and then values, each an argument of its own so that a cache tells 1 from True."""
    return dict(zip(given[: len(given) // 2], given[len(given) // 2 :], strict=True))


@kernel
def _describe_at(address: Any, book: tuple[Any, ...]) -> None:
    address[0] = book


class FastUpdate:
    _KERNEL: ClassVar[Any] = folding.take

    def __init__(self, book: Book) -> None:
        self._book, self._ledger, self._states = book, book.ledger, book.states
        calendar, code = book.model._calendar, book.ledger.final_code
        self._time_of = _by_value(partial(read_time, calendar=calendar))
        self._day_of = _by_value(partial(read_day, calendar=calendar))
        self._group_code = _remembered(lambda *path: code(read_group(path)))
        self._factors_code = _remembered(lambda *given: code(read_factors(_paired(given))))
        self._iso_dash = None if calendar.zone else "-"  # the kernel knows of no zones
        self._valued_at: date | None = None
        self._make_scratch(2**8)
        self._model = self._compiled()
        # To pass the book's arrays at each call would cost more than all the rest. So the kernel
        # is told where a description of them lies, which is written again when they move.
        self._description = np.zeros(2**10, np.int64)  # an array takes seven numbers, or nine
        self._address = self._description.ctypes.data
        self._epoch: object = None
        arrays, number = numba.typeof(self._arrays()), numba.optional(numba.float64)
        event = *map(numba.typeof, (b"", b"", b"", _UNTIMED)), number, number, number
        self._describe_at = _describe_at.compile((Address(arrays), arrays))  # type: ignore[attr-defined]
        self._take = self._KERNEL.compile(
            (Address(arrays), *event, numba.typeof(UNMARKED), numba.int64)
        )

    def _make_scratch(self, entries: int) -> None:
        self._scratch = Scratch(
            np.zeros((1, len(FIGURES))),
            *(np.zeros(1, kind) for kind in ("u1", "i4", "i8")),
            *(np.empty(entries, kind) for kind in ("i4", "i4", RECORD)),
        )

    def _compiled(self) -> Compiled:
        model, own, scratch = self._book.model, self._book.recursion, self._scratch
        p, states, events = own.parameters, self._states.core.table.rows, scratch.events
        fold, read = ((_NO_TREE,),) * 2 if own.tree else ((False,), (0.0, False))
        return Compiled(
            parameters=p,
            start=np.array(own.start),
            fold=address_of(own.fold, p, states, events, *fold),
            read=address_of(own.read, p, states, *read, scratch.quote),
            screen=address_of(own.screen, p, events, scratch.code) if own.screen else 0,
            remove=address_of(own.tree.remove, p, states, scratch.row, _NO_TREE) if own.tree else 0,
            order_matters=int(own.order_matters),
            closes_months=own.closes_months,
            adds_up=int(own.adds_up),
            needs_history=int(own.needs_history),
            has_tariff=int(bool(model.tariff)),
            adjustment=adjustment_of(model),
            floor=floor_of(model),
        )

    def _arrays(self) -> tuple[Any, ...]:
        book, states, core = self._book, self._states, self._states.core
        assert isinstance(core, KernelStates)
        return BookArrays(
            self._ledger.entries,
            self._ledger.contracts.tables,
            core.table.rows,
            core.wear,
            core.tree if isinstance(core, HierarchyStates) else _NO_TREE,
            states.rating if isinstance(states, ClassRatedStates) else _NO_RATING,
            self._model,
            self._scratch,
            book.plain_times,
            int(book.history),
            int(book.warns_of_ties),
        )

    @staticmethod
    def suits(book: Book) -> bool:
        """Whether its model is one model, all in kernels, and the compiler is on."""
        own, model = book.recursion, book.model
        compiled = all(hasattr(k, "compile") for k in (own.fold, own.read, own.screen) if k)
        is_layered = own.levels or model.tariff or own.needs_history
        return compiled and not (
            own.combine or (is_layered and (model.valuation or not book.history))
        )

    def serves(self, book: Book | None) -> bool:
        """After a change. False once the book has been folded afresh, replaced, or closed."""
        self._epoch = None
        return book is not None and book.states is self._states

    def marks(
        self, revision: Any, void: Any, group: Any, factors: Any, until: Any, reported: Any
    ) -> tuple[int, ...] | None:
        """These fields as `take` wants them, or None if they are not plain."""
        if type(void) is not bool or not (factors is None or type(factors) is dict):
            return None
        try:
            if not (type(revision) is int and 0 <= revision <= MAX_NUMBER):
                revision = 0 if revision is None else read_revision(revision)
            path = group if type(group) in (list, tuple) else (group,)
            return (
                revision,
                void,
                0 if group is None else self._group_code(*path),
                0 if factors is None else self._factors_code(*factors, *factors.values()),
                0 if until is None else self._day_of(until),
                0 if reported is None else self._day_of(reported),
            )
        except _FAULTS:
            return None

    def take(
        self,
        contract_id: Any,
        time: Any,
        amount: Any,
        count: Any,
        exposure: Any,
        event_id: Any,
        marks: tuple[int, ...] | None,
    ) -> Quote | None:
        """The quote after an ordinary event. For any other, None, and the book is as it was."""
        if not (
            (type(contract_id) is str or (contract_id := _digits(contract_id)))
            and (type(amount) is float or type(amount) in _PLAIN)  # the first test is the quicker
            and (count is None or type(count) in _PLAIN)
            and (type(exposure) is float or type(exposure) in _PLAIN)
            and (
                event_id is None
                or (type(event_id) is str and event_id)
                or (event_id := _digits(event_id))
            )
            and marks
        ):
            return None
        if self._epoch is not GrowingArray.epoch:
            self._describe_at(self._address, self._arrays())
            self._epoch = GrowingArray.epoch
        is_iso = type(time) is str and len(time) >= 10 and time[4] == self._iso_dash
        take = self._take  # as an attribute, it would first be sought among the methods
        try:
            weight, observed, credibility, premium, error, events, verdict, rate, relativity = take(
                self._address,
                contract_id.encode(),
                b"" if event_id is None else event_id.encode(),
                time.encode() if is_iso else b"",
                _UNTIMED if is_iso or time is None else self._time_of(time),
                amount,
                count,
                exposure,
                marks,
                time_ns(),
            )
        except _FAULTS:
            return None
        if verdict == HANDED_BACK:
            self._hand_back(contract_id)
            return None
        return Quote(
            contract_id,
            weight,
            observed,
            credibility,
            premium,
            error,
            events,
            STATUSES[verdict],
            rate,
            relativity,
            self._valued_at,
        )

    def _hand_back(self, contract_id: str) -> None:
        ledger, self._epoch = self._ledger, None
        ledger.withdraw()
        if self._book.history and (row := ledger.contracts.find(contract_id)) >= 0:
            entries = ledger.entries.contracts["entries"].item(row)
            if entries >= len(self._scratch.found):
                self._make_scratch(2 * entries)
