"""Files of live books: columns, payments, and the warning where a valuation is lacking."""

import random
from datetime import date, timedelta
from pathlib import Path

import pyarrow.compute as pc
import pytest

import stream_cred as sc
from stream_cred.files.tuning import TUNING as FILES_TUNING

PLAIN = sc.BuhlmannStraub(collective=100, within=400, between=100)
LIVE = "looks like a live book"


@pytest.fixture
def replay(cli):
    def run(text, *options, valuation=None, target="loss", name="log.csv"):
        PLAIN._with(valuation=valuation, target=target).save("model.json")
        Path(name).write_text(text)
        return cli("replay", name, "--model", "model.json", "--out", "-", *options)

    return run


def column(outcome, name):
    assert outcome.status == 0, outcome.err
    return [float(row[name]) for row in outcome.table]


def test_open_cover_and_spelt_dates(replay):
    text = "contract_id,time,end,amount\nA,01/07/2022,,\nB,01/07/2022,31/12/9999,\n"
    text += "C,01/07/2023,30/06/2024,\n"
    outcome = replay(text, "--until", "end", "--valued-at", "2023", "--day-first")
    assert column(outcome, "weight") == pytest.approx([549 / 365.25, 549 / 365.25, 184 / 366])
    assert outcome.table[0]["valued_at"] == "2023-12-31"


def test_a_file_of_cancellations_needs_no_times(replay):
    terms = "contract_id,time,until,exposure,event_id,amount\nA,2023-01-01,2023-12-31,365,P,\n"
    replay(terms, "--store", "book.db", valuation={})
    cancelled = "contract_id,until,exposure,event_id,revision\nA,2023-01-31,31,P,1\n"
    options = ("--store", "book.db", "--valued-at", "2023-01-20")
    outcome = replay(cancelled, *options, valuation={}, name="cancelled.csv")
    assert column(outcome, "weight") == pytest.approx([20])


def test_each_payment_counts_from_its_own_report(replay, monkeypatch):
    monkeypatch.setattr(FILES_TUNING, "block_bytes", 200)
    draw, start = random.Random(1), date(2023, 1, 1)
    payments = [
        (draw.choice("xyz"), start + timedelta(draw.randrange(12)), draw.randrange(-20, 99))
        for _ in range(40)
    ]
    head = "contract_id,time,event_id,reported,amount\n"
    for part in (0, 1):
        lines = "".join(f"A,{start},{c},{day},{paid}\n" for c, day, paid in payments[part::2])
        options = ("--payments", "--store", "book.db")
        outcome = replay(
            head + lines, *options, valuation={}, target="severity", name=f"{part}.csv"
        )
        assert outcome.status == 0, outcome.err
    with sc.Engine.open("book.db") as engine:
        for day in sorted({day for _, day, _ in payments}):
            known = [(claim, paid) for claim, reported, paid in payments if reported <= day]
            [row] = engine.premiums(valued_at=day).to_pylist()
            assert row["weight"] == len(dict(known))
            assert row["weight"] * row["observed"] == pytest.approx(sum(p for _, p in known))


def test_a_payment_before_its_loss_is_refused_by_line(replay):
    text = "contract_id,time,event_id,reported,amount\nA,2023-05-01,c,2023-06-01,5\n"
    outcome = replay(
        text + "A,2023-05-01,c,2023-04-01,5\n", "--payments", valuation={}, target="severity"
    )
    assert 'line 3, column "reported"' in outcome.err


@pytest.fixture(scope="module")
def live():
    return sc.simulate_live(contracts=300, end="2024-06-30")[0]


def warning_of(log, **options):
    with pytest.warns(sc.DataWarning, match=LIVE) as said:
        sc.fit(log, **options)
    [message] = [str(each.message) for each in said if LIVE in str(each.message)]
    assert 'development="auto" trend="auto"' in message
    return message


def test_signs_of_a_live_book(live):
    first = live.filter(pc.field("revision").is_null() | (pc.field("revision") == 0))
    assert "after its latest loss" in warning_of(live)
    terms = first.drop_columns("revision")
    assert "after its latest loss" in warning_of(terms, columns={"until": "until"})
    claims = live.drop_columns(["until", "exposure"]).drop_null()
    assert "losses of 2024 have had fewer revisions" in warning_of(claims)
    once = claims.filter(pc.field("revision") == 0)
    assert "reports end on 2024-06" in warning_of(once, columns={"reported": "reported"})


def test_cover_that_runs_past_today(replay):
    text = f"contract_id,time,exposure,amount\nA,2020-01-01,6,600\nA,{date.today()},6,\n"
    assert "cover for days after today" in replay(text).err
    assert LIVE not in replay(text, valuation={}).err


@pytest.mark.parametrize("cover_months", [1, 12])
@pytest.mark.parametrize("claim_days", [5, 365])
def test_a_closed_book_is_left_in_peace(replay, cover_months, claim_days):
    lines = ["contract_id,time,exposure,amount"]
    for contract in range(200):
        for year in (2021, 2022, 2023):
            lines += [f"{contract},{date(year, m, 1)},1," for m in range(1, 13, cover_months)]
            loss = date(year, 1, 1) + timedelta(contract * claim_days % 365)
            lines.append(f"{contract},{loss},,100")
    outcome = replay("\n".join(lines))
    assert (outcome.status, LIVE in outcome.err) == (0, False)


def test_schedule_p_is_live_until_every_year_is_settled(cli, data):
    columns = "--contract GRCODE --time AccidentYear --amount CaseIncurred --exposure EarnedPremNet"
    versions = "--event-id AccidentYear --revision DevelopmentYear"
    head, *lines = (data / "schedule-p-case-incurred.csv").read_text().splitlines()
    for last, is_live in (("2007", True), ("2016", False)):
        Path("p.csv").write_text("\n".join([head, *(x for x in lines if x.split(",")[2] <= last)]))
        assert (LIVE in cli("fit", "p.csv", *columns.split(), *versions.split()).err) == is_live
