"""A worker's Prometheus metrics and health, and the optional server that shows them."""

import socket
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

import numpy as np
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram
from prometheus_client.exposition import generate_latest

from stream_cred.errors import InputError
from stream_cred.events.batch import DUPLICATE, REFUSED, STATUSES
from stream_cred.jit.compile import Array
from stream_cred.messages.raw import Place

_STALLED_AFTER = 60  # seconds without a commit, unless there is nothing to commit


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "stream_cred", "registry": self.registry}
        self._events = Counter("events", "Events taken.", ["status"], **own)
        self._rejects = Counter("rejects", "Messages refused.", **own)
        self._duplicates = Counter("duplicates", "Events sent again.", **own)
        self._setbacks = Counter("setbacks", "Failures that were retried.", **own)
        self._lag = Gauge("lag", "Offsets still to commit.", ["partition"], **own)
        self._commits = Histogram("commit_seconds", "From poll to commit.", **own)
        for status in STATUSES:  # or a rate would miss each series' first batch
            self._events.labels(status)
        self.counts = dict.fromkeys((*STATUSES, "rejected"), 0)
        self.note_success()

    def note_success(self) -> None:
        """A commit, or the knowledge that there is nothing to commit."""
        self._last_progress, self._is_failing = time.monotonic(), False

    def note_progress(self) -> None:
        """In a restore. One that follows a failure does not count, as it may repeat for ever."""
        if not self._is_failing:
            self.note_success()

    def note_setback(self) -> None:
        self._setbacks.inc()
        self._is_failing = True

    @property
    def healthy(self) -> bool:
        return time.monotonic() - self._last_progress < _STALLED_AFTER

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
            self._lag.labels(place.partition).inc(offsets)


@contextmanager
def served(metrics: Metrics, address: str) -> Iterator[None]:
    """Serve /metrics and /health at PORT, on loopback, or at HOST:PORT."""
    host, _, port = address.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        raise InputError("--metrics must be a PORT, or HOST:PORT.")

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            status, kind, body = 404, "text/plain", b"Try /metrics or /health.\n"
            if self.path.partition("?")[0] == "/metrics":
                status, kind, body = 200, CONTENT_TYPE_LATEST, generate_latest(metrics.registry)
            elif self.path.partition("?")[0] == "/health":
                status, body = (200, b"ok\n") if metrics.healthy else (503, b"stalled\n")
            self.send_response(status)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_: object) -> None:
            pass

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, *_: object) -> None:
            """Say nothing: a scraper that hangs up is not the worker's fault."""

    try:
        server = Server((host.strip("[]") or "127.0.0.1", int(port)), Handler)
    except OSError as error:
        raise InputError(f"Cannot serve metrics at {address}: {error.strerror}.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
