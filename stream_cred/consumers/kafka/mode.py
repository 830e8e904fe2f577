"""Where a worker keeps its books: all that differs between a store and a consumer group."""

import threading
from collections.abc import Iterable, Mapping

from stream_cred.consumers.kafka.clients.protocol import Client, Reader, Writer
from stream_cred.consumers.kafka.positions import Positions
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine.book import Book
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.events.batch import Batch
from stream_cred.messages.raw import Messages
from stream_cred.models.base import Model


class Mode:
    """The base of `StoreMode` and `GroupMode`. For each batch, a worker calls `begin`, then `save`
    for each book, then `end`; after a failure it calls `abandon`.
    """

    model: Model
    group: str | None = None
    transactional_id: str | None = None

    def __init__(self, client: Client, topics: Topics) -> None:
        self.client, self.topics = client, topics
        self.positions = Positions(topics.events)
        self.books: dict[int, JournaledBook] = {}  # by partition; in a store, all share one
        self._writer: Writer | None = None

    def writer(self) -> Writer:
        """The producer, which is made on first use and again after `drop_writer`."""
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
        """Load the up-to-date book of each partition into `books`. It runs on another thread."""
        raise NotImplementedError

    def check_topic(self) -> bool:
        """Raise if the topic has changed in a way that the books cannot follow. Returns whether
        there are new partitions to read.
        """
        raise NotImplementedError

    def check_placement(self, book: Book, batch: Batch, messages: Messages) -> None:
        """Refuse the events that belong in another book."""

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[int, int]) -> None:
        """Start a batch that takes these partitions to these offsets."""

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> None:
        """Store and fold the staged events. If `published`, also record that the premiums of all
        earlier batches have been sent.
        """
        raise NotImplementedError

    def end(self) -> None:
        """Finish the batch. Once this returns, Kafka has stored all that was sent."""
        raise NotImplementedError

    def abandon(self) -> None:
        """Give up a batch that failed, at whatever point."""
        self.drop_writer()

    def close(self) -> None:
        self.drop_writer()
