"""The public `Engine`: a journaled book with a lock, the fast update and checks of arguments."""

import json
import os
import threading
import weakref
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from datetime import date
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeAlias, TypeVar, Unpack
from uuid import UUID

import numpy as np
import pyarrow as pa

from stream_cred.engine.arguments import check_model, read_argument, read_contract
from stream_cred.engine.changes import Changes, changes_since
from stream_cred.engine.event_columns import latest
from stream_cred.engine.fast.update import UNMARKED, FastUpdate
from stream_cred.engine.intake.rejects import setting_aside
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.preview import preview
from stream_cred.engine.quote import Quote
from stream_cred.engine.shared_commit import event_of
from stream_cred.errors import InputError, StoreError, UnusableError, quoted
from stream_cred.events.event import Event, check_event, read_factors, read_group, read_id
from stream_cred.events.naming import READING_KEYWORDS, Naming, Reading
from stream_cred.events.times import Time
from stream_cred.files import opened
from stream_cred.hints import NO_OPTIONS, Call, worded_for
from stream_cred.models.base import Model

Id: TypeAlias = str | int | UUID | np.integer
Number: TypeAlias = float | Decimal | np.integer | np.floating
_Result = TypeVar("_Result")
_FIRST = 0  # the default revision, tested by identity: False and 0.0 need the full rules
_SOURCE = "source "  # keeps a caller's positions apart from those of files and topics
_LOOKING_BACK = Call(("as_of", "known_at", "valued_at"))
_engines: "weakref.WeakSet[Engine]" = weakref.WeakSet()


class Engine:
    """Keeps each contract's premium current as its events arrive. Threads may share one.

    This one is in memory. `Engine.open` gives one that is kept in a file.

    Parameters
    ----------
    model
        The credibility model, from `fit`, from `load_model`, or built by hand.
    history
        Whether to keep the events. Without them memory does not grow with the stream, and the
        engine refuses what would need them: event ids, past premiums, `explain`, `changes`,
        `latest`, `set_model`, `erase`, and late events under a model that depends on order.

    Examples
    --------
    Six years of exposure, against k = 400 / 100, earn a credibility of 6 / (6 + 4).

    >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    >>> quote = engine.update("A", exposure=6, amount=900)
    >>> quote.credibility, quote.premium
    (0.6, 130.0)
    """

    def __init__(self, model: Model, *, history: bool = True) -> None:
        self._attach(JournaledBook.in_memory(check_model(model), history))

    def _attach(self, journaled: JournaledBook) -> None:
        self._journaled = journaled
        self._lock = threading.RLock()
        self._fast: FastUpdate | None = None
        _engines.add(self)

    @staticmethod
    def _after_fork() -> None:
        """In the child, where the thread that may have held an engine's lock does not exist."""
        for engine in list(_engines):
            Engine._renew_lock(engine)

    def _renew_lock(self) -> None:
        was_free = self._lock.acquire(blocking=False)
        if was_free:
            self._lock.release()
        else:
            self._lock = threading.RLock()
            self._fast = None
        self._journaled.after_fork(was_busy=not was_free)

    @classmethod
    def open(
        cls, path: str | PathLike[str], model: Model | None = None, *, readonly: bool = False
    ) -> Self:
        """An engine whose book is kept in a file. An update is on disk when its call returns.

        Parameters
        ----------
        path
            The store. It is made if it does not exist.
        model
            A new store needs it. An existing store refuses a model other than its own.
        readonly
            Follow a store that another process writes. A store has one writer at a time.

        Examples
        --------
        >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
        >>> with sc.Engine.open("book.db", model) as engine:
        ...     _ = engine.update("A", exposure=6, amount=900)
        >>> with sc.Engine.open("book.db", readonly=True) as engine:
        ...     engine.premium("A").premium
        130.0
        """
        model = None if model is None else check_model(model)
        engine: Self = cls.__new__(cls)
        engine._attach(JournaledBook.open(Path(path), model, readonly))
        return engine

    def close(self) -> None:
        """Release the store and the memory, as leaving a `with` block does."""
        with self._lock:
            self._change(self._journaled.close)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def model(self) -> Model:
        """The model in force."""
        with self._lock:
            return self._journaled.book.model

    @property
    def valued_at(self) -> date | None:
        """Under a valuation, the day at whose end the book is valued.

        It is the latest day on which a claim or a version became known, or that `revalue` was
        given. Until there is one, it is the valuation's `base`.
        """
        with self._lock:
            return self._journaled.book.valued_at

    @worded_for(NO_OPTIONS)
    def revalue(self, date: Time) -> None:
        """Say that the feed is complete up to this day, so that cover is earned up to its end.

        It is stored with the book. The same day as `valued_at`, or an earlier one, changes nothing.

        Parameters
        ----------
        date
            Today at the latest. A year, quarter or month is its last day.

        Examples
        --------
        >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100, valuation={})
        >>> engine = sc.Engine(model)
        >>> engine.update("A", time="2024-01-01", until="2024-12-31", exposure=2).premium
        100.0
        >>> engine.revalue("2024-07-01")
        >>> quote = engine.premium("A")
        >>> quote.weight, quote.premium, str(quote.valued_at)
        (1.0, 80.0, '2024-07-01')
        """
        with self._lock:
            self._change(self._journaled.revalue, date)

    def update(
        self,
        contract_id: Id,
        *,
        time: Time | None = None,
        amount: Number | None = None,
        count: Number | None = None,
        exposure: Number | None = None,
        event_id: Id | None = None,
        revision: Time | None = 0,
        void: bool | np.bool_ | None = False,
        group: Id | Sequence[Id] | None = None,
        factors: Mapping[str, Any] | None = None,
        until: Time | None = None,
        reported: Time | None = None,
    ) -> Quote:
        """Take one event, and return its contract's quote.

        Parameters
        ----------
        contract_id
            Whose event it is. An integer stands for its digits, and a UUID for its usual text.
        time
            A date, an instant or a period number. A book's times are all of one kind.
        amount
            The size of a claim, or the total of several.
        count
            The number of claims. If it is left out, an amount without exposure is one claim.
        exposure
            The risk that was borne, such as policy-years.
        event_id
            With it, an event that is sent twice counts once, and can be revised or voided.
        revision
            A higher one replaces the event of the same id: a whole number, a date or an instant.
        void
            Withdraw the event of this id.
        group
            The contract's place in a hierarchy, top level first.
        factors
            The rating factors that a tariff reads.
        until
            The last day of cover, by which a valuation earns the exposure. 9999-12-31 is open
            cover, whose exposure is per year. With no numbers, the exposure is the term in years.
        reported
            The day on which this version became known, which a valuation reads.

        Returns
        -------
        Quote
            Its `status` is `applied`, `revised`, `voided`, `duplicate` or `stale`.

        Raises
        ------
        InputError
            If the event is at fault. Nothing changed, and sending it again will not help.
        StoreError
            If the engine or its store is. Send the event again later.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> engine.update("A", exposure=6).premium
        40.0
        >>> engine.update("A", amount=900, event_id="C-1").premium
        130.0
        >>> quote = engine.update("A", amount=700, event_id="C-1", revision=1)
        >>> quote.status, quote.premium
        ('revised', 110.0)
        """
        with self._lock:
            fast = self._fast
            if fast is not None:
                is_bare = group is None and factors is None and until is None and reported is None
                if is_bare and revision is _FIRST and void is False:
                    codes: tuple[int, ...] | None = UNMARKED
                else:
                    codes = fast.marks(revision, void, group, factors, until, reported)
                quote = fast.take(contract_id, time, amount, count, exposure, event_id, codes)
                if quote is not None:
                    return quote
            numbers = (time, amount, count, exposure)
            marks = (revision, void, group, factors, until, reported)
            return self._update_in_full((contract_id, *numbers, event_id, *marks))

    def _update_in_full(self, fields: tuple[Any, ...]) -> Quote:
        """An update under every rule. It then sets up the fast update, if that suits the book."""
        journaled = self._journaled
        with worded_for(NO_OPTIONS):
            book = journaled.loaded or self._take(journaled.to_write)
            quote = self._take(journaled.take_one, check_event(fields, book.basis.calendar))
        if not self._fast and journaled.journal is None and FastUpdate.suits(journaled.book):
            self._fast = FastUpdate(journaled.book)
        return quote

    def _take(self, change: Callable[..., _Result], *arguments: Any) -> _Result:
        """A change by events, for which an InputError must mean that one of those is at fault."""
        try:
            return self._change(change, *arguments)
        except UnusableError as error:
            raise StoreError(str(error)) from None

    def _change(self, change: Callable[..., _Result], *arguments: Any) -> _Result:
        """Make a change, with the lock held. The fast update points into the book's arrays, so it
        is dropped first, and taken back only if they are still the ones in use. They are not after
        a new model, an erasure or an interrupted commit.
        """
        fast = self._fast
        self._fast = None
        try:
            return change(*arguments)
        finally:
            if fast is not None and fast.serves(self._journaled.loaded):
                self._fast = fast

    @worded_for(Call(READING_KEYWORDS))
    def update_many(
        self,
        frame: Any,
        *,
        columns: Mapping[str, str | Sequence[str]] | None = None,
        position: tuple[str, str | int] | None = None,
        **reading: Unpack[Reading],
    ) -> dict[str, int]:
        """Take a frame of events: all of them, or none if one is bad.

        Parameters
        ----------
        frame
            A pandas or polars frame, an Arrow table, or a dict of columns. Its columns are the
            parameters of `update`. Or a list of dicts, each of which is read as `update` would.
            Or a path, or a list of paths.
        columns
            The column of any field that is not named after it, as in `{"contract_id": "policy"}`.
        position
            The name of the events' source, and how far it has now been read. It is stored in the
            same commit as they are, even if there are none, and `positions` gives it back.
        **reading
            The commands' options for reading a log, each as a keyword: `ignore`, `time_format`,
            `missing`, `where` and `factors`, which may be lists; `payments`, `until_exclusive`,
            `sheet`, `encoding`, `delimiter`, `decimal`, `day_first` and `rejects`.

        Returns
        -------
        dict
            How many events met each status.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> frame = {"policy": ["A", "B"], "exposure": [6, 1], "amount": [900, 0]}
        >>> engine.update_many(frame, columns={"contract_id": "policy"})
        {'applied': 2, 'revised': 0, 'voided': 0, 'duplicate': 0, 'stale': 0}
        """
        _check_keywords("update_many", reading, Reading.__annotations__)
        positions = {} if position is None else _read_position(position)
        with self._lock:
            basis = self._take(self._journaled.to_write).basis
        is_list = _is_list_of_events(frame)
        if is_list and not frame:  # it has no columns to be named, but may have a position
            frame = {"contract_id": [], "amount": []}
            columns = None
            reading = {}
        keeps_terms_whole = bool(basis.valuation) or is_list
        naming = Naming.of(columns, reading)
        naming = naming.for_model(basis.tariff, keeps_terms_whole, basis.calendar)
        with opened(frame, naming) as log, setting_aside(log, reading.get("rejects")) as intake:
            log.infers_counts |= is_list
            with self._lock:
                self._take(self._journaled.take, intake, None, positions)
        return intake.statuses

    @worded_for(NO_OPTIONS)
    def update_each(
        self, lists: Sequence[Sequence[Mapping[str, Any]]]
    ) -> list[list[Quote] | InputError]:
        """Take several callers' events in one commit. Each list is taken whole, or not at all.

        Parameters
        ----------
        lists
            Lists of events, each of which is a dict of the parameters of `update`.

        Returns
        -------
        list
            For each list its quotes, as they stand after the commit, or the error that refused it.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> good, bad = {"contract_id": "A", "exposure": 6}, {"contract_id": "A", "amount": "x"}
        >>> [quote], error = engine.update_each([[good], [good, bad]])
        >>> quote.premium, str(error)
        (40.0, 'amount: "x" is not a number.')
        """
        with self._lock:
            return self._take(self._journaled.take_each, lists)

    @property
    def positions(self) -> dict[str, str]:
        """How far each source has been read, by the `position` last given to `update_many`."""
        with self._lock:
            self._journaled.book  # noqa: B018 (a reader catches up)
            return {
                key.removeprefix(_SOURCE): position
                for key, position in self._journaled.positions.items()
                if key.startswith(_SOURCE)
            }

    @worded_for(NO_OPTIONS)
    def preview(self, contract_id: Id, **event: Any) -> Quote:
        """The quote that `update` would return. Nothing changes, so a read-only engine can too.

        Parameters
        ----------
        contract_id, **event
            As for `update`, which would raise the same errors.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> engine.preview("A", exposure=6, amount=900).premium, engine.premium("A").premium
        (130.0, 100.0)
        """
        _check_keywords("preview", event, Event._fields)
        with self._lock:
            book = self._take(lambda: self._journaled.book)
            checked = event_of({"contract_id": contract_id, **event}, book.basis.calendar)
            return self._take(preview, book, checked)

    def changes(self, since: str | None = None) -> Changes:
        """The quotes that have changed, for keeping a copy of the premium table current.

        That is more than the contracts that had events: in a hierarchy their relatives move too,
        and with a valuation's date, all do.

        Parameters
        ----------
        since
            The `cursor` of the last call. Without it, every quote is given.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", exposure=6, amount=900)
        >>> cursor = engine.changes().cursor
        >>> _ = engine.update("B", exposure=1)
        >>> engine.changes(cursor).quotes["contract_id"].to_pylist()
        ['B']
        """
        with self._lock:
            self._journaled.need_history("changes")
            return changes_since(self._journaled.book, self._journaled.erasures, since)

    def premium(
        self,
        contract_id: Id,
        *,
        group: Id | Sequence[Id] | None = None,
        factors: Mapping[str, Any] | None = None,
    ) -> Quote:
        """A contract's quote now. One without events gets the collective premium.

        Parameters
        ----------
        contract_id
            The contract.
        group
            In a hierarchy, the group that a new contract would join.
        factors
            Under a tariff, the class to quote in place of the contract's latest.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> quote = engine.premium("new")
        >>> quote.premium, quote.events
        (100.0, 0)
        """
        contract_id = read_contract(contract_id)
        path = None if group is None else read_argument("group", group, read_group)
        label = None if factors is None else read_argument("factors", factors, read_factors)
        with self._lock:
            book = self._journaled.book
            if path:
                book.admission.check_group(path, shown=quoted(group))
                return book.quote_as(contract_id, tuple(json.loads(path)), label)
            if label:
                return book.quote_as(contract_id, None, label)
            return book.quote(contract_id, book.ledger.contracts.find(contract_id))

    @worded_for(_LOOKING_BACK)
    def premiums(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        *,
        contracts: Iterable[Id] | Id | None = None,
        valued_at: Time | None = None,
    ) -> pa.Table:
        """The premium table: a row for each contract with a live event, in order of id.

        Parameters
        ----------
        as_of
            Leave out the events of a later time.
        known_at
            Leave out the events and models that were accepted after this instant. That gives the
            quotes of that moment again.
        contracts
            Quote these alone, once each, whether or not they have events.
        valued_at
            Give the book as it was known at the end of this day: later cover, claims and versions
            are left out. A year, quarter or month is its last day. A model without a valuation is
            read under `{}`, which earns cover and no more.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", time=2025, exposure=6, amount=900)
        >>> _ = engine.update("B", time=2026, exposure=1, amount=0)
        >>> engine.premiums().select(["contract_id", "premium"]).to_pydict()
        {'contract_id': ['A', 'B'], 'premium': [130.0, 80.0]}
        >>> engine.premiums(as_of=2025, contracts=["B"])["premium"].to_pylist()
        [100.0]
        """
        with self._lock:
            return self._journaled.premiums(as_of, known_at, contracts, valued_at)

    @worded_for(_LOOKING_BACK)
    def group_premiums(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        *,
        valued_at: Time | None = None,
    ) -> pa.Table:
        """A quote for each group of a hierarchy, at every level.

        Parameters
        ----------
        as_of, known_at, valued_at
            As for `premiums`.

        Examples
        --------
        >>> engine = sc.Engine(sc.Hierarchical(collective=100, within=400, between=[200, 100]))
        >>> _ = engine.update("A", group="north", exposure=4, amount=600)
        >>> engine.group_premiums().select(["group_1", "premium"]).to_pydict()
        {'group_1': ['north'], 'premium': [125.0]}
        """
        with self._lock:
            return self._journaled.group_premiums(as_of, known_at, valued_at)

    def explain(self, contract_id: Id, *, std_errors: bool = False) -> pa.Table:
        """Each version of each event of a contract, with its gain and the premium around it.

        Parameters
        ----------
        contract_id
            The contract. One that is unknown has no rows.
        std_errors
            Add the column `std_error`, for the premium after each step.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", exposure=6, amount=900)
        >>> engine.explain("A").select(["premium_before", "premium_after"]).to_pylist()
        [{'premium_before': 100.0, 'premium_after': 130.0}]
        """
        with self._lock:
            return self._journaled.explain(contract_id, std_errors)

    def latest(self, count: int) -> pa.Table:
        """The versions of events that arrived last, newest first.

        Parameters
        ----------
        count
            How many, at most.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", exposure=6), engine.update("B", amount=900)
        >>> engine.latest(1).select(["contract_id", "amount"]).to_pylist()
        [{'contract_id': 'B', 'amount': 900.0}]
        """
        with self._lock:
            self._journaled.need_history("latest")
            return latest(self._journaled.book, count)

    @worded_for(NO_OPTIONS)
    def set_model(self, model: Model) -> None:
        """Fold every event again under another model, and record the change.

        Parameters
        ----------
        model
            The new model. It is refused if it cannot take some event of the book.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", exposure=6, amount=900)
        >>> engine.set_model(sc.BuhlmannStraub(collective=100, within=600, between=100))
        >>> engine.premium("A").premium
        125.0
        """
        with self._lock:
            self._change(self._journaled.set_model, check_model(model))

    def erase(self, contract_id: Id) -> int:
        """Remove every version of a contract's events for good, from the store's bytes too.

        Parameters
        ----------
        contract_id
            The contract.

        Returns
        -------
        int
            How many versions there were.

        Examples
        --------
        >>> engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
        >>> _ = engine.update("A", exposure=6, amount=900)
        >>> engine.erase("A"), engine.premium("A").events
        (1, 0)
        """
        with self._lock:
            count = self._change(self._journaled.erase, contract_id)
        self._journaled.finish_erasure(self._lock)
        return count


def _check_keywords(method: str, given: Iterable[str], known: Container[str]) -> None:
    unknown = [name for name in given if name not in known]
    if unknown:
        raise TypeError(f"{method}() got an unexpected keyword argument {unknown[0]!r}")


def _is_list_of_events(frame: Any) -> bool:
    """As against a list of paths. An empty list is one of events."""
    if not isinstance(frame, list | tuple):
        return False
    return not frame or isinstance(frame[0], Mapping)


def _read_position(position: Any) -> dict[str, str]:
    if not (isinstance(position, tuple | list) and len(position) == 2):
        raise InputError(f'position: {quoted(position)} is not a pair such as ("outbox", "1234").')
    source, place = (read_argument("position", each, read_id) for each in position)
    return {_SOURCE + source: place}


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=Engine._after_fork)  # noqa: SLF001
