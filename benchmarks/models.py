"""Every model in `update_many`, on short and long histories."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa

import stream_cred as sc
from benchmarks.support import EVENTS, Result, ids, race, time_ratio

SIZE = EVENTS // 5


def _log(history: int, size: int = SIZE) -> pa.Table:
    """Claims that each come with an exposure and a count of one, which every model takes."""
    rng = np.random.default_rng(1)
    contract = rng.integers(0, max(size // history, 1), size)
    level = rng.lognormal(7, 0.3, size)[contract]
    return pa.table(
        {
            "contract_id": ids(contract, "POL-", 7),
            "time": np.datetime64("2015-01-01") + np.arange(size) * 3650 // size,
            "amount": level * rng.lognormal(0, 0.8, size),
            "count": np.ones(size),
            "exposure": rng.uniform(0.5, 1, size),
            "group": ids(contract // 50, "G", 5),
        }
    )


def _job(model: sc.Model, log: pa.Table) -> Callable[[], object]:
    log = log if isinstance(model, sc.Hierarchical) else log.drop_columns("group")
    return lambda: sc.Engine(model).update_many(log)


def run() -> Iterator[Result]:
    short, long, sample = _log(10), _log(100_000), _log(10, 20_000)
    linear = sc.fit(sample)
    for name, fixed in {
        "exact": {"family": "gamma"},
        "sequential": {"scale": "log", "family": "log-gamma", "gain": "stepwise"},
        "hierarchical": {},
        "dynamic": {},
        "regression": {},
        "spline": {},
        "limited-fluctuation": {},
        "compound": {
            "severity": "sequential",
            "severity.gain": "stepwise",
            "severity.scale": "log",
        },
    }.items():
        model = sc.fit(sample, name, **fixed)
        base, few, many = race(_job(linear, short), _job(model, short), _job(model, long), per=SIZE)
        yield time_ratio(f"`{name}`, an event", few, "`buhlmann-straub`", base)
        yield time_ratio("the same, at 100,000 events a contract", many, "at 10", few)
    robust = sc.fit(sample, "robust")
    small, large = race(*(_job(robust, _log(n, n)) for n in (10_000, 100_000)))
    yield time_ratio("`robust`, one contract of 100,000 claims", large, "of 10,000", small)
    yield from _long_histories(linear, robust, sc.fit(sample, "hierarchical"))


def _fed(model: sc.Model, log: pa.Table) -> sc.Engine:
    engine = sc.Engine(model)
    engine.update_many(log.append_column("event_id", pa.array(np.arange(len(log)))))
    return engine


def _long_histories(linear: sc.Model, robust: sc.Model, hierarchy: sc.Model) -> Iterator[Result]:
    """Work that must not grow with a contract's events, or with the book's."""
    revisions = count(1)

    def revise(engine: sc.Engine) -> None:
        for n in range(1000):
            engine.update("POL-0000000", event_id=n % 100, revision=next(revisions), amount=n)

    engines = [_fed(linear, _log(n, n)) for n in (100, 100_000)]
    short, long = race(*(partial(revise, engine) for engine in engines), per=1000)
    yield time_ratio("a revision, in a contract of 100,000 events", long, "of 100", short)
    engines = [_fed(robust, _log(n, n)) for n in (2000, 20_000)]
    short, long = race(*(partial(engine.explain, "POL-0000000") for engine in engines))
    yield time_ratio("`explain` under `robust`, of 20,000 claims", long, "of 2,000", short)
    engines = [_fed(hierarchy, _log(10, n)) for n in (SIZE // 100, SIZE)]
    small, large = race(*(partial(engine.explain, "POL-0000001") for engine in engines))
    yield time_ratio("`explain` in a hierarchy", large, "in a book a hundredth the size", small)
