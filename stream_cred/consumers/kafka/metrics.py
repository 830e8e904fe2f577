"""A worker's Prometheus metrics and health."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.events.batch import DUPLICATE, REFUSED, STATUSES
from stream_cred.jit.compile import Array
from stream_cred.messages.raw import Place


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        common: dict[str, Any] = {"namespace": "stream_cred", "registry": self.registry}
        self._events = Counter("events", "Events taken.", ["status"], **common)
        self._rejects = Counter("rejects", "Messages refused.", **common)
        self._duplicates = Counter("duplicates", "Events sent again.", **common)
        self._setbacks = Counter("setbacks", "Failures that were retried.", **common)
        self._lag = Gauge("lag", "Offsets still to commit.", ["partition"], **common)
        self._commits = Histogram("commit_seconds", "From poll to commit.", **common)
        for status in STATUSES:  # or a rate would miss each series' first batch
            self._events.labels(status)
        self.counts = dict.fromkeys((*STATUSES, "rejected"), 0)
        self.note_success()

    def note_success(self) -> None:
        """Note a commit, or the knowledge that there is nothing to commit."""
        self._last_progress = time.monotonic()
        self._is_failing = False

    def note_progress(self) -> None:
        """Note that a restore has got further. After a failure it does not count: it may recur."""
        if not self._is_failing:
            self.note_success()

    def note_setback(self) -> None:
        self._setbacks.inc()
        self._is_failing = True

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self._last_progress < TUNING.stalled_after

    def note_batch(self, verdicts: Sequence[Array], seconds: float) -> None:
        self.note_success()
        if not verdicts:
            return
        counts = np.bincount(np.concatenate(verdicts), minlength=REFUSED + 1).tolist()
        for status, count in zip(STATUSES, counts, strict=False):
            self._events.labels(status).inc(count)
            self.counts[status] += count
        self.counts["rejected"] += counts[REFUSED]
        self._rejects.inc(counts[REFUSED])
        self._duplicates.inc(counts[DUPLICATE])
        self._commits.observe(seconds)

    def note_lag(self, lag: Mapping[Place, int]) -> None:
        self._lag.clear()
        for place, offsets in lag.items():
            self._lag.labels(place.partition).inc(offsets)  # summed over the topics
