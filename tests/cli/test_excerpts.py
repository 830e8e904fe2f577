"""`premiums` and `explain` of named contracts say what the whole store would."""

import json
import sqlite3
from contextlib import closing
from datetime import date, timedelta

import pytest

import stream_cred as sc
from stream_cred.engine.excerpt import open_excerpt
from stream_cred.store.tuning import TUNING as STORE_TUNING
from tests.rated import TOWN, card
from tests.support import MODELS, assert_same

LINEAR = MODELS["buhlmann-straub"]
STANDING_ALONE = {
    "linear": LINEAR,
    "sequential": MODELS["stepwise"],
    "tariff": LINEAR.with_tariff(card("loss")),
}
OTHERS = {"hierarchy": MODELS["hierarchical"], "valuation": LINEAR._with(valuation={})}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """Full segments, of which only some have the contracts 0 and 1, and single events."""
    monkeypatch.setattr(STORE_TUNING, "segment_events", 16)

    def write(model):
        rows = [
            {"contract_id": n % 50, "event_id": n, "time": date(2022, 1, 1) + timedelta(3 * n)}
            | {
                "amount" if n % 3 else "exposure": 1 + n % 11,
                "group": ["G", n % 2],
                "factors": TOWN,
            }
            for n in range(300)
        ]
        with sc.Engine.open(tmp_path / "book.db", model) as engine:
            engine.update_many(rows)
            for n in (50, 51, 52):
                engine.update(**rows[n] | {"revision": 1, "void": n == 51})
        return tmp_path / "book.db"

    return write


@pytest.mark.slow
@pytest.mark.parametrize("name", STANDING_ALONE | OTHERS)
def test_the_figures_are_those_of_the_whole_book(cli, stored, name):
    path = stored((STANDING_ALONE | OTHERS)[name])

    def printed(*arguments):
        assert cli(*arguments, "--store", path, "--out", "out.jsonl").status == 0
        return [*map(json.loads, (path.parent / "out.jsonl").read_text().splitlines())]

    def column(rows, name):
        return [{name: row[name]} for row in rows]

    with sc.Engine.open(path, readonly=True) as whole:
        for ids, cut in ((["0"], None), (["0", "1", "new"], None), (["1"], "2023-01-01")):
            found = printed("premiums", *ids, *(["--as-of", cut] if cut else []))
            expected = whole.premiums(cut, contracts=ids).to_pylist()
            assert_same(column(found, "premium"), column(expected, "premium"))
        steps = printed("explain", "1"), whole.explain("1").to_pylist()
        assert_same(*(column(each, "premium_after") for each in steps))
    with open_excerpt(path, ["0"]) as excerpt:
        assert excerpt.book.ledger.size == (7 if name in STANDING_ALONE else 303)


@pytest.mark.parametrize(("start", "warns"), [(2020, True), (2024, False)])
def test_another_contracts_event_still_outdates_a_forecast(cli, stored, start, warns):
    path = stored(MODELS["dynamic"]._with(start=start, levels=[40.0], period="year"))
    with sc.Engine.open(path) as engine:
        engine.update("V", event_id="never sent", void=True)  # which has no time
    for named in (["new"], []):
        assert ("Fit the model again" in cli("premiums", *named, "--store", path).err) == warns


def test_a_cut_of_the_wrong_kind_is_refused_for_an_unknown_contract(cli, stored):
    assert "needs a date" in cli("premiums", "new", "--as-of", 2, "--store", stored(LINEAR)).err


def test_damage_is_noticed_in_a_segment_of_other_contracts(cli, stored):
    with closing(sqlite3.connect(path := stored(LINEAR))) as connection, connection:
        connection.execute("UPDATE segments SET checksum = checksum + 1 WHERE first = 16")
    outcome = cli("premiums", "0", "--store", path)
    assert outcome.status == 2 and "fails its checksum" in outcome.err
