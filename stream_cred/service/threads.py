"""Run work away from the event loop. Its messages are worded for a client, who has no options."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any, TypeVar

from stream_cred.hints import NO_OPTIONS, worded_for

Result = TypeVar("Result")


async def run_on(thread: Executor, work: Callable[..., Result], *arguments: Any) -> Result:
    loop = asyncio.get_running_loop()
    return await loop.run_in_executor(thread, _for_a_client, work, *arguments)


async def run_on_daemon(work: Callable[..., Result], *arguments: Any) -> Result:
    """For long work that a stop need not wait for. An executor's threads would be waited for."""
    outcome = Future[Result]()

    def run() -> None:
        if not outcome.set_running_or_notify_cancel():
            return
        try:
            outcome.set_result(_for_a_client(work, *arguments))
        except Exception as error:
            outcome.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return await asyncio.wrap_future(outcome)


def _for_a_client(work: Callable[..., Result], *arguments: Any) -> Result:
    with worded_for(NO_OPTIONS):  # a thread does not inherit the request's door
        return work(*arguments)
