"""A large log is fitted without being sorted, and gives the fit that a sorted one does."""

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.fitting import from_log
from stream_cred.fitting.tuning import TUNING
from tests.support import assert_same


def shuffled(spread=0.3, recoveries=False, dated=True, periods=6):
    """Claims and cover on rows of their own, with gaps, revisions and voids."""
    rng = np.random.default_rng(1)
    contract, is_claim = rng.integers(0, 300, 4000), rng.random(4000) < 0.5
    amount = rng.lognormal(5, 1, 4000) * rng.lognormal(0, spread, 300)[contract]
    amount *= np.where(recoveries & (rng.random(4000) < 0.05), -1, 1)
    days = rng.integers(0, 365 * periods, 4000)
    return {
        "contract_id": contract,
        "time": np.datetime64("2015-01-01") + days if dated else days / 365,
        "amount": [a if c else None for a, c in zip(amount, is_claim, strict=True)],
        "exposure": [None if c else 0.5 + n % 3 for n, c in enumerate(is_claim)],
        "event_id": rng.integers(0, 50, 4000),
        "revision": np.arange(4000),
        "void": rng.random(4000) < 0.02,
    }


def flat(value):
    if isinstance(value, dict):
        return [each for key in sorted(value) for each in (key, *flat(value[key]))]
    return [each for part in value for each in flat(part)] if isinstance(value, list) else [value]


@pytest.mark.parametrize(
    ("log", "settings", "is_sorted"),
    [
        ({}, {}, False),
        ({"dated": False}, {"target": "frequency"}, False),
        ({}, {"cap": "auto", "half_life": "auto", "year_start": 7}, False),
        ({}, {"model": "hierarchical"}, True),
        ({"spread": 0}, {"target": "severity"}, None),
        ({"recoveries": True}, {}, True),
        ({"periods": 8}, {"period": "month"}, True),
        ({}, {"model": "dynamic"}, False),
    ],
)
def test_the_fit_is_that_of_the_sorted_log(log, settings, is_sorted, monkeypatch):
    log = shuffled(**log)
    log |= {"group": log["contract_id"] % 7} if settings.get("model") == "hierarchical" else {}
    expected, sorts, live_events = sc.fit(log, **settings), [], from_log.live_events
    monkeypatch.setattr(TUNING, "large_log", 0)
    monkeypatch.setattr(
        from_log, "live_events", lambda *given: sorts.append(1) or live_events(*given)
    )
    found = sc.fit(log, **settings)
    assert_same(
        *([dict(enumerate(flat(m.model_dump(mode="json"))))] for m in (found, expected)), 1e-7
    )
    assert is_sorted in (None, bool(sorts))
