"""The loop that both modes share. The steps of a batch have the numbers that the manual gives."""

import logging
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np

from stream_cred.consumers import output
from stream_cred.consumers.client import Message, SetbackError
from stream_cred.consumers.messages import Decoder
from stream_cred.consumers.metrics import Metrics
from stream_cred.consumers.modes import Mode
from stream_cred.errors import BrokerError, counted
from stream_cred.events.batch import DUPLICATE
from stream_cred.events.times import NO_TIME
from stream_cred.keeper import Keeper

log = logging.getLogger("stream_cred")
BATCH = 20_000  # messages at most, which with the reader's fetch size bounds the memory
_POLL = 0.1
_CHECK_EVERY = 2.0  # seconds between looks at the topic's partitions and end offsets


class Worker:
    def __init__(
        self,
        mode: Mode,
        decoder: Decoder,
        metrics: Metrics,
        stopping: threading.Event,
        partitioner: str,
        accept_loss: bool,
    ) -> None:
        self._mode, self._decoder, self._metrics, self._stopping = mode, decoder, metrics, stopping
        self._partitioner, self._accept_loss = partitioner, accept_loss
        self._reader = mode.client.reader(mode.topics.events.name, mode.group)
        self._epoch: int | None = None  # of the assignment that the books are restored for
        self._offsets: dict[int, int] = {}
        self._checked = 0.0
        self._idle_since: float | None = None

    def run(self, until_idle: float | None) -> None:
        failures = 0
        with closing(self._reader):
            while not self._stopping.is_set():
                try:
                    if self._turn(until_idle):
                        return
                    failures = 0
                except SetbackError as error:
                    self._epoch, self._idle_since, failures = None, None, failures + 1
                    self._mode.abandon()
                    self._metrics.setbacks.inc()
                    log.warning("Trying again from the last commit: %s", error)
                    self._stopping.wait(min(0.05 * 2 ** min(failures, 8), 5))

    def _turn(self, until_idle: float | None) -> bool:
        """Do the next thing. True once the worker has been idle for long enough."""
        if self._epoch != self._reader.epoch:
            self._idle_since = None
            self._take_up_partitions()
            return False
        polled = self._reader.poll(_POLL, BATCH)
        if polled:
            self._idle_since = None
            self._process(polled, {p: messages[-1].offset + 1 for p, messages in polled.items()})
        ending = not polled and self._has_idled(until_idle)
        due = (
            0.2 if until_idle is not None and not polled and not self._idle_since else _CHECK_EVERY
        )
        if ending or time.monotonic() - self._checked >= due:
            self._look_around(quiet=not polled)
        return ending and self._has_idled(until_idle)

    def _has_idled(self, seconds: float | None) -> bool:
        since = self._idle_since
        return seconds is not None and since is not None and time.monotonic() - since >= seconds

    def _look_around(self, quiet: bool) -> None:
        mode, reader = self._mode, self._reader
        if mode.check_topic():
            self._epoch = None
        if mode.assignment(reader) is None or self._epoch != reader.epoch:
            self._idle_since = None
            return
        ends = mode.client.end_offsets(mode.topics.events.name, self._offsets)
        if (
            quiet
        ):  # offsets that hold no message, such as a transaction's marker, must be passed too
            passed = {p: reader.position(p) for p, at in self._offsets.items() if at < ends[p]}
            if passed := {p: at for p, at in passed.items() if at > self._offsets[p]}:
                self._process({}, passed)
        if any(ends[p] < at for p, at in self._offsets.items()):
            raise SetbackError("a partition ends before the offset that was reached")
        lag = {p: ends[p] - at for p, at in self._offsets.items()}
        self._metrics.note_lag(lag)
        self._checked = time.monotonic()
        self._idle_since = None if any(lag.values()) else self._idle_since or self._checked

    def _take_up_partitions(self) -> None:
        mode, reader = self._mode, self._reader
        reader.pause()
        epoch, partitions = reader.epoch, mode.assignment(reader)
        if partitions is None:
            reader.poll(_POLL, BATCH)
            return
        if not self._restore(partitions, epoch):
            return
        stored = self._stored_offsets()
        self._offsets, self._epoch = self._starting_offsets(stored), epoch
        # So that messages lost before the first is read are noticed too.
        if moved := {p: at for p, at in self._offsets.items() if stored[p] != (at, True)}:
            self._process({}, moved, published=False)
        for keeper, own in self._by_book(partitions).items():
            self._publish_owed(keeper, own)
        mode.seek(reader, self._offsets)
        log.info("Consuming %s: %s", counted(len(partitions), "partition"), sorted(partitions))

    def _restore(self, partitions: set[int], epoch: int) -> bool:
        """Polling goes on meanwhile, or the group would take the worker for dead."""
        cancel, reader = threading.Event(), self._reader
        with ThreadPoolExecutor(1) as pool:
            restoring = pool.submit(self._mode.restore, partitions, cancel)
            try:
                while reader.epoch == epoch and not self._stopping.is_set():
                    try:
                        restoring.result(0.5)
                        return True
                    except TimeoutError:
                        self._metrics.beat()
                        reader.poll(0, BATCH)
            finally:
                cancel.set()
        return False

    def _stored_offsets(self) -> dict[int, tuple[int | None, bool]]:
        mode = self._mode
        return {p: mode.positions.offset(keeper, p) for p, keeper in mode.books.items()}

    def _starting_offsets(self, stored: Mapping[int, tuple[int | None, bool]]) -> dict[int, int]:
        client, topic = self._mode.client, self._mode.topics.events.name
        offsets, ends = client.first_offsets(topic, stored), client.end_offsets(topic, stored)
        for partition, (at, same_topic) in stored.items():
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
                if not self._accept_loss:
                    raise BrokerError(
                        f"{place}: {loss}. Premiums may lack those events. Send them again, and "
                        f"start with --accept-loss to go on from offset {offsets[partition]}."
                    )
                log.warning("%s: %s. Going on from offset %d.", place, loss, offsets[partition])
        return offsets

    def _by_book(self, partitions: Mapping[int, object] | set[int]) -> dict[Keeper, list[int]]:
        books: dict[Keeper, list[int]] = {}
        for partition in sorted(partitions):
            books.setdefault(self._mode.books[partition], []).append(partition)
        return books

    def _publish_owed(self, keeper: Keeper, partitions: list[int]) -> None:
        """After a crash, a replay into the store, or a change of model."""
        mode, rows = self._mode, self._mode.positions.owed(keeper)
        offsets = {partition: self._offsets[partition] for partition in partitions}
        for start in range(0, len(rows), BATCH):
            token, some = mode.begin(self._reader, self._epoch), rows[start : start + BATCH]
            output.send_premiums(
                mode.writer(), mode.topics, self._partitioner, keeper.to_read(), some
            )
            if start + BATCH >= len(rows):
                mode.save(keeper, {}, published=True)
            mode.end(offsets, token)
            self._reader.poll(0, BATCH)
            self._metrics.beat()

    def _process(
        self,
        polled: Mapping[int, Sequence[Message]],
        offsets: dict[int, int],
        published: bool = True,
    ) -> None:
        mode, started, verdicts = self._mode, time.monotonic(), []
        token = mode.begin(self._reader, self._epoch)  # 1
        for keeper, own in self._by_book(offsets).items():
            book, rows = keeper.to_write(), np.empty(0, np.int32)
            if messages := [message for p in own for message in polled.get(p, ())]:
                expect_dates = book.model.time_kind == "dates" or not book.ledger.allows(NO_TIME)
                batch = self._decoder.batch(messages, "contract_id", expect_dates)
                mode.check_placement(batch, own)
                book.stage(batch)  # 2
                sources = np.repeat(own, [len(polled.get(p, ())) for p in own])
                output.send_rejects(mode.writer(), mode.topics, batch, messages, sources)  # 3
                rows = np.unique(batch.records["contract"][batch.verdict < DUPLICATE])
                verdicts.append(batch.verdict)
            mode.save(keeper, mode.positions.read_to({p: offsets[p] for p in own}), published)  # 4
            output.send_premiums(mode.writer(), mode.topics, self._partitioner, book, rows)  # 5
        mode.end(offsets, token)  # 6
        self._offsets |= offsets
        self._metrics.note_batch(verdicts, time.monotonic() - started)
