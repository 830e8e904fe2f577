"""A single worker, which keeps its ledger and its offsets in a SQLite store."""

import hashlib
import threading
from collections.abc import Iterable
from pathlib import Path

from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.output import LABEL_DIGITS
from stream_cred.consumers.kafka.topics import Names
from stream_cred.engine.commit import Commit
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.messages.raw import Place
from stream_cred.models.base import Model


class StoreMode(Mode):
    """One worker. Events and offsets commit together in SQLite; messages go out at least once."""

    def __init__(
        self, client: Client, names: Names, path: Path, model: Model | None, partitioner: str
    ) -> None:
        super().__init__(client, names)
        self._journaled = JournaledBook.open(path, model, readonly=False)
        book = self._journaled.book
        # With the path, a copy that is given a trial model is another book than the live one.
        identity = b"%b %d" % (bytes(path.resolve()), book.models[0].accepted_at)
        digest = hashlib.sha256(identity).hexdigest()
        self._sign(book.model, f"store {digest[:LABEL_DIGITS]}", partitioner)

    def set_up(self, cancel: threading.Event, set_model: bool, take_over: bool) -> None:
        if take_over and self.ownership.may_have_rivals(self.topics.premiums):
            self._journaled.commit(self.positions.taking_over())

    def assignment(self, reader: Reader) -> set[Place]:
        return set(self.topics.places)

    def restore(self, places: Iterable[Place], cancel: threading.Event) -> None:
        self._journaled.to_write()  # which reads the store again after an interrupted commit
        self.books = dict.fromkeys(places, self._journaled)

    def prepare_output(self) -> None:
        super().prepare_output()
        if self.positions.has_new_output(self._journaled):  # as after an erasure
            self._sweep([self._journaled.book])

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> Commit:
        self.writer().flush()  # the rejects: once the offsets are stored, they are not seen again
        if published:  # this batch's premiums are sent after the commit, so they are owed
            owed_from = journaled.book.ledger.now()
            positions |= self.positions.published(journaled, owed_from)
        return journaled.commit(positions)

    def end(self) -> None:
        self.writer().flush()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._journaled.close()
