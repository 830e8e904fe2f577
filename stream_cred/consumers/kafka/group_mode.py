"""A worker of a consumer group. Each partition has a book, whose journal is the ledger topic."""

import json
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from stream_cred.consumers.kafka.changelog import Changelog
from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client, Reader, Topic
from stream_cred.consumers.kafka.homes import Homes
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.output import LABEL_DIGITS
from stream_cred.consumers.kafka.ownership import PATIENCE
from stream_cred.consumers.kafka.placement import PLAIN, Placement
from stream_cred.consumers.kafka.topics import Names, prepare_ledger
from stream_cred.engine.book import Book
from stream_cred.engine.commit import Commit
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.model_changes import difference
from stream_cred.errors import BrokerError, InputError
from stream_cred.events.batch import REFUSED
from stream_cred.hints import Option
from stream_cred.ledger.ledger import Ledger
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.keys import Keys
from stream_cred.messages.raw import Place
from stream_cred.models.base import Model
from stream_cred.store.journal import StoredModel

_LAYOUT = "layout"  # the position that holds the partitioner and the number of partitions
_KEY_FORM = "key form"  # and the one that says how keys are wrapped, unless they are plain


class _Amendment(NamedTuple):
    """What a new model or a take-over adds to one partition of the ledger topic."""

    place: Place
    journal: Changelog
    models: list[StoredModel]
    positions: dict[str, str]


class GroupMode(Mode):
    """A batch's events, offsets, premiums and rejects all commit in one Kafka transaction."""

    def __init__(
        self,
        client: Client,
        names: Names,
        group: str,
        model: Model,
        partitioner: str,
        note_progress: Callable[[], None],
    ) -> None:
        super().__init__(client, names)
        self.group = group
        self._partitioner = partitioner
        partitions = self.topics.events[0].partitions
        self._ledger_topic = prepare_ledger(client, str(names.ledger), partitions)
        book_name = f"group {group} {self._ledger_topic.id[:LABEL_DIGITS]}"
        self._sign(model, book_name, partitioner)
        # One reader is for this worker's partitions, and one for those of the other workers.
        self._ledger_reader = ChangelogReader(client, self._ledger_topic.name, note_progress)
        self._others_reader = ChangelogReader(client, self._ledger_topic.name)
        self._homes = Homes(self._others_reader, self._ledger_topic.partitions)
        # The current batch's offsets. Until `end`, these places' books are ahead of Kafka.
        self._uncommitted: Mapping[Place, int] = {}
        self._membership: Any = None
        self._key_form: str | None = None  # the batch's, which a book's first events record
        self._check_partitions(self.topics.events)

    # Setting up

    def set_up(self, cancel: threading.Event, set_model: bool, take_over: bool) -> None:
        """Write a new group's first records, then change the model or take over if asked to.

        All workers do this under one transactional id, so that only one of them can succeed at a
        time: whoever takes the id last fences the others.
        """
        self._ledger_reader.cancel = cancel
        self._others_reader.cancel = cancel
        self.transactional_id = f"{self._ledger_topic.name}.setup"
        if self._ledger_reader.is_empty(0):
            self.writer().begin()
            # Another worker may have done it before this one took the id.
            if self._ledger_reader.is_empty(0):
                self._write_first_records()
            self.writer().commit({}, None)
        take_over = take_over and self.ownership.may_have_rivals(self.topics.premiums)
        if set_model or take_over:
            self._amend(set_model, take_over)
        self.drop_writer()
        self.transactional_id = f"{self._ledger_topic.name}.{uuid.uuid4().hex}"

    def _write_first_records(self) -> None:
        """Give every partition its first record, so that no two can start with different models."""
        layout = {_LAYOUT: json.dumps([self._partitioner, self._ledger_topic.partitions])}
        models = [StoredModel(time.time_ns() // 1000, self.model._to_json())]
        for partition in range(self._ledger_topic.partitions):
            self._journal(partition).commit(Ledger(), models, layout)

    def _amend(self, set_model: bool, take_over: bool) -> None:
        """Record a new model or a take-over in every partition of the ledger, or in none."""
        self.writer()  # takes the shared id, before the ledger is read
        positions = self.positions.taking_over() if take_over else {}
        amendments = []
        books = []  # held in memory only for a take-over, whose sweep needs them all
        for partition in range(self._ledger_topic.partitions):
            journal = self._journal(partition)
            journaled = JournaledBook(None, journal)
            book = journaled.catch_up()
            self._check_layout(journaled.positions)
            models = self._models_to_add(book, set_model)
            if models or positions:
                place = Place(self._ledger_topic.name, partition)
                amendments.append(_Amendment(place, journal, models, positions))
            if take_over:
                books.append(book)
        if not amendments:
            return

        self.writer().begin()
        for amendment in amendments:
            amendment.journal.commit(Ledger(), amendment.models, amendment.positions)
        if take_over:
            self._sweep(books)
        self.writer().flush()
        self._check_alone(amendments, set_model)
        self.writer().commit({}, None)

    def _models_to_add(self, book: Book, set_model: bool) -> list[StoredModel]:
        """This worker's model, if it is to replace the book's. Raises if they may not differ."""
        if not set_model:
            self._check_model(book.model)
            return []
        if not difference(book.model, self.model):
            return []
        book.check_change(self.model)
        return [StoredModel(book.ledger.now(), self.model._to_json())]

    def _check_alone(self, amendments: list[_Amendment], set_model: bool) -> None:
        """Raise if another worker may be using what the open transaction amends.

        A worker that joins from here on waits for this transaction. One that came earlier is still
        a member, or has moved the ledger's end if it wrote anything.
        """
        if self.client.members(str(self.group)):
            change = "changing its model" if set_model else "it takes a topic over"
            raise InputError(f"Stop every worker of {self.group} before {change}.")
        # Each amendment is one message, which should follow straight on what was read.
        ends = {amendment.place: amendment.journal.offset + 1 for amendment in amendments}
        if self.client.end_offsets(ends) != ends:
            raise SetbackError("a worker wrote to the ledger while it was being changed")

    # Taking up partitions

    def _journal(self, partition: int) -> Changelog:
        return Changelog(self._ledger_reader, partition, self.writer)

    def assignment(self, reader: Reader) -> set[Place] | None:
        places = reader.assignment()
        if not places:
            return places
        # A book needs its partition of every topic.
        partitions = {place.partition for place in places}
        if places != {place for place in self.topics.places if place.partition in partitions}:
            self.check_topics()  # a topic that has changed is the likelier cause
            raise InputError(
                f"The workers of {self.group} read different topics, so two could hold one book. "
                f"Stop them all, and start each with the same list of {Option('topic')}."
            )
        return places

    def restore(self, places: Iterable[Place], cancel: threading.Event) -> None:
        self._ledger_reader.cancel = cancel
        self._key_form = None
        self.books = {place: book for place, book in self.books.items() if place in places}
        # A new writer aborts any transaction that this worker left open. The restore would
        # otherwise wait for that transaction to time out.
        self.writer()
        for partition in sorted({place.partition for place in places}):
            book_places = [place for place in places if place.partition == partition]
            # A book that is held already need only catch up. Until it has, it is not in `books`.
            held = [self.books.pop(place, None) for place in book_places]
            journaled = held[0] or JournaledBook(None, self._journal(partition))
            self._check_model(journaled.catch_up().model)
            self._check_layout(journaled.positions)
            self.books |= dict.fromkeys(book_places, journaled)

    # Checks

    def _check_layout(self, positions: Mapping[str, str]) -> None:
        partitioner, partitions = json.loads(positions[_LAYOUT])
        self._check_partitions(self.topics.events, partitions)
        if partitioner != self._partitioner:
            raise InputError(f"The group {self.group} needs {Option('partitioner', partitioner)}.")

    def _check_model(self, model: Model) -> None:
        found = difference(model, self.model)
        if found:
            raise InputError(
                f"The group {self.group} has a different model: {found}. Start this worker with "
                "the group's model, or stop every worker and start one with "
                f"{Option('set_model', True)}."
            )

    def _check_partitions(self, events: Iterable[Topic], recorded: int | None = None) -> None:
        needed = recorded or self._ledger_topic.partitions
        for topic in events:
            if topic.partitions != needed:
                raise BrokerError(
                    f"The topic {topic.name} has {topic.partitions} partitions, and the ledger of "
                    f"the group {self.group} has {needed}. A contract's events would be split "
                    "between books. Keep the history with stream-cred export. Then go on from that "
                    f"store, with {Option('store')} and {Option('take_over', True)}, or publish it "
                    "for a new group."
                )

    def check_topics(self) -> bool:
        if self._look_up_again(self._ledger_topic) is None:
            name = self._ledger_topic.name
            raise BrokerError(f"The ledger {name} was deleted while it was in use.")
        return super().check_topics()

    def check_output(self, patience: float = PATIENCE) -> None:
        super().check_output(patience)
        if self.model._basis.levels:
            self._homes.catch_up(self._by_partition())

    def _by_partition(self) -> dict[int, Book]:
        return {place.partition: journaled.book for place, journaled in self.books.items()}

    # A batch

    def check_placement(self, journaled: JournaledBook, batch: MessageBatch, keys: Keys) -> None:
        if not len(batch):
            return
        book = journaled.book
        partitions = self._ledger_topic.partitions
        # In a hierarchy this also refuses contracts without a group, so one partition needs it too.
        placement = Placement(book, batch, keys, self._partitioner, partitions)
        if partitions == 1:
            return
        form = self._settled_key_form(journaled)
        if form is None:
            form = placement.likely_form()
        misplaced = placement.misplaced(form)
        if misplaced.any():
            # If a topic has gained partitions, the events are good and the worker must stop.
            if self.check_topics():
                raise SetbackError("a topic has changed")
            placement.refuse(misplaced, form)
        if book.basis.levels:
            self._homes.refuse_strays(self._by_partition(), placement.here, batch)
        if (batch.verdict != REFUSED).any():
            self._key_form = form

    def _settled_key_form(self, journaled: JournaledBook) -> str | None:
        """The form of this book's keys, or else of another's, or else of the batch's so far."""
        for candidate in (journaled, *self.books.values()):
            if candidate.book.ledger.linked:
                return candidate.positions.get(_KEY_FORM, PLAIN)
        return self._key_form

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[Place, int]) -> None:
        self._membership = reader.membership()
        if self._membership is None or reader.epoch != epoch:
            raise SetbackError("the group is rebalancing")
        self.writer().begin()
        self._uncommitted = offsets

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> Commit:
        ledger = journaled.book.ledger
        has_first_events = ledger.linked == 0 and ledger.size > 0
        if has_first_events and self._key_form:
            positions[_KEY_FORM] = self._key_form
        if published:  # this batch's premiums are in its transaction, so none can be owed
            positions |= self.positions.published(journaled, owed_from=None)
        return journaled.commit(positions)

    def end(self) -> None:
        self.writer().commit(self._uncommitted, self._membership)
        self._uncommitted = {}
        self._key_form = None

    def abandon(self) -> None:
        """Also drop the books that may be ahead of Kafka, so that they are restored afresh."""
        ahead = {place.partition for place in self._uncommitted}
        self.books = {
            place: book for place, book in self.books.items() if place.partition not in ahead
        }
        self._uncommitted = {}
        super().abandon()

    def close(self) -> None:
        super().close()
        self._ledger_reader.close()
        self._others_reader.close()
