"""The one door to a book: `Engine`, the commands, the fits, Kafka and Spark all come through it.

It keeps a book and its journal in step. The journal is written first, and is the truth. A book that
is in memory alone has no journal. Nothing here takes a lock.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from pathlib import Path
from time import monotonic, sleep, time_ns
from typing import Any, Self

import numpy as np
import pyarrow as pa

from stream_cred.engine.arguments import (
    read_argument,
    read_contract,
    read_contracts,
    read_valuation_day,
)
from stream_cred.engine.book import Book
from stream_cred.engine.commit import Commit
from stream_cred.engine.erase import copy_without, without_findings_on
from stream_cred.engine.explain import explanation
from stream_cred.engine.intake.logs import Intake
from stream_cred.engine.model_changes import ModelChange, check_same, from_stored, to_stored
from stream_cred.engine.premiums import Past, group_table, premium_table
from stream_cred.engine.quote import Quote
from stream_cred.engine.shared_commit import Events, stage_each
from stream_cred.errors import (
    InputError,
    StoreError,
    UnusableError,
    counted,
    quoted,
    warn,
    warn_after_change,
)
from stream_cred.events.batch import STATUSES
from stream_cred.events.days import day_of, end_of, read_day, show_day
from stream_cred.events.event import Event
from stream_cred.events.record import DAY
from stream_cred.events.times import DATES, NO_TIME, Time, read_time
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.models.base import Model
from stream_cred.models.shared.cautions import worded
from stream_cred.models.unfitted import Unfitted
from stream_cred.store import open_store, sqlite_file
from stream_cred.store.journal import Journal
from stream_cred.store.sqlite import Selection, SqliteJournal

# A revaluation is a position: this and its day, and as the value its time of acceptance.
_REVALUED = "valued "
_NEEDS_VALUATION = (
    "needs a model with a valuation. Fit one with --development and --trend, or add "
    '"valuation": {} to the model file'
)


class JournaledBook:
    def __init__(self, book: Book | None, journal: Journal | None, readonly: bool = False) -> None:
        self.loaded = book  # None while it has to be read from the journal, or folded again
        self.journal = journal
        self.positions: dict[str, str] = {}  # how far each file or partition has been read
        self._readonly, self._erasures = readonly, 0
        self._end = "was interrupted, and has no history to mend it"  # if it has no book
        self._unfolded: Book | None = None  # one whose ledger is sound, and whose states are not

    @classmethod
    def in_memory(cls, model: Model, history: bool = True) -> Self:
        return cls(Book([ModelChange(time_ns() // 1000, model)], history), None)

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
        self.loaded = self._unfolded = self.journal = None
        self._end = "is closed"

    def after_fork(self, was_busy: bool) -> None:
        """In the child. A book that another thread was at work on may be half changed."""
        if was_busy or (self.journal is not None and not self._readonly):
            self.loaded = self._unfolded = None  # a reader loads it again; a writer's store refuses
            self._end = "was in use on another thread when this process was forked"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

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
        if (book := self._unfolded) is not None:
            book.refold_under(book.models)
            self._note_revaluations(book)
            book.drop_warnings()
            self.loaded, self._unfolded = book, None
            return book
        if self.journal is None:
            raise UnusableError(f"This engine {self._end}.")
        book, self.loaded = self.loaded, None  # stays None if the reading fails
        with self.journal.read(afresh=book is None) as contents:
            if book is None or contents.afresh:
                book = Book([*map(from_stored, contents.models)])
            elif len(contents.models) > len(book.models):
                book.refold_under([*map(from_stored, contents.models)])
            for batch in contents.events:
                batch.enter(book.ledger)
            book.fold()
        book.drop_warnings()
        self.positions = contents.positions
        self._note_revaluations(book)
        self.loaded = book
        return book

    def take(
        self, intake: Intake, as_of: Time | None = None, positions: Mapping[str, str] = {}
    ) -> None:
        """Stage and commit a whole log, or none of it. Policy terms are cut at `as_of`."""
        book = self.to_write()
        try:
            time = None if as_of is None else self._read_as_of(as_of)[1]
            intake.stage(book, time)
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
        return [
            own
            if isinstance(own, InputError)
            else [book.quote(id_, row, STATUSES[verdict]) for id_, verdict, row in own]
            for own in outcomes
        ]

    def commit(self, positions: Mapping[str, str] | None = None) -> Commit:
        """Store and fold the staged events."""
        book = self.loaded
        assert book is not None
        ledger = book.ledger
        try:
            ledger.accept()
            if self.journal is not None and (positions or ledger.size > ledger.linked):
                self.journal.commit(ledger, (), positions or {})
            elif self.journal is not None:
                self.journal.check()
            commit = book.commit()
            if positions:
                self.positions |= positions
                if any(key.startswith(_REVALUED) for key in positions):
                    self._note_revaluations(book)
        except StoreError:
            book.discard()
            raise
        except BaseException:
            self._recover(book)
            raise
        if book.pending_warnings:
            book.emit_warnings()
        return commit

    def _recover(self, book: Book) -> None:
        """Drop the events that an interrupted commit left staged, and have the rest rebuilt."""
        self.loaded = None
        if book.ledger.size > book.ledger.linked:
            book.discard()
        self._rebuild_later(book)

    def _rebuild_later(self, book: Book) -> None:
        """After an interruption such as Ctrl-C, it is not known how far a change had got. The
        next call starts again from the journal, or failing that from the ledger.
        """
        self.loaded = None
        if self.journal is None and book.history:
            self._unfolded = book

    def set_model(self, model: Model) -> None:
        self.need_history("set_model")
        book = self.to_write()
        book.check_change(model)
        change = ModelChange(book.ledger.now(), model)
        models = [*book.models, change]
        if isinstance(book.model, Unfitted):  # a placeholder, which is not kept on record
            models = [book.models[0]._replace(model=model)]
        stored = [] if self.journal is None else [to_stored(change)]
        try:
            if self.journal is not None:
                self.journal.commit(book.ledger, stored, {})
            book.refold_under(models)
        except StoreError:
            raise
        except BaseException:
            self._rebuild_later(book)
            raise
        book.emit_warnings()
        for message in worded(model._cautions(book.ledger.live_records())):
            warn_after_change(message)

    @property
    def erasures(self) -> int:
        journal = self.journal
        return journal.erasures if isinstance(journal, SqliteJournal) else self._erasures

    def erase(self, contract_id: Any) -> int:
        """Follow it with `finish_erasure`."""
        self.need_history("erase")
        contract_id, book = read_contract(contract_id), self.to_write()
        ledger, row = book.ledger, book.ledger.contracts.find(contract_id)
        count = len(ledger.entries_of(np.array([row], np.int32))) if row >= 0 else 0
        models = [without_findings_on(contract_id, change) for change in book.models]
        if self.journal is None:
            self._note_revaluations(others := copy_without(contract_id, book, models))
            self.loaded, self._erasures = others, self._erasures + bool(count)
            return count
        if count or models != book.models:
            self.loaded = None  # to be read again, without the contract
            self._store.erase(contract_id, [*map(to_stored, models)])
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
            sleep(0.05)

    def revalue(self, day: Time) -> None:
        """Say that the feed is complete up to this day. An earlier day changes nothing."""
        book, ordinal = self.to_write(), read_valuation_day("date", day, self.book.model._calendar)
        if not book.model.valuation:
            raise InputError(f"revalue {_NEEDS_VALUATION}.")
        if ordinal <= book.view.day:
            return
        now = book.ledger.now()
        if ordinal > day_of(now):
            raise InputError(
                f"date: {quoted(day)} is after today, {show_day(day_of(now))} in UTC, so the feed "
                "cannot be complete up to it. Give today or an earlier day."
            )
        self.commit({f"{_REVALUED}{show_day(ordinal)}": str(now)})

    def _note_revaluations(self, book: Book) -> None:
        # One for a day that is still to come was made by a wrong clock.
        last = f"{_REVALUED}{show_day(day_of(book.ledger.now()) + 1)}"
        days = sorted(key for key in self.positions if key.startswith(_REVALUED) and key <= last)
        book.revalue([(int(self.positions[d]), read_day(d.removeprefix(_REVALUED))) for d in days])

    def past(
        self,
        as_of: Time | None = None,
        known_at: Time | None = None,
        valued_at: Time | None = None,
    ) -> Past:
        if valued_at is not None:
            self.need_history("valued_at")
        calendar = self.book.model._calendar
        day = 0 if valued_at is None else read_valuation_day("valued_at", valued_at, calendar)
        return Past(self.cut(as_of), self.moment(known_at), day)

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
        return group_table(self.book, self.past(as_of, known_at, valued_at))

    def explain(self, contract_id: Any, std_errors: bool = False) -> pa.Table:
        self.need_history("explain")
        return explanation(self.book, read_contract(contract_id), std_errors)

    def need_history(self, name: str) -> None:
        if not self.book.history:
            raise InputError(f"{name} needs the events, and this engine keeps no history.")

    def cut(self, as_of: Time | None) -> float | None:
        """`as_of` in the units of this book's event times."""
        if as_of is None:
            return None
        self.need_history("as_of")
        (kind, time), own = self._read_as_of(as_of), self.book.ledger.time_kind
        if own not in (kind, UNDECIDED):
            needed = "a date" if own == DATES else "a period number"
            cause = "its events have no times" if own == NO_TIME else f"it needs {needed}"
            raise InputError(f"as_of: {quoted(as_of)} cannot cut this book, because {cause}.")
        if own == DATES:
            self._warn_of_cut_span(as_of, time)
        return time

    def _read_as_of(self, as_of: Time) -> tuple[int, float]:
        return read_argument("as_of", as_of, partial(read_time, calendar=self.book.model._calendar))

    def _warn_of_cut_span(self, as_of: Time, start: float) -> None:
        """A day or a year stands for its first instant, which is seldom what is meant by it."""
        book = self.book
        if start % DAY or (isinstance(as_of, str) and ":" in as_of):
            return
        entries, size = book.ledger.entries, book.ledger.size
        times, last = entries.records["time"][:size], read_day(as_of, None, book.model._calendar)
        inside = np.flatnonzero((times > start) & (times < end_of(last)))
        if count := int(np.count_nonzero(entries.notes["ended"][inside] == 0)):
            span = "day" if last == day_of(start) else "span"
            warn(
                f"The cut at {quoted(as_of)} is its first instant, which leaves out "
                f"{counted(count, 'later event')} of that {span}. For the book as it was known at "
                f"its end, give --valued-at {show_day(last)}."
            )

    def moment(self, known_at: Time | None) -> float | None:
        """`known_at` in microseconds since 1970, as times of acceptance are kept."""
        if known_at is None:
            return None
        self.need_history("known_at")
        kind, time = read_argument("known_at", known_at, read_time)
        if kind != DATES:
            raise InputError(f"known_at: {quoted(known_at)} is not a date or an instant.")
        return time
