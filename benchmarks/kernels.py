"""The kernels alone, per event."""

from collections.abc import Callable, Iterator

import numba
import numpy as np

import stream_cred as sc
from benchmarks.support import CONTRACTS, EVENTS, MODEL, Result, race, time_ratio
from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array


@numba.njit
def _scatter_add(sums: Array, rows: Array, amounts: Array) -> None:
    for i in range(len(rows)):
        sums[rows[i]] += amounts[i]


def run() -> Iterator[Result]:
    rng, events = np.random.default_rng(1), np.zeros(EVENTS, RECORD)
    events["contract"] = rows = rng.integers(0, CONTRACTS, EVENTS, np.int32)
    events["amount"] = amounts = np.log(rng.exponential(1, EVENTS))
    events["count"] = events["exposure"] = 1

    def fold(model: sc.Model) -> Callable[[], float]:
        recursion = model._recursion()
        states = np.tile(recursion.start, (CONTRACTS, 1))
        return lambda: recursion.fold(recursion.parameters, states, events, False)

    sums = np.zeros(CONTRACTS)
    log_gamma = {"family": "log-gamma", "precision": 1, "collective": -0.6, "between": 0.25}
    floor, linear, stepwise, matched = race(
        lambda: _scatter_add(sums, rows, amounts),
        fold(MODEL),
        fold(sc.Sequential(**log_gamma)),
        fold(sc.Sequential(**log_gamma, gain="matched")),
        rounds=4,
        per=EVENTS,
    )
    yield time_ratio("linear kernel, an event", linear, "bare scatter-add", floor)
    yield time_ratio("log-gamma kernel, `stepwise`", stepwise, "linear kernel", linear)
    yield time_ratio("log-gamma kernel, `matched`", matched, "linear kernel", linear)
