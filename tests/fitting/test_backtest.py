import math

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.engine.intake.logs import Intake
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.fitting.backtest import run_backtest
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.from_log import read_for_fit
from stream_cred.models.request import FitRequest
from tests import books
from tests.books import BOOKS

# Bühlmann-Straub's deviance over that of one rate for all, from an independent calculation.
RELATIVE = dict(zip(BOOKS, [0.5648, 0.9932, 0.7489, 0.1711, 0.5767, 0.9998, 0.4959], strict=True))
CONTRACTS, PERIODS = 1000, 9
SHAPE = (CONTRACTS, PERIODS)


def by_model(table):
    return {row["model"]: row for row in table.to_pylist()}


def panel(amounts):
    contract, period = np.divmod(np.arange(amounts.size), amounts.shape[1])
    columns = {"contract_id": contract, "time": period + 1, "amount": amounts.ravel()}
    return columns | {"exposure": np.ones(amounts.size)}


def book(kind, seed=1):
    rng = np.random.default_rng(seed)
    mean = rng.gamma(10, 10, (CONTRACTS, 1))
    if kind == "drift":
        mean = mean * np.exp(rng.normal(0, 0.2, SHAPE).cumsum(axis=1))
    if kind == "trend":
        mean = 200 + mean + rng.normal(5, 10, (CONTRACTS, 1)) * np.arange(PERIODS)
    amounts = mean * rng.gamma(20, 1 / 20, SHAPE)
    if kind == "outliers":
        amounts += (rng.random(SHAPE) < 0.04) * rng.gamma(4, 300, SHAPE)
    if kind != "skew":
        return panel(amounts)
    claims = panel(rng.lognormal(rng.normal(7, 0.7, (CONTRACTS, 1)), 1.3, SHAPE))
    return {name: claims[name] for name in ("contract_id", "time", "amount")}


def test_real_books(data):
    ratios = []
    for name, expected in RELATIVE.items():
        rows = by_model(sc.backtest(books.book(data, name), ["buhlmann-straub", "best"]))
        assert rows["buhlmann-straub"]["relative"] == pytest.approx(expected, abs=5e-5)
        ratios.append(rows["best"]["deviance"] / rows["buhlmann-straub"]["deviance"])
    assert max(ratios) <= 1.01
    assert math.prod(ratios) ** (1 / 7) <= 0.82


@pytest.mark.exhaustive
@pytest.mark.parametrize("target", ["loss", "frequency", "severity"])
def test_best_loses_at_most_one_percent_where_buhlmann_straub_is_true(target):
    true, deviances = sc.BuhlmannStraub(target=target, collective=10, within=90, between=9), []
    for seed in range(12):
        log = sc.simulate(true, contracts=100, periods=6, seed=seed)
        scores = sc.backtest(log, ["buhlmann-straub", "best"], target=target)
        deviances.append(scores["deviance"].to_pylist())
    _, theirs, ours = np.sum(deviances, axis=0)
    assert ours <= 1.01 * theirs


def test_best_falls_back_where_dynamic_does_not_suit():
    log = {"contract_id": list("AABBCC"), "time": [1, 1, 2, 2, 3, 3], "amount": [1, 2, 5, 7, 9, 8]}
    model = sc.fit(log, "best", floor=1)
    assert (model.model, model.floor) == ("buhlmann-straub", 1)
    with pytest.raises(sc.InputError, match="takes only balance"):
        sc.fit(log, "best", cap=3)


@pytest.mark.slow
def test_a_large_book_is_judged_on_a_sample():
    log = panel(np.random.default_rng(0).gamma(2, 1, (30_000, 4)))
    assert "on a sample of the contracts" in sc.fit(log, "best").evidence["findings"][0]


def test_the_scores_by_hand():
    log = panel(np.array([[1.0, 3, 4], [7, 9, 16]]))
    rows = by_model(sc.backtest(log, "own-experience", periods=1))
    own = rows["own-experience"]  # premiums of 2 and 8, against 4 and 16

    def tweedie(y, mean):
        return 2 * (-4 * y**0.5 + 2 * y / mean**0.5 + 2 * mean**0.5)

    gaps = [tweedie(4, 2) - tweedie(4, 5), tweedie(16, 8) - tweedie(16, 5)]
    assert own["deviance"] == pytest.approx(tweedie(4, 2) + tweedie(16, 8))
    assert own["difference"] == pytest.approx(sum(gaps))
    assert own["std_error"] == pytest.approx(abs(gaps[0] - gaps[1]) / 2**0.5)
    assert (own["squared_error"], own["actual_over_expected"]) == pytest.approx((34, 2))
    assert (own["gini"], rows["collective"]["gini"]) == pytest.approx((0.3, 0))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "winners"),
    [
        ("plain", {"dynamic"}),
        ("drift", {"dynamic", "buhlmann-straub half_life=auto"}),
        ("trend", {"regression"}),
        ("outliers", {"dynamic", "buhlmann-straub cap=auto", "robust"}),
        ("skew", {"sequential scale=log", "spline"}),
    ],
)
def test_best_finds_the_structure_that_made_a_book(kind, winners, tmp_path):
    sc.fit(book(kind), "best").save(tmp_path / "model.json")
    evidence = sc.load_model(tmp_path / "model.json").evidence
    assert evidence["chosen"] in winners
    assert [row["model"] for row in evidence["candidates"] if row["chosen"]] == [evidence["chosen"]]


@pytest.mark.slow
def test_a_later_period_cannot_change_an_earlier_prediction():
    def forecasts(log):
        request = FitRequest("best")
        with opened(log, Naming.of(None)) as rows:
            read, _ = read_for_fit(request.basis, Intake(rows), None)
        return run_backtest(Forecasts(read, request, None), [], 3).premiums

    log = book("drift")
    changed = log | {"amount": log["amount"] * np.where(log["time"] == PERIODS - 1, 3, 1)}
    before, after = forecasts(log), forecasts(changed)
    assert {"best", "regression", "buhlmann-straub cap=auto"} <= before.keys() & after.keys()
    for model in before.keys() & after.keys():
        np.testing.assert_array_equal(before[model][:-CONTRACTS], after[model][:-CONTRACTS])
        assert (before[model][-CONTRACTS:] != after[model][-CONTRACTS:]).any()


@pytest.mark.slow
def test_the_command(cli, hachemeister):
    log = (hachemeister, "--contract", "state", "--time", "quarter", "--exposure", "weight")
    rows = {row["model"]: row for row in cli("backtest", *log, "--out", "-").table}
    assert rows["hierarchical"]["deviance"] == ""
    assert "group" in rows["hierarchical"]["note"]
    assert cli("fit", *log, "--model", "best", "--out", "m.json").status == 0
    given = ("--model", "m.json", "--model", "exact", "--set", "family=gamma", "--periods", 2)
    labels = [row["model"] for row in cli("backtest", *log, *given, "--out", "-").table]
    assert labels == ["collective", "m.json", "exact family=gamma"]
    for _ in range(2):
        assert cli("replay", *log, "--model", "best", "--store", "book.db").status == 0
    assert "needs 22 periods" in cli("backtest", *log, "--periods", 20).err
    untimed = cli("backtest", *log[:3], *log[5:])
    assert (untimed.status, "--time" in untimed.err) == (2, True)
    assert "needs 3 periods" in cli("fit", *log, "--model", "best", "--as-of", 2).err


@pytest.mark.parametrize("valued_at", [None, "2024-12-31"])
@pytest.mark.parametrize("compound", [False, True])
def test_a_given_model_is_scored_against_developed_losses(compound, valued_at):
    """Each year costs 1,000 on 10 units, and a quarter of that is on the books at its end."""
    rows = [
        (contract, f"{year}-01-01", exposure, amount, event_id, revision, reported)
        for contract in "AB"
        for year in range(2020, 2025)
        for exposure, amount, event_id, revision, reported in [
            (10, None, f"Y{year}", 0, None),
            (None, 250, f"K{year}", 0, f"{year}-12-31"),
            (None, 1000, f"K{year}", 1, f"{year + 1}-12-31"),
        ][: 2 if year == 2024 else 3]
    ]
    names = ["contract_id", "time", "exposure", "amount", "event_id", "revision", "reported"]
    log = dict(zip(names, map(list, zip(*rows, strict=True)), strict=True))

    def part(target, collective, **valuation):
        flat = {"within": 1, "between": 0, "valuation": valuation}
        return sc.BuhlmannStraub(target=target, collective=collective, **flat)

    model = part("loss", 100, development=[0.25])
    if compound:
        frequency = part("frequency", 0.1, development=[0.5] * 4, step="quarter")
        model = sc.Compound(frequency=frequency, severity=part("severity", 1e3, development=[0.5]))
    scores = sc.backtest(log, model, valued_at=valued_at)
    assert scores["actual_over_expected"].to_pylist() == pytest.approx([1, 1])


def test_a_period_without_claims_is_no_evidence_for_a_low_premium():
    amounts = np.zeros((100, 5))
    amounts[[3, 20, 41, 55, 70, 88, 97], [0, 0, 0, 1, 1, 2, 3]] = 2000
    assert sc.fit(panel(amounts), "best").model == "dynamic"
