"""A live book under a valuation, against the same book without one."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import cache
from itertools import count
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa

import stream_cred as sc
from benchmarks.support import (
    COMMAND,
    CONTRACTS,
    EVENTS,
    MODEL,
    Result,
    csv_file,
    ids,
    model_file,
    process,
    race,
    time_ratio,
    work_file,
)

_VALUATION = {"development": [0.6, 0.8, 0.9, 0.95], "trend": 0.05, "base": "2019-12-31"}
_VALUED = MODEL._with(valuation=_VALUATION)
_START, _YEARS, _CALLS = date(2015, 1, 1), 5, 100_000


@cache
def _live_book(events: int = EVENTS, contracts: int = CONTRACTS, years: int = _YEARS) -> pa.Table:
    """A policy for each contract and year, and claims for the rest, as they became known."""
    rng, days = np.random.default_rng(1), 365 * years
    holder = np.tile(np.arange(contracts), years)
    start = rng.integers(0, 365, contracts)[holder] + 365 * np.repeat(np.arange(years), contracts)
    reported = rng.integers(0, days, claims := events - len(holder))
    loss = np.maximum(reported - rng.exponential(60, claims).astype(int), 0)
    first = np.datetime64(_START)
    policies = {"time": first + start, "until": first + start + 364, "exposure": holder % 7 + 1.0}
    losses = {"time": first + loss, "reported": first + reported}
    losses["amount"] = rng.gamma(2, 500, claims).round(2)
    owners = (holder, rng.integers(0, contracts, claims))
    parts = [
        pa.table({"contract_id": ids(rows, "POL-", 7)} | columns)
        for rows, columns in zip(owners, (policies, losses), strict=True)
    ]
    table = pa.concat_tables(parts, promote_options="default")
    return table.take(np.argsort(np.append(start, reported), kind="stable"))


def _live_file() -> Path:
    if not (path := work_file(f"live-{EVENTS}.csv")).exists():
        pl.DataFrame(_live_book()).write_csv(path)
    return path


def _replays() -> Iterator[Result]:
    _VALUED.save(valued := work_file("valued.json"))
    for work, log, options in (
        ("policies and claims", _live_file(), ("--until", "until", "--reported", "reported")),
        ("the book of the other tables", csv_file(), ()),
    ):
        ours, theirs = race(
            process(COMMAND, "replay", log, "--model", valued, *options),
            process(COMMAND, "replay", log, "--model", model_file(), *options),
        )
        yield time_ratio(f"`replay` of {work}", ours, "without a valuation", theirs)


def _on_a_large_book() -> Iterator[Result]:
    engines = sc.Engine(_VALUED), sc.Engine(MODEL)
    for engine in engines:
        engine.update_many(_live_book())
    rng, today = np.random.default_rng(2), engines[0].valued_at
    contracts = ids(rng.integers(0, CONTRACTS, _CALLS), "POL-", 7).to_pylist()
    days = (today + timedelta(n) for n in count(1))

    def update(engine: sc.Engine) -> None:
        for contract in contracts:
            engine.update(contract, time=today, amount=100.0)

    engines[0].premiums()
    ours, theirs = race(lambda: update(engines[0]), lambda: update(engines[1]), per=_CALLS)
    yield time_ratio("one `update`", ours, "without a valuation", theirs)

    def on_a_new_day() -> None:
        engines[0].revalue(next(days))
        update(engines[0])

    ours, theirs = race(on_a_new_day, lambda: update(engines[1]), per=_CALLS)
    yield time_ratio("a contract's first `update` of a day", ours, "without a valuation", theirs)

    def move() -> pa.Table:
        engines[0].revalue(next(days))
        return engines[0].premiums()

    def fold() -> pa.Table:
        return engines[1].premiums(as_of="2100-01-01")

    ours, theirs = race(move, fold)
    yield time_ratio(
        "a day's move, and every premium", ours, "one fold without a valuation", theirs
    )


def _streaming() -> Iterator[Result]:
    def stream(years: int) -> float:
        rows = _live_book(100_000 * years, 20_000, years).to_pylist()
        events = [{k: v for k, v in row.items() if v is not None} for row in rows]

        def run() -> None:
            engine = sc.Engine(_VALUED)
            for event in events:
                engine.update(**event)

        return race(run, per=len(events))[0]

    yield time_ratio("five years, event by event", stream(5), "one year, an event", stream(1))


def run() -> Iterator[Result]:
    yield from _replays()
    yield from _on_a_large_book()
    yield from _streaming()
