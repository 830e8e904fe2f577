"""What a book's journal records of its topics: how far each was read, and which premiums are owed.

A premium is owed if its events are stored but it may not have been published, as after a crash.
Under a valuation, all of a book's premiums are owed once its date has moved.

These are the entries in `JournaledBook.positions`. FIRST is the first topic of events.

    kafka TOPIC PARTITION    the topic's id, and the next offset to read
    kafka FIRST keys         the named keys that the feed has shown
    kafka FIRST output       the id of the topic of premiums and the count of erasures, when all
                             quotes were last sent to it; or "taking over"
    kafka FIRST published    which premiums have been published, as a `_Published`
    kafka FIRST publishing   the book's state, and how many of the premiums then owed were sent
"""

import json
import logging
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.engine.book import Book
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError
from stream_cred.hints import Option
from stream_cred.jit.compile import Array
from stream_cred.messages.raw import Place

log = logging.getLogger("stream_cred")
_OFFSET_KEY = re.compile(r"kafka (?P<topic>\S+) \d+")
_TAKING_OVER = "taking over"
_NONE_PUBLISHED = "[0, null]"  # no book has 0 models, so all of its premiums are owed
_NONE_SENT = "[0]"  # no book has an empty state, so the count starts again


class _Recorded(NamedTuple):
    """How far a place has been read."""

    topic_id: str  # which tells the topic from a deleted one with the same name
    offset: int


class _Published(NamedTuple):
    """What the published premiums rest on."""

    models: int  # how many the book had had
    owed_from: int | None  # a time of acceptance, from which on the events' premiums are owed
    day: int | None = None  # the valuation day, under a valuation


def is_portable(key: str) -> bool:
    """Whether a position of a group's partition holds for a store of the whole group too."""
    is_revaluation = key.startswith("valued ")
    return is_revaluation or bool(_OFFSET_KEY.fullmatch(key))


def _offset_key(place: Place) -> str:
    return f"kafka {place.topic} {place.partition}"


def _recorded(journaled: JournaledBook, place: Place) -> _Recorded | None:
    entry = journaled.positions.get(_offset_key(place))
    if entry is None:
        return None
    topic_id, offset = entry.split()
    return _Recorded(topic_id, int(offset))


class Positions:
    """Reads a worker's entries in a book's positions, and makes new ones for a commit to store."""

    def __init__(self, topics: Topics) -> None:
        self._topic_ids = {topic.name: topic.id for topic in topics.events}
        self._premiums_id = topics.premiums.id
        prefix = f"kafka {topics.events[0].name}"
        self._seen_key = f"{prefix} keys"
        self._output_key = f"{prefix} output"
        self._published_key = f"{prefix} published"
        self._publishing_key = f"{prefix} publishing"

    # Offsets

    def read_to(self, offsets: Mapping[Place, int]) -> dict[str, str]:
        """The entries which say that these places have been read up to these offsets."""
        return {
            _offset_key(place): f"{self._topic_ids[place.topic]} {offset}"
            for place, offset in offsets.items()
        }

    def topics_read(self, journaled: JournaledBook) -> set[str]:
        matches = map(_OFFSET_KEY.fullmatch, journaled.positions)
        return {match["topic"] for match in matches if match}

    def has_run(self, journaled: JournaledBook) -> bool:
        """Whether the book has read any of these topics before."""
        return not self.topics_read(journaled).isdisjoint(self._topic_ids)

    def unrecorded(
        self, books: Mapping[Place, JournaledBook], offsets: Mapping[Place, int]
    ) -> dict[Place, int]:
        """Those of these offsets that differ from what the books have recorded."""
        return {
            place: offset
            for place, offset in offsets.items()
            if _recorded(books[place], place) != _Recorded(self._topic_ids[place.topic], offset)
        }

    def starts(
        self, client: Client, books: Mapping[Place, JournaledBook], accept_loss: bool
    ) -> dict[Place, int]:
        """Where to read each place from. Lost messages raise, or warn if that is accepted."""
        firsts = client.first_offsets(books)
        ends = client.end_offsets(books)
        return {
            place: self._start(journaled, place, firsts[place], ends[place], accept_loss)
            for place, journaled in books.items()
        }

    def _start(
        self, journaled: JournaledBook, place: Place, first: int, end: int, accept_loss: bool
    ) -> int:
        recorded = _recorded(journaled, place)
        if recorded is None:
            if first:
                log.warning("%s starts at offset %d: earlier messages are gone.", place, first)
            return first
        if recorded.topic_id != self._topic_ids[place.topic]:
            loss = "the topic was deleted and made again"
            start = first
        elif recorded.offset < first:
            loss = f"offsets {recorded.offset} to {first - 1} were deleted before they were read"
            start = first
        elif recorded.offset > end:
            loss = f"it ends before offset {recorded.offset}"
            start = end
        else:
            return recorded.offset
        if not accept_loss:
            raise BrokerError(
                f"{place}: {loss}. Premiums may lack those events. Send them again, and "
                f"start with {Option('accept_loss', True)} to go on from offset {start}."
            )
        log.warning("%s: %s. Going on from offset %d.", place, loss, start)
        return start

    # The feed's keys

    def keys_seen(self, journaled: JournaledBook) -> set[str]:
        """The named keys that the feed has shown, so that a rare one does not stop a restart."""
        return set(json.loads(journaled.positions.get(self._seen_key, "[]")))

    def with_keys(self, journaled: JournaledBook, keys: set[str]) -> dict[str, str]:
        """The entry that records these keys, unless the book knows them all."""
        if keys <= self.keys_seen(journaled):
            return {}
        return {self._seen_key: json.dumps(sorted(keys))}

    # The topic of premiums

    def _output(self, journaled: JournaledBook) -> str:
        return f"{self._premiums_id} {journaled.erasures}"

    def has_new_output(self, journaled: JournaledBook) -> bool:
        """Whether the topic of premiums must be filled afresh.

        It must if it is new to the book, if it is being taken over, and after an erasure.
        """
        return journaled.positions.get(self._output_key) != self._output(journaled)

    def taking_over(self) -> dict[str, str]:
        """The entries which say that the topic's quotes are all to be replaced."""
        return {self._output_key: _TAKING_OVER, self._publishing_key: _NONE_SENT}

    def is_taking_over(self, journaled: JournaledBook) -> bool:
        return journaled.positions.get(self._output_key) == _TAKING_OVER

    # Premiums that are owed

    def published(self, journaled: JournaledBook, owed_from: int | None) -> dict[str, str]:
        """The entries which say that all premiums are published.

        That leaves out those of the events that are accepted from the time `owed_from` on.
        """
        book = journaled.book
        fields = [len(book.models), owed_from]
        if book.basis.valuation:
            fields.append(book.valuation_day)
        entries = {self._published_key: json.dumps(fields)}
        if self.has_new_output(journaled):
            entries[self._output_key] = self._output(journaled)
        return entries

    def unpublished(self) -> dict[str, str]:
        """The entry which says that every premium is owed."""
        return {self._published_key: _NONE_PUBLISHED}

    def _published(self, journaled: JournaledBook) -> _Published:
        entry = journaled.positions.get(self._published_key, _NONE_PUBLISHED)
        return _Published(*json.loads(entry))

    def has_moved(self, journaled: JournaledBook) -> bool:
        """Whether the book's valuation date is not that of its published premiums."""
        book = journaled.book
        if not (book.basis.valuation and book.ledger.linked):
            return False
        return self._published(journaled).day != book.valuation_day

    def owed(self, journaled: JournaledBook) -> Array:
        """The rows of the contracts whose latest premium may not have been published."""
        book = journaled.book
        ledger = book.ledger
        published = self._published(journaled)
        has_new_model = published.models != len(book.models)
        if has_new_model or self.has_new_output(journaled) or self.has_moved(journaled):
            # In order of id, so that the next owner of a partition can go on from a count.
            return ledger.contracts.in_order(np.flatnonzero(ledger.entry_counts()))
        if published.owed_from is None:
            return np.empty(0, np.int32)
        published_entries = ledger.accepted_by(published.owed_from - 1)
        return book.commits_since(published_entries).moved_rows()

    def partly_published(self, book: Book, count: int) -> dict[str, str]:
        """The entry which says that so many of the premiums now owed have been published."""
        return {self._publishing_key: json.dumps([*self._state_of(book), count])}

    def already_published(self, journaled: JournaledBook) -> int:
        """The count that `partly_published` recorded, or 0 if the book has changed since."""
        *state, count = json.loads(journaled.positions.get(self._publishing_key, _NONE_SENT))
        if state != self._state_of(journaled.book):
            return 0
        return int(count)

    def _state_of(self, book: Book) -> list[object]:
        return [len(book.models), book.ledger.linked, book.valuation_day, self._premiums_id]
