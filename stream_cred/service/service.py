"""What a running service holds, and the gate that every request passes."""

import asyncio
from contextlib import ExitStack, suppress
from pathlib import Path

from starlette.types import ASGIApp, Receive, Scope, Send

from stream_cred.engine.arguments import check_by_clock
from stream_cred.engine.engine import Engine
from stream_cred.errors import InputError, StoreError
from stream_cred.hints import NO_OPTIONS, Option, worded_for
from stream_cred.models.base import Model
from stream_cred.service import limits
from stream_cred.service.access import OPEN_PATHS, Access
from stream_cred.service.answers import RefusalError
from stream_cred.service.feed import Feed
from stream_cred.service.metrics import Metrics
from stream_cred.service.reader import Reader
from stream_cred.service.threads import run_on_daemon
from stream_cred.service.writer import Writer
from stream_cred.warming import warm_up

_LOOK_SECONDS = 1.0  # between looks at the store
_HAS_STREAM = "has_stream"  # marks the scope of a request that holds one of the streams' places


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
            raise InputError(
                f"{Option('valued_at')} moves the book's date, "
                f"which {Option('readonly', True)} cannot do."
            )
        check_by_clock(valued_at, model)  # before a store is made with it
        with ExitStack() as stack:
            writing = None if readonly else stack.enter_context(Engine.open(store, model))
            following = stack.enter_context(Engine.open(store, model, readonly=True))
            check_by_clock(valued_at, following.model)
            stack.pop_all()  # nothing failed, so the engines stay open

        self.access = access
        self.metrics = Metrics()
        self.reader = Reader(following)
        self.feed = Feed(self.reader)
        self.is_warm = False
        self._writer = Writer(writing, self.metrics) if writing else None
        self._by_clock = bool(valued_at)
        self._streams = 0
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
        """Why the store could not be used, when last tried."""
        writer_fault = self._writer.fault if self._writer else None
        return self.reader.fault or writer_fault

    async def run(self) -> None:
        """Warm up, and then look after the store until cancelled."""
        await warm(self.reader.engine.model)
        if self._writer:
            await self._writer.look_after(self._by_clock)
        self.is_warm = True
        while True:
            await asyncio.sleep(_LOOK_SECONDS)
            if self._writer:
                await self._writer.look_after(self._by_clock)
            with suppress(RefusalError):  # it is busy, and any question catches up as well
                await self.reader.ask(self.reader.catch_up)

    def open_stream(self, scope: Scope) -> None:
        """Take a place for a stream or a download. The gate gives it back, however that ends."""
        if self._streams >= limits.STREAMS:
            detail = f"The limit of {limits.STREAMS} streams and downloads are open. Ask again."
            raise RefusalError(503, detail)
        self._streams += 1
        scope[_HAS_STREAM] = True

    def gate(self, app: ASGIApp) -> ASGIApp:
        """Middleware that checks each request, and answers an error with its refusal."""

        async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
            try:
                self._admit(scope)
                with worded_for(NO_OPTIONS):
                    await app(scope, receive, send)
                return
            except (InputError, StoreError) as error:
                refusal = RefusalError.of(error)
            except RefusalError as error:
                refusal = error
            finally:
                if _HAS_STREAM in scope:
                    self._streams -= 1
            self.metrics.refusals.labels(refusal.status).inc()
            respond = refusal.response()
            await respond(scope, receive, send)

        return guarded

    def _admit(self, scope: Scope) -> None:
        self.access.check(scope["method"], scope["path"], dict(scope["headers"]))
        if not self.is_warm and scope["path"] not in OPEN_PATHS:
            raise RefusalError(503, "It is warming up. Ask again when /health is 200.")

    def close(self) -> None:
        self.reader.close()
        if self._writer:
            self._writer.close()


async def warm(model: Model) -> None:
    """Compile the model's kernels. That can take a minute, which a stop does not wait for."""
    await run_on_daemon(warm_up, model)
