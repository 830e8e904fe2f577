"""What a book's journal records of a topic: how far it was read, and which premiums are owed.

A premium is owed if its events are stored but it may not have been published, as after a crash.
Under a valuation, all of a book's premiums are owed once its date has moved.
"""

import json
import logging
from collections.abc import Mapping

import numpy as np

from stream_cred.consumers.kafka.clients.protocol import Client, Topic
from stream_cred.engine.book import Book
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError
from stream_cred.jit.compile import Array

log = logging.getLogger("stream_cred")
_NONE_PUBLISHED = "[0, null]"


class Positions:
    """Writes and reads one topic's entries in `JournaledBook.positions`."""

    def __init__(self, topic: Topic) -> None:
        self._topic, self._prefix = topic, f"kafka {topic.name}"

    def read_to(self, offsets: Mapping[int, int]) -> dict[str, str]:
        """The entries which say that these partitions have been read up to these offsets."""
        return {f"{self._prefix} {p}": f"{self._topic.id} {at}" for p, at in offsets.items()}

    def _offset(self, journaled: JournaledBook, partition: int) -> tuple[int | None, bool]:
        """The next offset to read, if any is recorded, and whether it is of this topic and not of
        a deleted one with the same name.
        """
        stored = journaled.positions.get(f"{self._prefix} {partition}")
        if stored is None:
            return None, True
        topic_id, offset = stored.split()
        return int(offset), topic_id == self._topic.id

    def unrecorded(
        self, books: Mapping[int, JournaledBook], offsets: Mapping[int, int]
    ) -> dict[int, int]:
        """Those of these offsets that differ from what the books have recorded."""
        return {p: at for p, at in offsets.items() if self._offset(books[p], p) != (at, True)}

    def starts(
        self, client: Client, books: Mapping[int, JournaledBook], accept_loss: bool
    ) -> dict[int, int]:
        """Where to read each partition from. Lost messages raise, or warn if that is accepted."""
        topic = self._topic.name
        offsets, ends = client.first_offsets(topic, books), client.end_offsets(topic, books)
        for partition, journaled in books.items():
            at, same_topic = self._offset(journaled, partition)
            first, place = offsets[partition], f"{topic}, partition {partition}"
            if at is None:
                if first:
                    log.warning("%s starts at offset %d: earlier messages are gone.", place, first)
            elif same_topic and first <= at <= ends[partition]:
                offsets[partition] = at
            else:
                loss = f"offsets {at} to {first - 1} were deleted before they were read"
                if not same_topic:
                    loss = "the topic was deleted and made again"
                elif at > first:
                    loss, offsets[partition] = f"it ends before offset {at}", ends[partition]
                if not accept_loss:
                    raise BrokerError(
                        f"{place}: {loss}. Premiums may lack those events. Send them again, and "
                        f"start with --accept-loss to go on from offset {offsets[partition]}."
                    )
                log.warning("%s: %s. Going on from offset %d.", place, loss, offsets[partition])
        return offsets

    def check_same(self, now: Topic | None) -> Topic:
        if now is None or now.id != self._topic.id:
            raise BrokerError(f"The topic {self._topic.name} was deleted while it was being read.")
        return now

    def published(self, book: Book, owed_from: int | None) -> dict[str, str]:
        """The entry which says that all premiums are published, except those of the events accepted
        from the time `owed_from` on.
        """
        day = [book.view.day] if book.model.valuation else []
        return {f"{self._prefix} published": json.dumps([len(book.models), owed_from, *day])}

    def unpublished(self) -> dict[str, str]:
        """The entry which says that every premium is owed."""
        return {f"{self._prefix} published": _NONE_PUBLISHED}

    def _published(self, journaled: JournaledBook) -> list[int | None]:
        entry = journaled.positions.get(f"{self._prefix} published", _NONE_PUBLISHED)
        return [*json.loads(entry), None][:3]

    def has_moved(self, journaled: JournaledBook) -> bool:
        """Whether the book's valuation date is not that of its published premiums."""
        book = journaled.book
        if not (book.model.valuation and book.ledger.linked):
            return False
        return self._published(journaled)[2] != book.view.day

    def partly_published(self, book: Book, count: int) -> dict[str, str]:
        """The entry which says that so many of the premiums now owed have been published."""
        return {f"{self._prefix} publishing": json.dumps([*_state_of(book), count])}

    def already_published(self, journaled: JournaledBook) -> int:
        """That count, unless the book has changed since."""
        *state, count = json.loads(journaled.positions.get(f"{self._prefix} publishing", "[0]"))
        return int(count) if state == _state_of(journaled.book) else 0

    def owed(self, journaled: JournaledBook) -> Array:
        """The rows of the contracts whose latest premium may not have been published."""
        book, (models, since, _) = journaled.book, self._published(journaled)
        ledger = book.ledger
        if models == len(book.models) and not self.has_moved(journaled):
            if since is None:
                return np.empty(0, np.int32)
            if not book.recursion.levels:  # in a hierarchy, one event moves many premiums
                start = ledger.accepted_by(since - 1)
                return np.unique(ledger.entries.records["contract"][start : ledger.size])
        rows = np.flatnonzero(ledger.entries.contracts["entries"][: ledger.contracts.size])
        return ledger.contracts.in_order(rows)  # which is the same for every worker


def _state_of(book: Book) -> list[int]:
    return [len(book.models), book.ledger.linked, book.view.day]
