"""Where a worker keeps its books: all that differs between a store and a consumer group."""

import threading
from collections.abc import Iterable, Mapping
from pathlib import Path

from stream_cred.book import Book
from stream_cred.consumers.client import Client, Messages, Reader, Writer
from stream_cred.consumers.positions import Positions
from stream_cred.consumers.topics import Topics
from stream_cred.events.batch import Batch
from stream_cred.keeper import Keeper
from stream_cred.models.base import Model


class Mode:
    """A book is a keeper, with the partitions that feed it."""

    model: Model
    group: str | None = None
    transactional_id: str | None = None

    def __init__(self, client: Client, topics: Topics) -> None:
        self.client, self.topics = client, topics
        self.positions = Positions(topics.events)
        self.books: dict[int, Keeper] = {}  # by partition
        self._writer: Writer | None = None

    def writer(self) -> Writer:
        if self._writer is None:
            self._writer = self.client.writer(self.transactional_id)
            try:
                if self.transactional_id:
                    self._writer.start()
            except BaseException:
                self.drop_writer()
                raise
        return self._writer

    def drop_writer(self) -> None:
        if self._writer:
            self._writer.close()
        self._writer = None

    def assignment(self, reader: Reader) -> set[int] | None:
        """The partitions to work on, or None until that is settled."""
        raise NotImplementedError

    def restore(self, partitions: Iterable[int], cancel: threading.Event) -> None:
        """Make `books` those of these partitions, and up to date. It runs on another thread."""
        raise NotImplementedError

    def check_topic(self) -> bool:
        """Refuse a topic that has changed under the books. True if it has new partitions."""
        raise NotImplementedError

    def check_placement(self, book: Book, batch: Batch, messages: Messages) -> None:
        """Refuse the events that belong in another book."""

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[int, int]) -> None:
        """Start a batch that takes these partitions to these offsets."""

    def save(self, keeper: Keeper, positions: dict[str, str], published: bool) -> None:
        """Store and fold the staged events. `published` says no earlier premium is still owed."""
        raise NotImplementedError

    def end(self) -> None:
        raise NotImplementedError

    def abandon(self) -> None:
        """Give up a batch that failed, at whatever point."""
        self.drop_writer()

    def close(self) -> None:
        self.drop_writer()


class StoreMode(Mode):
    """One worker. Events and offsets commit together in SQLite; messages go out at least once."""

    def __init__(self, client: Client, topics: Topics, path: Path, model: Model | None) -> None:
        super().__init__(client, topics)
        self._keeper = Keeper.open(path, model, readonly=False)
        self.model = self._keeper.to_read().model

    def assignment(self, reader: Reader) -> set[int]:
        return set(range(self.topics.events.partitions))

    def restore(self, partitions: Iterable[int], cancel: threading.Event) -> None:
        self._keeper.to_write()
        self.books = dict.fromkeys(partitions, self._keeper)

    def check_topic(self) -> bool:
        before = self.topics.events
        now = self.positions.check_same(self.client.topic(before.name))
        self.topics = self.topics._replace(events=now)
        return now.partitions > before.partitions

    def save(self, keeper: Keeper, positions: dict[str, str], published: bool) -> None:
        self.writer().flush()  # the rejects: once the offsets are stored, they are not seen again
        book = keeper.to_read()
        if published:  # all but those of the events that are about to be stored
            positions |= self.positions.published(book, owed_from=book.ledger.now())
        keeper.commit(positions)

    def end(self) -> None:
        self.writer().flush()

    def close(self) -> None:
        try:
            super().close()
        finally:
            self._keeper.close()
