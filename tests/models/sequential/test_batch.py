"""Claims are stepped many contracts at a time, which must change nothing."""

import math
from decimal import Decimal

import numpy as np
import pytest
from pytest import approx

from stream_cred.jit.maths import exp
from stream_cred.models.sequential import kernels
from tests.models.sequential.support import CASES, GAINS, NORMAL, build, figures, records
from tests.twins import sequential as twin

CONTRACTS, EVENTS = 100, 700
_drawn = np.random.default_rng(1).integers(0, CONTRACTS, EVENTS)
ORDERS = {
    "shuffled": _drawn,
    "sorted": np.sort(_drawn),
    "in turn": np.arange(EVENTS) % CONTRACTS,
    "short runs": np.repeat(_drawn, 3)[:EVENTS] % 40,
    "half in one": np.where(_drawn % 2, _drawn, 0),
}
every_order = pytest.mark.parametrize("contracts", ORDERS.values(), ids=ORDERS)


def log_of(contracts, wild=False):
    """Claims, among rows that the log scale does not observe."""
    rng = np.random.default_rng(2)
    amounts = rng.lognormal(0, rng.choice([1, 10], EVENTS, p=[0.9, 0.1]) if wild else 1, EVENTS)
    unseen = rng.choice([np.nan, 0], EVENTS)
    return records(np.where(rng.random(EVENTS) < 0.2, unseen, amounts), contracts)


@every_order
@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("family", [NORMAL, *CASES.values()], ids=str)
def test_batches_equal_one_at_a_time_to_the_last_digit(family, gain, contracts):
    recursion = build(family, gain=gain, between=20, scale="log", balance=1)._recursion()
    events = log_of(contracts, wild=True)

    def fold(size):
        states = np.tile(recursion.start, (CONTRACTS, 1))
        batches = (events[start : start + size] for start in range(0, EVENTS, size))
        gains = [recursion.fold(recursion.parameters, states, some, False) for some in batches]
        return states, gains

    states, gains = fold(1)
    for size in (7, 50, EVENTS):
        np.testing.assert_array_equal(fold(size)[0], states)
        np.testing.assert_array_equal(fold(size)[1], gains[size - 1 :: size])


@every_order
def test_every_contract_and_forecast_equals_the_twin(contracts):
    model, events = build(CASES["log-gamma 1"], scale="log", balance=1), log_of(contracts)
    recursion, met = model._recursion(), np.full(EVENTS, np.nan)
    kernels.forecast(recursion.parameters, np.tile(recursion.start, (CONTRACTS, 1)), events, met)

    histories, expected = [[] for _ in range(CONTRACTS)], np.full(EVENTS, np.nan)
    for i, (row, amount) in enumerate(zip(contracts, events["amount"], strict=True)):
        if amount > 0:
            before = twin.quote(model, histories[row])  # its premium is exp(μ + R/2)
            expected[i] = math.log(before["premium"]) - 0.25 * (1 - before["credibility"]) / 2
            histories[row].append({"time": None, "amount": amount, "count": 1, "exposure": None})
    assert met == approx(expected, abs=1e-8, nan_ok=True)
    premiums = [twin.quote(model, history)["premium"] for history in histories]
    assert figures(model, events, CONTRACTS)["premium"] == approx(premiums, rel=1e-8)


def test_the_bulk_exponential_is_good_to_its_last_place():
    rng = np.random.default_rng(3)
    seams = (np.arange(-40, 40) + 0.5) * math.log(2)  # where its series is longest
    for x in np.concatenate([rng.uniform(-708, 709, 2000), rng.normal(0, 1, 2000), seams]):
        found = exp(x, True)
        assert abs(Decimal(found) - Decimal(x).exp()) < 1.2 * math.ulp(found)
    assert [exp(x, True) for x in (-math.inf, -800.0, 0.0, math.inf)] == [0, 0, 1, math.inf]
    assert math.isnan(exp(math.nan, True))
