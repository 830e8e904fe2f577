"""The worker's loop: take up partitions, then poll and process batches until stopped.

The steps of one batch are in batches.py.
"""

import logging
import threading
import time
from collections import defaultdict
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import NamedTuple

from stream_cred.consumers.kafka import staging
from stream_cred.consumers.kafka.batches import Batches, count_messages
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.feed import ENOUGH, Feed
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.consumers.kafka.mode import Mode
from stream_cred.consumers.kafka.pace import Pace
from stream_cred.consumers.kafka.subscription import Subscription
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.errors import counted
from stream_cred.events.days import day_of
from stream_cred.messages.decoder import Decoder, Sighting
from stream_cred.messages.raw import Messages, Place

log = logging.getLogger("stream_cred")
# The wait after a setback, in seconds. It doubles with each in a row, to spare a broker in trouble.
_FIRST_RETRY = 0.1
_LONGEST_RETRY = 5.0
_SAMPLE = 1000  # of each partition's latest messages, in which a missing key is looked for
# Seconds for which a look at a topic may be stuck. They are few, since no event is read meanwhile.
_SAMPLE_PATIENCE = 3.0
_OUTPUT_PATIENCE = 0.5
_KEEP_ALIVE_EVERY = 0.5  # seconds, during a restore


class Options(NamedTuple):
    accept_loss: bool
    accept_feed: bool
    by_clock: bool  # whether to revalue the books on having caught up
    time_limit: float  # of a batch, in seconds
    join_limit: float  # the longest that a sound group takes to share out its partitions


class _Backlog(NamedTuple):
    """The messages that were waiting at one moment.

    On a busy topic the lag may never be zero, so a worker has caught up once it has read these.
    """

    ends: dict[Place, int]
    day: int  # of that moment


def _has_passed(seconds: float | None, since: float | None) -> bool:
    """False if there is no such time limit, or its clock has not started."""
    if seconds is None or since is None:
        return False
    return time.monotonic() - since >= seconds


class Worker:
    """One loop that serves both a store and a group. What differs between them is in `mode`."""

    def __init__(
        self,
        mode: Mode,
        decoder: Decoder,
        metrics: Metrics,
        stopping: threading.Event,
        options: Options,
    ) -> None:
        self._mode = mode
        self._decoder = decoder
        self._metrics = metrics
        self._stopping = stopping
        self._options = options
        topics = [topic.name for topic in mode.topics.events]
        self._feed = Feed(decoder.naming, topics, options.accept_feed, self._sample_feed)
        self._pace = Pace(options.time_limit)
        self._subscription = Subscription(mode.client, mode.group, topics, options.join_limit)
        self._batches = Batches(
            mode, self._subscription, decoder, self._feed, self._pace, metrics, stopping
        )
        self._lag = 0  # as last measured
        self._lag_measured_at = 0.0
        self._output_checked_at = 0.0
        self._idle_since: float | None = None  # when the lag became zero
        self._backlog: _Backlog | None = None

    def run(self, until_idle: float | None) -> None:
        retry_wait = _FIRST_RETRY
        try:
            while not self._stopping.is_set():
                try:
                    if not self._subscription.is_current:
                        self._take_up_partitions()
                    elif self._poll_once(until_idle):
                        return
                    else:
                        retry_wait = _FIRST_RETRY
                except SetbackError as error:
                    self._fall_back(error)
                    self._stopping.wait(retry_wait)
                    retry_wait = min(2 * retry_wait, _LONGEST_RETRY)
        finally:
            self._subscription.reader.close()

    def _fall_back(self, error: SetbackError) -> None:
        """Drop all that was not committed, so that the partitions are taken up again."""
        self._subscription.epoch = None
        self._idle_since = None
        self._mode.abandon()
        self._metrics.note_setback()
        log.warning("Trying again from the last commit: %s", error)

    # Taking up partitions

    def _take_up_partitions(self) -> None:
        """Restore the assigned books, publish any premiums owed, and resume reading.

        It returns early if the assignment is not settled or changes, and is then called again.
        """
        mode = self._mode
        subscription = self._subscription
        self._idle_since = None
        self._backlog = None
        self._batches.held_since = None
        subscription.reader.pause()
        mode.check_topics()

        epoch = subscription.reader.epoch
        places = mode.assignment(subscription.reader)
        if places is None:
            subscription.await_partitions()
            return
        subscription.note_joined()
        if not self._restore(places, epoch):
            return

        mode.prepare_output()
        self._output_checked_at = time.monotonic()
        accept_loss = self._options.accept_loss
        subscription.offsets = mode.positions.starts(mode.client, mode.books, accept_loss)
        self._note_lag(mode.client.end_offsets(subscription.offsets))
        subscription.epoch = epoch
        self._recall_earlier_runs()

        # Record the starting offsets now, so that a loss before the first read is noticed too.
        unrecorded = mode.positions.unrecorded(mode.books, subscription.offsets)
        if unrecorded:
            self._batches.process({}, unrecorded, published=False)
        for journaled, book_places in mode.by_book(places).items():
            self._batches.publish_owed(journaled, book_places)
        subscription.resume()
        numbers = sorted({place.partition for place in places})
        log.info("Consuming %s: %s", counted(len(numbers), "partition"), numbers)

    def _restore(self, places: set[Place], epoch: int) -> bool:
        """Load the books on another thread, while this one polls. False if that was cut short."""
        cancel = threading.Event()
        with ThreadPoolExecutor(1) as pool:
            # In this thread's context, so that its errors are worded for the same door.
            restoring = pool.submit(copy_context().run, self._mode.restore, places, cancel)
            try:
                while self._subscription.reader.epoch == epoch and not self._stopping.is_set():
                    try:
                        restoring.result(_KEEP_ALIVE_EVERY)
                        return True
                    except TimeoutError:
                        self._subscription.keep_alive()
            finally:
                cancel.set()
        return False

    def _recall_earlier_runs(self) -> None:
        """Learn which keys the feed has shown, and warn of any topic that is read no more."""
        positions = self._mode.positions
        topics_read: set[str] = set()
        for journaled in set(self._mode.books.values()):
            self._feed.named.update(positions.keys_seen(journaled))
            topics_read |= positions.topics_read(journaled)
        dropped = sorted(topics_read.difference(self._subscription.topics))
        if dropped:
            log.warning("This book has read %s too, which it now does not.", ", ".join(dropped))

    # Polling

    def _poll_once(self, until_idle: float | None) -> bool:
        """Poll, and process what came. True once the worker has been idle for long enough."""
        polled = self._poll()
        may_end = not polled and _has_passed(until_idle, self._idle_since)
        awaits_zero_lag = not polled and until_idle is not None and self._idle_since is None
        interval = TUNING.check_soon if awaits_zero_lag else TUNING.check_every
        is_check_due = may_end or _has_passed(interval, self._lag_measured_at)

        # Before the messages are used, in case their topic was deleted and made again.
        if is_check_due and self._mode.check_topics():
            self._subscription.epoch = None
            return False
        if _has_passed(TUNING.check_output_every, self._output_checked_at):
            self._mode.check_output(_OUTPUT_PATIENCE)
            self._output_checked_at = time.monotonic()

        if polled:
            self._idle_since = None
            offsets = {place: messages.offsets[-1] + 1 for place, messages in polled.items()}
            self._batches.process(polled, offsets)
        # Premiums that are held back go out as soon as the worker has caught up.
        if is_check_due or (polled and self._batches.held_since is not None):
            self._measure_lag()
        return may_end and _has_passed(until_idle, self._idle_since)

    def _poll(self) -> Mapping[Place, Messages]:
        reader = self._subscription.reader
        limit = self._pace.limit
        deadline = time.monotonic() + TUNING.check_every
        polled = defaultdict(Messages, reader.poll(TUNING.poll_wait, limit))
        if polled and self._feed.is_new and self._lag >= ENOUGH:
            # A feed's first batch is to be large enough to judge it by, if so much is waiting.
            while count_messages(polled) < min(ENOUGH, limit) and time.monotonic() < deadline:
                room = limit - count_messages(polled)
                for place, more in reader.poll(TUNING.poll_wait, room).items():
                    polled[place] += more
        return polled

    def _sample_feed(self) -> Sighting:
        """What the latest messages of every partition show, be it this worker's or not."""
        scanner = self._mode.scanner
        any_book = next(iter(self._mode.books.values())).book
        spans = scanner.spans(self._mode.topics.places, _SAMPLE)
        sighting = Sighting()
        for messages in scanner.scan(spans, _SAMPLE_PATIENCE):
            sighting.add(staging.decode(self._decoder, any_book, messages).sighting)
        return sighting

    # The lag, and valuation dates

    def _measure_lag(self) -> None:
        """Report how far each partition is behind, and note since when none has been."""
        mode = self._mode
        subscription = self._subscription
        if mode.assignment(subscription.reader) is None or not subscription.is_current:
            self._idle_since = None
            return
        # The day is read first: the feed is complete up to it only once these ends are reached.
        today = self._today()
        ends = mode.client.end_offsets(subscription.offsets)
        self._pass_empty_offsets(ends)
        if any(ends[place] < offset for place, offset in subscription.offsets.items()):
            raise SetbackError("a partition ends before the offset that was reached")
        self._note_lag(ends)
        if mode.model.valuation:
            self._follow_dates(self._backlog or _Backlog(ends, today))

        self._lag_measured_at = time.monotonic()
        if self._lag:
            self._idle_since = None
            return
        if self._idle_since is None:
            self._idle_since = self._lag_measured_at
        self._metrics.note_success()

    def _today(self) -> int:
        """By the books' own clocks. It is 0 for a worker without a partition."""
        days = [day_of(journaled.book.ledger.now()) for journaled in self._mode.books.values()]
        return min(days, default=0)

    def _pass_empty_offsets(self, ends: Mapping[Place, int]) -> None:
        """Commit past offsets that hold no message, such as a transaction's marker."""
        passed = {}
        for place, offset in self._subscription.offsets.items():
            if offset < ends[place]:
                reached = self._subscription.reader.position(place)
                if reached > offset:
                    passed[place] = reached
        if passed:
            self._batches.process({}, passed)

    def _note_lag(self, ends: Mapping[Place, int]) -> None:
        lags = {place: ends[place] - offset for place, offset in self._subscription.offsets.items()}
        self._metrics.note_lag(lags)
        self._lag = sum(lags.values())

    def _follow_dates(self, backlog: _Backlog) -> None:
        """Publish the books whose dates have moved, but not for each day of a backlog."""
        offsets = self._subscription.offsets
        has_caught_up = all(offsets[place] >= end for place, end in backlog.ends.items())
        self._backlog = None if has_caught_up else backlog
        if has_caught_up and self._options.by_clock:
            self._revalue_books(backlog.day)
        if has_caught_up or _has_passed(TUNING.hold_limit, self._batches.held_since):
            self._publish_moved_books()

    def _revalue_books(self, day: int) -> None:
        for journaled, places in self._mode.by_book(self._subscription.offsets).items():
            if journaled.book.valuation_day < day:
                self._batches.revalue(journaled, places, day)

    def _publish_moved_books(self) -> None:
        books = self._mode.by_book(self._subscription.offsets)
        moved = [journaled for journaled in books if self._mode.positions.has_moved(journaled)]
        if moved:
            self._subscription.reader.pause()
            for journaled in moved:
                self._batches.publish_owed(journaled, books[journaled])
            self._subscription.resume()
        self._batches.held_since = None
