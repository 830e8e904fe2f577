"""Where a worker keeps its books: all that differs between a store and a consumer group."""

import threading
from collections.abc import Iterable, Mapping

import pyarrow as pa

from stream_cred.consumers.kafka import topics
from stream_cred.consumers.kafka.clients.protocol import WRITE_BYTES, Client, Reader, Topic, Writer
from stream_cred.consumers.kafka.output import Sender
from stream_cred.consumers.kafka.ownership import Ownership
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.consumers.kafka.positions import Positions
from stream_cred.consumers.kafka.scanning import Scanner
from stream_cred.engine.book import Book
from stream_cred.engine.commit import Commit
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.keys import Keys
from stream_cred.messages.raw import Place
from stream_cred.models.base import Model


class Mode:
    """The base of `StoreMode` and `GroupMode`. For each batch, a worker calls `begin`, then `save`
    for each book, then `end`; after a failure it calls `abandon`.
    """

    model: Model
    sender: Sender
    ownership: Ownership
    group: str | None = None
    transactional_id: str | None = None

    def __init__(self, client: Client, names: topics.Names) -> None:
        self.client, self._names, self.scanner = client, names, Scanner(client)
        self.topics = topics.prepare(client, names)
        self.books: dict[Place, JournaledBook] = {}  # in a store, all places share one
        self.tried_bytes = WRITE_BYTES  # a writer's batches shrink if a topic refuses them
        self._writer: Writer | None = None

    def _sign(self, model: Model, book: str, partitioner: str) -> None:
        """Settle the model and the name of the book, which every quote carries."""
        self.model, self.sender = model, Sender.of(model, book, partitioner)
        self.ownership = Ownership(self.scanner, book)

    @property
    def positions(self) -> Positions:
        return Positions(self.topics)

    def writer(self) -> Writer:
        """The producer, which is made on first use and again after `drop_writer`."""
        if self._writer is None:
            size = min(self.topics.largest_batch, self.tried_bytes)
            self._writer = self.client.writer(self.transactional_id, size)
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

    def set_up(self, cancel: threading.Event, set_model: bool, take_over: bool) -> None:
        """Do what comes before the first batch, and what the options of one start ask for."""
        raise NotImplementedError

    def assignment(self, reader: Reader) -> set[Place] | None:
        """The places to work on, or None until that is settled."""
        raise NotImplementedError

    def restore(self, places: Iterable[Place], cancel: threading.Event) -> None:
        """Load the up-to-date book of each place into `books`. It runs on another thread."""
        raise NotImplementedError

    def check_topics(self) -> bool:
        """Raise if a topic has changed in a way that the books cannot follow. Returns whether
        the places must be taken up again.
        """
        before, events = self.topics, []
        for known in before.events:
            if (now := self.client.topic(known.name)) is None or now.id != known.id:
                raise BrokerError(f"The topic {known.name} was deleted while it was being read.")
            events.append(now)
        self._check_partitions(events)
        self.topics = before._replace(events=tuple(events))
        outputs = before.premiums, before.rejects
        if any(getattr(self.client.topic(each.name), "id", None) != each.id for each in outputs):
            self.drop_writer()
            self.scanner.close()
            self.topics = topics.prepare(self.client, self._names)
            return True
        return len(self.topics.places) > len(before.places)

    def _check_partitions(self, events: Iterable[Topic]) -> None:
        pass

    def check_output(self, patience: float = 10) -> None:
        """Raise if the premiums would overwrite another book's."""
        books, positions = {*self.books.values()}, self.positions
        if books and not any(map(positions.is_taking_over, books)):
            self.ownership.check(self.topics.premiums, any(map(positions.has_run, books)), patience)

    def prepare_output(self) -> None:
        """Once the books are restored, and before any premium is sent."""
        self.check_output()

    def _sweep(self, books: Iterable[Book]) -> None:
        """Remove the published quotes that these books will not replace."""
        homes, topic = dict[str, int](), self.topics.premiums
        for book in books:
            ledger = book.ledger
            has_events = ledger.entry_counts() > 0
            ids = ledger.contracts.names().cast(pa.string()).filter(has_events)
            partitions = partitions_of(ids, self.sender.partitioner, topic.partitions)
            homes |= zip(ids.to_pylist(), partitions.tolist(), strict=True)
        self.ownership.sweep(topic, self.writer(), lambda id_, at: homes.get(id_) == at)

    def check_placement(self, journaled: JournaledBook, batch: MessageBatch, keys: Keys) -> None:
        """Refuse the events that belong in another book."""

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[Place, int]) -> None:
        """Start a batch that takes these places to these offsets."""

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> Commit:
        """Store and fold the staged events. If `published`, also record that the premiums of all
        earlier batches have been sent.
        """
        raise NotImplementedError

    def end(self) -> None:
        """Finish the batch. Once this returns, Kafka has stored all that was sent."""
        raise NotImplementedError

    def abandon(self) -> None:
        """Give up a batch that failed, at whatever point."""
        for journaled in self.books.values():
            if journaled.loaded:
                journaled.loaded.discard()
        self.drop_writer()

    def close(self) -> None:
        self.drop_writer()
        self.scanner.close()
