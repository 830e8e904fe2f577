"""A live book against what its description promises, worked out row by row."""

import csv
from collections import defaultdict
from datetime import date, timedelta
from itertools import pairwise
from pathlib import Path
from statistics import mean

import pytest

import stream_cred as sc


def draw(**settings):
    """The policy rows, each claim's versions, and the truth by contract."""
    log, truth = sc.simulate_live(**settings)
    policies, claims = [], defaultdict(list)
    for row in log.to_pylist():
        (policies if row["until"] else claims[row["event_id"]]).append(row)
    return policies, list(claims.values()), {row["contract_id"]: row for row in truth.to_pylist()}


def test_terms_follow_each_other_and_hold_their_claims():
    policies, claims, truth = draw(contracts=400, end="2024-06-30")
    terms = defaultdict(list)
    for row in policies:
        terms[row["contract_id"]].append((row["time"], row["until"] + timedelta(1)))
        assert row["exposure"] == truth[row["contract_id"]]["exposure"]
    assert terms.keys() == truth.keys()
    assert {own[0][0].month for own in terms.values()} == set(range(1, 13))
    for own in terms.values():
        assert all((stop - start).days in (365, 366) for start, stop in own)
        assert all(earlier[1] == later[0] for earlier, later in pairwise(own))
        assert own[-1][0] <= date(2024, 6, 30) < own[-1][1]
    for versions in claims:
        days = [terms[versions[0]["contract_id"]][0][0], versions[0]["time"]]
        days += [*(version["reported"] for version in versions), date(2024, 6, 30)]
        assert days == sorted(days)
        assert [version["revision"] for version in versions] == [0, 1, 2][: len(versions)]


def test_a_later_end_shows_more_of_the_same_book():
    def log(**settings):
        return sc.simulate_live(contracts=40, **settings)[0].to_pylist()

    early, late = log(end="2022-03-31"), log(end="2025-12-31")
    assert early == [r for r in late if (r["reported"] or r["time"]) <= date(2022, 3, 31)]
    assert early == late[: len(early)] == log(end="2022-Q1") != log(end="2022-03-31", seed=1)


def test_claims_are_reported_and_settled_as_asked():
    claims = draw(contracts=1500, end=2026, lag=30, settlement=100, first_reserve=0.4)[1]
    old = [versions for versions in claims if versions[0]["time"].year < 2023]
    assert mean((a["reported"] - a["time"]).days for a, _, _ in old) == pytest.approx(30, rel=0.05)
    waits = [(last["reported"] - first["reported"]).days for first, _, last in old]
    assert mean(waits) == pytest.approx(100, rel=0.05)
    shares = [
        mean(versions[n]["amount"] / versions[2]["amount"] for versions in old) for n in (0, 1)
    ]
    assert shares == pytest.approx([0.4, 0.7], rel=0.02)


@pytest.mark.parametrize("trend", [0.2, 0, -0.2])
def test_the_truth_is_what_the_next_year_costs(trend):
    settings = {"contracts": 16_000, "trend": trend, "lag": 0, "settlement": 0}
    truth = sc.simulate_live(end="2021-06-30", **settings)[1].sort_by("loss").to_pylist()
    later = sc.simulate_live(end="2022-06-30", **settings)[0].to_pandas()
    settled = later[(later["revision"] == 2) & (later["time"] > date(2021, 6, 30))]
    for half in (truth[: len(truth) // 2], truth[len(truth) // 2 :]):
        costs = settled["amount"][settled["contract_id"].isin([r["contract_id"] for r in half])]
        expected = [sum(r["exposure"] * r[name] for r in half) for name in ("frequency", "loss")]
        assert [len(costs), costs.sum()] == pytest.approx(expected, rel=0.045)


def test_the_command_writes_policies_claims_and_the_truth(cli):
    book = ["simulate", "--live", "--contracts", 30, "--end", 2022, "--lag", 5, "--trend", -0.1]
    assert cli(*book, "--policies", "p.csv", "--out", "c.csv", "--truth", "t.csv").status == 0
    policies, claims, truth = (
        list(csv.DictReader(Path(f"{name}.csv").read_text().splitlines())) for name in "pct"
    )
    whole = [{k: v for k, v in row.items() if v} for row in cli(*book, "--out", "-").table]
    assert policies == [row for row in whole if "until" in row]
    assert claims == [row for row in whole if "reported" in row]
    expected = sc.simulate_live(contracts=30, end="2022-12-31", lag=5, trend=-0.1)
    assert len(whole) == len(expected[0])
    assert [float(row["loss"]) for row in truth] == expected[1]["loss"].to_pylist()


def test_a_book_may_end_on_its_first_day():
    assert [len(table) for table in sc.simulate_live(contracts=1, end="2020-01-01")] == [0, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("", "--model FILE or --live"),
        ("--live --model m.json", "not both"),
        ("--model m.json --first-reserve 1", "--first-reserve goes with --live"),
        ("--live --periods 3", "--end DAY"),
        ("--live --end soon", "give a date from 2020-01-01"),
        ("--live --end 2019", "give a date from 2020-01-01"),
        ("--live --trend 5", "trend cannot be 5"),
        ("--live --lag nan", "lag in days cannot be nan"),
        ("--live --first-reserve 0", "first reserve"),
        ("--live --contracts 0", "contracts cannot be 0"),
        ("--live --seed -1", "seed"),
        ("--live --truth log.csv", "already used"),
    ],
)
def test_mistakes_are_explained(cli, options, words):
    outcome = cli("simulate", "--out", "log.csv", *options.split())
    assert (outcome.status, words in outcome.err, Path("log.csv").exists()) == (2, True, False)
