"""The book that benchmarks share, and how they time and report."""

import gc
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import pyarrow as pa

import stream_cred as sc

SCALE = float(os.environ.get("BENCH_SCALE", 1))  # below 1 for a quick look
EVENTS, CONTRACTS = int(10_000_000 * SCALE), int(500_000 * SCALE)
WORK = Path(__file__).parents[1] / "build" / "bench"
COMMAND = str(Path(sys.executable).with_name("stream-cred"))
MODEL = sc.BuhlmannStraub(collective=1800.0, within=2e6, between=2.5e5)
# A child's peak starts from that of its parent, so the command gets a small one.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024)
"""


class Result(NamedTuple):
    """A row of a benchmark's table."""

    work: str
    ours: str = ""
    peer: str = ""
    ratio: str = ""


def skipped(work: str, reason: str) -> Result:
    return Result(f"{work}: skipped, as {reason}")


def time_ratio(work: str, ours: float, peer: str, theirs: float) -> Result:
    """Our time as a multiple of the peer's."""
    return Result(work, span(ours), f"{peer}: {span(theirs)}", f"{ours / theirs:.2f}× its time")


def speed_ratio(work: str, ours: float, peer: str, theirs: float) -> Result:
    """Our speed as a multiple of the peer's."""
    return Result(work, span(ours), f"{peer}: {span(theirs)}", f"{theirs / ours:.3g}× as fast")


def size(work: str, used: float) -> Result:
    return Result(work, f"{round(used)} bytes")


def span(seconds: float) -> str:
    for unit, length in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def race(*jobs: Callable[[], Any], rounds: int = 3, per: int = 1) -> list[float]:
    """Each job's best time. They take turns, so that a noisy spell slows them alike."""
    best = [float("inf")] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            gc.collect()
            gc.disable()  # the collector would slow the plain Python peers most
            start = time.perf_counter()
            result = job()
            best[i] = min(best[i], (time.perf_counter() - start) / per)
            gc.enable()
            del result
    return best


def process(*arguments: Any) -> Callable[[], str]:
    def run() -> str:
        done = subprocess.run(list(map(str, arguments)), capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(done.stderr)
        return done.stdout

    return run


def python(script: str, *arguments: Any) -> Callable[[], str]:
    return process(sys.executable, "-c", script, *arguments)


def peak_memory(*arguments: Any) -> Callable[[], int]:
    """Runs a command, and gives its most resident bytes. It needs Linux."""
    run = python(_PEAK, *arguments)
    return lambda: int(run())


def ids(numbers: Any, prefix: str, digits: int) -> pa.Array:
    text = prefix + pl.Series(numbers).cast(pl.String).str.zfill(digits)
    return text.to_arrow().cast(pa.string())


@cache
def book(events: int = EVENTS, contracts: int = CONTRACTS, with_ids: bool = False) -> pa.Table:
    """Ten years of events in order of date, each for a contract drawn at random."""
    rng = np.random.default_rng(1)
    columns = {
        "contract_id": ids(rng.integers(0, contracts, events), "POL-", 7),
        "time": np.datetime64("2015-01-01") + np.arange(events) * 3650 // events,
        "amount": rng.gamma(2, 500, events).round(2),
        "exposure": rng.uniform(0.1, 1, events).round(3),
    }
    if with_ids:
        columns["event_id"] = ids(np.arange(events), "E", 9)
    return pa.table(columns)


def work_file(name: str) -> Path:
    WORK.mkdir(parents=True, exist_ok=True)
    return WORK / name


def fresh_file(name: str) -> Path:
    for path in WORK.glob(f"{name}*"):
        path.unlink()
    return work_file(name)


@cache
def csv_file(with_ids: bool = False) -> Path:
    path = work_file(f"book-{EVENTS}{'-ids' * with_ids}.csv")
    if not path.exists():
        pl.DataFrame(book(with_ids=with_ids)).write_csv(path)
    return path


@cache
def model_file() -> Path:
    MODEL.save(path := work_file("model.json"))
    return path
