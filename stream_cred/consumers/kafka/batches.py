"""All that a worker commits: batches of events, a new valuation date, and premiums that it owes."""

import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import date

from stream_cred.consumers.kafka import output, staging
from stream_cred.consumers.kafka.clients.failures import SetbackError, TooLargeError
from stream_cred.consumers.kafka.feed import Feed
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.pace import Pace
from stream_cred.consumers.kafka.subscription import Subscription
from stream_cred.engine.commit import Commit
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.jit.compile import Array
from stream_cred.messages.decoder import Decoder, MessageBatch
from stream_cred.messages.raw import Messages, Place


def count_messages(polled: Mapping[Place, Messages]) -> int:
    return sum(len(messages) for messages in polled.values())


class Batches:
    """Runs a worker's batches, each between the mode's `begin` and its `end`."""

    def __init__(
        self,
        mode: Mode,
        subscription: Subscription,
        decoder: Decoder,
        feed: Feed,
        pace: Pace,
        metrics: Metrics,
        stopping: threading.Event,
    ) -> None:
        self._mode = mode
        self._subscription = subscription
        self._decoder = decoder
        self._feed = feed
        self._pace = pace
        self._metrics = metrics
        self._stopping = stopping
        self.held_since: float | None = None  # when a book's date moved, if its premiums are owed

    def process(
        self, polled: Mapping[Place, Messages], offsets: dict[Place, int], published: bool = True
    ) -> None:
        """Take one batch, after which these places stand at `offsets`.

        The steps are numbered as in docs/reference/kafka-commits.md. `published` says that the
        premiums of all earlier batches have been sent.
        """
        mode = self._mode
        started = time.monotonic()
        books = mode.by_book(offsets)
        staged = self._stage(polled, books)  # 1
        with self._paced(count_messages(polled)):
            self._begin(offsets)  # 2
            for journaled, places in books.items():
                if journaled in staged:
                    output.send_rejects(mode.writer(), mode.topics, staged[journaled])  # 3
                book_offsets = {place: offsets[place] for place in places}
                commit = self._save(journaled, book_offsets, published)  # 4
                self._send_or_hold(journaled, commit)  # 5
            mode.end()  # 6
        self._subscription.offsets |= offsets
        self._feed.settle()
        if staged or published:
            verdicts = [batch.verdict for batch in staged.values()]
            self._metrics.note_batch(verdicts, time.monotonic() - started)

    def _stage(
        self, polled: Mapping[Place, Messages], books: Mapping[JournaledBook, list[Place]]
    ) -> dict[JournaledBook, MessageBatch]:
        """Stage each book's messages, if it has any, and judge the feed by them."""
        staged = {}
        for journaled, places in books.items():
            messages = Messages()
            for place in places:
                messages += polled.get(place, Messages())
            if messages:
                book = journaled.to_write()
                batch = staging.decode(self._decoder, book, messages)
                self._mode.check_placement(journaled, batch, self._decoder.keys)
                staging.stage(book, batch)
                staged[journaled] = batch
        self._feed.judge(staged.values())
        return staged

    def _begin(self, offsets: Mapping[Place, int]) -> None:
        self._mode.begin(self._subscription.reader, self._subscription.epoch, offsets)

    def _begin_without_reading(self, places: list[Place]) -> None:
        self._begin({place: self._subscription.offsets[place] for place in places})

    def _save(self, journaled: JournaledBook, offsets: dict[Place, int], published: bool) -> Commit:
        positions = self._mode.positions
        entries = positions.read_to(offsets) | positions.with_keys(journaled, self._feed.named)
        if positions.has_moved(journaled):
            # The premiums stay owed, even if a resend takes the date back to where it was.
            return self._mode.save(journaled, entries | positions.unpublished(), published=False)
        return self._mode.save(journaled, entries, published)

    def _send_or_hold(self, journaled: JournaledBook, commit: Commit) -> None:
        """Send the premiums that moved, unless the date did too: then the whole book follows."""
        if not self._mode.positions.has_moved(journaled):
            self._send_premiums(journaled, commit.moved_rows())
        elif self.held_since is None:
            self.held_since = time.monotonic()

    def _send_premiums(self, journaled: JournaledBook, rows: Array) -> None:
        mode = self._mode
        output.send_premiums(mode.writer(), mode.topics, mode.sender, journaled.book, rows)

    def revalue(self, journaled: JournaledBook, places: list[Place], day: int) -> None:
        """Store a new valuation date. All of the book's premiums are then owed."""
        self._begin_without_reading(places)
        journaled.revalue(date.fromordinal(day))
        self._mode.end()

    def publish_owed(self, journaled: JournaledBook, places: list[Place]) -> None:
        """Send the premiums that are owed, a batch at a time. The reader must be paused.

        A crash, a replay into the store, a new model or a new valuation date leaves some unsent.
        """
        mode = self._mode
        owed = mode.positions.owed(journaled)
        done = mode.positions.already_published(journaled)
        # A new topic of premiums is recorded by a batch, even if the book has none to send.
        while done < len(owed) or mode.positions.has_new_output(journaled):
            if self._stopping.is_set() and done:
                raise SetbackError("it was stopped, and its next start will publish the rest")
            rows = owed[done : done + self._pace.quotes]
            done += self._pace.quotes
            with self._paced(len(rows)):
                self._begin_without_reading(places)
                self._send_premiums(journaled, rows)
                if done >= len(owed):
                    mode.save(journaled, {}, published=True)
                elif mode.group:  # so that the next owner repeats none of them
                    progress = mode.positions.partly_published(journaled.book, done)
                    mode.save(journaled, progress, published=False)
                mode.end()
            self._subscription.keep_alive()
            if len(rows):
                self._metrics.note_success()

    @contextmanager
    def _paced(self, size: int) -> Iterator[None]:
        """Time the sending of a batch. If it had too many bytes or messages, the next has fewer."""
        started = time.monotonic()
        try:
            yield
        except TooLargeError as error:
            self._mode.shrink_writes(error)
            raise
        except SetbackError:
            self._pace.note_failure(size, time.monotonic() - started)
            raise
        self._pace.note_batch(size, time.monotonic() - started)
