"""Files of format 1 stay readable.

Each figure is (k·collective + total) / (k + weight), or what the first release quoted.
"""

import json
import shutil
from pathlib import Path

import pytest
from pyarrow import csv

import stream_cred as sc
from stream_cred.models.registry import MODELS

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"
MOMENTS = (FIXTURES / "moments.txt").read_text().split()
RATED = FIXTURES / "rated"
QUOTED = json.loads((RATED / "premiums.json").read_text())
NOW = {"007": (1200 + 200) / 11, "A": (1200 + 1400) / 16}


@pytest.fixture
def store(tmp_path):
    return shutil.copy(FIXTURES / "book.db", tmp_path)


@pytest.mark.parametrize(
    ("cuts", "expected"),
    [
        ({}, NOW),
        ({"as_of": "2024-03-01"}, {"007": 1200 / 11, "A": 1500 / 12}),
        ({"known_at": MOMENTS[0]}, {"007": 600 / 5, "A": 1200 / 10}),
        ({"known_at": MOMENTS[1]}, {"007": 600 / 5, "A": 1400 / 10, "Å-1": 450 / 5}),
        ({"known_at": MOMENTS[2]}, {"007": 600 / 5, "A": 1800 / 10}),
    ],
)
def test_premiums(store, cuts, expected):
    with sc.Engine.open(store, readonly=True) as engine:
        rows = engine.premiums(**cuts).to_pylist()
    assert {row["contract_id"]: row["premium"] for row in rows} == pytest.approx(expected)


def test_versions_groups_and_factors(store):
    with sc.Engine.open(store) as engine:
        steps = engine.explain("A").to_pydict()
        assert engine.update("Å-1", event_id="C-2", amount=50).status == "stale"
    assert steps["status"] == ["live", "live", "replaced", "live"]
    assert steps["amount"] == [300, 500, 200, 600]
    assert [*map(json.loads, steps["group"])] == [["North"]] * 2 + [["North", "Coast"]] * 2
    assert json.loads(steps["factors"][-1]) == {"age": 41, "use": "private"}


def test_its_file_is_known(store, cli):
    assert "Events: 5 already in" in cli("replay", FIXTURES / "claims.csv", "--store", store).out
    grown = (FIXTURES / "claims.csv").read_text() + "B,2025-01-01,0,2,North\n"
    Path("grown.csv").write_text(grown)
    rows = cli("replay", "grown.csv", "--store", store, "--out", "-").table
    premiums = {row["contract_id"]: float(row["premium"]) for row in rows}
    assert premiums == pytest.approx(NOW | {"B": 1200 / 12})


@pytest.mark.parametrize(
    ("name", "premium"), [("buhlmann-straub", 700 / 4), ("exact", 1500 / 10), ("sequential", 140)]
)
def test_model_files(name, premium):
    engine = sc.Engine(sc.load_model(FIXTURES / f"{name}.json"))
    assert engine.update("A", amount=300).premium == pytest.approx(premium)


def test_every_model_has_a_file():
    assert MODELS.keys() <= {path.stem for path in FIXTURES.parent.rglob("*.json")}


def premiums_under(model):
    engine = sc.Engine(model)
    engine.update_many(csv.read_csv(RATED / "log.csv"))
    return engine.premiums()["premium"].to_pylist()


@pytest.mark.parametrize("name", sorted(QUOTED.keys() - {"tariff"}))
def test_fitted_model_files(name):
    model = sc.load_model(RATED / f"{name}.json")
    assert premiums_under(model) == pytest.approx(QUOTED[name], rel=1e-9)


def test_the_tariff_file():
    tariff = sc.load_tariff(RATED / "tariff.json")
    assert tariff.classes()["premium"].to_pylist() == pytest.approx(QUOTED["tariff"], rel=1e-9)
    model = sc.fit(RATED / "log.csv", tariff=RATED / "tariff.json")
    assert premiums_under(model) == pytest.approx(QUOTED["relative"], rel=1e-9)


def test_a_dynamic_model_file():
    engine = sc.Engine(sc.load_model(FIXTURES / "dynamic.json"))
    assert engine.update("A", time=1, amount=800, exposure=4).premium == pytest.approx(125)


def test_a_file_that_is_now_read_otherwise_is_still_known(cli):
    store, log = (shutil.copy(FIXTURES / name, ".") for name in ("marks.db", "marks.csv"))
    before = cli("premiums", "--store", store, "--out", "-").table
    replay = ("replay", log, "--store", store, "--rejects", "rejects.csv", "--out", "-")
    assert cli(*replay).table == before
    with Path(log).open("a") as file:
        file.write("C,,2023,NA,7\n")
    for _ in range(2):
        table = cli(*replay).table
        assert [row for row in table if row["contract_id"] != "C"] == before
        assert [row["weight"] for row in table if row["contract_id"] == "C"] == ["7"]
