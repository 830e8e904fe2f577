"""A worker of a consumer group. Each partition has a book, whose journal is the ledger topic."""

import json
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from stream_cred.consumers.kafka.changelog import Changelog
from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import Client, Reader, Topic
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.placement import PLAIN, Homes, Placement
from stream_cred.consumers.kafka.topics import Names, prepare_ledger
from stream_cred.engine.book import Book
from stream_cred.engine.commit import Commit
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.model_changes import difference
from stream_cred.errors import BrokerError, InputError
from stream_cred.events.batch import REFUSED
from stream_cred.ledger.ledger import Ledger
from stream_cred.messages.decoder import MessageBatch
from stream_cred.messages.keys import Keys
from stream_cred.messages.raw import Place
from stream_cred.models.base import Model
from stream_cred.store.journal import StoredModel

_LAYOUT = "layout"  # the position that holds the partitioner and the number of partitions
_KEY_FORM = "key form"  # and the one that says how keys are wrapped, unless they are plain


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
        self.group, self._partitioner = group, partitioner
        self._ledger = prepare_ledger(client, str(names.ledger), self.topics.events[0].partitions)
        self._sign(model, f"group {group} {self._ledger.id[:8]}", partitioner)
        self._ledger_reader = ChangelogReader(client, self._ledger.name, note_progress)
        self._others_reader = ChangelogReader(client, self._ledger.name, lambda: None)
        self._homes = Homes(self._others_reader, self._ledger.partitions)
        # The current batch's offsets. Until `end`, these places' books are ahead of Kafka.
        self._uncommitted: Mapping[Place, int] = {}
        self._membership: Any = None
        self._key_form: str | None = None  # until an event has settled it
        self._check_partitions(self.topics.events)

    def set_up(self, cancel: threading.Event, set_model: bool, take_over: bool) -> None:
        """Write a new group's first records, then change the model or take over if asked to.

        All workers do this under one transactional id, so that only one of them can succeed at a
        time: whoever takes the id last fences the others.
        """
        self._ledger_reader.cancel = self._others_reader.cancel = cancel
        self.transactional_id = f"{self._ledger.name}.setup"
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
        self.transactional_id = f"{self._ledger.name}.{uuid.uuid4().hex}"

    def _write_first_records(self) -> None:
        """Give every partition its first record, so that no two can start with different models."""
        layout = {_LAYOUT: json.dumps([self._partitioner, self._ledger.partitions])}
        models = [StoredModel(time.time_ns() // 1000, self.model._to_json())]
        for partition in range(self._ledger.partitions):
            self._journal(partition).commit(Ledger(), models, layout)

    def _amend(self, set_model: bool, take_over: bool) -> None:
        """Record a new model or a take-over in every partition of the ledger, or in none."""
        changes, books = [], []
        positions = self.positions.taking_over() if take_over else {}
        self.writer()  # takes the shared id, before the ledger is read
        for partition in range(self._ledger.partitions):
            journaled = JournaledBook(None, journal := self._journal(partition))
            book, models = journaled.catch_up(), []
            self._check_layout(journaled.positions)
            if not set_model:
                self._check_model(book.model)
            elif difference(book.model, self.model):
                book.check_change(self.model)
                models = [StoredModel(book.ledger.now(), self.model._to_json())]
            if take_over:
                books.append(book)
            if models or positions:
                changes.append((Place(self._ledger.name, partition), journal, models))
        if not changes:
            return
        self.writer().begin()
        for _, journal, models in changes:
            journal.commit(Ledger(), models, positions)
        if take_over:
            self._sweep(books)
        self.writer().flush()
        # A worker that joins from here on waits for this transaction. One that came earlier is
        # still a member, or has moved the ledger's end if it wrote anything.
        if self.client.members(str(self.group)):
            what = "changing its model" if set_model else "it takes a topic over"
            raise InputError(f"Stop every worker of {self.group} before {what}.")
        ends = {place: journal.offset + 1 for place, journal, _ in changes}
        if self.client.end_offsets(ends) != ends:
            raise SetbackError("a worker wrote to the ledger while it was being changed")
        self.writer().commit({}, None)

    def _journal(self, partition: int) -> Changelog:
        return Changelog(self._ledger_reader, partition, self.writer)

    def assignment(self, reader: Reader) -> set[Place] | None:
        places = reader.assignment()
        numbers = {place.partition for place in places or ()}
        expected = {place for place in self.topics.places if place.partition in numbers}
        if places and places != expected:
            self.check_topics()
            raise InputError(
                f"The workers of {self.group} read different topics, so two could hold one book. "
                "Stop them all, and start each with the same list of --topic."
            )
        return places

    def restore(self, places: Iterable[Place], cancel: threading.Event) -> None:
        self._ledger_reader.cancel, self._key_form = cancel, None
        self.books = {p: journaled for p, journaled in self.books.items() if p in places}
        # A new writer aborts any transaction that this worker left open. The restore would
        # otherwise wait for that transaction to time out.
        self.writer()
        for partition in sorted({place.partition for place in places}):
            own = [place for place in places if place.partition == partition]
            held = [self.books.pop(place, None) for place in own]  # put back once it has caught up
            journaled = held[0] or JournaledBook(None, self._journal(partition))
            self._check_model(journaled.catch_up().model)
            self._check_layout(journaled.positions)
            self.books |= dict.fromkeys(own, journaled)

    def _check_layout(self, positions: Mapping[str, str]) -> None:
        partitioner, partitions = json.loads(positions[_LAYOUT])
        self._check_partitions(self.topics.events, partitions)
        if partitioner != self._partitioner:
            raise InputError(f"The group {self.group} needs --partitioner {partitioner}.")

    def _check_model(self, model: Model) -> None:
        if found := difference(model, self.model):
            raise InputError(
                f"The group {self.group} has a different model: {found}. Start this worker with "
                "the group's model, or stop every worker and start one with --set-model."
            )

    def _check_partitions(self, events: Iterable[Topic], recorded: int | None = None) -> None:
        for topic in events:
            if topic.partitions != (count := recorded or self._ledger.partitions):
                raise BrokerError(
                    f"The topic {topic.name} has {topic.partitions} partitions, and the ledger of "
                    f"the group {self.group} has {count}. A contract's events would be split "
                    "between books. Keep the history with stream-cred export. Then go on from that "
                    "store, with --store and --take-over, or publish it for a new group."
                )

    def check_topics(self) -> bool:
        if (ledger := self.client.topic(self._ledger.name)) is None or ledger.id != self._ledger.id:
            raise BrokerError(f"The ledger {self._ledger.name} was deleted while it was in use.")
        return super().check_topics()

    def check_output(self, patience: float = 10) -> None:
        super().check_output(patience)
        if self.model._basis.levels:
            self._homes.catch_up(self._by_partition())

    def _by_partition(self) -> dict[int, Book]:
        return {place.partition: journaled.book for place, journaled in self.books.items()}

    def check_placement(self, journaled: JournaledBook, batch: MessageBatch, keys: Keys) -> None:
        book, count = journaled.book, self._ledger.partitions
        if not len(batch):
            return
        # In a hierarchy this also refuses contracts without a group, so one partition needs it too.
        placement = Placement(book, batch, keys, self._partitioner, count)
        if count == 1:
            return
        settled = (each for each in (journaled, *self.books.values()) if each.book.ledger.linked)
        form = next((each.positions.get(_KEY_FORM, PLAIN) for each in settled), self._key_form)
        form = placement.likely_form() if form is None else form
        if (misplaced := placement.misplaced(form)).any():
            # If a topic has gained partitions, the events are good and the worker must stop.
            if self.check_topics():
                raise SetbackError("a topic has changed")
            placement.refuse(misplaced, form)
        if book.basis.levels:
            self._homes.refuse_strays(
                self._by_partition(), batch.messages.places[0].partition, batch
            )
        if (batch.verdict != REFUSED).any():
            self._key_form = form

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[Place, int]) -> None:
        self._membership = reader.membership()
        if self._membership is None or reader.epoch != epoch:
            raise SetbackError("the group is rebalancing")
        self.writer().begin()
        self._uncommitted = offsets

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> Commit:
        ledger = journaled.book.ledger
        if self._key_form and ledger.size > ledger.linked == 0:
            positions[_KEY_FORM] = self._key_form
        if published:  # this batch's premiums are in its transaction, so none can be owed
            positions |= self.positions.published(journaled, owed_from=None)
        return journaled.commit(positions)

    def end(self) -> None:
        self.writer().commit(self._uncommitted, self._membership)
        self._uncommitted, self._key_form = {}, None

    def abandon(self) -> None:
        ahead = {place.partition for place in self._uncommitted}
        self.books = {p: each for p, each in self.books.items() if p.partition not in ahead}
        self._uncommitted = {}
        super().abandon()

    def close(self) -> None:
        super().close()
        self._ledger_reader.close()
        self._others_reader.close()
