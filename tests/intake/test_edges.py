"""The edges of days, years and cover."""

from datetime import UTC, date, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_cred as sc
from tests.intake.support import MODELS, figures, premium, refusal, warnings_of

HEAD = "contract_id,time,amount,exposure"


@pytest.mark.parametrize(
    ("as_of", "late", "whole"),
    [("2023-12-31", "2023-12-31 15:00", "2023-12-31"), ("2023", "2023-06-01", "2023-12-31")],
)
def test_a_cut_at_the_start_of_a_span(replay, as_of, late, whole):
    rows = f"{HEAD} | A,2023-01-01,,4 | A,{late},800,"
    outcome = replay("plain", f"--as-of {as_of}", c_csv=rows)
    assert figures(outcome) == {"A": premium(0, 4)}
    assert [f"--valued-at {whole}" in warning for warning in warnings_of(outcome)] == [True]
    assert figures(replay("plain", f"--valued-at {whole}", c_csv=rows)) == {"A": premium(800, 4)}
    assert warnings_of(replay("plain", "--as-of 2024", c_csv=rows)) == []


ZONED = f"{HEAD} | A,2024-01-01T00:00:00+01:00,,4 | A,2024-06-01T10:00:00+02:00,800,"


def test_local_midnight(replay):
    [warning] = warnings_of(replay("decay", c_csv=ZONED))
    assert "c.csv, line 2" in warning and "--zone" in warning
    mended = replay("decay", "--zone Europe/Berlin", c_csv=ZONED)
    assert (figures(mended), warnings_of(mended)) == ({"A": 150}, [])
    assert "such as Europe/Berlin" in refusal(replay("decay", "--zone Berlin", c_csv=ZONED))


@pytest.mark.parametrize("time", ["2024-01-01 00:00:00+01", "2023-12-31T23:00:00Z"])
def test_local_midnight_as_databases_write_it(replay, time):
    assert "--zone" in warnings_of(replay("decay", c_csv=f"{HEAD} | A,{time},100,1"))[0]


def test_a_store_keeps_its_zone(replay, cli):
    replay("decay", "--zone Europe/Berlin --store b.db", c_csv=ZONED)
    assert figures(cli("replay", "c.csv", "--store", "b.db", "--out", "-")) == {"A": 150}
    assert "zone cannot become UTC" in refusal(
        cli("set-model", "--store", "b.db", "--model", "model.json")
    )


def test_a_book_of_dates_can_gain_a_zone():
    (engine := sc.Engine(MODELS["decay"])).update("A", time="2024-01-01", exposure=4)
    engine.set_model(MODELS["decay"].model_copy(update={"zone": "America/New_York"}))
    assert engine.update("A", time="2025-01-01T03:00Z", amount=800).premium == 150


@settings(max_examples=40)
@given(
    st.sampled_from(["Europe/Berlin", "America/New_York", "Australia/Lord_Howe", "Asia/Kolkata"]),
    st.sampled_from([datetime(2024, m, d, tzinfo=UTC) for m, d in ((1, 1), (3, 31), (11, 3))]),
    st.integers(-100, 100),
)
def test_every_form_of_an_instant_is_set_to_the_books_clock(tmp_path_factory, zone, day, quarters):
    instant = day + timedelta(minutes=15 * quarters)
    shown = instant.astimezone(ZoneInfo(zone)).replace(tzinfo=None, fold=0)
    model = MODELS["plain"].model_copy(update={"zone": zone})
    elsewhere = instant.astimezone(timezone(timedelta(hours=-7)))
    forms = [instant, elsewhere, elsewhere.isoformat(), int(instant.timestamp()), shown, str(shown)]
    engine, path = sc.Engine(model), tmp_path_factory.mktemp("zone") / "c.csv"
    for time in forms:
        engine.update("A", time=time, amount=1)
        engine.update_many({"contract_id": ["A"], "time": [time], "amount": [1]})
    engine.update_many({"contract_id": ["A"] * 2, "time": [instant, shown], "amount": [1, 1]})
    for frame in (pd.DataFrame, pl.DataFrame):
        engine.update_many(frame({"contract_id": ["A"], "time": [instant], "amount": [1]}))
    path.write_text(
        f"contract_id,time,amount\nA,{elsewhere:%d %b %Y %H:%M %z},1\nA,{shown:%d %b %Y %H:%M},3\n"
    )
    engine.update_many(path)
    assert engine.explain("A")["time"].to_pylist() == [shown] * 18


@pytest.mark.parametrize(
    "labels",
    [
        "2010-11 2011-12 2012-13",
        "2010/11 2011/12 2012/13",
        "2010/2011 2011/2012 2012/2013",
        "1998-99 1999-00 2000-01",
    ],
)
@pytest.mark.parametrize("options", ["", "--year-start 7"])
def test_policy_year_labels(replay, labels, options):
    rows = HEAD + " | A,{},1000,4 | A,{},100,4 | A,{},100,4".format(*labels.split())
    assert figures(replay("decay", options, c_csv=rows)) == {"A": premium(400, 7)}


def test_labels_that_could_be_months(replay):
    rows = f"{HEAD} | A,2010-11,100,4 | A,2011-12,90,4"
    outcome = replay("plain", c_csv=rows)
    assert "2010-11-01  2011-12-01" in outcome.err and "--year-start" in warnings_of(outcome)[0]
    assert "2010-07-01  2011-07-01" in replay("plain", "--year-start 7", c_csv=rows).err
    months = replay("plain", "--year-start 7", c_csv=rows + " | A,2011-03,5,4")
    assert "2010-11-01  2011-12-01" in months.err and "as a month" not in months.err
    assert "line 5" in refusal(replay("plain", c_csv=rows + " | A,2011-03,5,4 | A,2012-13,5,4"))


def test_a_bare_year_is_the_books_year(replay):
    files = {
        "p_csv": "contract_id,time,exposure | A,2022,4",
        "c_csv": f"{HEAD} | A,2023-06-30,800,",
    }
    assert figures(replay("decay", "--year-start 7", **files)) == {"A": 150}
    assert figures(replay("valued", "--year-start 7 --valued-at 2022", **files)) == {"A": 150}


@pytest.mark.parametrize("tie", ["c.csv:", ""])
def test_serials_in_one_file(replay, tie):
    files = {"p_csv": "contract_id,time,exposure | A,2023,4", "c_csv": f"{HEAD} | A,45000,400,"}
    assert figures(replay("decay", f"--time-format {tie}excel", **files)) == {"A": premium(400, 4)}


@pytest.mark.parametrize(
    ("time", "options", "day"),
    [
        (23010, "--time-format sas", date(1960, 1, 1) + timedelta(23010)),
        (9000, "--time-format sas", date(1960, 1, 1) + timedelta(9000)),
        (946684800000, "", date(2000, 1, 1)),
        (946684800, "", date(2000, 1, 1)),
    ],
)
def test_numbers_for_days(replay, time, options, day):
    assert f"{day}  {day}" in replay("plain", options, c_csv=f"{HEAD} | A,{time},400,4").err


def test_minutes_are_no_epoch(replay):
    assert "--time-format" in refusal(replay("plain", c_csv=f"{HEAD} | A,202301051030,400,4"))


@pytest.mark.parametrize(("column", "rate"), [("", 1), (",exposure", 3)])
def test_open_cover(replay, column, rate):
    cell = f",{rate}" * bool(column)
    files = {
        "p_csv": (
            f"contract_id,time,end{column} | A,2022-07-01,{cell} | B,2022-07-01,9999-12-31{cell}"
        ),
        "c_csv": "contract_id,time,amount | A,2023-01-05,100",
    }
    years = pytest.approx(rate * (1 + 184 / 366))
    found = figures(replay("plain", "--until end --as-of 2023-12-31", **files), "weight")
    assert found == {"A": years, "B": years}
    assert "--as-of" in refusal(replay("plain", "--until end", **files))
    assert "needs a valuation" in refusal(
        replay("plain", "--until end --as-of 2024 --store b.db", **files)
    )


@pytest.mark.parametrize("model", ["decay", "valued"])
def test_an_expiry_on_the_anniversary(replay, model):
    rows = "contract_id,time,end,exposure,amount | A,2023-01-01,2024-01-01,10,2000"
    assert "--until-exclusive" in warnings_of(replay(model, "--until end", c_csv=rows))[0]
    mended = replay(model, "--until end --until-exclusive", c_csv=rows)
    assert (figures(mended), warnings_of(mended)) == ({"A": premium(2000, 10)}, [])


@pytest.mark.parametrize("frequency", ["Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "W-WED", "D", "h"])
def test_a_period_is_its_span(cli, frequency):
    spans = pd.Series(pd.to_datetime(["2022-02-09 10:00", "2023-08-01 00:00"])).dt.to_period(
        frequency
    )
    frame = pd.DataFrame({"contract_id": "A", "time": spans, "until": spans, "exposure": 4})
    frame.to_parquet("c.parquet")
    frame.to_feather("c.arrow")
    for data in (frame, frame.astype(object), "c.parquet", "c.arrow"):
        (engine := sc.Engine(MODELS["valued"])).update_many(data)
        steps = engine.explain("A").sort_by("time")
        assert np.array_equal(steps["time"].to_numpy(), spans.dt.start_time)
        assert steps["until"].to_pylist() == spans.dt.end_time.dt.date.tolist()
