"""`replay` as a whole process, on books that grow and on hard shapes. Needs Linux."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import stream_cred as sc
from benchmarks.support import (
    COMMAND,
    SCALE,
    Result,
    at_most,
    model_file,
    python,
    race,
    size,
    skipped,
    span,
    work_file,
)

SMALL, MIDDLE, LARGE = (int(10**power * SCALE) for power in (6, 7, 8))  # events
FEW, MANY = int(10**5 * SCALE), int(10**7 * SCALE)  # contracts
NO_HISTORY = ("--no-history", "--ignore", "event_id")
SEQUENTIAL = sc.Sequential(scale="log", family="log-gamma", precision=1, collective=7, between=0.25)
_CHUNK = 2_000_000
# A child's peak starts from that of its parent, so the command gets a small one.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""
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


@contextmanager
def _log(events: int, contracts: int, shape: Shape = _plain) -> Iterator[Path]:
    """Ten years of claims. It is written in pieces, and deleted after use."""
    rng, path = np.random.default_rng(1), work_file("growth.csv")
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


def _replay(log: Path, model: Path, *options: str, rounds: int) -> tuple[float, int]:
    command, peaks = python(_PEAK, COMMAND, "replay", log, "--model", model, *options), []
    [seconds] = race(lambda: peaks.append(int(command())), rounds=rounds)
    return seconds, min(peaks)


class Meter:
    def __init__(self) -> None:
        self.linear, self.sequential = model_file(), work_file("sequential.json")
        SEQUENTIAL.save(self.sequential)
        with _log(100, 10) as log:
            self.start_up = {
                model: _replay(log, model, rounds=6)[0] for model in (self.linear, self.sequential)
            }

    def cost(self, log: Path, events: int, model: Path, *options: str) -> Cost:
        rounds = {SMALL: 6, MIDDLE: 3, LARGE: 1}[events]
        seconds, peak = _replay(log, model, *options, rounds=rounds)
        return Cost((seconds - self.start_up[model]) / events, peak)


def _growth(meter: Meter) -> Iterator[Result]:
    books = (SMALL, FEW), (MIDDLE, FEW), (LARGE, FEW), (LARGE, MANY)
    with_ids, without = [], []
    for events, contracts in books:
        with _log(events, contracts) as log:
            with_ids.append(meter.cost(log, events, meter.linear))
            without.append(meter.cost(log, events, meter.linear, *NO_HISTORY))
    for name, costs in (("with ids", with_ids), ("`--no-history`", without)):
        least = min(cost.seconds for cost in costs)
        for (events, contracts), cost in zip(books, costs, strict=True):
            work = f"{events:,} events of {contracts:,} contracts, {name}"
            result = at_most(work, cost.seconds, "the least of the four", least, 2)
            yield result._replace(ours=f"{span(cost.seconds)}, {cost.peak / 1e6:,.0f} MB")
    for name, (_, middle, large, wide), limit in (
        ("with ids", with_ids, 100),
        ("`--no-history`", without, 1),
    ):
        yield size(
            f"peak memory, an event, {name}", (large.peak - middle.peak) / (LARGE - MIDDLE), limit
        )
        yield size(f"peak memory, a contract, {name}", (wide.peak - large.peak) / (MANY - FEW), 200)


def _hard_shapes(meter: Meter) -> Iterator[Result]:
    models = {"linear": meter.linear, "sequential": meter.sequential}

    def costs(shape: Shape) -> dict[str, Cost]:
        with _log(MIDDLE, FEW, shape) as log:
            return {name: meter.cost(log, MIDDLE, model) for name, model in models.items()}

    plain = costs(_plain)
    for words, shape in (
        ("one contract with half the events", _lopsided),
        ("reverse time order", _reversed),
        ("ids of 36 characters", _long_ids),
    ):
        for name, cost in costs(shape).items():
            result = at_most(
                f"{words}, {name}", cost.seconds, "a plain log", plain[name].seconds, 2
            )
            yield result._replace(ours=f"{span(cost.seconds)}, {cost.peak / 1e6:,.0f} MB")


def run() -> Iterator[Result]:
    meter, needed = Meter(), 150 * LARGE
    yield Result("`replay` of 100 events: start-up", span(meter.start_up[meter.linear]))
    if os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE") < needed:
        yield skipped("growth", f"it needs {needed / 1e9:.0f} GB of memory")
    else:
        yield from _growth(meter)
    yield from _hard_shapes(meter)
