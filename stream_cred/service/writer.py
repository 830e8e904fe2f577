"""The one engine that writes. Requests that arrive while it is busy share its next commit."""

import asyncio
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import perf_counter
from typing import Any, NamedTuple

from stream_cred.engine.engine import Engine
from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError, StoreError
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError
from stream_cred.service.metrics import Metrics
from stream_cred.service.threads import Result, run_on

_COMMIT_EVENTS = 2000  # a commit takes no further request once it has so many, to stay short

_Outcome = list[Quote] | Exception


class _Request(NamedTuple):
    events: list[dict[str, Any]]
    outcome: asyncio.Future[_Outcome]

    @property
    def size(self) -> int:
        """Its number of events. An empty list counts as one, so that those are limited too."""
        return len(self.events) or 1


class Writer:
    def __init__(self, engine: Engine, metrics: Metrics) -> None:
        self.engine = engine
        self.fault: str | None = None  # why the store could not be used, when last tried
        self._metrics = metrics
        self._thread = ThreadPoolExecutor(1, "writer")
        self._waiting: deque[_Request] = deque()
        self._waiting_size = 0
        self._committing: asyncio.Task[None] | None = None

    async def update(self, events: list[dict[str, Any]]) -> list[Quote]:
        """Take all of these events or none, and return their quotes once they are on disk."""
        request = _Request(events, asyncio.get_running_loop().create_future())
        if self._waiting_size + request.size > limits.WAITING_EVENTS:
            detail = f"The limit of {limits.WAITING_EVENTS:,} events are waiting. Send it again."
            raise RefusalError(503, detail)
        self._waiting.append(request)
        self._waiting_size += request.size
        if self._committing is None:
            self._committing = asyncio.create_task(self._commit_all())

        outcome = await request.outcome
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    async def _commit_all(self) -> None:
        while self._waiting:
            requests = self._take_waiting()
            outcomes = await self._commit(requests)
            for request, outcome in zip(requests, outcomes, strict=True):
                if not request.outcome.done():  # its handler may have been cancelled
                    request.outcome.set_result(outcome)
        self._committing = None

    def _take_waiting(self) -> list[_Request]:
        """The requests that share the next commit."""
        requests = []
        size = 0
        while self._waiting and size < _COMMIT_EVENTS:
            request = self._waiting.popleft()
            requests.append(request)
            size += request.size
        self._waiting_size -= size
        return requests

    async def _commit(self, requests: list[_Request]) -> Sequence[_Outcome]:
        started = perf_counter()
        lists = [request.events for request in requests]
        try:
            outcomes = await self.change(self.engine.update_each, lists)
        except Exception as error:  # which each request must hear of, or it would wait for ever
            return [error] * len(requests)
        self._metrics.note_commit(outcomes, perf_counter() - started)
        return outcomes

    async def change(self, change: Callable[..., Result], *arguments: Any) -> Result:
        """Call a method of the engine on the writer's thread, and note how the store fared."""
        try:
            result = await run_on(self._thread, change, *arguments)
        except StoreError as error:
            self.fault = str(error)
            raise
        self.fault = None
        return result

    async def look_after(self, by_clock: bool) -> None:
        """Learn whether the store is still there, and move the valuation date with the clock."""
        with suppress(InputError, StoreError):  # a new model may have no valuation
            await self.change(self.engine.update_each, [])
            if by_clock:
                await self.change(self.engine.revalue, "today")

    def close(self) -> None:
        self._thread.shutdown()
        self.engine.close()
