"""The optional server that shows a worker's metrics and health."""

import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST
from prometheus_client.exposition import generate_latest

from stream_cred.consumers.kafka.metrics import Metrics
from stream_cred.errors import InputError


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
