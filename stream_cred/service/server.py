"""Listen, serve until told to stop, and finish what is in hand."""

import asyncio
import logging
import re
import signal
import socket
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from types import FrameType

import uvicorn

from stream_cred.errors import InputError, quoted
from stream_cred.hints import Hint, Option
from stream_cred.models.base import Model
from stream_cred.service.access import Access
from stream_cred.service.connection import Connection
from stream_cred.service.routes import app_of
from stream_cred.service.service import Service

log = logging.getLogger("stream_cred")
_GRACE_SECONDS = 20  # that a stop waits for requests. A commit that has begun is always finished
_IDLE_SECONDS = 75  # for which a quiet connection is kept, longer than most clients keep theirs
_BACKLOG = 2048  # connections that may wait to be accepted; uvicorn's default
_LAST_PORT = 65_535
_ADDRESS = re.compile(r"(?:(?P<host>\[[0-9A-Fa-f:.]+\]|[\w.-]+):)?(?P<port>[0-9]{1,5})")


def serve(
    store: Path, model: Model | None, listen: str, readonly: bool, valued_at: str | None
) -> None:
    host, port = _host_and_port(listen)
    access = Access(host)
    # The port is taken first, so that a start which fails on it makes no store.
    with (
        _listen_on(host, port) as listener,
        closing(Service(store, model, readonly, valued_at, access)) as service,
    ):
        port = listener.getsockname()[1]  # for port 0, the system has picked one
        log.info("Serving %s at http://%s:%d/", store, host, port)
        _Server(service, app_of(service)).run([listener])


def _host_and_port(listen: str) -> tuple[str, int]:
    address = _ADDRESS.fullmatch(listen)
    if not address or int(address["port"]) > _LAST_PORT:
        raise InputError(
            f"{Option('listen')} {quoted(listen)} must be HOST:PORT, as in 127.0.0.1:8000."
        )
    return address["host"] or "127.0.0.1", int(address["port"])


def _listen_on(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), port), family=family, backlog=_BACKLOG)
    except OSError as error:
        reason, _, _ = str(error.strerror).partition(" (")  # the rest repeats the address
        advice = Hint(" Change {}.", Option("listen"))
        raise InputError(f"Cannot listen on {host}:{port}: {reason}.{advice}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def config_of(app: Callable[..., object]) -> uvicorn.Config:
    """The settings of uvicorn. There is no access log, since a query holds a contract's id."""
    return uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=_GRACE_SECONDS,
        headers=[("X-Content-Type-Options", "nosniff"), ("Cache-Control", "no-store")],
    )


class _Server(uvicorn.Server):
    """A server that runs the service's upkeep beside it, and stops if that fails."""

    def __init__(self, service: Service, app: Callable[..., object]) -> None:
        super().__init__(config_of(app))
        self._service = service

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        upkeep = asyncio.create_task(self._service.run())
        upkeep.add_done_callback(lambda _: self.handle_exit(signal.SIGTERM, None))
        await super().serve(sockets)
        if upkeep.done():
            upkeep.result()  # raises its failure, which is why the server stopped
        upkeep.cancel()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Begin to stop. A second signal does not wait for requests.

        uvicorn's own would raise the signal again at the end, where this exits with 0.
        """
        is_signal = frame is not None
        self.force_exit = self.should_exit and is_signal
        self.should_exit = True
        self._service.feed.is_closing = True
