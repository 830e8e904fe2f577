"""The one engine that writes. Requests that arrive while it is busy share its next commit."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from time import perf_counter
from typing import Any, TypeVar

from stream_cred.engine.engine import Engine
from stream_cred.engine.quote import Quote
from stream_cred.errors import InputError, StoreError
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError
from stream_cred.service.metrics import Metrics

_Result = TypeVar("_Result")
_Waiting = tuple[list[dict[str, Any]], asyncio.Future[list[Quote] | Exception]]
_COMMIT_EVENTS = 2000  # after so many, the others wait for the next


class Writer:
    def __init__(self, engine: Engine, metrics: Metrics) -> None:
        self.engine, self._metrics = engine, metrics
        self.fault: str | None = None  # why the store could not be used, when last tried
        self._thread = ThreadPoolExecutor(1, "writer")
        self._waiting: list[_Waiting] = []
        self._size = 0  # how many events are waiting; an empty list counts as one
        self._committing: asyncio.Task[None] | None = None

    async def update(self, events: list[dict[str, Any]]) -> list[Quote]:
        """Returns once they are on disk."""
        if self._size + (len(events) or 1) > limits.WAITING_EVENTS:
            words = f"The limit of {limits.WAITING_EVENTS:,} events are waiting. Send it again."
            raise RefusalError(503, words)
        self._size += len(events) or 1
        self._waiting.append((events, outcome := asyncio.get_running_loop().create_future()))
        self._committing = self._committing or asyncio.create_task(self._commit_all())
        if isinstance(quotes := await outcome, Exception):
            raise quotes
        return quotes

    async def _commit_all(self) -> None:
        while self._waiting:
            count = size = 0
            while count < len(self._waiting) and size < _COMMIT_EVENTS:
                count, size = count + 1, size + (len(self._waiting[count][0]) or 1)
            taken, self._waiting = self._waiting[:count], self._waiting[count:]
            self._size -= size
            for (_, waiter), outcome in zip(taken, await self._commit(taken), strict=True):
                if not waiter.done():
                    waiter.set_result(outcome)
        self._committing = None

    async def _commit(self, taken: list[_Waiting]) -> list[Any]:
        started = perf_counter()
        try:
            outcomes = await self.change(self.engine.update_each, [events for events, _ in taken])
        except Exception as error:  # which each request must hear of, or it would wait for ever
            return [error] * len(taken)
        self._metrics.note_commit(outcomes, perf_counter() - started)
        return outcomes

    async def change(self, change: Callable[..., _Result], *arguments: Any) -> _Result:
        try:
            result = await asyncio.get_running_loop().run_in_executor(
                self._thread, change, *arguments
            )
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
