"""One `update` at a time, with its quote."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import count
from statistics import median
from time import perf_counter
from unittest.mock import patch

from river import feature_extraction, stats

import stream_cred as sc
from benchmarks.support import MODEL, Result, book, fresh_file, race, speed_ratio, time_ratio
from stream_cred.store.sqlite import SqliteJournal

_CALLS, _COMMITS = 200_000, 3000


def _in_memory(contracts: int) -> Result:
    table = book(_CALLS, contracts)
    events = list(
        zip(*table.select(["contract_id", "amount", "exposure"]).to_pydict().values(), strict=True)
    )

    def update() -> None:
        engine = sc.Engine(MODEL)
        for contract, amount, exposure in events:
            engine.update(contract, amount=amount, exposure=exposure)

    def river() -> None:
        mean = stats.BayesianMean(prior=MODEL.collective, prior_weight=8)
        aggregate = feature_extraction.TargetAgg(by="contract", how=mean)
        for contract, amount, _ in events:
            aggregate.learn_one(x := {"contract": contract}, amount)
            aggregate.transform_one(x)

    ours, theirs = race(update, river, rounds=5, per=_CALLS)
    return speed_ratio(
        f"one `update`, {contracts:,} contracts", ours, "river's `TargetAgg`", theirs
    )


def _durable() -> Result:
    events = book(_COMMITS, 1000, with_ids=True).to_pylist()
    with (
        sc.Engine.open(fresh_file("singles.db"), MODEL) as engine,
        closing(sqlite3.connect(fresh_file("bare.db"))) as bare,
    ):
        bare.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; CREATE TABLE t (a, b, c, d)"
        )
        revisions = iter(range(100))

        def update() -> None:
            prefix = str(next(revisions))
            for event in events:
                engine.update(**event | {"event_id": prefix + event["event_id"]})

        def commit() -> None:
            for event in events:
                row = event["contract_id"], event["amount"], event["exposure"], event["event_id"]
                bare.execute("INSERT INTO t VALUES (?, ?, ?, ?)", row)
                bare.commit()

        ours, theirs = race(update, commit, rounds=5, per=_COMMITS)
    return time_ratio("one durable `update`", ours, "bare SQLite commit", theirs)


def _file_checks() -> Result:
    """The median of many short rounds, since the difference is smaller than a disk's moods."""
    events, numbers = book(64, 1000).to_pylist(), count()
    with sc.Engine.open(fresh_file("singles.db"), MODEL) as engine:

        def seconds() -> float:
            start = perf_counter()
            for event in events:
                engine.update(**event, event_id=next(numbers))
            return (perf_counter() - start) / len(events)

        checked, unchecked = [], []
        for _ in range(1000):
            checked.append(seconds())
            with patch.multiple(SqliteJournal, _check=_nothing, _confirm=_nothing):
                unchecked.append(seconds())
    return time_ratio(
        "one durable `update`", median(checked), "with no checks of its files", median(unchecked)
    )


def _nothing(_: SqliteJournal) -> None:
    pass


def run() -> Iterator[Result]:
    yield _in_memory(1000)
    yield _in_memory(50_000)
    yield _durable()
    yield _file_checks()
