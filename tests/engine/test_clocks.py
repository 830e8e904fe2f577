"""Revisions with a time of day, hours that come twice, and a host whose clock is wrong."""

import time
from datetime import UTC, date, datetime, timedelta
from itertools import permutations
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

import stream_cred as sc
from tests.store.support import sql
from tests.support import instant

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
MORNING, AFTERNOON = datetime(2026, 3, 1, 10), datetime(2026, 3, 1, 15)
FORMS = {
    "datetime": lambda moment: moment,
    "text": datetime.isoformat,
    "numpy": np.datetime64,
    "zoned": lambda moment: moment.replace(tzinfo=UTC).astimezone(ZoneInfo("Pacific/Auckland")),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_claim_that_is_reopened_on_the_day_of_its_void_counts(form, tmp_path):
    with sc.Engine.open(path := tmp_path / "book.db", MODEL) as engine:
        engine.update("A", exposure=6)
        engine.update("A", event_id="C", revision=form(MORNING), void=True)
    with sc.Engine.open(path) as engine:
        reopened = {"contract_id": "A", "event_id": "C", "revision": form(AFTERNOON), "amount": 900}
        assert engine.update(**reopened).premium == 130
        assert engine.update_many([reopened])["duplicate"] == 1
        last = engine.explain("A").to_pylist()[-1]
    assert (last["revision"], last["revised_at"]) == (20260301, AFTERNOON.replace(tzinfo=UTC))
    assert sql(path, "PRAGMA user_version") == [(2,)]  # an older release would misorder them


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_the_same_from_a_file(cli, kind):
    import pyarrow.csv
    import pyarrow.parquet

    columns = {"contract_id": ["A"] * 2, "event_id": ["C"] * 2, "revision": [AFTERNOON, MORNING]}
    log = pa.table(columns | {"amount": [900, 0], "exposure": [6, 0], "void": [False, True]})
    (pyarrow.csv.write_csv if kind == "csv" else pyarrow.parquet.write_table)(log, f"log.{kind}")
    MODEL.save("model.json")
    [row] = cli("replay", f"log.{kind}", "--model", "model.json", "--out", "-").table
    assert float(row["premium"]) == 130


def test_instants_stand_between_the_dates_that_stores_already_hold():
    ladder = [7, date(2026, 3, 1), MORNING, 20260302, datetime(2026, 3, 2, 0, 0, 0, 1), 10**15]
    for first, second in permutations(range(len(ladder)), 2):
        engine = sc.Engine(MODEL)
        engine.update("A", event_id="C", revision=ladder[first], amount=1)
        quote = engine.update("A", event_id="C", revision=ladder[second], amount=2)
        assert quote.status == ("revised" if second > first else "stale")


@pytest.mark.parametrize("model", [MODEL, MODEL._with(valuation={})], ids=["plain", "valued"])
def test_the_hour_that_comes_twice(model):
    engine, local = (
        sc.Engine(model),
        datetime(2025, 10, 26, 2, 30, tzinfo=ZoneInfo("Europe/Berlin")),
    )
    for fold in (0, 0, 1, 0, 1):
        engine.update("A", time=local.replace(fold=fold), amount=1)
    assert [moment.hour for moment in engine.explain("A")["time"].to_pylist()] == [0, 0, 0, 1, 1]


@pytest.fixture
def clock(monkeypatch):
    """Sets the host's clock off by so many days."""

    def shift(days):
        for module in ("ledger.ledger", "engine.fast.update"):
            nanoseconds = days * 86_400 * 10**9
            monkeypatch.setattr(
                f"stream_cred.{module}.time_ns", lambda n=nanoseconds: time.time_ns() + n
            )

    return shift


@pytest.mark.parametrize("days", [3650, -3650])
@pytest.mark.parametrize("stored", [False, True])
def test_a_wrong_clock_spoils_no_more_than_its_own_event(clock, days, stored, tmp_path):
    def known_at(moment):
        return engine.premiums(known_at=moment, contracts=["A"])["events"][0].as_py()

    engine, moments = sc.Engine.open(tmp_path / "b", MODEL) if stored else sc.Engine(MODEL), []
    for number in range(103):
        clock(days if number == 2 else 0)
        engine.update("A", amount=1)
        moments.append(instant())
        if stored and number in (2, 102):
            engine.close()
            engine = sc.Engine.open(tmp_path / "b")
    with engine:
        assert [known_at(moments[n]) for n in (0, 3, 50, 102)] == [1, 4, 51, 103]


def test_a_revaluation_by_a_wrong_clock_is_forgotten(clock, tmp_path):
    with sc.Engine.open(tmp_path / "b", MODEL._with(valuation={})) as engine:
        engine.update("A", time="2024-05-01", amount=1)
        clock(3650)
        engine.revalue(date.today() + timedelta(3000))
    clock(0)
    with sc.Engine.open(tmp_path / "b") as engine:
        assert engine.valued_at == date(2024, 5, 1)
