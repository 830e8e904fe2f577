"""Fits of live books: against chainladder-python, plain sums, and the truth of simulated books."""

import random
import warnings
from datetime import date

import numpy as np
import pandas as pd
import pyarrow.compute as pc
import pytest

import stream_cred as sc
from stream_cred.valuation.trend import fit_trend
from tests.support import frame

AUTO = {"development": "auto", "trend": "auto"}
SCHEDULE_P = {"contract_id": "GRCODE", "time": "AccidentYear", "event_id": "AccidentYear"}
SCHEDULE_P |= {"amount": "CaseIncurred", "exposure": "EarnedPremNet"}
SCHEDULE_P |= {"revision": "DevelopmentYear", "reported": "DevelopmentYear"}
# 1 / cdf_ of chainladder-python 0.10.1, for that file's triangle at 2007.
CHAINLADDER = [0.589767733, 0.790572284, 0.899029096, 0.960797449, 0.985705873, 0.996845426]
CHAINLADDER += [0.999644616, 1.000958416, 0.999708507]


@pytest.fixture
def schedule_p(data):
    return pd.read_csv(data / "schedule-p-case-incurred.csv")


def test_schedule_p_is_the_cape_cod_method(schedule_p):
    model = sc.fit(schedule_p, columns=SCHEDULE_P, development="auto", valued_at=2007)
    assert model.valuation.development == pytest.approx(CHAINLADDER, abs=1e-9)
    latest = schedule_p.query("DevelopmentYear == 2007")
    used_up = latest.EarnedPremNet * np.append(CHAINLADDER, 1)[2007 - latest.AccidentYear]
    by_hand = {"contract_id": latest.GRCODE, "time": latest.AccidentYear, "exposure": used_up}
    plain = sc.fit(pd.DataFrame(by_hand | {"amount": latest.CaseIncurred}))
    assert (model.collective, model.within) == pytest.approx((plain.collective, plain.within))
    engine = sc.Engine(model)
    engine.update_many(schedule_p.sample(frac=1, random_state=1), columns=SCHEDULE_P)
    premiums = engine.premiums(valued_at=2007, contracts=[1767, 353])["premium"].to_pylist()
    assert premiums == pytest.approx([0.639039, 0.612200], abs=1e-6)


def test_the_order_of_rows_changes_no_fit(schedule_p):
    first, second = (
        sc.fit(rows, columns=SCHEDULE_P, valued_at=2005, **AUTO)
        for rows in (schedule_p, schedule_p[::-1])
    )
    assert second.valuation.development == pytest.approx(first.valuation.development)
    assert (second.valuation.trend, second.between) == pytest.approx(
        (first.valuation.trend, first.between)
    )


def test_a_backtest_fits_to_what_was_known(schedule_p):
    options = {"columns": SCHEDULE_P, **AUTO}
    scores = sc.backtest(schedule_p, "buhlmann-straub", periods=1, **options)
    past = schedule_p.query("DevelopmentYear <= 2006")
    engine = sc.Engine(sc.fit(past, **options))
    engine.update_many(past, columns=SCHEDULE_P)
    actual = schedule_p.query("AccidentYear == 2007 and DevelopmentYear == 2016")
    expected = sum(engine.premium(r.GRCODE).premium * r.EarnedPremNet for r in actual.itertuples())
    ratio = scores["actual_over_expected"][1].as_py()
    assert ratio == pytest.approx(actual.CaseIncurred.sum() / expected, rel=1e-3)


def test_the_trend_of_exact_growth():
    years, weights = np.arange(5.0), np.array([3.0, 1, 4, 1, 5])
    assert fit_trend(years, weights * 0.93**years, weights) == pytest.approx((-0.07, 0), abs=1e-9)


def errors_of(name, seed, **book):
    """Fitted on 31 December and read on 30 June: the bias, and how often the error bar holds."""
    log, truth = sc.simulate_live(contracts=2000, end="2025-06-30", seed=seed, **book)
    target = "loss" if name == "compound" else name
    options = {"model": name} if name == "compound" else {"target": name}
    engine = sc.Engine(sc.fit(log, valued_at=2024, **AUTO, **options))
    engine.update_many(log)
    engine.revalue("2025-06-30")
    table = engine.premiums(contracts=truth["contract_id"].to_pylist()).to_pandas()
    truth = truth.to_pandas().sort_values("contract_id", ignore_index=True)
    miss = table.premium - truth[target]
    bias = miss @ truth.exposure / (truth[target] @ truth.exposure)
    return bias, (miss.abs() <= 1.96 * table.std_error).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "book"),
    [
        ("loss", {}),
        ("loss", {"lag": 150, "first_reserve": 0.4}),
        ("loss", {"lag": 20, "first_reserve": 1.3, "trend": -0.06}),
        ("frequency", {}),
        ("severity", {}),
        ("compound", {}),
    ],
)
def test_live_premiums_are_unbiased(name, book):
    bias, covered = np.mean([errors_of(name, seed, **book) for seed in range(10)], 0)
    assert abs(bias) < 0.03
    assert covered >= 0.9 or name == "severity"  # whose `between` is too small to estimate well


@pytest.fixture(scope="module")
def live():
    return sc.simulate_live(contracts=400, end="2024-12-31")[0]


@pytest.mark.parametrize("name", ["sequential", "robust", "spline", "regression", "best"])
def test_other_models_are_fitted_under_a_valuation(live, name):
    model = sc.fit(live, name, valued_at=2024, **AUTO)
    assert model.valuation.base == date(2024, 12, 31)
    assert model.valuation.development[0] < 0.9
    assert (model.valuation.trend == 0) == (model.model in ("regression", "dynamic"))


def test_given_values_are_kept_and_a_store_is_fitted_again(live, cli):
    given = {"development": [0.4, 0.8], "trend": "auto", "valuation": {"lead": 1}}
    with sc.Engine.open("book.db", first := sc.fit(live, valued_at=2023, **given)) as engine:
        engine.update_many(live)
    assert cli("fit", "--store", "book.db", "--out", "again.json").status == 0
    again = sc.load_model("again.json").valuation
    assert (again.development, again.step, again.lead) == ((0.4, 0.8), "year", 1)
    assert again.trend == sc.fit(live, **given).valuation.trend != first.valuation.trend


@pytest.mark.parametrize(
    ("drop", "options", "words"),
    [
        (["reported"], {"development": "auto"}, "nothing to estimate from.*columns=..reported"),
        ([], {"development": "auto", "valued_at": "2020-01-20"}, "nothing to estimate from"),
        ([], {"trend": "auto", "valued_at": "2020-02-20"}, "three periods or more"),
        ([], {"development": [0.5, -1]}, "above zero"),
        ([], {"lead": 1}, "valuation.lead"),
        ([], {"valued_at": "31/12/2024"}, "such as 2024-12-31"),
        ([], {"trend": "5%"}, "such as 0.05"),
        (["time", "until"], {"trend": 0.05}, "needs a book of dates"),
        ([], {"model": "compound", "trend": 0.05}, "Each part"),
    ],
)
def test_what_cannot_be_fitted(live, drop, options, words):
    with pytest.raises(sc.InputError, match=words):
        sc.fit(live.drop_columns(drop), **options)


def test_doubtful_estimates_are_warned_of(live):
    with pytest.warns(sc.DataWarning, match="has not levelled off"):
        sc.fit(live, development="auto", valued_at="2021-06-30")
    flat = sc.simulate_live(contracts=100, trend=0)[0]
    with pytest.warns(sc.DataWarning, match="mostly noise"):
        sc.fit(flat, target="frequency", **AUTO)
    undated = pc.if_else(pc.equal(live["revision"], 0), live["reported"], None)
    with pytest.warns(sc.DataWarning, match="No date says when"):
        sc.fit(live.drop_columns("reported").append_column("reported", undated), trend=0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"development": [54, 90]}, "not percentages"),
        ({"trend": 5}, "give 0.05"),
        ({"trend": "auto"}, "without a development pattern"),
        ({"valued_at": "today"}, "nothing in the log became known after 2024-12-31"),
    ],
)
def test_likely_mistakes_are_warned_of(live, options, words):
    with pytest.warns(sc.DataWarning, match=words):
        sc.fit(live, **options)


@pytest.mark.slow
@pytest.mark.parametrize("end", ["2024-12-31", "2025-06-30"])
def test_a_yearly_pattern_leaves_the_trend_unbiased(end):
    logs = (sc.simulate_live(contracts=2000, end=end, seed=seed)[0] for seed in range(10))
    shares = [0.554, 0.909, 0.981, 0.997, 0.999]  # as counted in a large book that has settled
    trends = [sc.fit(log, development=shares, trend="auto").valuation.trend for log in logs]
    assert np.mean(trends) == pytest.approx(0.05, abs=0.007)


def steady_book():
    draw, events = random.Random(1), []
    for contract in range(2000):
        mean = draw.gammavariate(4, 25)
        for year in (2021, 2022, 2023):
            term = {"contract_id": str(contract), "time": f"{year}-01-01", "end": f"{year}-12-31"}
            events.append(term | {"exposure": 1, "amount": draw.gammavariate(2, mean / 2)})
    return events


@pytest.mark.parametrize("options", [{}, {"valued_at": 2024}])
def test_a_sliver_of_cover_leaves_credibility_alone(options):
    late = {"contract_id": "late", "time": "2022-12-31"}
    events = [late | {"end": "2023-12-30", "exposure": 1}, late | {"amount": 20_000}]
    without, with_it = (
        sc.fit(frame(steady_book() + more), columns={"until": "end"}, **options)
        for more in ([], events)
    )
    assert with_it.within == pytest.approx(without.within, rel=0.05)


@pytest.mark.parametrize("options", [{"as_of": "2023-12-31"}, {"valued_at": 2023}])
def test_a_contract_that_is_all_sliver_is_left_out(options):
    late = {"contract_id": "late", "time": "2023-12-31"}
    events = [late | {"end": "2024-12-30", "exposure": 1}, late | {"amount": 20_000}]
    without, with_it = (
        sc.fit(frame(steady_book() + more), columns={"until": "end"}, **options)
        for more in ([], events)
    )
    assert with_it.between == pytest.approx(without.between)
    assert any("leaves out 1 contract" in finding for finding in with_it.evidence["findings"])


def test_a_row_that_dominates_is_kept_and_named():
    cell = {"contract_id": "7", "time": "2020-12-31", "exposure": 0.003, "amount": 20_000}
    with pytest.warns(
        sc.DataWarning, match='of the variance within contracts: contract "7" in 2020'
    ):
        assert sc.fit(frame([*steady_book(), cell])).within > 1e7
    with warnings.catch_warnings(action="error"):
        sc.fit(frame(steady_book()))
