"""The optional server that shows a worker's metrics and health."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from prometheus_client import CONTENT_TYPE_LATEST
from prometheus_client.exposition import generate_latest

from stream_cred.consumers.kafka.clients.connection import is_port
from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.errors import InputError
from stream_cred.hints import Option

_LOOPBACK = "127.0.0.1"
_SHUTDOWN_POLL = 0.1  # seconds, so that a worker's end is not held up


class _Answer(NamedTuple):
    status: HTTPStatus
    body: bytes
    content_type: str = "text/plain"


def _answer(metrics: Metrics, path: str) -> _Answer:
    if path == "/metrics":
        return _Answer(HTTPStatus.OK, generate_latest(metrics.registry), CONTENT_TYPE_LATEST)
    if path != "/health":
        return _Answer(HTTPStatus.NOT_FOUND, b"Try /metrics or /health.\n")
    if metrics.healthy:
        return _Answer(HTTPStatus.OK, b"ok\n")
    return _Answer(HTTPStatus.SERVICE_UNAVAILABLE, b"stalled\n")


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int, metrics: Metrics) -> None:
        self.metrics = metrics
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def handle_error(self, *_: object) -> None:
        """Say nothing: a scraper that hangs up is not the worker's fault."""


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10  # seconds, so that a silent client does not keep a thread

    def do_GET(self) -> None:
        path, _, _ = self.path.partition("?")
        answer = _answer(self.server.metrics, path)
        self.send_response(answer.status)
        self.send_header("Content-Type", answer.content_type)
        self.end_headers()
        self.wfile.write(answer.body)

    def log_message(self, *_: object) -> None:
        """Say nothing: scrapes would drown the worker's log."""


@contextmanager
def served(metrics: Metrics, address: str) -> Iterator[None]:
    """Serve /metrics and /health at PORT, on loopback, or at HOST:PORT."""
    host, _, port = address.rpartition(":")
    if not is_port(port):
        raise InputError(f"{Option('metrics')} must be a PORT, or HOST:PORT.")
    try:
        server = _Server(host.strip("[]") or _LOOPBACK, int(port), metrics)
    except OSError as error:
        raise InputError(f"Cannot serve metrics at {address}: {error.strerror}.") from None
    with server:
        threading.Thread(target=server.serve_forever, args=(_SHUTDOWN_POLL,), daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()
