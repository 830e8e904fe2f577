"""The engine: the one door to a book's state."""

import threading
from collections.abc import Callable, Mapping, Sequence
from datetime import date
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.book import Book
from stream_cred.errors import InputError, counted, warn
from stream_cred.events.batch import DUPLICATE, STATUSES
from stream_cred.events.event import check_event, quoted, read_id
from stream_cred.events.frames import Frame
from stream_cred.events.layout import Naming
from stream_cred.events.log import Log
from stream_cred.events.times import DATES, NO_TIME, read_time
from stream_cred.intake import Intake
from stream_cred.models.base import Model
from stream_cred.quote import Quote
from stream_cred.store.entries import UNDECIDED

_Value = TypeVar("_Value")
Time = str | float | date


class Engine:
    """Keeps each contract's premium current as its events arrive."""

    def __init__(self, model: Model) -> None:
        if not isinstance(model, Model):
            raise InputError(
                f"An engine needs a model, not a {type(model).__name__}. "
                "Get one from fit() or load_model(), or build one such as BuhlmannStraub(...)."
            )
        self._book = Book(model)
        self._lock = threading.RLock()

    @property
    def model(self) -> Model:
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
        event = check_event(
            (contract_id, time, amount, count, exposure, event_id, revision, void, group, factors)
        )
        with self._lock:
            book = self._book
            try:
                verdict, row = book.stage_one(event)
            except BaseException:
                book.discard()
                raise
            if verdict < DUPLICATE:
                book.fold()
            book.speak()
            return book.quote(event[0], row, STATUSES[verdict])

    def update_many(
        self, frame: Any, *, columns: Mapping[str, str | Sequence[str]] | None = None
    ) -> dict[str, int]:
        """Take a frame of events, all or none, and return how many met each status.

        `columns` names the column of any field that is not named after it.
        """
        intake = Intake(Log([Frame(frame)], Naming.of(columns)))
        self._take(intake)
        return intake.statuses

    def _take(self, intake: Intake, as_of: Time | None = None) -> None:
        cut = None if as_of is None else _argument("as_of", as_of, read_time)[1]
        with self._lock:
            book = self._book
            try:
                intake.stage(book, cut)
            except BaseException:
                book.discard()
                raise
            book.fold()
            book.speak()
        for message in intake.warnings():
            warn(message)

    def _adopt(self, model: Model) -> None:
        with self._lock:
            self._book.check_suits(model)
            self._book.adopt(model)
            self._book.speak()
            for message in model._cautions(self._book.ledger.live_records()):
                warn(message)

    def premium(self, contract_id: str | int) -> Quote:
        """A contract's quote. One that is unknown gets the collective premium."""
        contract_id = _argument("contract_id", contract_id, read_id)
        with self._lock:
            return self._book.quote(contract_id, self._book.ledger.contracts.find(contract_id))

    def premiums(self, as_of: Time | None = None) -> pa.Table:
        """The premium table in order of contract id, from the events up to `as_of`."""
        with self._lock:
            table = self._book.table(self._cut(as_of))
        _warn_of_negatives(table)
        return table

    def _cut(self, as_of: Time | None) -> float | None:
        if as_of is None:
            return None
        (kind, time), own = _argument("as_of", as_of, read_time), self._book.ledger.time_kind
        if own not in (kind, UNDECIDED):
            needed = "a date" if own == DATES else "a period number"
            cause = "its events have no times" if own == NO_TIME else f"it needs {needed}"
            raise InputError(f"as_of: {quoted(as_of)} cannot cut this book, because {cause}.")
        return time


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
