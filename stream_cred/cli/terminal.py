"""Progress, warnings and errors, which all go to standard error."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

warned: set[str] = set()  # the warnings that this run has shown
_MOST_WARNED = 10_000  # so that they cannot fill the memory of a process that runs on
_BAR_STEPS = 1000  # into which a bar of shares is divided


def say(message: str) -> None:
    print(message, file=sys.stderr)


def complain(message: str) -> None:
    say(f"Error: {message}")


def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    """Show each warning once. This stands in for `warnings.showwarning`."""
    if str(message) in warned:
        return
    if len(warned) >= _MOST_WARNED:
        warned.clear()
    warned.add(str(message))
    say(f"Warning: {message}")


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    log = logging.getLogger("stream_cred")
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(handler)


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. Only a terminal shows it."""
    if not sys.stderr.isatty():
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(label, total=total or None)
        yield lambda done: bar.advance(task, done)


@contextmanager
def share_done(label: str) -> Iterator[Callable[[float], None]]:
    """A bar that is advanced by shares of the whole."""
    with progress(label, _BAR_STEPS) as advance:
        yield lambda share: advance(round(_BAR_STEPS * share))
