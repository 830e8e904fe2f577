"""A time that cannot be meant is refused where the model measures time, and else warned of."""

import random
import warnings
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest

import stream_cred as sc
from tests.support import MODELS, assert_same

PLAIN = MODELS["buhlmann-straub"]
MEASURING = {name: MODELS[name] for name in ("decayed", "regression", "dynamic")}
MEASURING["valued"] = PLAIN._with(valuation={"base": "2023-12-31"})
each_measuring = pytest.mark.parametrize("model", MEASURING.values(), ids=MEASURING)
each_far = pytest.mark.parametrize("time", ["2206-03-01", "9999-12-31", "1023-03-01"])
_draw = random.Random(0)
BOOK = [
    {"contract_id": c, "time": f"{year}-01-01", "amount": _draw.uniform(9, 99) * n, "exposure": 1.0}
    for year in range(2018, 2024)
    for n, c in enumerate("ABCDEFGH", 1)
]


def claim(time):
    return {"contract_id": "A", "time": time, "amount": 50.0, "exposure": None}


def write(rows):
    pyarrow.csv.write_csv(pa.Table.from_pylist(rows), "log.csv")


@each_far
@each_measuring
def test_an_engine_refuses_it(model, time, tmp_path):
    with sc.Engine.open(tmp_path / "book.db", model) as engine:
        engine.update_many(BOOK)
    memory, batched = sc.Engine(model), sc.Engine(model)
    for event in BOOK:
        memory.update(**event)
    with pytest.raises(sc.InputError, match=f"(?s)row 0.*{time}.*cannot be meant"):
        batched.update_many([claim(time), *BOOK])
    batched.update_many(BOOK)
    with sc.Engine.open(tmp_path / "book.db") as stored:
        for engine in (stored, memory, batched):
            for call in (engine.update, engine.preview, lambda e=engine, **r: e.update_many([r])):
                with pytest.raises(sc.InputError, match=f"{time}.*cannot be meant"):
                    call(**claim(time))
            assert_same(engine.premiums(), batched.premiums())
            assert engine.premium("A").events == 6


@each_measuring
def test_the_first_event_of_a_book_is_judged_by_today(model):
    with pytest.raises(sc.InputError, match="cannot be meant"):
        sc.Engine(model).update(**claim("2206-03-01"))


@each_far
@pytest.mark.parametrize(
    "command",
    [
        "replay --model model.json",
        "replay --model model.json --no-history",
        "replay --model model.json --store book.db",
        "fit --model regression",
        "fit --model best",
        "fit --set half_life=2",
        "fit --trend auto",
        "backtest",
    ],
)
def test_a_command_refuses_it_by_line(cli, command, time):
    MODELS["decayed"].save("model.json")
    write([*BOOK[:5], claim(time), *BOOK[5:]])
    outcome = cli(*command.split(), "log.csv")
    assert outcome.status == 2
    assert all(words in outcome.err for words in ("line 7", time, "cannot be meant"))


def test_setting_it_aside_gives_the_clean_fit(cli):
    write([*BOOK, claim("2206-03-01")])
    options = ("--model", "regression", "--rejects", "rejects.csv", "--out", "fitted.json")
    assert cli("fit", "log.csv", *options).status == 0
    assert "2206" in Path("rejects.csv").read_text()
    clean = sc.fit(BOOK, "regression")
    assert sc.load_model("fitted.json").collective == pytest.approx(clean.collective)
    with pytest.raises(sc.InputError, match="cannot be meant"):
        sc.fit([*BOOK, claim("2206-03-01")], "regression")


@each_far
@pytest.mark.parametrize("singly", [False, True])
def test_another_model_warns_and_a_later_one_refuses(time, singly):
    engine = sc.Engine(PLAIN)
    for event in BOOK:
        engine.update(**event)
    far = claim(time) | {"event_id": "far"}
    with pytest.warns(sc.DataWarning, match=f'{time}.*"A".*cannot be meant'):
        engine.update(**far) if singly else engine.update_many([far])
    assert engine.premium("A").events == 7
    with pytest.raises(sc.InputError, match=f"{time}.*Revise or void"):
        engine.set_model(MODELS["regression"])
    engine.update("A", event_id="far", void=True)
    engine.set_model(MODELS["regression"])


def test_a_gap_in_period_numbers_is_named():
    rows = [claim(year) | {"exposure": 4} for year in (98, 99, 0, 1)]
    with pytest.warns(sc.DataWarning, match="gap from 1 to 98.*four digits"):
        sc.Engine(MODELS["decayed"]).update_many(rows)


@pytest.mark.parametrize("way", ["at once", "singly", "backwards", "by contract"])
def test_a_simulation_may_run_for_a_thousand_years(way):
    model = sc.BuhlmannStraub(collective=40, within=900, between=100, half_life=3)
    log, engine = sc.simulate(model, contracts=2, periods=998), sc.Engine(model)
    with warnings.catch_warnings(action="error"):
        if way == "singly":
            for row in log.to_pylist():
                engine.update(**row)
        else:
            orders = {"backwards": [("time", "descending")], "by contract": "contract_id"}
            engine.update_many(log.sort_by(orders.get(way, "time")))
    assert sum(engine.premiums()["events"].to_pylist()) == len(log)
