"""The worker's loop: take up partitions, then poll and process batches until stopped."""

import logging
import threading
import time
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date
from typing import NamedTuple

import numpy as np

from stream_cred.consumers.kafka import output
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import counted
from stream_cred.events.days import day_of
from stream_cred.events.times import NO_TIME
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.raw import Messages

log = logging.getLogger("stream_cred")
BATCH = 20_000  # the usual limit on a batch's messages; with the fetch size, it bounds memory
# A batch may be this many times larger while it takes under a second. That saves commits, and
# premiums too, since a contract's is published once a batch.
_GROWTH = 5
_POLL = 0.1  # seconds that a poll waits for a message
_CHECK_EVERY = 2.0  # seconds between looks at the topic's partitions and end offsets
_CHECK_SOON = 0.2  # the same, when `until_idle` is waiting to learn that the lag is zero
_HOLD = 60.0  # the most seconds for which a backlog holds back the premiums of a new date


class _Backlog(NamedTuple):
    """What was waiting at one moment. On a busy topic the lag may never be zero, so a worker has
    caught up once it has read this much.
    """

    ends: dict[int, int]
    day: int


class Worker:
    """The same loop serves a store and a group. What differs between them is in `mode`."""

    def __init__(
        self,
        mode: Mode,
        decoder: Decoder,
        metrics: Metrics,
        stopping: threading.Event,
        partitioner: str,
        accept_loss: bool,
        by_clock: bool,
    ) -> None:
        self._mode, self._decoder, self._metrics, self._stopping = mode, decoder, metrics, stopping
        self._partitioner, self._accept_loss = partitioner, accept_loss
        self._by_clock = by_clock  # whether to revalue the books on having caught up
        self._reader = mode.client.reader(mode.topics.events.name, mode.group)
        # The reader's epoch when the books were restored. None forces them to be restored again.
        self._epoch: int | None = None
        self._offsets: dict[int, int] = {}  # the next to read, by partition
        self._batch_limit = BATCH  # the most messages that the next batch may hold
        self._checked_at = 0.0
        self._idle_since: float | None = None
        self._backlog: _Backlog | None = None
        self._held_since: float | None = None  # when a book's date moved, if its premiums are owed

    def run(self, until_idle: float | None) -> None:
        failures = 0
        with closing(self._reader):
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
                    self._metrics.setbacks.inc()
                    log.warning("Trying again from the last commit: %s", error)
                    self._stopping.wait(min(0.05 * 2 ** min(failures, 8), 5))

    def _poll_once(self, until_idle: float | None) -> bool:
        """Poll, and process what came. True once the worker has been idle for long enough."""
        polled = self._reader.poll(_POLL, self._batch_limit)
        ending = not polled and self._has_idled(until_idle)
        eager = until_idle is not None and not polled and self._idle_since is None
        wait = _CHECK_SOON if eager else _CHECK_EVERY
        due = ending or time.monotonic() - self._checked_at >= wait
        if due and self._mode.check_topic():  # first, in case the topic was deleted and made again
            self._epoch = None
            return False
        if polled:
            self._idle_since = None
            self._process(polled, {p: messages.offsets[-1] + 1 for p, messages in polled.items()})
        if due or (polled and self._held_since is not None):
            self._measure_lag()
        return ending and self._has_idled(until_idle)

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
        ends = mode.client.end_offsets(mode.topics.events.name, self._offsets)
        # Offsets that hold no message, such as a transaction's marker, must be passed too.
        reached = {p: reader.position(p) for p, at in self._offsets.items() if at < ends[p]}
        if passed := {p: at for p, at in reached.items() if at > self._offsets[p]}:
            self._process({}, passed)
        if any(ends[p] < at for p, at in self._offsets.items()):
            raise SetbackError("a partition ends before the offset that was reached")
        lag = {p: ends[p] - at for p, at in self._offsets.items()}
        self._metrics.note_lag(lag)
        if mode.model.valuation:
            self._follow_dates(self._backlog or _Backlog(ends, today))
        self._checked_at = time.monotonic()
        self._idle_since = None if any(lag.values()) else self._idle_since or self._checked_at

    def _follow_dates(self, backlog: _Backlog) -> None:
        """Publish the books whose dates have moved, but not for each day of a backlog."""
        mode, books = self._mode, self._by_book(self._offsets)
        caught_up = all(self._offsets[p] >= end for p, end in backlog.ends.items())
        self._backlog = None if caught_up else backlog
        if caught_up and self._by_clock:
            for journaled, partitions in books.items():
                if journaled.book.view.day < backlog.day:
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

    def _begin(self, partitions: list[int]) -> None:
        """Start a batch that reads nothing."""
        self._mode.begin(self._reader, self._epoch, {p: self._offsets[p] for p in partitions})

    def _take_up_partitions(self) -> None:
        """Restore the assigned books, publish any premiums owed, and resume reading.

        It returns early if the assignment is not settled or changes, and is then called again.
        """
        mode, reader = self._mode, self._reader
        self._idle_since = self._backlog = self._held_since = None
        self._batch_limit = BATCH
        reader.pause()
        mode.check_topic()
        epoch, partitions = reader.epoch, mode.assignment(reader)
        if partitions is None:
            reader.poll(_POLL, BATCH)
            return
        if not self._restore(partitions, epoch):
            return
        self._offsets = mode.positions.starts(mode.client, mode.books, self._accept_loss)
        self._epoch = epoch
        # Record the starting offsets now, so that a loss before the first read is noticed too.
        if moved := mode.positions.unrecorded(mode.books, self._offsets):
            self._process({}, moved, published=False)
        for journaled, its_partitions in self._by_book(partitions).items():
            self._publish_owed(journaled, its_partitions)
        reader.resume(self._offsets)
        log.info("Consuming %s: %s", counted(len(partitions), "partition"), sorted(partitions))

    def _restore(self, partitions: set[int], epoch: int) -> bool:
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
                        reader.poll(0, BATCH)
            finally:
                cancel.set()
        return False

    def _by_book(self, partitions: Iterable[int]) -> dict[JournaledBook, list[int]]:
        books: dict[JournaledBook, list[int]] = {}
        for partition in sorted(partitions):
            books.setdefault(self._mode.books[partition], []).append(partition)
        return books

    def _publish_owed(self, journaled: JournaledBook, partitions: list[int]) -> None:
        """Send the premiums that a crash, a replay into the store, a new model or a new valuation
        date left unsent. The reader must be paused.
        """
        mode, book, rows = self._mode, journaled.book, self._mode.positions.owed(journaled)
        for start in range(mode.positions.already_published(journaled), len(rows), BATCH):
            self._begin(partitions)
            stop = start + BATCH
            output.send_premiums(
                mode.writer(), mode.topics, self._partitioner, book, rows[start:stop]
            )
            if stop >= len(rows):
                mode.save(journaled, {}, published=True)
            elif mode.group:  # so that the next owner repeats none of them
                mode.save(journaled, mode.positions.partly_published(book, stop), published=False)
            mode.end()
            self._reader.poll(0, BATCH)
            self._metrics.note_progress()

    def _process(
        self,
        polled: Mapping[int, Messages],
        offsets: dict[int, int],
        published: bool = True,
    ) -> None:
        """Take one batch, after which these partitions stand at `offsets`.

        The steps are numbered as in docs/guides/operations.md. `published` goes to `Mode.save`.
        """
        mode, started, verdicts = self._mode, time.monotonic(), []
        mode.begin(self._reader, self._epoch, offsets)  # 1
        for journaled, its_partitions in self._by_book(offsets).items():
            book, rows = journaled.to_write(), np.empty(0, np.int32)
            messages, was_held = Messages(), mode.positions.has_moved(journaled)
            for partition in its_partitions:
                messages += polled.get(partition, Messages())
            if messages:
                expect_dates = book.model.time_kind == "dates" or not book.ledger.allows(NO_TIME)
                key_field = "group" if book.recursion.levels else "contract_id"
                batch = self._decoder.batch(messages, key_field, expect_dates)
                mode.check_placement(book, batch, messages)
                book.stage(batch)  # 2
                output.send_rejects(mode.writer(), mode.topics, batch, messages)  # 3
                rows = np.unique(book.staged()["contract"])
                verdicts.append(batch.verdict)
            positions = mode.positions.read_to({p: offsets[p] for p in its_partitions})
            if was_held:  # they stay owed even if a resend takes the date back to where it was
                positions |= mode.positions.unpublished()
            mode.save(journaled, positions, published and not was_held)  # 4
            rows = book.states.affected(rows)
            if mode.positions.has_moved(journaled):  # the whole book is to follow
                self._held_since = self._held_since or started
            else:  # 5
                output.send_premiums(mode.writer(), mode.topics, self._partitioner, book, rows)
        mode.end()  # 6
        self._offsets |= offsets
        self._metrics.note_batch(verdicts, seconds := time.monotonic() - started)
        per_second = int(sum(map(len, verdicts)) / max(seconds, 1e-3))
        self._batch_limit = min(max(per_second, BATCH), _GROWTH * BATCH)
