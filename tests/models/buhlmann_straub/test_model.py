import math
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import stream_cred as sc
from tests.twins import linear

STRUCTURE = {"collective": 10.0, "within": 80.0, "between": 20.0}  # k = 4


def fold(events, **changes):
    engine = sc.Engine(sc.BuhlmannStraub(**STRUCTURE | changes))
    for event in events:
        engine.update("A", **event)
    return engine


def quote_after(events, **changes):
    return fold(events, **changes).premium("A")


def test_equals_the_robbins_monro_step_after_every_event():
    """Landsman and Makov, equation 7, with weights. Some events are a claim or exposure alone."""
    rng, engine = np.random.default_rng(1), fold([])
    estimate, seen = 10.0, 0.0
    for _ in range(200):
        total, weight = rng.gamma(2, [10, 1]) * (rng.random(2) < 0.7)
        seen += weight
        estimate += (total - weight * estimate) / (4 + seen)
        quote = engine.update("A", amount=total, exposure=weight)
        assert quote.premium == pytest.approx(estimate, rel=1e-12)
        assert quote.std_error**2 == pytest.approx(20 * 4 / (4 + seen), rel=1e-12)


def test_a_claim_without_exposure_moves_the_premium_but_earns_no_credibility():
    quote = quote_after([{"amount": 12, "exposure": 0}])
    assert (quote.premium, quote.credibility, quote.observed) == (10 + 12 / 4, 0, None)


def test_cancellations_may_take_the_step_through_its_pole():
    engine = fold([{"amount": 30, "exposure": 1}])
    at_pole = engine.update("A", exposure=-5)  # k + W = 0
    assert (at_pole.weight, at_pole.credibility, at_pole.premium) == (-4, 0, 10)
    assert engine.update("A", exposure=6).premium == pytest.approx((40 + 30) / (4 + 2))


@pytest.mark.parametrize("weights", [(0.1, 0.2, -0.3), (0.3, -0.1, -0.2)])
def test_a_cancellation_in_full_leaves_no_rounding_behind(weights):
    quote = quote_after([{"amount": 8}, *({"exposure": weight} for weight in weights)])
    assert (quote.weight, quote.observed, quote.premium) == (0, None, 12)


def test_no_variance_between_gives_the_collective_and_none_within_gives_the_mean():
    events = [{"amount": 50, "exposure": 2}]
    assert quote_after(events, between=0).premium == 10
    assert quote_after(events, within=0).premium == 25
    assert quote_after([], within=0).premium == 10


def test_the_cap_limits_each_amount_both_ways_and_the_excess_is_added():
    events = [{"exposure": 4}, {"amount": 500}, {"amount": 900}, {"amount": 30}, {"amount": -200}]
    quote = quote_after(events, cap=100, excess=3)
    assert quote.observed == (100 + 100 + 30 - 100) / 4
    assert quote.premium == 0.5 * quote.observed + 0.5 * 10 + 3
    assert quote_after([], cap=100, excess=3).premium == 13


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"cap": 100}, "together"),
        ({"excess": 1}, "together"),
        ({"cap": 100, "excess": 1, "target": "frequency"}, "frequency"),
        ({"between": -1}, "between"),
        ({"half_life": 0}, "half_life"),
        ({"collective": math.nan}, "collective"),
    ],
)
def test_impossible_parameters_are_refused(changes, words):
    with pytest.raises(sc.InputError, match=words):
        sc.BuhlmannStraub(**STRUCTURE | changes)


@pytest.mark.parametrize("order", [1, -1], ids=["in order", "late"])
def test_decay_counts_the_periods_of_a_gap(order):
    events = [{"time": 1, "amount": 160, "exposure": 8}, {"time": 4, "amount": 6, "exposure": 3}]
    quote = quote_after(events[::order], half_life=1)
    assert (quote.weight, quote.observed) == (8 / 8 + 3, (160 / 8 + 6) / 4)
    assert (quote.premium, quote.std_error) == pytest.approx(((40 + 26) / 8, math.sqrt(10)))


def test_a_years_exposure_and_its_claims_fade_together():
    events = [{"time": "2023-01-01", "exposure": 2}, {"time": "2023-12-31", "amount": 50}]
    assert quote_after(events, half_life=1).observed == 25
    assert quote_after(events, half_life=3, period="quarter").observed == 50


def test_an_as_of_time_cuts_later_events_and_ages_the_rest():
    events = [{"time": 1, "amount": 320, "exposure": 16}, {"time": 9, "amount": 1, "exposure": 1}]
    (row,) = fold(events, half_life=1).premiums(as_of=3).to_pylist()
    assert (row["weight"], row["observed"], row["premium"]) == (4, 20, 15)


@pytest.mark.parametrize("period", ["year", "quarter", "month"])
def test_a_dated_book_with_cap_and_decay_matches_the_twin(period):
    rng, start = np.random.default_rng(2), datetime(2019, 12, 25, tzinfo=UTC)
    events = [
        {
            "time": start + timedelta(days=int(day)),
            "amount": rng.normal(20, 30),
            "count": None,
            "exposure": rng.normal(2, 1.5),
        }
        for day in rng.integers(0, 1500, 60)
    ]
    changes = {"cap": 50, "excess": 1.5, "half_life": 2.5, "period": period}
    as_of = start + timedelta(days=1900)
    (row,) = fold(events, **changes).premiums(as_of=as_of).to_pylist()
    expected = linear.quote(sc.BuhlmannStraub(**STRUCTURE | changes), events, as_of)
    assert {name: row[name] for name in expected} == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "changes", [{}, {"target": "severity"}, {"target": "frequency"}, {"collective": -3.0}]
)
def test_a_sample_refits_to_its_parameters_and_errs_by_the_standard_error(changes):
    model = sc.BuhlmannStraub(**STRUCTURE | changes)
    sample = model._sample(np.random.default_rng(3), 10_000, 6)
    book = {"contract_id": sample.contract, "time": sample.period, **sample.numbers}
    fitted = sc.fit(book, model="buhlmann-straub", target=model.target)
    for name in STRUCTURE:
        assert getattr(fitted, name) == pytest.approx(getattr(model, name), rel=0.08)
    engine = sc.Engine(model)
    engine.update_many(book)
    table = engine.premiums().to_pydict()
    errors = table["premium"] - sample.truth[np.array(table["contract_id"], int)]
    assert np.mean((errors / table["std_error"]) ** 2) == pytest.approx(1, abs=0.06)
