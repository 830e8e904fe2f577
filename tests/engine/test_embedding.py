"""What a host program passes to an engine, and what it can conclude from the answer."""

import json
import sqlite3
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import stream_cred as sc
from stream_cred.ledger.entries import ROOM
from tests.store.support import sql
from tests.support import assert_same

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
ID = UUID("12345678-1234-5678-1234-567812345678")
UPDATES = {
    "one": lambda engine: engine.update("A", amount=1),
    "many": lambda engine: engine.update_many([{"contract_id": "A", "amount": 1}]),
}


@pytest.fixture
def path(tmp_path):
    with sc.Engine.open(tmp_path / "book.db", MODEL) as engine:
        engine.update_many([{"contract_id": c, "exposure": 6} for c in "AB"])
    return tmp_path / "book.db"


@pytest.mark.parametrize("update", UPDATES.values(), ids=UPDATES)
@pytest.mark.parametrize("state", ["closed", "closed in memory", "read-only", "damaged", "full"])
def test_an_event_is_not_blamed_for_the_engine(path, state, update, monkeypatch):
    memory = state == "closed in memory"
    with sc.Engine(MODEL) if memory else sc.Engine.open(path, readonly="only" in state) as engine:
        if "closed" in state:
            engine.update("A", amount=1)
            engine.close()
        if state == "damaged":
            sql(path, "DROP TABLE segments")
        if state == "full":
            monkeypatch.setattr("stream_cred.ledger.ledger.MAX_ENTRIES", 2)
            engine._journaled.book.ledger.counters[ROOM] = 0
        with pytest.raises(sc.StoreError, match=state.split()[0].replace("full", "limit")) as error:
            update(engine)
    assert not isinstance(error.value, sc.InputError)


@pytest.mark.parametrize("singly", [False, True])
def test_a_warning_that_is_raised_says_that_the_event_was_stored(singly):
    engine, recovery = sc.Engine(MODEL._with(target="severity")), {"contract_id": "A", "amount": -5}
    with warnings.catch_warnings(action="error"), pytest.raises(sc.DataWarning) as warning:
        engine.update(**recovery) if singly else engine.update_many([recovery])
    assert "do not send it again" in str(warning.value)
    assert engine.premium("A").events == 1


def test_quotes_and_updates_go_on_while_an_erasure_waits_for_a_reader(path):
    with (
        sc.Engine.open(path) as engine,
        ThreadPoolExecutor(1) as pool,
        closing(sqlite3.connect(path, isolation_level=None)) as reader,
    ):
        reader.executescript("BEGIN; SELECT * FROM head")
        erasure = pool.submit(engine.erase, "B")
        while engine.premium("B").events:
            assert not erasure.done() or erasure.result()
        assert engine.update("A", amount=900).premium == 130
        assert not erasure.done()
        reader.close()
        assert erasure.result() == 1


def test_a_list_of_dicts_is_read_as_its_updates_would_be():
    rows = [
        {"contract_id": ID, "time": date(2024, 1, 1), "exposure": Decimal("1.5"), "count": 0},
        {"contract_id": str(ID), "time": "2024-03-01", "amount": np.float32(900), "event_id": ID},
        {"contract_id": 7, "time": 2024, "amount": 30, "group": ["north", 1]},
        {"contract_id": "7", "time": 2024, "until": "2025-06-30", "factors": {"area": "town"}},
        {"contract_id": ID, "event_id": str(ID), "revision": 1, "amount": "700.5"},
        {"contract_id": "B", "event_id": np.int64(3), "void": True},
    ]
    singly, at_once = sc.Engine(MODEL), sc.Engine(MODEL)
    for row in rows:
        singly.update(**row)
    at_once.update_many(rows)
    for contract in (ID, 7, "B"):
        steps = [each.explain(contract).drop(["accepted_at"]) for each in (at_once, singly)]
        assert len(steps[1])
        assert_same(*steps)
    assert at_once.premium(str(ID)).premium == pytest.approx((400 + 700.5) / 5.5)


def test_a_bad_row_of_a_list_is_named_and_nothing_is_taken():
    engine = sc.Engine(MODEL)
    for bad in ({"amount": 1}, {"contract_id": "A", "amount": [1]}, "A"):
        with pytest.raises(sc.InputError, match=r"(?i)row 1"):
            engine.update_many([{"contract_id": "A", "amount": 1}, bad])
    assert not len(engine.premiums())


@pytest.mark.parametrize("kind", [dict, pd.DataFrame, pa.table])
def test_a_column_of_uuids(kind):
    (engine := sc.Engine(MODEL)).update_many(kind({"contract_id": [ID], "exposure": [6]}))
    for contracts in ([ID], ID, str(ID)):
        [row] = engine.premiums(contracts=contracts).to_pylist()
        assert (row["contract_id"], row["premium"]) == (str(ID), 40)


def test_groups_and_factors_in_a_polars_frame():
    row = {"contract_id": "A", "exposure": 6, "group": ["north", "x"], "factors": {"use": "taxi"}}
    (engine := sc.Engine(MODEL)).update_many(pl.DataFrame([row]))
    [step] = engine.explain("A").to_pylist()
    assert [json.loads(step[name]) for name in ("group", "factors")] == [*row.values()][2:]


def test_a_quote_goes_into_json():
    quote = sc.Engine(MODEL._with(valuation={})).update("A", time="2024-05-01", amount=400)
    sent = json.loads(json.dumps(quote.to_dict(), allow_nan=False))
    assert (sent["contract_id"], sent["status"], sent["valued_at"]) == (
        "A",
        "applied",
        "2024-05-01",
    )


def test_a_position_is_stored_with_its_events_or_not_at_all(path):
    claim = {"contract_id": "A", "amount": 900, "event_id": "C"}
    with sc.Engine.open(path) as engine, sc.Engine.open(path, readonly=True) as reader:
        engine.update_many([claim], position=("outbox", 1))
        with pytest.raises(sc.InputError):
            engine.update_many([claim | {"amount": 1}], position=("outbox", 2))
        with pytest.raises(sc.InputError, match="not a pair"):
            engine.update_many([claim | {"event_id": "D"}], position="ab")
        assert engine.positions == reader.positions == {"outbox": "1"}
        engine.update_many([claim], position=("outbox", "3"))  # only a duplicate
        engine.update_many([], position=("valued 2024-01-01", "no events"))
        engine.erase("B")
    with sc.Engine.open(path) as engine:
        assert engine.positions == {"outbox": "3", "valued 2024-01-01": "no events"}
        assert engine.premium("A").premium == 130


TYPED = """
from datetime import date
from decimal import Decimal
from uuid import uuid4
import numpy as np
import stream_cred as sc

engine = sc.Engine(sc.Hierarchical(collective=Decimal(1), within=np.float32(4), between=[2, 1]))
engine.update(uuid4(), amount=Decimal("9.5"), count=np.int64(1), exposure=np.float32(1))
engine.update(np.int64(7), time=np.datetime64("2024"), group=["north", 1], revision=date.today())
engine.update_many([{"contract_id": "A", "amount": 1}], position=("outbox", 1))
engine.premiums(contracts=[uuid4(), "A", 7])
sc.Engin  # wrong
engine.update("A", ammount=1)  # wrong
engine.update("A", amount=[1])  # wrong
"""


@pytest.mark.slow
def test_a_type_checker_accepts_what_the_code_does_and_no_more(tmp_path):
    (program := tmp_path / "host.py").write_text(TYPED)
    command = [sys.executable, "-m", "mypy", program]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    flagged = [int(line.split(":")[1]) for line in done.stdout.splitlines() if ": error:" in line]
    wrong = [n for n, line in enumerate(TYPED.splitlines(), 1) if line.endswith("# wrong")]
    assert flagged == wrong, done.stdout
