"""The one way into a book: `Engine`, the commands, the fits, Kafka and Spark all come through it.

It keeps a book and its journal in step. The journal is written first, and is the truth. A book that
is in memory alone has no journal. Nothing here takes a lock.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from time import monotonic, sleep, time_ns
from typing import Any, Self

import pyarrow as pa

from stream_cred.engine import looking_back, revaluations
from stream_cred.engine.arguments import read_contract, read_contracts
from stream_cred.engine.book import Book
from stream_cred.engine.commit import Commit
from stream_cred.engine.erase import copy_without, without_findings_on
from stream_cred.engine.explain import explanation
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.model_changes import ModelChange, check_same, from_stored, to_stored
from stream_cred.engine.premiums import group_table, premium_table
from stream_cred.engine.quote import Quote
from stream_cred.engine.shared_commit import Events, Staged, stage_each
from stream_cred.errors import InputError, StoreError, UnusableError, warn_after_change
from stream_cred.events.batch import STATUSES
from stream_cred.events.event import Event
from stream_cred.events.times import Time
from stream_cred.models.base import Model
from stream_cred.models.basis import Basis
from stream_cred.models.shared.cautions import worded
from stream_cred.projection.past import Past
from stream_cred.store import open_store, sqlite_file
from stream_cred.store.journal import Journal
from stream_cred.store.sqlite import Selection, SqliteJournal

_ERASURE_PAUSE = 0.05  # seconds between tries to empty a store's log


class JournaledBook:
    def __init__(self, book: Book | None, journal: Journal | None, readonly: bool = False) -> None:
        self.loaded = book  # None while it has to be read from the journal, or folded again
        self.journal = journal
        self.positions: dict[str, str] = {}  # how far each file or partition has been read
        self._readonly = readonly
        self._made_at = time_ns() // 1000
        self._erasures = 0  # a store counts its own
        self._unfolded: Book | None = None  # one whose ledger is sound, and whose states are not
        self._why_unusable = "was interrupted, and has no history to mend it"

    # Opening and closing.

    @classmethod
    def in_memory(cls, model: Model, history: bool = True) -> Self:
        return cls(Book([ModelChange(time_ns() // 1000, model)], history), None)

    @classmethod
    def for_fit(cls, basis: Basis) -> Self:
        """A book in memory that has no model until `set_model` gives it its first."""
        return cls(Book.for_fit(basis), None)

    @classmethod
    def open(
        cls,
        path: Path,
        model: Model | None = None,
        readonly: bool = False,
        selection: Selection | None = None,
    ) -> Self:
        if open_store.is_vacant(path):
            if model is None or readonly:
                raise InputError(
                    f"There is no store at {path}. Check the path; to make one, give a model."
                )
            journaled = cls.in_memory(model)
            journaled.keep_in(path)
            return journaled
        journaled = cls(None, SqliteJournal(path, readonly, selection), readonly)
        try:
            stored = journaled.book.model
            if model is not None:
                check_same(path, stored, model)
        except BaseException:
            journaled.close()
            raise
        return journaled

    def keep_in(self, path: Path) -> None:
        """Write a book that is in memory to a new store, and keep it there from now on."""
        book = self.to_write()
        models = [to_stored(change) for change in book.models]
        journal = SqliteJournal(path)
        try:
            if not journal.is_vacant():
                raise StoreError(f"Another writer has just made {path}. Try again.")
            journal.commit(book.ledger, models, self.positions)
        except BaseException:
            journal.close()
            raise
        self.journal = journal

    def close(self) -> None:
        if self.journal is not None:
            self.journal.close()
        self.journal = None
        self._let_go("is closed")

    def after_fork(self, was_busy: bool) -> None:
        """In the child. A book that another thread was at work on may be half changed.

        A reader then loads its book again, and a writer's store refuses.
        """
        if was_busy or (self.journal is not None and not self._readonly):
            self._let_go("was in use on another thread when this process was forked")

    def _let_go(self, why: str) -> None:
        self.loaded = None
        self._unfolded = None
        self._why_unusable = why

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    # Getting the book.

    @property
    def book(self) -> Book:
        """The book, brought up to date. To stage events in it, use `to_write`."""
        if self.loaded is None or (self._readonly and self._store.has_news()):
            return self.catch_up()
        return self.loaded

    def to_write(self) -> Book:
        if self._readonly:
            raise UnusableError("This engine is read-only. Open the store without readonly=True.")
        book = self.loaded or self.catch_up()
        if book.ledger.size > book.ledger.linked:  # staged by a call that was interrupted
            book.discard()
        return book

    @property
    def _store(self) -> SqliteJournal:
        assert isinstance(self.journal, SqliteJournal)
        return self.journal

    def catch_up(self) -> Book:
        """Read what the journal has gained. After an interruption, rebuild the whole book."""
        if self._unfolded is not None:
            return self._fold_again(self._unfolded)
        if self.journal is None:
            raise UnusableError(f"This engine {self._why_unusable}.")
        book = self.loaded
        self.loaded = None  # and so it stays, if the reading fails
        with self.journal.read(afresh=book is None) as contents:
            if book is None or contents.afresh:
                book = Book([from_stored(model) for model in contents.models])
            elif len(contents.models) > len(book.models):
                book.take_models([from_stored(model) for model in contents.models])
            for batch in contents.events:
                batch.enter(book.ledger)
            book.commit()
        book.drop_warnings()
        self.positions = contents.positions
        revaluations.revalue_by(book, self.positions)
        self.loaded = book
        return book

    def _fold_again(self, book: Book) -> Book:
        book.take_models(book.models)
        revaluations.revalue_by(book, self.positions)
        book.drop_warnings()
        self.loaded = book
        self._unfolded = None
        return book

    def _rebuild_later(self, book: Book) -> None:
        """After an interruption such as Ctrl-C, it is not known how far a change had got. The
        next call starts again from the journal, or failing that from the ledger.
        """
        self.loaded = None
        if self.journal is None and book.history:
            self._unfolded = book

    # Taking events.

    def take(
        self, intake: Intake, as_of: Time | None = None, positions: Mapping[str, str] = {}
    ) -> None:
        """Stage and commit a whole log, or none of it. Policy terms are cut at `as_of`."""
        book = self.to_write()
        try:
            cut = None
            if as_of is not None:
                _, cut = looking_back.read_as_of(book, as_of)
            intake.stage(book, cut)
            self.cut(as_of)  # a time of the wrong kind must fail before anything is stored
        except BaseException:
            book.discard()
            raise
        self.commit(intake.recogniser.positions if intake.recogniser else positions)
        for message in intake.warnings():
            warn_after_change(message)

    def take_one(self, event: Event) -> Quote:
        book = self.to_write()
        try:
            verdict, row = book.stage_one(event)
        except BaseException:
            book.discard()
            raise
        if book.ledger.size > book.ledger.linked:
            self.commit()
        else:
            book.discard()
            if self.journal is not None:  # "duplicate" says that the store has it
                self.journal.check()
        return book.quote(event.contract_id, row, STATUSES[verdict])

    def take_each(self, lists: Sequence[Events]) -> list[list[Quote] | InputError]:
        book = self.to_write()
        try:
            outcomes = stage_each(book, lists)
        except BaseException:
            book.discard()
            raise
        if book.ledger.size == book.ledger.linked:
            book.discard()
        self.commit()
        return [_quotes_or_error(book, outcome) for outcome in outcomes]

    def commit(self, positions: Mapping[str, str] | None = None) -> Commit:
        """Store the staged events with these positions, and then fold them."""
        book = self.loaded
        assert book is not None
        try:
            book.ledger.accept()
            self._write(book, positions or {})
            commit = book.commit()
            if positions:
                self.positions |= positions
                if revaluations.has_revaluation(positions):
                    revaluations.revalue_by(book, self.positions)
        except StoreError:
            book.discard()
            raise
        except BaseException:
            self._recover(book)
            raise
        book.warnings.emit()
        return commit

    def _write(self, book: Book, positions: Mapping[str, str]) -> None:
        if self.journal is None:
            return
        if positions or book.ledger.size > book.ledger.linked:
            self.journal.commit(book.ledger, (), positions)
        else:
            self.journal.check()

    def _recover(self, book: Book) -> None:
        """Drop the events that an interrupted commit left staged, and have the rest rebuilt."""
        self.loaded = None
        if book.ledger.size > book.ledger.linked:
            book.discard()
        self._rebuild_later(book)

    # Other changes.

    def set_model(self, model: Model) -> None:
        self.need_history("set_model")
        book = self.to_write()
        book.check_change(model)
        if book.is_fitted:
            models = [*book.models, ModelChange(book.ledger.now(), model)]
        else:  # a first model counts as in force from before the events that it was fitted to
            models = [ModelChange(self._made_at, model)]
        stored = [] if self.journal is None else [to_stored(models[-1])]
        try:
            if self.journal is not None:
                self.journal.commit(book.ledger, stored, {})
            book.take_models(models)
        except StoreError:
            raise
        except BaseException:
            self._rebuild_later(book)
            raise
        book.warnings.emit()
        for message in worded(book.cautions(book.ledger.live_records())):
            warn_after_change(message)

    def revalue(self, day: Time) -> None:
        """Say that the feed is complete up to this day. An earlier day changes nothing."""
        position = revaluations.position_for(self.to_write(), day)
        if position:
            self.commit(position)

    @property
    def erasures(self) -> int:
        if isinstance(self.journal, SqliteJournal):
            return self.journal.erasures
        return self._erasures

    def erase(self, contract_id: Any) -> int:
        """Returns how many entries the contract had. Follow it with `finish_erasure`."""
        self.need_history("erase")
        contract_id = read_contract(contract_id)
        book = self.to_write()
        row = book.ledger.contracts.find(contract_id)
        count = int(book.ledger.entry_counts()[row]) if row >= 0 else 0
        models = [without_findings_on(contract_id, change) for change in book.models]
        if self.journal is None:
            others = copy_without(contract_id, book, models)
            revaluations.revalue_by(others, self.positions)
            if count:
                self._erasures += 1
            self.loaded = others
            return count
        if count or models != book.models:
            self.loaded = None  # to be read again, without the contract
            self._store.erase(contract_id, [to_stored(change) for change in models])
        self._store.scrub()
        return count

    def finish_erasure(self, lock: AbstractContextManager[Any] = nullcontext()) -> None:  # noqa: B008
        """Empty the store's log, which has to wait for readers. It holds `lock` only to try."""
        deadline = monotonic() + sqlite_file.PATIENCE
        while isinstance(store := self.journal, SqliteJournal):
            with lock:
                if self.journal is None or store.empty_log():
                    return
            if monotonic() > deadline:
                raise store.unfinished_erasure("a reader holds the old pages")
            sleep(_ERASURE_PAUSE)

    # Reading.

    def premiums(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        contracts: Any = None,
        valued_at: Time | None = None,
    ) -> pa.Table:
        ids = None if contracts is None else read_contracts(contracts)
        past = self.past(as_of, known_at, valued_at)
        return premium_table(self.book, past, ids)

    def group_premiums(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        valued_at: Time | None = None,
    ) -> pa.Table:
        past = self.past(as_of, known_at, valued_at)
        return group_table(self.book, past)

    def explain(self, contract_id: Any, std_errors: bool = False) -> pa.Table:
        self.need_history("explain")
        return explanation(self.book, read_contract(contract_id), std_errors)

    def need_history(self, name: str) -> None:
        looking_back.need_history(self.book, name)

    def past(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        valued_at: Time | None = None,
    ) -> Past:
        return looking_back.read_past(self.book, as_of, known_at, valued_at)

    def cut(self, as_of: Time | None) -> float | None:
        """`as_of` in the units of this book's event times."""
        return looking_back.read_cut(self.book, as_of)

    def moment(self, known_at: Time | None) -> float | None:
        """`known_at` in microseconds since 1970."""
        return looking_back.read_known_at(self.book, known_at)


def _quotes_or_error(book: Book, outcome: list[Staged] | InputError) -> list[Quote] | InputError:
    if isinstance(outcome, InputError):
        return outcome
    return [book.quote(event.contract_id, event.row, STATUSES[event.verdict]) for event in outcome]
