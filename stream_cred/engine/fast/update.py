"""The fast update as Python sees it: pass the kernel an event, and make a quote of its result."""

import math
from collections.abc import Callable
from datetime import date
from functools import lru_cache, partial
from time import time_ns
from typing import Any

import numba
import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.fast import describing, folding, valued
from stream_cred.engine.fast.entering import HANDED_BACK
from stream_cred.engine.quote import Quote
from stream_cred.events.batch import STATUSES
from stream_cred.events.days import read_day
from stream_cred.events.event import MAX_NUMBER, read_factors, read_group, read_revision
from stream_cred.events.record import RECORD
from stream_cred.events.times import NO_TIME, read_time
from stream_cred.jit.compile import kernel
from stream_cred.jit.memory import Address
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation.tables import MOST_PIECES

UNMARKED = (0,) * 6  # the marks of an event that has none
_UNTIMED = (NO_TIME, math.nan)
_PLAIN_NUMBERS = frozenset((type(None), float, int, np.float64, np.int64))
_LARGEST_PLAIN_ID = 2**128  # as an integer
_ISO_DATE_LENGTH = len("2024-12-31")
_ISO_DASH = len("2024")  # the place of its first dash
_FAULTS = (ValueError, TypeError, OverflowError, LookupError)  # of arguments that are not plain
_FIRST_SCRATCH = 2**8  # entries of one contract; it grows as they do
_DESCRIPTION_WORDS = 2**10  # an array takes seven words, or nine
_remembered = lru_cache(maxsize=2**14, typed=True)


def _remembered_if_safe(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Other kinds of time can be equal and mean different things: the two datetimes of an hour that
    comes twice, or numpy's month and its first day.
    """
    recall = _remembered(read)
    return lambda value: recall(value) if type(value) in (str, int, date) else read(value)


def _digits(id_: Any) -> str | None:
    return str(id_) if type(id_) is int and abs(id_) < _LARGEST_PLAIN_ID else None


def _paired(names_and_values: tuple[Any, ...]) -> dict[Any, Any]:
    """Each name and value is an argument of its own, so that a cache tells 1 from True."""
    half = len(names_and_values) // 2
    return dict(zip(names_and_values[:half], names_and_values[half:], strict=True))


@kernel
def _write_at(address: Any, description: tuple[Any, ...]) -> None:
    address[0] = description


class FastUpdate:
    """To pass the book's arrays at each call would cost more than all the rest. So the kernel is
    told where a description of them lies, which is written again when they move.
    """

    def __init__(self, book: Book) -> None:
        self._book = book
        self._projection = book.projection
        self._is_valued = isinstance(book.source, ValuedSource)
        self._valued_at: date | None = None

        calendar = book.basis.calendar
        code = book.ledger.final_code
        self._time_of = _remembered_if_safe(partial(read_time, calendar=calendar))
        self._day_of = _remembered_if_safe(partial(read_day, calendar=calendar))
        self._group_code = _remembered(lambda *path: code(read_group(path)))
        self._factors_code = _remembered(lambda *pairs: code(read_factors(_paired(pairs))))
        self._iso_dash = None if calendar.zone else "-"  # the kernel knows of no zones

        self._scratch = describing.new_scratch(_FIRST_SCRATCH)
        self._valued_room = np.empty(2 * MOST_PIECES if self._is_valued else 0, RECORD)
        self._model = describing.compiled_model(book.projection, self._scratch)
        self._memory = np.zeros(_DESCRIPTION_WORDS, np.int64)
        self._address = self._memory.ctypes.data
        self._epoch: object = None  # of the arrays, when the description was written
        self._compile(valued.take if self._is_valued else folding.take)

    @staticmethod
    def suits(book: Book) -> bool:
        """Whether a kernel can update this book: its model is one model, and all in kernels."""
        recursion = book.projection.recursion
        kernels = [each for each in (recursion.fold, recursion.read, recursion.screen) if each]
        if recursion.combine or not all(hasattr(each, "compile") for each in kernels):
            return False
        if recursion.levels or recursion.needs_history or book.basis.tariff:
            return book.history and not isinstance(book.source, ValuedSource)
        return True

    def _compile(self, take: Any) -> None:
        description = numba.typeof(self._description())
        address = Address(description)
        text = numba.typeof(b"")
        number = numba.optional(numba.float64)
        time = numba.typeof(_UNTIMED)
        marks = numba.typeof(UNMARKED)
        self._write_at = _write_at.compile((address, description))  # type: ignore[attr-defined]
        self._take = take.compile(
            (address, text, text, text, time, number, number, number, marks, numba.int64)
        )

    def _description(self) -> tuple[Any, ...]:
        arrays = describing.book_arrays(self._book, self._model, self._scratch)
        if self._is_valued:
            return arrays, describing.valuation_arrays(self._book, self._valued_room)
        return arrays

    def _describe(self) -> None:
        self._write_at(self._address, self._description())
        self._valued_at = self._book.valued_at
        self._epoch = GrowingArray.epoch

    def serves(self, book: Book | None) -> bool:
        """After a change. False once the book has been folded afresh, replaced, or closed."""
        self._epoch = None
        return book is not None and book.projection is self._projection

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
        """The quote after an ordinary event. For any other, None, and the book is as it was.

        It is one function, since each call would add a twentieth to the time.
        """
        if type(contract_id) is not str:
            contract_id = _digits(contract_id)
        if marks is None or contract_id is None:
            return None
        if event_id is not None:
            if type(event_id) is not str:
                event_id = _digits(event_id)
            if not event_id:
                return None
        if not (
            (type(amount) is float or type(amount) in _PLAIN_NUMBERS)  # the first test is quicker
            and (count is None or type(count) in _PLAIN_NUMBERS)
            and (type(exposure) is float or type(exposure) in _PLAIN_NUMBERS)
        ):
            return None
        if self._epoch is not GrowingArray.epoch:
            self._describe()
        is_iso = (
            type(time) is str
            and len(time) >= _ISO_DATE_LENGTH
            and time[_ISO_DASH] == self._iso_dash
        )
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
        """Undo what the kernel did, and make room for next time if the contract needs more."""
        ledger = self._book.ledger
        self._epoch = None
        ledger.withdraw()
        row = ledger.contracts.find(contract_id)
        if self._book.history and row >= 0:
            entries = ledger.entry_counts().item(row)
            if entries >= len(self._scratch.found):
                self._scratch = describing.new_scratch(2 * entries)
