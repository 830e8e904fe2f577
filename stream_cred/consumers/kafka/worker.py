"""The worker's loop: take up partitions, then poll and process batches until stopped."""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import date
from typing import NamedTuple

from stream_cred.consumers.kafka import output, staging
from stream_cred.consumers.kafka.clients.failures import SetbackError, TooLargeError
from stream_cred.consumers.kafka.feed import ENOUGH, Feed
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.pace import Pace
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import BrokerError, counted
from stream_cred.events.days import day_of
from stream_cred.messages.decoder import Decoder, MessageBatch, Sighting
from stream_cred.messages.raw import Messages, Place

log = logging.getLogger("stream_cred")
_POLL = 0.1  # seconds that a poll waits for a message
_CHECK_EVERY = 2.0  # seconds between looks at the topics' partitions and end offsets
_CHECK_SOON = 0.2  # the same, when `until_idle` is waiting to learn that the lag is zero
_CHECK_OUTPUT_EVERY = 30.0  # and at whose premiums the topic holds
_HOLD = 60.0  # the most seconds for which a backlog holds back the premiums of a new date
_SAMPLE = 1000  # of each partition's latest messages, in which a missing key is looked for
_LEAST_BATCH_BYTES = 2**12


class Options(NamedTuple):
    accept_loss: bool
    accept_feed: bool
    by_clock: bool  # whether to revalue the books on having caught up
    time_limit: float  # of a batch, in seconds
    join_limit: float  # the longest that a sound group takes to share out its partitions


class _Backlog(NamedTuple):
    """What was waiting at one moment. On a busy topic the lag may never be zero, so a worker has
    caught up once it has read this much.
    """

    ends: dict[Place, int]
    day: int


class Worker:
    """The same loop serves a store and a group. What differs between them is in `mode`."""

    def __init__(
        self,
        mode: Mode,
        decoder: Decoder,
        metrics: Metrics,
        stopping: threading.Event,
        options: Options,
    ) -> None:
        self._mode, self._decoder, self._metrics, self._stopping = mode, decoder, metrics, stopping
        self._options, self._pace = options, Pace(options.time_limit)
        self._topics = [topic.name for topic in mode.topics.events]
        self._feed = Feed(decoder.naming, self._topics, options.accept_feed, self._sample)
        self._reader = mode.client.reader(mode.group, self._topics)
        # The reader's epoch when the books were restored. None forces them to be restored again.
        self._epoch: int | None = None
        self._joining_since: float | None = None
        self._join_limit = options.join_limit
        self._offsets: dict[Place, int] = {}  # the next to read
        self._lag = 0  # as last measured
        self._checked_at = self._output_checked_at = 0.0
        self._idle_since: float | None = None
        self._backlog: _Backlog | None = None
        self._held_since: float | None = None  # when a book's date moved, if its premiums are owed

    def run(self, until_idle: float | None) -> None:
        failures = 0
        try:
            while not self._stopping.is_set():
                try:
                    if self._epoch != self._reader.epoch:
                        self._take_up_partitions()
                    elif self._poll_once(until_idle):
                        return
                    else:
                        failures = 0
                except SetbackError as error:
                    self._epoch, self._idle_since, failures = None, None, failures + 1
                    self._mode.abandon()
                    self._metrics.note_setback()
                    log.warning("Trying again from the last commit: %s", error)
                    self._stopping.wait(min(0.05 * 2 ** min(failures, 8), 5))
        finally:
            self._reader.close()

    def _poll_once(self, until_idle: float | None) -> bool:
        """Poll, and process what came. True once the worker has been idle for long enough."""
        polled = self._poll()
        ending = not polled and self._has_idled(until_idle)
        eager = until_idle is not None and not polled and self._idle_since is None
        wait = _CHECK_SOON if eager else _CHECK_EVERY
        due = ending or time.monotonic() - self._checked_at >= wait
        if due and self._mode.check_topics():  # first, in case a topic was deleted and made again
            self._epoch = None
            return False
        if time.monotonic() - self._output_checked_at >= _CHECK_OUTPUT_EVERY:
            self._mode.check_output(patience=0.5)
            self._output_checked_at = time.monotonic()
        if polled:
            self._idle_since = None
            self._process(polled, {p: messages.offsets[-1] + 1 for p, messages in polled.items()})
        if due or (polled and self._held_since is not None):
            self._measure_lag()
        return ending and self._has_idled(until_idle)

    def _poll(self) -> Mapping[Place, Messages]:
        """A feed's first batch is large enough to judge it by, if so much is waiting."""
        limit, deadline = self._pace.limit, time.monotonic() + _CHECK_EVERY
        polled = defaultdict(Messages, self._reader.poll(_POLL, limit))
        wanted = min(ENOUGH, limit) if polled and self._feed.is_new and self._lag >= ENOUGH else 0
        while (size := sum(map(len, polled.values()))) < wanted and time.monotonic() < deadline:
            for place, more in self._reader.poll(_POLL, limit - size).items():
                polled[place] += more
        return polled

    def _sample(self) -> Sighting:
        mode, sighting = self._mode, Sighting()
        book = next(iter(mode.books.values())).book
        for messages in mode.scanner.scan(mode.scanner.spans(mode.topics.places, _SAMPLE), 3):
            sighting.add(staging.decode(self._decoder, book, messages).sighting)
        return sighting

    def _has_idled(self, seconds: float | None) -> bool:
        since = self._idle_since
        return seconds is not None and since is not None and time.monotonic() - since >= seconds

    def _measure_lag(self) -> None:
        """Report how far each partition is behind, and note since when none has been."""
        mode, reader = self._mode, self._reader
        if mode.assignment(reader) is None or self._epoch != reader.epoch:
            self._idle_since = None
            return
        today = min((day_of(each.book.ledger.now()) for each in mode.books.values()), default=0)
        ends = mode.client.end_offsets(self._offsets)
        # Offsets that hold no message, such as a transaction's marker, must be passed too.
        reached = {p: reader.position(p) for p, at in self._offsets.items() if at < ends[p]}
        if passed := {p: at for p, at in reached.items() if at > self._offsets[p]}:
            self._process({}, passed)
        if any(ends[p] < at for p, at in self._offsets.items()):
            raise SetbackError("a partition ends before the offset that was reached")
        self._note_lag(ends)
        if mode.model.valuation:
            self._follow_dates(self._backlog or _Backlog(ends, today))
        self._checked_at = time.monotonic()
        self._idle_since = None if self._lag else self._idle_since or self._checked_at
        if not self._lag:
            self._metrics.note_success()

    def _note_lag(self, ends: Mapping[Place, int]) -> None:
        self._metrics.note_lag(lag := {p: ends[p] - at for p, at in self._offsets.items()})
        self._lag = sum(lag.values())

    def _follow_dates(self, backlog: _Backlog) -> None:
        """Publish the books whose dates have moved, but not for each day of a backlog."""
        mode, books = self._mode, self._by_book(self._offsets)
        caught_up = all(self._offsets[p] >= end for p, end in backlog.ends.items())
        self._backlog = None if caught_up else backlog
        if caught_up and self._options.by_clock:
            for journaled, partitions in books.items():
                if journaled.book.valuation_day < backlog.day:
                    self._begin(partitions)
                    journaled.revalue(date.fromordinal(backlog.day))
                    mode.end()
        overdue = self._held_since is not None and time.monotonic() - self._held_since >= _HOLD
        if not (caught_up or overdue):
            return
        if moved := [journaled for journaled in books if mode.positions.has_moved(journaled)]:
            self._reader.pause()
            for journaled in moved:
                self._publish_owed(journaled, books[journaled])
            self._reader.resume(self._offsets)
        self._held_since = None

    def _begin(self, partitions: list[Place]) -> None:
        """Start a batch that reads nothing."""
        self._mode.begin(self._reader, self._epoch, {p: self._offsets[p] for p in partitions})

    def _take_up_partitions(self) -> None:
        """Restore the assigned books, publish any premiums owed, and resume reading.

        It returns early if the assignment is not settled or changes, and is then called again.
        """
        mode, reader = self._mode, self._reader
        self._idle_since = self._backlog = self._held_since = None
        reader.pause()
        mode.check_topics()
        epoch, partitions = reader.epoch, mode.assignment(reader)
        if partitions is None:
            self._await_partitions()
            return
        self._joining_since, self._join_limit = None, self._options.join_limit
        if not self._restore(partitions, epoch):
            return
        mode.prepare_output()
        self._offsets = mode.positions.starts(mode.client, mode.books, self._options.accept_loss)
        self._note_lag(mode.client.end_offsets(self._offsets))
        self._epoch, self._output_checked_at = epoch, time.monotonic()
        self._recall(set(mode.books.values()))
        # Record the starting offsets now, so that a loss before the first read is noticed too.
        if moved := mode.positions.unrecorded(mode.books, self._offsets):
            self._process({}, moved, published=False)
        for journaled, its_partitions in self._by_book(partitions).items():
            self._publish_owed(journaled, its_partitions)
        reader.resume(self._offsets)
        numbers = sorted({place.partition for place in partitions})
        log.info("Consuming %s: %s", counted(len(numbers), "partition"), numbers)

    def _await_partitions(self) -> None:
        """A library can wait five minutes for the answer to a join that a broker's restart lost,
        so a reader that has waited too long is replaced. Each new one is given twice the time.
        """
        self._joining_since = self._joining_since or time.monotonic()
        if time.monotonic() - self._joining_since > self._join_limit:
            fresh = self._mode.client.reader(self._mode.group, self._topics)
            self._reader.close()
            self._reader, self._joining_since = fresh, None
            self._join_limit = min(2 * self._join_limit, 8 * self._options.join_limit)
            raise SetbackError("the group has not shared out its partitions, so it joins anew")
        self._reader.poll(_POLL, 1)

    def _recall(self, books: set[JournaledBook]) -> None:
        positions, dropped = self._mode.positions, set[str]()
        for journaled in books:
            self._feed.named.update(positions.keys_seen(journaled))
            dropped |= positions.topics_read(journaled) - {*self._topics}
        if dropped:
            log.warning(
                "This book has read %s too, which it now does not.", ", ".join(sorted(dropped))
            )

    def _restore(self, partitions: set[Place], epoch: int) -> bool:
        """Load the books on another thread, and return whether that finished.

        Polling goes on meanwhile, or the group would take the worker for dead.
        """
        cancel, reader = threading.Event(), self._reader
        with ThreadPoolExecutor(1) as pool:
            restoring = pool.submit(self._mode.restore, partitions, cancel)
            try:
                while reader.epoch == epoch and not self._stopping.is_set():
                    try:
                        restoring.result(0.5)
                        return True
                    except TimeoutError:
                        reader.poll(0, 1)
            finally:
                cancel.set()
        return False

    def _by_book(self, partitions: Iterable[Place]) -> dict[JournaledBook, list[Place]]:
        books: dict[JournaledBook, list[Place]] = {}
        for partition in sorted(partitions):
            books.setdefault(self._mode.books[partition], []).append(partition)
        return books

    def _publish_owed(self, journaled: JournaledBook, partitions: list[Place]) -> None:
        """Send the premiums that a crash, a replay into the store, a new model or a new valuation
        date left unsent. The reader must be paused.
        """
        mode, book, rows = self._mode, journaled.book, self._mode.positions.owed(journaled)
        start = mode.positions.already_published(journaled)
        while start < len(rows) or mode.positions.has_new_output(journaled):
            if self._stopping.is_set() and start:
                raise SetbackError("it was stopped, and its next start will publish the rest")
            some, start = rows[start : start + self._pace.quotes], start + self._pace.quotes
            with self._paced(len(some)):
                self._begin(partitions)
                output.send_premiums(mode.writer(), mode.topics, mode.sender, book, some)
                if start >= len(rows):
                    mode.save(journaled, {}, published=True)
                elif mode.group:  # so that the next owner repeats none of them
                    mode.save(
                        journaled, mode.positions.partly_published(book, start), published=False
                    )
                mode.end()
            self._reader.poll(0, 1)
            if len(some):
                self._metrics.note_success()

    @contextmanager
    def _paced(self, size: int) -> Iterator[None]:
        """Around the sending of a batch. One that fails may have been too large, in either way."""
        mode, started = self._mode, time.monotonic()
        try:
            yield
        except SetbackError as error:
            if isinstance(error, TooLargeError):
                if mode.tried_bytes <= _LEAST_BATCH_BYTES:
                    name = mode.topics.premiums.name
                    raise BrokerError(f"Raise max.message.bytes on {name}: {error}") from None
                mode.tried_bytes //= 4
            elif time.monotonic() - started > self._options.time_limit / 4:
                self._pace.note_failure(size)
            raise
        self._pace.note_batch(size, time.monotonic() - started)

    def _stage(self, journaled: JournaledBook, messages: Messages) -> MessageBatch:
        batch = staging.decode(self._decoder, book := journaled.to_write(), messages)
        self._mode.check_placement(journaled, batch, self._decoder.keys)
        staging.stage(book, batch)
        return batch

    def _process(
        self,
        polled: Mapping[Place, Messages],
        offsets: dict[Place, int],
        published: bool = True,
    ) -> None:
        """Take one batch, after which these places stand at `offsets`.

        The steps are numbered as in docs/guides/operations.md. `published` goes to `Mode.save`.
        """
        mode, started, books, batches = self._mode, time.monotonic(), self._by_book(offsets), {}
        for journaled, places in books.items():
            messages = Messages()
            for place in places:
                messages += polled.get(place, Messages())
            if messages:
                batches[journaled] = self._stage(journaled, messages)  # 1
        self._feed.judge(batches.values())
        with self._paced(sum(map(len, polled.values()))):
            mode.begin(self._reader, self._epoch, offsets)  # 2
            for journaled, places in books.items():
                if journaled in batches:
                    output.send_rejects(mode.writer(), mode.topics, batches[journaled])  # 3
                self._save(journaled, {place: offsets[place] for place in places}, published)
            mode.end()  # 6
        self._offsets |= offsets
        self._feed.settle()
        if batches or published:
            self._metrics.note_batch(
                [b.verdict for b in batches.values()], time.monotonic() - started
            )

    def _save(self, journaled: JournaledBook, offsets: dict[Place, int], published: bool) -> None:
        mode, book, positions = self._mode, journaled.book, self._mode.positions
        was_held = positions.has_moved(journaled)
        entries = positions.read_to(offsets) | positions.with_keys(journaled, self._feed.named)
        if was_held:  # they stay owed even if a resend takes the date back to where it was
            entries |= positions.unpublished()
        commit = mode.save(journaled, entries, published and not was_held)  # 4
        if positions.has_moved(journaled):  # the whole book is to follow
            self._held_since = self._held_since or time.monotonic()
        else:  # 5
            rows = commit.moved_rows()
            output.send_premiums(mode.writer(), mode.topics, mode.sender, book, rows)
