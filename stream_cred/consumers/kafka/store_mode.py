"""A single worker, which keeps its ledger and its offsets in a SQLite store."""

import threading
from collections.abc import Iterable
from pathlib import Path

from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.models.base import Model


class StoreMode(Mode):
    """One worker. Events and offsets commit together in SQLite; messages go out at least once."""

    def __init__(self, client: Client, topics: Topics, path: Path, model: Model | None) -> None:
        super().__init__(client, topics)
        self._journaled = JournaledBook.open(path, model, readonly=False)
        self.model = self._journaled.book.model

    def assignment(self, reader: Reader) -> set[int]:
        return set(range(self.topics.events.partitions))

    def restore(self, partitions: Iterable[int], cancel: threading.Event) -> None:
        self._journaled.to_write()
        self.books = dict.fromkeys(partitions, self._journaled)

    def check_topic(self) -> bool:
        before = self.topics.events
        now = self.positions.check_same(self.client.topic(before.name))
        self.topics = self.topics._replace(events=now)
        return now.partitions > before.partitions

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> None:
        self.writer().flush()  # the rejects: once the offsets are stored, they are not seen again
        book = journaled.book
        if published:  # this batch's premiums are sent after the commit, so they are owed
            positions |= self.positions.published(book, owed_from=book.ledger.now())
        journaled.commit(positions)

    def end(self) -> None:
        self.writer().flush()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._journaled.close()
