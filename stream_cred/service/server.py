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
from stream_cred.models.base import Model
from stream_cred.service.access import Access
from stream_cred.service.connection import Connection
from stream_cred.service.routes import app_of
from stream_cred.service.service import Service

log = logging.getLogger("stream_cred")
_GRACE = 20  # seconds that a stop waits for requests. A commit that has begun is always finished
_IDLE = 75  # seconds for which a quiet connection is kept, longer than most clients keep theirs


def serve(
    store: Path, model: Model | None, listen: str, readonly: bool, valued_at: str | None
) -> None:
    found = re.fullmatch(r"(?:(\[[0-9A-Fa-f:.]+\]|[\w.-]+):)?([0-9]{1,5})", listen)
    if not found or int(found[2]) >= 2**16:
        raise InputError(f"--listen {quoted(listen)} must be HOST:PORT, as in 127.0.0.1:8000.")
    access = Access(host := found[1] or "127.0.0.1")
    # The port is taken first, so that a start which fails on it makes no store.
    with (
        _bound(host, int(found[2])) as port,
        closing(Service(store, model, readonly, valued_at, access)) as service,
    ):
        log.info("Serving %s at http://%s:%d/", store, host, port.getsockname()[1])
        _Server(service, app_of(service)).run([port])


def _bound(host: str, number: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        port = socket.create_server((host.strip("[]"), number), family=family, backlog=2048)
    except OSError as error:
        reason = str(error.strerror).partition(" (")[0]
        raise InputError(f"Cannot listen on {host}:{number}: {reason}. Change --listen.") from None
    port.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return port


def config_of(app: Callable[..., object]) -> uvicorn.Config:
    """There is no access log, since a query holds a contract's id."""
    return uvicorn.Config(
        app,
        http=Connection,
        ws="none",
        lifespan="off",
        log_config=None,
        access_log=False,
        proxy_headers=False,
        server_header=False,
        timeout_keep_alive=_IDLE,
        timeout_graceful_shutdown=_GRACE,
        headers=[("X-Content-Type-Options", "nosniff"), ("Cache-Control", "no-store")],
    )


class _Server(uvicorn.Server):
    def __init__(self, service: Service, app: Callable[..., object]) -> None:
        super().__init__(config_of(app))
        self._service = service

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        keeping = asyncio.create_task(self._service.run())
        keeping.add_done_callback(lambda _: self.handle_exit(signal.SIGTERM, None))
        await super().serve(sockets)
        if not keeping.cancel():
            keeping.result()  # it failed, which is why the server stopped

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """uvicorn's own would raise the signal again at the end, where this exits with 0."""
        self.force_exit, self.should_exit = self.should_exit and frame is not None, True
        self._service.feed.is_closing = True
