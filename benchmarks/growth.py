"""`replay` as a whole process, on books that grow and on awkward logs. Needs Linux."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import stream_cred as sc
from benchmarks.support import (
    COMMAND,
    SCALE,
    Result,
    model_file,
    peak_memory,
    race,
    size,
    skipped,
    time_ratio,
    work_file,
)

SMALL, MIDDLE, LARGE = (int(10**power * SCALE) for power in (6, 7, 8))  # events
FEW, MANY = int(10**5 * SCALE), int(10**7 * SCALE)  # contracts
NO_HISTORY = ("--no-history", "--ignore", "event_id")
SEQUENTIAL = sc.Sequential(scale="log", family="log-gamma", precision=1, collective=7, between=0.25)
_ROUNDS = {SMALL: 8, MIDDLE: 3, LARGE: 1}
_CHUNK = 2_000_000
Shape = Callable[[pl.DataFrame], pl.DataFrame]


class Cost(NamedTuple):
    seconds: float  # an event, beyond start-up
    peak: int  # resident bytes


def _spelt(name: str, prefix: str, digits: int) -> pl.Expr:
    return (prefix + pl.col(name).cast(pl.String).str.zfill(digits)).alias(name)


def _plain(events: pl.DataFrame) -> pl.DataFrame:
    return events.with_columns(_spelt("contract_id", "POL-", 7), _spelt("event_id", "E", 9))


def _lopsided(events: pl.DataFrame) -> pl.DataFrame:
    return _plain(events.with_columns(pl.col("contract_id") * (pl.col("event_id") % 2)))


def _reversed(events: pl.DataFrame) -> pl.DataFrame:
    return _plain(
        events.with_columns(time=pl.date(2025, 1, 1) - (pl.col("time") - pl.date(2015, 1, 1)))
    )


def _long_ids(events: pl.DataFrame) -> pl.DataFrame:
    """Like UUIDs, they do not come in order."""
    names = ("contract_id", "event_id")
    return events.with_columns(pl.col(names).hash()).with_columns(
        _spelt(name, "9f1c2e6a-4b7d-4-", 20) for name in names
    )


_AWKWARD = {
    "one contract with half the events": _lopsided,
    "reverse time order": _reversed,
    "ids of 36 characters": _long_ids,
}


@contextmanager
def _log(events: int, contracts: int, shape: Shape = _plain) -> Iterator[Path]:
    """Ten years of claims. It is written in pieces, and deleted after use."""
    rng, path = np.random.default_rng(1), work_file(f"growth-{events}{shape.__name__}.csv")
    with path.open("wb") as file:
        for start in range(0, events, _CHUNK):
            places = np.arange(start, min(start + _CHUNK, events))
            columns = {
                "contract_id": rng.integers(0, contracts, len(places)),
                "event_id": places,
                "time": np.datetime64("2015-01-01") + places * 3650 // events,
                "amount": rng.gamma(2, 500, len(places)).round(2) + 1,
                "count": np.ones_like(places),
                "exposure": rng.uniform(0.1, 1, len(places)).round(3),
            }
            shape(pl.DataFrame(columns)).write_csv(file, include_header=not start)
        os.fsync(file)  # or writing it back would slow the replay
    try:
        yield path
    finally:
        path.unlink()


def _costs(logs: Sequence[Path], events: int, model: Path, *options: str) -> list[Cost]:
    """The logs take turns with a tiny one, whose time is the start-up."""
    peaks: dict[Path, list[int]] = {}

    def job(log: Path) -> Callable[[], None]:
        command = peak_memory(COMMAND, "replay", log, "--model", model, *options)
        return lambda: peaks.setdefault(log, []).append(command())

    with _log(100, 10) as tiny:
        job(tiny)()  # which compiles what it must
        start_up, *times = race(*map(job, (tiny, *logs)), rounds=_ROUNDS[events])
    pairs = zip(times, logs, strict=True)
    return [Cost((seconds - start_up) / events, min(peaks[log])) for seconds, log in pairs]


def _compared(work: str, cost: Cost, peer: str, seconds: float) -> Result:
    result = time_ratio(work, cost.seconds, peer, seconds)
    return result._replace(ours=f"{result.ours}, {cost.peak / 1e6:,.0f} MB")


def _growth() -> Iterator[Result]:
    books = (SMALL, FEW), (MIDDLE, FEW), (LARGE, FEW), (LARGE, MANY)
    with_ids, without = [], []
    for events, contracts in books:
        with _log(events, contracts) as log:
            with_ids += _costs([log], events, model_file())
            without += _costs([log], events, model_file(), *NO_HISTORY)
    for name, costs in (("with ids", with_ids), ("`--no-history`", without)):
        least, (_, middle, large, wide) = min(costs).seconds, costs
        for (events, contracts), cost in zip(books, costs, strict=True):
            work = f"{events:,} events, {contracts:,} contracts, {name}"
            yield _compared(work, cost, "the least of the four", least)
        yield size("peak memory, each further event", (large.peak - middle.peak) / (LARGE - MIDDLE))
        yield size("peak memory, each further contract", (wide.peak - large.peak) / (MANY - FEW))


def _awkward_logs() -> Iterator[Result]:
    SEQUENTIAL.save(sequential := work_file("sequential.json"))
    with ExitStack() as stack:
        logs = [
            stack.enter_context(_log(MIDDLE, FEW, shape)) for shape in (_plain, *_AWKWARD.values())
        ]
        for name, model in (("buhlmann-straub", model_file()), ("sequential", sequential)):
            plain, *costs = _costs(logs, MIDDLE, model)
            for words, cost in zip(_AWKWARD, costs, strict=True):
                yield _compared(f"`{name}`, {words}", cost, "a plain log", plain.seconds)


def run() -> Iterator[Result]:
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE") < (needed := 150 * LARGE):
        yield skipped("growth", f"it needs {needed / 1e9:.0f} GB of memory")
    else:
        yield from _growth()
    yield from _awkward_logs()
