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
from stream_cred.consumers.kafka.clients.protocol import Client, Reader
from stream_cred.consumers.kafka.keys import expected_keys
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.consumers.kafka.topics import Topics, prepare_ledger
from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.engine.model_changes import difference
from stream_cred.errors import BrokerError, InputError
from stream_cred.events.batch import REFUSED, Batch
from stream_cred.ledger.ledger import Ledger
from stream_cred.messages.raw import Messages
from stream_cred.models.base import Model
from stream_cred.store.journal import StoredModel

_LAYOUT = "layout"  # the position that holds the partitioner and the number of partitions


class GroupMode(Mode):
    """A batch's events, offsets, premiums and rejects all commit in one Kafka transaction."""

    def __init__(
        self,
        client: Client,
        topics: Topics,
        group: str,
        model: Model,
        partitioner: str,
        note_progress: Callable[[], None],
    ) -> None:
        super().__init__(client, topics)
        self.group, self.model, self._partitioner = group, model, partitioner
        self._ledger = prepare_ledger(client, topics.events, group)
        self._ledger_reader = ChangelogReader(client, self._ledger.name, note_progress)
        # The current batch's offsets. Until `end`, these partitions' books are ahead of Kafka.
        self._uncommitted: Mapping[int, int] = {}
        self._membership: Any = None
        self._check_partition_count(self._ledger.partitions, topics.events.partitions)

    def set_up(self, cancel: threading.Event, set_model: bool) -> None:
        """Write a new group's first records, and change the model if asked to.

        All workers do this under one transactional id, so that only one of them can succeed at a
        time: whoever takes the id last fences the others.
        """
        self._ledger_reader.cancel, self.transactional_id = cancel, f"{self._ledger.name}.setup"
        if not self._has_first_records():
            self.writer().begin()
            # Another worker may have done it before this one took the id.
            if not self._has_first_records():
                self._write_first_records()
            self.writer().commit(self._ledger.name, {}, None)
        if set_model:
            self._change_model()
        self.drop_writer()
        self.transactional_id = f"{self._ledger.name}.{uuid.uuid4().hex}"

    def _has_first_records(self) -> bool:
        return bool(self._ledger_reader.fetch(0, 0, first_only=True)[0])

    def _write_first_records(self) -> None:
        """Give every partition its first record, so that no two can start with different models."""
        layout = {_LAYOUT: json.dumps([self._partitioner, self._ledger.partitions])}
        models = [StoredModel(time.time_ns() // 1000, self.model._to_json())]
        for partition in range(self._ledger.partitions):
            self._journal(partition).commit(Ledger(), models, layout)

    def _change_model(self) -> None:
        """Record the new model in every partition of the ledger, or in none."""
        changes = []
        self.writer()  # takes the shared id, before the ledger is read
        for partition in range(self._ledger.partitions):
            journaled = JournaledBook(None, journal := self._journal(partition))
            book = journaled.catch_up()
            self._check_layout(journaled.positions)
            if difference(book.model, self.model):
                check_suits(book.ledger, self.model)
                change = StoredModel(book.ledger.now(), self.model._to_json())
                changes.append((partition, journal, change))
        if not changes:
            return
        self.writer().begin()
        for _, journal, change in changes:
            journal.commit(Ledger(), [change], {})
        self.writer().flush()
        # A worker that joins from here on waits for this transaction. One that came earlier is
        # still a member, or has moved the ledger's end if it wrote anything.
        if self.client.members(str(self.group)):
            raise InputError(f"Stop every worker of {self.group} before changing its model.")
        ends = {partition: journal.offset + 1 for partition, journal, _ in changes}
        if self.client.end_offsets(self._ledger.name, ends) != ends:
            raise SetbackError("a worker wrote to the ledger while its model was being changed")
        self.writer().commit(self._ledger.name, {}, None)

    def _journal(self, partition: int) -> Changelog:
        return Changelog(self._ledger_reader, partition, self.writer)

    def assignment(self, reader: Reader) -> set[int] | None:
        return reader.assignment()

    def restore(self, partitions: Iterable[int], cancel: threading.Event) -> None:
        self._ledger_reader.cancel = cancel
        self.books = {p: journaled for p, journaled in self.books.items() if p in partitions}
        # A new writer aborts any transaction that this worker left open. The restore would
        # otherwise wait for that transaction to time out.
        self.writer()
        for partition in sorted(partitions):
            held = self.books.pop(partition, None)  # put back only once it has caught up
            journaled = held or JournaledBook(None, self._journal(partition))
            self._check_model(journaled.catch_up().model)
            self._check_layout(journaled.positions)
            self.books[partition] = journaled

    def _check_layout(self, positions: Mapping[str, str]) -> None:
        partitioner, partitions = json.loads(positions[_LAYOUT])
        self._check_partition_count(partitions, self.topics.events.partitions)
        if partitioner != self._partitioner:
            raise InputError(f"The group {self.group} needs --partitioner {partitioner}.")

    def _check_model(self, model: Model) -> None:
        if found := difference(model, self.model):
            raise InputError(
                f"The group {self.group} has a different model: {found}. Start this worker with "
                "the group's model, or stop every worker and start one with --set-model."
            )

    def _check_partition_count(self, recorded: int, now: int) -> None:
        if recorded != now:
            raise BrokerError(
                f"The topic {self.topics.events.name} has {now} partitions, and the ledger of the "
                f"group {self.group} has {recorded}. A contract's events would be split between "
                "books. Publish the events to a new topic, or consume this one with --store."
            )

    def check_topic(self) -> bool:
        now = self.positions.check_same(self.client.topic(self.topics.events.name))
        self._check_partition_count(self.topics.events.partitions, now.partitions)
        if (ledger := self.client.topic(self._ledger.name)) is None or ledger.id != self._ledger.id:
            raise BrokerError(f"The ledger {self._ledger.name} was deleted while it was in use.")
        return False

    def check_placement(self, book: Book, batch: Batch, messages: Messages) -> None:
        keys = expected_keys(book, batch, messages)
        key = "top-level group" if book.recursion.levels else "contract"
        expected = partitions_of(keys, self._partitioner, self.topics.events.partitions)
        misplaced = (expected != messages.partitions[0]) & (batch.verdict != REFUSED)
        if misplaced.any():
            # If the topic has gained partitions, the events are good and the worker must stop.
            self.check_topic()
            batch.refuse(
                "contract_id",
                misplaced,
                lambda row: (
                    f"belongs in partition {expected[row]} by the {self._partitioner} "
                    f"partitioner; key each message by its {key}, with that partitioner"
                ),
            )

    def begin(self, reader: Reader, epoch: int | None, offsets: Mapping[int, int]) -> None:
        self._membership = reader.membership()
        if self._membership is None or reader.epoch != epoch:
            raise SetbackError("the group is rebalancing")
        self.writer().begin()
        self._uncommitted = offsets

    def save(self, journaled: JournaledBook, positions: dict[str, str], published: bool) -> None:
        if published:  # this batch's premiums are in its transaction, so none can be owed
            positions |= self.positions.published(journaled.book, owed_from=None)
        journaled.commit(positions)

    def end(self) -> None:
        self.writer().commit(self.topics.events.name, self._uncommitted, self._membership)
        self._uncommitted = {}

    def abandon(self) -> None:
        self.books = {
            p: journaled for p, journaled in self.books.items() if p not in self._uncommitted
        }
        self._uncommitted = {}
        super().abandon()

    def close(self) -> None:
        super().close()
        self._ledger_reader.close()
