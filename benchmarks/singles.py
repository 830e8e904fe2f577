"""One `update` at a time, with its quote."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

from river import feature_extraction, stats

import stream_cred as sc
from benchmarks.support import MODEL, Result, book, fresh_file, race, time_ratio
from stream_cred.rate_card.card import RateCard, Term
from stream_cred.store.sqlite import SqliteJournal

_CALLS, _COMMITS, _LEVELS = 200_000, 3000, 1000
Events = list[tuple[Any, ...]]
Feed = Callable[[sc.Engine, Events], None]


def _events(contracts: int) -> Events:
    """Each has a contract, an amount, an exposure, an id, an instant of its own, and a class."""
    table = book(_CALLS, contracts, with_ids=True)
    columns = table.select(["contract_id", "amount", "exposure", "event_id"]).to_pydict().values()
    start = datetime(2025, 1, 1, tzinfo=UTC)
    instants = ((start + timedelta(seconds=97.001 * n)).isoformat() for n in range(_CALLS))
    classes = (f"L{int(id_[4:]) % _LEVELS}" for id_ in table["contract_id"].to_pylist())
    return list(zip(*columns, instants, classes, strict=True))


def _tariff() -> RateCard:
    levels = tuple(f"L{n}" for n in range(_LEVELS))
    terms = (
        Term(name=level, coefficient=7 + n / _LEVELS, levels={"area": level})
        for n, level in enumerate(levels)
    )
    return RateCard(target="loss", link="log", levels={"area": levels}, terms=tuple(terms))


def _in_memory(contracts: int) -> Iterator[Result]:
    """Both sides have met each contract before they are timed."""
    events = _events(contracts)
    half = len(events) // 2
    mean = stats.BayesianMean(prior=MODEL.collective, prior_weight=8)
    aggregate = feature_extraction.TargetAgg(by="contract", how=mean)

    def river(_: object, some: Events) -> None:
        for contract, amount, _, _, _, _ in some:
            aggregate.learn_one(x := {"contract": contract}, amount)
            aggregate.transform_one(x)

    def bare(engine: sc.Engine, some: Events) -> None:
        for contract, amount, exposure, _, _, _ in some:
            engine.update(contract, amount=amount, exposure=exposure)

    def timed(engine: sc.Engine, some: Events) -> None:
        for contract, amount, exposure, id_, time, _ in some:
            engine.update(contract, amount=amount, exposure=exposure, event_id=id_, time=time)

    def revised(engine: sc.Engine, some: Events) -> None:
        for contract, amount, exposure, id_, _, _ in some:
            engine.update(contract, amount=amount + 1, exposure=exposure, event_id=id_, revision=1)

    def grouped(engine: sc.Engine, some: Events) -> None:
        for contract, amount, exposure, id_, time, level in some:
            engine.update(
                contract, amount=amount, exposure=exposure, event_id=id_, time=time, group=level
            )

    def rated(engine: sc.Engine, some: Events) -> None:
        for contract, amount, exposure, id_, time, level in some:
            own = {"area": level}
            engine.update(
                contract, amount=amount, exposure=exposure, event_id=id_, time=time, factors=own
            )

    def seconds(model: sc.Model, feed: Feed) -> float:
        engine = sc.Engine(model)
        if feed is revised:
            timed(engine, events)
        feed(engine, events[:half])
        return race(partial(feed, engine, events[half:]), rounds=1, per=half)[0]

    hierarchy = sc.Hierarchical(collective=1800, within=2e6, between=[1e5, 2.5e5])
    cases = {
        f"one `update`, {contracts:,} contracts": (MODEL, bare),
        "with an id and a fresh ISO instant": (MODEL, timed),
        "a revision": (MODEL, revised),
        "under a hierarchy": (hierarchy, grouped),
        f"under a tariff of {_LEVELS:,} levels": (MODEL.with_tariff(_tariff()), rated),
    }
    river(None, events)
    rounds = [[seconds(*case) for case in ((MODEL, river), *cases.values())] for _ in range(5)]
    theirs, *ours = map(min, zip(*rounds, strict=True))
    for work, own in zip(cases, ours, strict=True):
        yield time_ratio(work, own, "river's `TargetAgg`", theirs)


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
    yield from _in_memory(1000)
    yield from _in_memory(20_000)
    yield _durable()
    yield _file_checks()
