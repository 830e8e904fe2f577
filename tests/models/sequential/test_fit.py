import json
import math

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pytest import approx
from scipy import special

import stream_cred as sc
from stream_cred.errors import DataWarning, InputError
from stream_cred.models.estimation.experience import Experience
from stream_cred.models.sequential.families import Family
from stream_cred.models.sequential.fit import fit_sequential
from stream_cred.models.sequential.model import within_of
from tests.models.sequential.support import figures, records


def fit(events, **fixed):
    ids = pa.array([f"C{row}" for row in range(events["contract"].max(initial=0) + 1)])
    common = {"target": "severity", "period": "year", "time_kind": None}
    return fit_sequential(Experience(events, ids, None), common | fixed)


def panel(claims, time=None):
    """Events from a table with a row a contract."""
    contract, period = np.indices(np.shape(claims)).reshape(2, -1)
    return records(np.ravel(claims), contract, time=period if time is None else time)


def book(noise, contracts=500, claims=10):
    rng = np.random.default_rng(4)
    return rng.normal(8, 1, (contracts, 1)) + noise(rng, (contracts, claims))


NORMAL = book(lambda rng, size: rng.normal(0, 2, size))
SKEWED = book(lambda rng, size: np.log(rng.exponential(1, size)))


def test_normal_claims_keep_the_normal_family_with_buhlmanns_estimates():
    model = fit(panel(NORMAL))
    within = NORMAL.var(axis=1, ddof=1).mean()
    between = NORMAL.mean(axis=1).var(ddof=1) - within / 10
    assert (model.family, model.gain, model.spread) == ("normal", "stepwise", 1)
    assert (model.collective, model.precision, model.between) == approx(
        (NORMAL.mean(), 1 / within, between)
    )
    earlier = np.cumsum(NORMAL - NORMAL.mean(), axis=1) - (NORMAL - NORMAL.mean())
    forecast = NORMAL.mean() + earlier / (np.arange(10) + within / between)
    assert model.evidence["one_step_error"] == approx(np.mean((NORMAL - forecast) ** 2))


def test_skewed_claims_find_their_family_and_beat_the_normal():
    model = fit(panel(SKEWED))
    assert (model.family, model.gain) == ("log-gamma", "matched")
    assert within_of(model) == approx(math.pi**2 / 6, rel=0.1)
    table = model.evidence["candidates"]
    assert [row["chosen"] for row in table] == [True] + [False] * 5
    assert "normal" in [row["family"] for row in table]
    assert json.loads(model._to_json())["evidence"] == model.evidence
    assert fit(panel(SKEWED)) == model


def test_claims_at_one_time_do_not_predict_each_other():
    time = np.tile(np.repeat([0, 1], 5), 500)
    ordered = np.sort(NORMAL.reshape(500, 2, 5)).reshape(500, 10)
    errors = [fit(panel(x, time), family="normal").evidence for x in (NORMAL, ordered)]
    assert errors[0]["one_step_error"] == approx(errors[1]["one_step_error"])


@pytest.mark.parametrize("time", [0, math.nan])
def test_a_book_with_one_time_or_none_goes_claim_by_claim(time):
    assert fit(panel(SKEWED, time), gain="matched") == fit(panel(SKEWED), gain="matched")


def test_log_scale_balances_the_observed_claims():
    amounts = np.exp(SKEWED)
    amounts[::7, 3] = 0
    log = {"contract_id": panel(amounts)["contract"], "amount": amounts.ravel()}
    model = sc.fit(log, "sequential", scale="log")
    found = figures(model, panel(amounts), 500)
    assert found["weight"] @ found["premium"] == approx(amounts.sum())
    assert model.evidence["claims"] == np.count_nonzero(amounts)


@pytest.mark.parametrize(
    "fixed",
    [
        {"family": "hyperbolic", "gain": "first-order"},
        {"collective": 7, "between": 0.5},
        {"family": "normal", "precision": 3, "spread": 1},
        {"precision": 2},
        {"beta": 0.3},
        {"power": 1.2},
        {"power": 1.2, "kappa": 2},
        {"bounds": (5, 9)},
        {"scale": "log", "balance": 1.1},
    ],
    ids=str,
)
def test_fixed_parameters_are_kept(fixed):
    model = fit(panel(SKEWED[:60]), **fixed)
    assert {name: getattr(model, name) for name in fixed} == fixed


def test_a_fixed_spread_leaves_the_precision_to_match_the_variance():
    model = fit(panel(SKEWED), family="log-gamma", spread=1)
    assert special.polygamma(1, model.precision) == approx(SKEWED.var(axis=1, ddof=1).mean())


def test_own_family_is_fitted():
    family = Family(lambda x: x - np.exp(x), lambda x: 1 - np.exp(x), lambda x: -np.exp(x))
    model = fit(panel(SKEWED), family=family)
    assert (model.family, model.precision, model.gain) == (family, 1, "matched")


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"cap": 5}, '"cap" is not a parameter'),
        ({"family": "cauchy"}, "one of normal"),
        ({"scale": "logs"}, '"scale" cannot be logs'),
        ({"precision": "high"}, '"precision" cannot be high'),
        ({"between": -1}, '"between" cannot be -1'),
        ({"bounds": 5}, "two numbers"),
        ({"bounds": [100, 200]}, '"collective" .* between them'),
        ({"power": 1.2, "gain": "stepwise"}, "B is infinite"),
        ({"target": "loss"}, 'must be "severity"'),
    ],
)
def test_impossible_settings_are_refused(fixed, message):
    with pytest.raises(InputError, match=message):
        fit(panel(NORMAL[:20]), **fixed)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        (records([]), "needs claims with an amount"),
        (panel([[1, 2, 3]]), "two contracts"),
        (panel([[1], [2]]), "a contract with two claims"),
        (panel([[1, 1], [2, 2]]), "all alike"),
        (records([1, 2], [0, 1], count=[1, 3]), 'Contract "C1": the count 3 totals several claims'),
    ],
)
def test_unusable_data_says_what_is_needed(events, message):
    with pytest.raises(InputError, match=message):
        fit(events)


def test_one_claim_is_enough_when_nothing_is_left_to_estimate():
    assert fit(records([5]), family="normal", precision=1, collective=0, between=1).between == 1


def test_no_variance_between_is_reported():
    with pytest.warns(DataWarning, match="credibility is zero.*--set between="):
        model = fit(panel([[1, 5, 3], [5, 3, 1], [3, 1, 5]]))
    assert (model.family, model.collective, model.between) == ("normal", 3, 0)
    assert model.evidence["between_as_estimated"] == approx(-4 / 3)


def test_skewed_amounts_suggest_the_log_scale():
    with pytest.warns(DataWarning, match="--set scale=log"):
        fit(panel(np.exp(NORMAL)))


def test_a_large_book_is_compared_on_a_sample():
    claims = book(lambda rng, size: rng.normal(0, 2, size), contracts=60, claims=2000)
    model = fit(panel(claims), family="normal")
    assert (model.evidence["claims"], model.evidence["claims_compared"]) == (120_000, 50_000)
    assert "sample of contracts" in model.evidence["findings"][0]
    assert model.collective == approx(claims.mean())
    assert model.evidence["one_step_error"] == approx(4, rel=0.03)


def test_wisconsin_2010_from_the_years_before(data):
    log = pd.read_csv(data / "wisconsin-claims.csv")
    log = log.sort_values(["PolicyNum", "Year"], kind="stable")
    events = records(log["Claim"], pd.factorize(log["PolicyNum"])[0], time=log["Year"] - 2000)
    past, last = events[events["time"] < 10], events[events["time"] == 10]

    def error(**fixed):
        found = figures(
            fit(past, scale="log", balance=1, **fixed), past, log["PolicyNum"].nunique()
        )
        # ln premium = μ + R/2, and (std_error / premium)² = e^R - 1
        mean = np.log(found["premium"]) - np.log1p((found["std_error"] / found["premium"]) ** 2) / 2
        return np.mean((np.log(last["amount"]) - mean[last["contract"]]) ** 2)

    assert error(between=0) == approx(2.97, abs=0.005)
    assert error(family="normal") == approx(2.19, abs=0.005)
    assert error() <= error(family="normal")
