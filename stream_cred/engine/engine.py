"""The engine: the one door to a book's state."""

import json
import threading
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.engine.explain import explanation
from stream_cred.engine.fast_update import FastUpdate
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.premiums import group_table, premium_table
from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError, counted, quoted, warn
from stream_cred.events.batch import DUPLICATE, STATUSES
from stream_cred.events.event import check_event, read_factors, read_group, read_id
from stream_cred.events.frames import Frame
from stream_cred.events.groups import wrong_depth
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.events.times import DATES, NO_TIME, read_time
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.models.base import Model

_Value = TypeVar("_Value")
_FIRST = 0  # the revision, which is tested by identity: False and 0.0 need the full rules
Time = str | float | date


class Engine:
    """Keeps each contract's premium current as its events arrive. Threads may share one.

    With `history=False` it keeps no events, and refuses whatever would need them.
    """

    def __init__(self, model: Model, *, history: bool = True) -> None:
        self._attach(JournaledBook.in_memory(_checked(model), history))

    def _attach(self, journaled: JournaledBook) -> None:
        self._journaled, self._lock = journaled, threading.RLock()
        self._fast: FastUpdate | None = None

    @classmethod
    def open(
        cls, path: str | PathLike[str], model: Model | None = None, *, readonly: bool = False
    ) -> Self:
        """An engine whose book is kept in a file. A new store needs the model."""
        model = None if model is None else _checked(model)
        return cls._over(JournaledBook.open(Path(path), model, readonly))

    @classmethod
    def _over(cls, journaled: JournaledBook) -> Self:
        engine = cls.__new__(cls)
        engine._attach(journaled)
        return engine

    def close(self) -> None:
        with self._lock:
            self._fast = None
            self._journaled.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def _book(self) -> Book:
        return self._journaled.to_read()

    @property
    def model(self) -> Model:
        with self._lock:
            return self._book.model

    def update(
        self,
        contract_id: str | int,
        *,
        time: Time | None = None,
        amount: float | None = None,
        count: float | None = None,
        exposure: float | None = None,
        event_id: str | int | None = None,
        revision: int | str | date | None = 0,
        void: bool | None = False,
        group: str | int | Sequence[str | int] | None = None,
        factors: Mapping[str, Any] | None = None,
    ) -> Quote:
        """Take one event and return its contract's quote, whose `status` says what became of it."""
        with self._lock:
            is_plain = revision is _FIRST and void is False and group is None and factors is None
            if is_plain and self._fast is not None:
                quote = self._fast.take(contract_id, time, amount, count, exposure, event_id)
                if quote is not None:
                    return quote
            numbers = (time, amount, count, exposure)
            return self._update((contract_id, *numbers, event_id, revision, void, group, factors))

    def _update(self, values: tuple[Any, ...]) -> Quote:
        event, book = check_event(values), self._journaled.to_write()
        try:
            verdict, row = book.stage_one(event)
        except BaseException:
            book.discard()
            raise
        if verdict < DUPLICATE:
            self._commit()
        else:
            book.discard()
        if not self._fast and self._journaled._journal is None and FastUpdate.suits(book):
            self._fast = FastUpdate(book)
        return book.quote(event[0], row, STATUSES[verdict])

    def _commit(self, positions: Mapping[str, str] | None = None) -> None:
        fast, self._fast = self._fast, None  # an interrupted commit leaves another book
        self._journaled.commit(positions)
        self._fast = fast

    def update_many(
        self, frame: Any, *, columns: Mapping[str, str | Sequence[str]] | None = None
    ) -> dict[str, int]:
        """Take a frame of events, all or none, and return how many met each status.

        `columns` names the column of any field that is not named after it.
        """
        intake = Intake(Log([Frame(frame)], Naming.of(columns).with_factors(self.model.tariff)))
        self._take(intake)
        return intake.statuses

    def _take(self, intake: Intake, as_of: Time | None = None) -> None:
        with self._lock:
            book = self._journaled.to_write()
            try:
                intake.stage(book, None if as_of is None else _time("as_of", as_of)[1])
                self._cut(as_of)  # of the wrong kind, it must fail before anything is stored
            except BaseException:
                book.discard()
                raise
            self._commit(intake.recogniser.positions if intake.recogniser else None)
        for message in intake.warnings():
            warn(message)

    def premium(
        self,
        contract_id: str | int,
        *,
        group: str | int | Sequence[str | int] | None = None,
        factors: Mapping[str, Any] | None = None,
    ) -> Quote:
        """A contract's quote. One that is unknown gets the collective premium, or in a hierarchy
        that of the `group` that it would join. Under a tariff, `factors` give the class to quote.
        """
        contract_id = _contract(contract_id)
        text = None if group is None else _argument("group", group, read_group)
        label = None if factors is None else _argument("factors", factors, read_factors)
        with self._lock:
            book, path = self._book, tuple(json.loads(text)) if text else None
            if path and 0 < book.recursion.levels != len(path):
                raise InputError(f"group: {quoted(group)} {wrong_depth(book.recursion.levels)}.")
            if path or label:
                return book.quote_as(contract_id, path, label)
            return book.quote(contract_id, book.ledger.contracts.find(contract_id))

    def group_premiums(self, as_of: Time | None = None, known_at: Time | None = None) -> pa.Table:
        """A quote for each group of a hierarchy, at every level."""
        with self._lock:
            return group_table(self._book, self._cut(as_of), self._moment(known_at))

    def premiums(self, as_of: Time | None = None, known_at: Time | None = None) -> pa.Table:
        """The premium table, in order of contract id.

        `as_of` leaves out events of a later time. `known_at` leaves out the events and models
        that were accepted later, and so gives the quotes of that moment again.
        """
        return self._premiums(as_of, known_at, None)

    def _premiums(
        self, as_of: Time | None, known_at: Time | None, contracts: Sequence[str] | None
    ) -> pa.Table:
        contracts = contracts and [_contract(contract_id) for contract_id in contracts]
        with self._lock:
            cuts = self._cut(as_of), self._moment(known_at)
            table = premium_table(self._book, *cuts, contracts or None)
        _warn_of_negatives(table)
        return table

    def explain(self, contract_id: str | int) -> pa.Table:
        """Each event of a contract, with its gain and the premium before and after it."""
        with self._lock:
            self._need_history("explain")
            return explanation(self._book, _contract(contract_id))

    def set_model(self, model: Model) -> None:
        """Fold every event again under another model, and record the change."""
        with self._lock:
            self._need_history("set_model")
            self._fast = None
            self._journaled.set_model(_checked(model))

    def erase(self, contract_id: str | int) -> int:
        """Remove every version of a contract's events for good. Returns how many there were."""
        with self._lock:
            self._need_history("erase")
            self._fast = None
            return self._journaled.erase(_contract(contract_id))

    def _need_history(self, name: str) -> None:
        if not self._book.history:
            raise InputError(f"{name} needs the events, and this engine keeps no history.")

    def _cut(self, as_of: Time | None) -> float | None:
        if as_of is None:
            return None
        self._need_history("as_of")
        (kind, time), own = _time("as_of", as_of), self._book.ledger.time_kind
        if own not in (kind, UNDECIDED):
            needed = "a date" if own == DATES else "a period number"
            cause = "its events have no times" if own == NO_TIME else f"it needs {needed}"
            raise InputError(f"as_of: {quoted(as_of)} cannot cut this book, because {cause}.")
        return time

    def _moment(self, known_at: Time | None) -> float | None:
        if known_at is None:
            return None
        self._need_history("known_at")
        kind, time = _time("known_at", known_at)
        if kind != DATES:
            raise InputError(f"known_at: {quoted(known_at)} is not a date or an instant.")
        return time


def _checked(model: Model) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"An engine needs a model, not a {type(model).__name__}. "
            "Get one from fit() or load_model(), or build one such as BuhlmannStraub(...)."
        )
    return model


def _contract(value: Any) -> str:
    return _argument("contract_id", value, read_id)


def _time(name: str, value: Any) -> tuple[int, float]:
    return _argument(name, value, read_time)


def _argument(name: str, value: Any, read: Callable[[Any], _Value]) -> _Value:
    try:
        return read(value)
    except ValueError as error:
        raise InputError(f"{name}: {quoted(value)} {error}.") from None


def _warn_of_negatives(table: pa.Table) -> None:
    for column, words in (
        ("weight", "The net weight is below zero in {}, which get the collective premium"),
        ("premium", "The premium is below zero in {}"),
    ):
        ids = table["contract_id"].filter(pc.less(table[column], 0.0))
        if len(ids):
            examples = ", ".join(map(quoted, ids[:3].to_pylist())) + (", ..." * (len(ids) > 3))
            warn(f"{words.format(counted(len(ids), 'contract'))}: {examples}.")
