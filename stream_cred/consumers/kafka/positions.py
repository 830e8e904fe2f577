"""What a book's journal records of its topics: how far each was read, and which premiums are owed.

A premium is owed if its events are stored but it may not have been published, as after a crash.
Under a valuation, all of a book's premiums are owed once its date has moved.
"""

import json
import logging
import re
from collections.abc import Mapping

import numpy as np

from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine.book import Book
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError
from stream_cred.jit.compile import Array
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_NONE_PUBLISHED, _TAKING_OVER = "[0, null]", "taking over"
_OFFSET = re.compile(r"kafka (\S+) \d+")


def is_portable(key: str) -> bool:
    """Whether a position of a group's partition holds for a store of the whole group too."""
    return key.startswith("valued ") or bool(_OFFSET.fullmatch(key))


class Positions:
    """Writes and reads a worker's entries in `JournaledBook.positions`."""

    def __init__(self, topics: Topics) -> None:
        self._ids = {topic.name: topic.id for topic in topics.events}
        self._premiums, prefix = topics.premiums.id, f"kafka {topics.events[0].name}"
        self._seen_key, self._output_key = f"{prefix} keys", f"{prefix} output"
        self._published_key, self._publishing_key = f"{prefix} published", f"{prefix} publishing"

    def read_to(self, offsets: Mapping[Place, int]) -> dict[str, str]:
        """The entries which say that these places have been read up to these offsets."""
        return {f"kafka {t} {p}": f"{self._ids[t]} {at}" for (t, p), at in offsets.items()}

    def _offset(self, journaled: JournaledBook, place: Place) -> tuple[int | None, bool]:
        """The next offset to read, if any is recorded, and whether it is of this topic and not of
        a deleted one with the same name.
        """
        stored = journaled.positions.get(f"kafka {place.topic} {place.partition}")
        if stored is None:
            return None, True
        topic_id, offset = stored.split()
        return int(offset), topic_id == self._ids[place.topic]

    def topics_read(self, journaled: JournaledBook) -> set[str]:
        return {found[1] for found in map(_OFFSET.fullmatch, journaled.positions) if found}

    def has_run(self, journaled: JournaledBook) -> bool:
        return bool(self.topics_read(journaled) & self._ids.keys())

    def unrecorded(
        self, books: Mapping[Place, JournaledBook], offsets: Mapping[Place, int]
    ) -> dict[Place, int]:
        """Those of these offsets that differ from what the books have recorded."""
        return {p: at for p, at in offsets.items() if self._offset(books[p], p) != (at, True)}

    def starts(
        self, client: Client, books: Mapping[Place, JournaledBook], accept_loss: bool
    ) -> dict[Place, int]:
        """Where to read each place from. Lost messages raise, or warn if that is accepted."""
        offsets, ends = client.first_offsets(books), client.end_offsets(books)
        for place, journaled in books.items():
            (at, same_topic), first = self._offset(journaled, place), offsets[place]
            if at is None:
                if first:
                    log.warning("%s starts at offset %d: earlier messages are gone.", place, first)
            elif same_topic and first <= at <= ends[place]:
                offsets[place] = at
            else:
                loss = f"offsets {at} to {first - 1} were deleted before they were read"
                if not same_topic:
                    loss = "the topic was deleted and made again"
                elif at > first:
                    loss, offsets[place] = f"it ends before offset {at}", ends[place]
                if not accept_loss:
                    raise BrokerError(
                        f"{place}: {loss}. Premiums may lack those events. Send them again, and "
                        f"start with --accept-loss to go on from offset {offsets[place]}."
                    )
                log.warning("%s: %s. Going on from offset %d.", place, loss, offsets[place])
        return offsets

    def keys_seen(self, journaled: JournaledBook) -> set[str]:
        """The named keys that the feed has shown, so that a rare one does not stop a restart."""
        return {*json.loads(journaled.positions.get(self._seen_key, "[]"))}

    def with_keys(self, journaled: JournaledBook, keys: set[str]) -> dict[str, str]:
        is_known = keys <= self.keys_seen(journaled)
        return {} if is_known else {self._seen_key: json.dumps(sorted(keys))}

    def _output(self, journaled: JournaledBook) -> str:
        return f"{self._premiums} {journaled.erasures}"

    def has_new_output(self, journaled: JournaledBook) -> bool:
        """Whether the topic of premiums is not the one that has the book's quotes as they are."""
        return journaled.positions.get(self._output_key) != self._output(journaled)

    def taking_over(self) -> dict[str, str]:
        return {self._output_key: _TAKING_OVER, self._publishing_key: "[0]"}

    def is_taking_over(self, journaled: JournaledBook) -> bool:
        return journaled.positions.get(self._output_key) == _TAKING_OVER

    def published(self, journaled: JournaledBook, owed_from: int | None) -> dict[str, str]:
        """The entries which say that all premiums are published, except those of the events
        accepted from the time `owed_from` on.
        """
        book = journaled.book
        day = [book.valuation_day] if book.basis.valuation else []
        entries = {self._published_key: json.dumps([len(book.models), owed_from, *day])}
        if self.has_new_output(journaled):
            entries[self._output_key] = self._output(journaled)
        return entries

    def unpublished(self) -> dict[str, str]:
        """The entry which says that every premium is owed."""
        return {self._published_key: _NONE_PUBLISHED}

    def _published(self, journaled: JournaledBook) -> list[int | None]:
        entry = journaled.positions.get(self._published_key, _NONE_PUBLISHED)
        return [*json.loads(entry), None][:3]

    def has_moved(self, journaled: JournaledBook) -> bool:
        """Whether the book's valuation date is not that of its published premiums."""
        book = journaled.book
        if not (book.basis.valuation and book.ledger.linked):
            return False
        return self._published(journaled)[2] != book.valuation_day

    def partly_published(self, book: Book, count: int) -> dict[str, str]:
        """The entry which says that so many of the premiums now owed have been published."""
        return {self._publishing_key: json.dumps([*self._state_of(book), count])}

    def already_published(self, journaled: JournaledBook) -> int:
        """That count, unless the book has changed since."""
        *state, count = json.loads(journaled.positions.get(self._publishing_key, "[0]"))
        return int(count) if state == self._state_of(journaled.book) else 0

    def owed(self, journaled: JournaledBook) -> Array:
        """The rows of the contracts whose latest premium may not have been published."""
        book, (models, since, _) = journaled.book, self._published(journaled)
        ledger = book.ledger
        is_current = models == len(book.models) and not self.has_new_output(journaled)
        if is_current and not self.has_moved(journaled):
            if since is None:
                return np.empty(0, np.int32)
            return book.commits_since(ledger.accepted_by(since - 1)).moved_rows()
        rows = np.flatnonzero(ledger.entry_counts())
        return ledger.contracts.in_order(rows)  # which is the same for every worker

    def _state_of(self, book: Book) -> list[object]:
        return [len(book.models), book.ledger.linked, book.valuation_day, self._premiums]
