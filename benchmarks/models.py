"""Every model in `update_many`, on short and long histories."""

from collections.abc import Callable, Iterator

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
