"""Where a worker keeps its books: all that differs between a store and a consumer group."""

import threading
from collections.abc import Iterable, Mapping

import pyarrow as pa

from stream_cred.consumers.kafka import topics
from stream_cred.consumers.kafka.clients.failures import TooLargeError
from stream_cred.consumers.kafka.clients.protocol import WRITE_BYTES, Client, Reader, Topic, Writer
from stream_cred.consumers.kafka.output import Sender
from stream_cred.consumers.kafka.ownership import PATIENCE, Ownership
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

# A topic that refuses a writer's batches gets smaller ones, down to about a dozen quotes.
_WRITE_CUT = 4
_LEAST_WRITE_BYTES = 2**12


class Mode:
    """The base of `StoreMode` and `GroupMode`.

    For each batch, a worker calls `begin`, then `save` for each book, then `end`. After a failure
    it calls `abandon`.
    """

    model: Model
    sender: Sender
    ownership: Ownership
    group: str | None = None
    transactional_id: str | None = None

    def __init__(self, client: Client, names: topics.Names) -> None:
        self.client = client
        self.scanner = Scanner(client)
        self.topics = topics.prepare(client, names)
        self.books: dict[Place, JournaledBook] = {}  # in a store, all places share one
        self._names = names
        self._writer: Writer | None = None
        self._write_bytes = WRITE_BYTES

    def _sign(self, model: Model, book_name: str, partitioner: str) -> None:
        """Settle the model and the name of the book, which every quote carries."""
        self.model = model
        self.sender = Sender.of(model, book_name, partitioner)
        self.ownership = Ownership(self.scanner, book_name)

    @property
    def positions(self) -> Positions:
        return Positions(self.topics)

    def by_book(self, places: Iterable[Place]) -> dict[JournaledBook, list[Place]]:
        """These places, in order, under the book that each belongs to."""
        books: dict[JournaledBook, list[Place]] = {}
        for place in sorted(places):
            books.setdefault(self.books[place], []).append(place)
        return books

    def writer(self) -> Writer:
        """The producer, which is made on first use and again after `drop_writer`."""
        if self._writer is None:
            size = min(self.topics.largest_batch, self._write_bytes)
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

    def shrink_writes(self, refusal: TooLargeError) -> None:
        """Have the next writer send smaller batches, or raise if they are at their least."""
        if self._write_bytes <= _LEAST_WRITE_BYTES:
            name = self.topics.premiums.name
            raise BrokerError(f"Raise max.message.bytes on {name}: {refusal}") from None
        self._write_bytes //= _WRITE_CUT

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
        """Raise if a topic has changed in a way that the books cannot follow.

        Returns whether the places must be taken up again, for a change that they can follow.
        """
        before = self.topics
        events = []
        for topic in before.events:
            current = self._look_up_again(topic)
            if current is None:
                raise BrokerError(f"The topic {topic.name} was deleted while it was being read.")
            events.append(current)
        self._check_partitions(events)
        self.topics = before._replace(events=tuple(events))
        if not (self._look_up_again(before.premiums) and self._look_up_again(before.rejects)):
            self.drop_writer()
            self.scanner.close()
            self.topics = topics.prepare(self.client, self._names)
            return True
        return len(self.topics.places) > len(before.places)

    def _look_up_again(self, topic: Topic) -> Topic | None:
        """The topic as it is now. None if it was deleted, even if another has taken its name."""
        current = self.client.topic(topic.name)
        if current is None or current.id != topic.id:
            return None
        return current

    def _check_partitions(self, events: Iterable[Topic]) -> None:
        """Raise if the books cannot go on with the partitions that these topics have."""

    def check_output(self, patience: float = PATIENCE) -> None:
        """Raise if the premiums would overwrite another book's."""
        books = set(self.books.values())
        positions = self.positions
        if not books or any(map(positions.is_taking_over, books)):
            return
        has_run = any(map(positions.has_run, books))
        self.ownership.check(self.topics.premiums, has_run, patience)

    def prepare_output(self) -> None:
        """Make the topic of premiums ready, once the books are restored and before any is sent."""
        self.check_output()

    def _sweep(self, books: Iterable[Book]) -> None:
        """Remove the published quotes that these books will not replace."""
        topic = self.topics.premiums
        partition_of: dict[str, int] = {}
        for book in books:
            has_events = book.ledger.entry_counts() > 0
            contracts = book.ledger.contracts.names().cast(pa.string()).filter(has_events)
            partitions = partitions_of(contracts, self.sender.partitioner, topic.partitions)
            partition_of |= zip(contracts.to_pylist(), partitions.tolist(), strict=True)
        self.ownership.sweep(topic, self.writer(), partition_of)

    def check_placement(self, journaled: JournaledBook, batch: MessageBatch, keys: Keys) -> None:
        """Refuse the events that belong in another book."""

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[Place, int]) -> None:
        """Start a batch that takes these places to these offsets."""

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> Commit:
        """Store and fold the staged events, with these positions.

        If `published`, also record that the premiums of all earlier batches have been sent.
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
