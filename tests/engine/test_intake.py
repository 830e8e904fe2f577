"""Wide tables, payments and policy terms, each against the plain log that it stands for."""

import csv
import gzip
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.files.tuning import TUNING as FILES_TUNING
from tests.support import MODELS

GIVEN = ("--model", "model.json", "--out", "-")


@pytest.fixture
def replay(cli):
    def run(text, *options, model="buhlmann-straub", name="log.csv"):
        MODELS[model].save("model.json")
        Path(name).write_text(text)
        return cli("replay", name, *GIVEN, *options)

    return run


def figures(outcome, *names):
    assert outcome.status == 0, outcome.err
    return [[float(row[name]) for name in names or ("weight", "premium")] for row in outcome.table]


def test_actuars_wide_table(cli, hachemeister):
    rows = list(csv.DictReader(hachemeister.read_text().splitlines()))
    header = [f"{name}.{n}" for name in ("ratio", "weight") for n in range(1, 13)]
    lines = [
        [
            state,
            *(row[name] for name in ("ratio", "weight") for row in rows if row["state"] == state),
        ]
        for state in "12345"
    ]
    Path("wide.csv").write_text(
        "".join(",".join(line) + "\n" for line in [["state", *header], *lines])
    )
    premiums = figures(cli("replay", "wide.csv", "--contract", "state", "--out", "-"), "premium")
    assert premiums[0] + premiums[3] == pytest.approx([2055.165350064919, 1442.9665490159978])


def test_a_wide_table_with_gaps_and_faults(replay):
    header = "contract_id,ratio.1,ratio.2,weight.1,weight.2\n"
    long = "contract_id,time,ratio,exposure\nA,1,50,2\nB,1,30,1\nB,2,70,3\n"
    assert replay(header + "A,50,NA,2,NA\nB,30,70,1,3\n").out == replay(long).out
    assert "line 3" in replay(header + "A,50,60,2,1\nB,30,x,1,3\n").err
    assert "weight without a ratio" in replay(header + "A,50,NA,2,4\n").err
    assert "line 2" in replay(header + "A,50,2\nB,30,70,1,3\n").err


PAYMENTS = (
    "contract_id,event_id,time,amount\nA,c1,2,10\nB,c1,1,7\nA,c2,3,90\nA,c1,1,25\nA,c2,4,-30\n"
)
CLAIMS = "contract_id,event_id,time,amount\nA,c1,1,35\nB,c1,1,7\nA,c2,3,60\n"


@pytest.mark.parametrize("block", [48, 2**20])
def test_payments_add_up_to_claims(replay, monkeypatch, block):
    monkeypatch.setattr(FILES_TUNING, "block_bytes", block)
    summed = replay(PAYMENTS, "--payments", model="stepwise")
    assert figures(summed) == figures(replay(CLAIMS, model="stepwise"))
    assert "Negative" not in summed.err


def test_payments_add_to_a_store_once(replay):
    options = ("--payments", "--store", "book.db")
    for text, name in [(PAYMENTS, "a.csv")] * 2 + [(PAYMENTS + "B,c1,2,3\n", "a.csv")]:
        replay(text, *options, model="severity", name=name)
    later = replay("contract_id,event_id,time,amount\nB,c1,5,20\n", *options, model="severity")
    assert figures(later, "weight", "observed") == [[2, 47.5], [1, 30]]
    changed = replay(PAYMENTS.replace("10", "11"), *options, model="severity", name="a.csv")
    assert (changed.status, "have changed" in changed.err) == (2, True)


def test_payments_need_a_claim(replay):
    assert "--event-id" in replay("contract_id,amount\nA,1\n", "--payments", model="severity").err
    assert "line 7" in replay(PAYMENTS + "A,,1,5\n", "--payments", model="severity").err


TERMS = "contract_id,time,end,amount\nA,2023-07-01,2025-06-30,80\nB,2024-01-01,2024-12-31,\n"


def test_a_term_earns_its_length_in_years(replay):
    assert figures(replay(TERMS, "--until", "end"), "weight", "events") == [
        [pytest.approx(2), 3],
        [1, 1],
    ]
    [[a], [b]] = figures(replay(TERMS, "--until", "end", "--as-of", "2024-03-31"), "weight")
    assert (a, b) == pytest.approx((2 * (184 + 91) / 731, 91 / 366))


def test_a_fit_and_a_backtest_earn_a_term_only_up_to_as_of():
    years = [2022, 2023, 2024] * 3
    log = {"contract_id": [*"AAABBBCCC"], "amount": [80, 120, 30, 10, 30, 5, 200, 260, 60]}
    log["time"] = [f"{year}-01-01" for year in years]
    terms = log | {"until": [f"{year}-12-31" for year in years]}
    earned = log | {"exposure": [1, 1, 91 / 366] * 3}
    cut = {"columns": {"until": "until"}, "as_of": "2024-03-31"}
    assert sc.fit(terms, **cut).collective == pytest.approx(sc.fit(earned).collective)
    scores = sc.backtest(terms, "buhlmann-straub", **cut), sc.backtest(earned, "buhlmann-straub")
    assert scores[0]["deviance"].to_pylist() == pytest.approx(scores[1]["deviance"].to_pylist())


def test_a_given_exposure_is_spread_over_the_term(replay):
    policy = "contract_id,time,end,exposure,event_id,amount\nA,2023-12-02,2024-01-10,400,p,9\n"
    for _ in range(2):
        replay(policy, "--until", "end", "--store", "book.db")
    with sc.Engine.open("book.db") as engine:
        steps = engine.explain("A").to_pydict()
    assert (steps["exposure"], steps["amount"]) == (pytest.approx([300, 100]), [9, None])
    assert steps["event_id"] == ["p", "p from 2024-01-01"]


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("A,2024-02-01,2024-01-01,1", "is before the first day"),
        ("A,3,4,1", "needs dates"),
        ("A,2024-02-01,2206-12-31,1", "limit of 100 years"),
    ],
)
def test_a_bad_term_is_refused(replay, row, words):
    assert words in replay(f"contract_id,time,end,amount\n{row}\n", "--until", "end").err


def test_the_fleet_earns_its_own_exposure(cli, data):
    policies = data / "fleet-policies.csv.gz"
    with gzip.open(policies, "rt") as file:
        stated = sum(float(row["Exposure"]) for row in csv.DictReader(file))
    columns = ("--contract", "PolicyID", "--count", "ClaimNb", "--ignore", "Exposure")
    outcome = cli(
        "replay", policies, *columns, "--time", "BeginDate", "--until", "EndDate", "--out", "-"
    )
    assert sum(weight for [weight] in figures(outcome, "weight")) == pytest.approx(stated, rel=0.01)
