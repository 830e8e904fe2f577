"""What a running service holds, and the gate that every request passes."""

import asyncio
import threading
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from pathlib import Path

from starlette.types import ASGIApp, Receive, Scope, Send

from stream_cred.engine.arguments import check_by_clock
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, StoreError
from stream_cred.models.base import Model
from stream_cred.service import limits
from stream_cred.service.access import OPEN_PATHS, Access
from stream_cred.service.answers import RefusalError
from stream_cred.service.feed import Feed
from stream_cred.service.metrics import Metrics
from stream_cred.service.reader import Reader
from stream_cred.service.writer import Writer
from stream_cred.warming import warm_up

_LOOK_EVERY = 1.0  # seconds between looks at the store


class Service:
    def __init__(
        self,
        store: Path,
        model: Model | None,
        readonly: bool,
        valued_at: str | None,
        access: Access,
    ) -> None:
        if readonly and valued_at:
            raise InputError("--valued-at moves the book's date, which --readonly cannot do.")
        check_by_clock(valued_at, model)
        self.access, self.metrics, self._by_clock = access, Metrics(), bool(valued_at)
        with ExitStack() as stack:
            own = None if readonly else stack.enter_context(Engine.open(store, model))
            follower = stack.enter_context(Engine.open(store, model, readonly=True))
            check_by_clock(valued_at, follower.model)
            stack.pop_all()
        self._writer = Writer(own, self.metrics) if own else None
        self.reader = Reader(follower)
        self.feed = Feed(self.reader)
        self.is_warm, self._streams = False, 0
        self.metrics.streams.set_function(lambda: self._streams)

    @property
    def writer(self) -> Writer:
        if self._writer is None:
            raise RefusalError(
                403, "This service is read-only. Send changes to the store's writer."
            )
        return self._writer

    @property
    def fault(self) -> str | None:
        return self.reader.fault or (self._writer.fault if self._writer else None)

    async def run(self) -> None:
        """Warm up, and then look after the store until cancelled."""
        await warm(self.reader.engine.model)
        if self._writer:
            await self._writer.look_after(self._by_clock)
        self.is_warm = True
        while True:
            await asyncio.sleep(_LOOK_EVERY)
            if self._writer:
                await self._writer.look_after(self._by_clock)
            with suppress(RefusalError):  # those that are waiting catch up as well
                await self.reader.ask(self.reader.catch_up)

    def open_stream(self, scope: Scope) -> None:
        """The gate gives the place back, however the request ends."""
        if self._streams >= limits.STREAMS:
            words = f"The limit of {limits.STREAMS} streams and downloads are open. Ask again."
            raise RefusalError(503, words)
        self._streams, scope["has_stream"] = self._streams + 1, True

    def gate(self, app: ASGIApp) -> ASGIApp:
        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            try:
                self.access.check(scope["method"], scope["path"], dict(scope["headers"]))
                if not self.is_warm and scope["path"] not in OPEN_PATHS:
                    raise RefusalError(503, "It is warming up. Ask again when /health is 200.")
                return await app(scope, receive, send)
            except (InputError, StoreError) as error:
                refusal = RefusalError.of(error)
            except RefusalError as error:
                refusal = error
            finally:
                self._streams -= scope.get("has_stream", False)
            self.metrics.refusals.labels(refusal.status).inc()
            return await refusal.response()(scope, receive, send)

        return guarded

    def close(self) -> None:
        self.reader.close()
        if self._writer:
            self._writer.close()


async def warm(model: Model) -> None:
    """On a thread that a stop need not wait for, since compiling can take a minute."""
    done = Future[None]()

    def work() -> None:
        if done.set_running_or_notify_cancel():
            try:
                warm_up(model)
                done.set_result(None)
            except Exception as error:
                done.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    await asyncio.wrap_future(done)
