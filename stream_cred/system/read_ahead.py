"""Work that other threads do ahead of the one that needs it.

Each job runs in the caller's context, so that its errors are worded for the caller's door.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from itertools import chain, islice
from typing import TypeVar

_Result = TypeVar("_Result")
_MOST_WORKERS = 8  # each holds a block in memory, and one thread takes all their results
_WORKERS = min(os.cpu_count() or 1, _MOST_WORKERS)


def read_ahead(jobs: Iterable[Callable[[], _Result]]) -> Generator[_Result, None, None]:
    """The jobs' results in order, worked out a few ahead of the caller."""
    jobs = iter(jobs)
    first_jobs = list(islice(jobs, 2))
    if len(first_jobs) < 2:  # not worth a thread
        for job in first_jobs:
            yield job()
        return
    with ThreadPoolExecutor(_WORKERS) as pool:
        running: deque[Future[_Result]] = deque()
        for job in chain(first_jobs, jobs):
            running.append(pool.submit(copy_context().run, job))
            if len(running) > _WORKERS + 1:  # a job waits, so that no worker is left idle
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def in_background(items: Iterator[_Result]) -> Generator[_Result, None, None]:
    """The same items, each made on another thread while the caller has the one before."""
    context = copy_context()

    def make_next() -> _Result | None:
        return context.run(lambda: next(items, None))

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(make_next)
        while (item := coming.result()) is not None:
            coming = pool.submit(make_next)
            yield item
