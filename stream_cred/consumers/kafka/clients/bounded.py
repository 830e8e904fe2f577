"""A time limit for the calls of a library that has none, or ignores its own."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from stream_cred.consumers.kafka.clients.failures import SetbackError


def call_with_timeout(seconds: float, call: Callable[[], Any]) -> Any:
    """Make the call on another thread, which is left behind if it takes too long."""
    result: Future[Any] = Future()

    def run() -> None:
        try:
            result.set_result(call())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    try:
        return result.result(seconds)
    except TimeoutError:
        raise SetbackError(f"no answer came within {seconds:g} seconds") from None
