"""Keeps a book and its journal in step. The journal is written first, and is the truth."""

import json
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow.compute as pc

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book, ModelChange
from stream_cred.errors import InputError, StoreError, quoted, warn
from stream_cred.models.base import Model
from stream_cred.models.registry import build_model
from stream_cred.models.shared.cautions import worded
from stream_cred.models.unfitted import Unfitted
from stream_cred.store import segments, sqlite_file
from stream_cred.store.journal import Journal, StoredModel
from stream_cred.store.sqlite import SqliteJournal


class JournaledBook:
    def __init__(self, book: Book | None, journal: Journal | None, readonly: bool = False) -> None:
        self._book, self._journal, self._readonly = book, journal, readonly
        self._closed = False
        self._unfolded: Book | None = None  # in memory, with a sound ledger and unsound states
        self.positions: dict[str, str] = {}

    @classmethod
    def in_memory(cls, model: Model, history: bool = True) -> Self:
        return cls(Book([ModelChange(time.time_ns() // 1000, model)], history), None)

    @classmethod
    def open(cls, path: Path, model: Model | None, readonly: bool) -> Self:
        if sqlite_file.is_vacant(path):
            if model is None or readonly:
                raise InputError(
                    f"There is no store at {path}. Check the path; to make one, give a model."
                )
            journaled = cls.in_memory(model)
            journaled.keep_in(path)
            return journaled
        journaled = cls(None, SqliteJournal(path, readonly), readonly)
        try:
            stored = journaled.to_read().model
            if model is not None:
                check_same(path, stored, model)
        except BaseException:
            journaled.close()
            raise
        return journaled

    def keep_in(self, path: Path) -> None:
        """Write a book that is in memory to a new store, and keep it there from now on."""
        book = self.to_write()
        models = [_stored(change) for change in book.models]
        journal = SqliteJournal(path)
        try:
            if not journal.is_vacant:
                raise StoreError(f"Another writer has just made {path}. Try again.")
            journal.commit(book.ledger, models, self.positions)
        except BaseException:
            journal.close()
            raise
        self._journal = journal

    def close(self) -> None:
        if self._journal is not None:
            self._journal.close()
        self._book = self._unfolded = self._journal = None
        self._closed = True

    def to_read(self) -> Book:
        if self._book is None or (self._readonly and self._store.has_news()):
            return self.catch_up()
        return self._book

    def to_write(self) -> Book:
        if self._readonly:
            raise InputError("This engine is read-only. Open the store without readonly=True.")
        book = self._book or self.catch_up()
        if book.ledger.size > book.ledger.linked:  # staged by a call that was interrupted
            book.discard()
        return book

    @property
    def _store(self) -> SqliteJournal:
        assert isinstance(self._journal, SqliteJournal)
        return self._journal

    def catch_up(self) -> Book:
        if (book := self._unfolded) is not None:
            book.refold_under(book.models)
            book.pending_warnings.clear()
            self._book, self._unfolded = book, None
            return book
        if self._journal is None:
            cause = (
                "is closed" if self._closed else "was interrupted, and has no history to mend it"
            )
            raise InputError(f"This engine {cause}.")
        book, self._book = self._book, None  # unless the reading ends well
        with self._journal.read(afresh=book is None) as contents:
            if book is None or contents.afresh:
                book = Book([*map(_restored, contents.models)])
            elif len(contents.models) > len(book.models):
                book.refold_under([*map(_restored, contents.models)])
            for batch in contents.events:
                batch.enter(book.ledger)
            book.fold()
        book.pending_warnings.clear()  # it was said when the events came
        self._book, self.positions = book, contents.positions
        return book

    def commit(self, positions: Mapping[str, str] | None = None) -> None:
        """Store and fold the staged events."""
        book = self._book
        assert book is not None
        ledger = book.ledger
        try:
            ledger.accept()
            if self._journal is not None and (positions or ledger.size > ledger.linked):
                self._journal.commit(ledger, (), positions or {})
            book.fold()
            if positions:
                self.positions |= positions
        except StoreError:
            book.discard()
            raise
        except BaseException:
            self._mend(book)
            raise
        if book.pending_warnings:
            book.emit_warnings()

    def _mend(self, book: Book) -> None:
        """Drop the events that an interrupted update left staged, and distrust the rest."""
        self._book = None
        if book.ledger.size > book.ledger.linked:
            book.discard()
        self._distrust(book)

    def _distrust(self, book: Book) -> None:
        """After an interruption such as Ctrl-C, it is not known how far a change had got. The
        next call starts again from the journal, or failing that from the ledger.
        """
        self._book = None
        if self._journal is None and book.history:
            self._unfolded = book

    def set_model(self, model: Model) -> None:
        book = self.to_write()
        check_suits(book.ledger, model)
        change = ModelChange(book.ledger.now(), model)
        models = [*book.models, change]
        if isinstance(book.model, Unfitted):  # the model that it stood for was there all along
            models = [book.models[0]._replace(model=model)]
        stored = [] if self._journal is None else [_stored(change)]
        try:
            if self._journal is not None:
                self._journal.commit(book.ledger, stored, {})
            book.refold_under(models)
        except StoreError:
            raise
        except BaseException:
            self._distrust(book)
            raise
        book.emit_warnings()
        for message in worded(model._cautions(book.ledger.live_records())):
            warn(message)

    def erase(self, contract_id: str) -> int:
        book = self.to_write()
        ledger, row = book.ledger, book.ledger.contracts.find(contract_id)
        count = len(ledger.entries_of(np.array([row], np.int32))) if row >= 0 else 0
        models = [_without(contract_id, change) for change in book.models]
        if self._journal is None:
            self._book = _copy_others(book, Book(models), contract_id)
            return count
        if count or models != book.models:
            self._book = None  # to be read again, without the contract
            self._store.erase(contract_id, [*map(_stored, models)])
        self._store.scrub()
        return count


def difference(stored: Model, given: Model) -> str | None:
    """One way in which the models would give other premiums."""
    old, new = (model.model_dump(exclude={"evidence", "time_kind"}) for model in (stored, given))
    if old.pop("tariff") != new.pop("tariff"):
        return "its tariff is another"
    keys = (key for key in old | new if old.get(key) != new.get(key))
    return next((f'its "{key}" is {old.get(key)}, not {new.get(key)}' for key in keys), None)


def check_same(path: Path, stored: Model, given: Model) -> None:
    if found := difference(stored, given):
        raise InputError(
            f"{path} has a different model: {found}. Leave the model out to use the stored one, "
            "or change that with set_model (the command is stream-cred set-model)."
        )


def _stored(change: ModelChange) -> StoredModel:
    return StoredModel(change.accepted_at, change.model._to_json())


def _restored(stored: StoredModel) -> ModelChange:
    return ModelChange(stored.accepted_at, build_model(json.loads(stored.text)))


def _without(contract_id: str, change: ModelChange) -> ModelChange:
    """A fit's findings can name a contract and its losses."""
    evidence = change.model.evidence or {}
    findings = evidence.get("findings")
    if not isinstance(findings, list):
        return change
    kept = [finding for finding in findings if quoted(contract_id) not in str(finding)]
    update = {"evidence": evidence | {"findings": kept}}
    return change._replace(model=change.model.model_copy(update=update))


def _copy_others(source: Book, target: Book, contract_id: str) -> Book:
    for start in range(0, source.ledger.size, segments.EVENTS):
        table = segments.export(
            source.ledger, start, min(start + segments.EVENTS, source.ledger.size)
        )
        if len(table := table.filter(pc.not_equal(table["contract_id"], contract_id))):
            segments.StoredBatch(table).enter(target.ledger)
    target.fold()
    target.pending_warnings.clear()
    return target
