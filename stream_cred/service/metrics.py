"""The service's Prometheus metrics."""

from collections import Counter as Tally
from collections.abc import Sequence
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError
from stream_cred.events.batch import STATUSES


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        common: dict[str, Any] = {"namespace": "stream_cred", "registry": self.registry}
        self._events = Counter("events", "Events taken.", ["status"], **common)
        self._commits = Histogram(
            "commit_seconds", "The time that a shared commit takes.", **common
        )
        self.refusals = Counter("refusals", "Requests refused.", ["status"], **common)
        self.streams = Gauge("streams", "Open streams and downloads.", **common)
        for status in STATUSES:  # or a rate would miss each series' first commit
            self._events.labels(status)

    def note_commit(self, outcomes: Sequence[list[Quote] | InputError], seconds: float) -> None:
        statuses = []
        for outcome in outcomes:
            if not isinstance(outcome, InputError):
                statuses += [quote.status for quote in outcome]
        for status, count in Tally(statuses).items():
            self._events.labels(status).inc(count)
        self._commits.observe(seconds)
