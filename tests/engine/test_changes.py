"""A copy of the premium table that is kept by `changes` alone stays equal to the table."""

import random
import shutil

import pytest

import stream_cred as sc
from tests.engine.support import PATHS, TWO_LEVELS
from tests.live_books import deliveries, valued
from tests.support import MODELS, assert_same

MODEL = MODELS["buhlmann-straub"]


class Copy:
    def __init__(self):
        self.rows, self.cursor = {}, None

    def follow(self, engine):
        quotes, self.cursor, is_whole = engine.changes(self.cursor)
        self.rows = ({} if is_whole else self.rows) | {
            row["contract_id"]: row for row in quotes.to_pylist()
        }
        table = engine.premiums()
        listed = set(table["contract_id"].to_pylist())
        kept = [row for c, row in sorted(self.rows.items()) if row["events"] or c in listed]
        assert_same(kept, table)
        return quotes["contract_id"].to_pylist()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["buhlmann-straub", "decayed", "dynamic", "hierarchical"])
@pytest.mark.parametrize("has_valuation", [False, True])
def test_whatever_happens_to_the_book(name, has_valuation, tmp_path):
    draw, model, path = random.Random(name), MODELS[name], tmp_path / "book.db"
    model = valued(model, draw) if has_valuation else model
    memory, copies = sc.Engine(model), (Copy(), Copy())
    for number, event in enumerate(deliveries(draw, model)):
        with sc.Engine.open(path, None if number else model) as stored:
            for engine, copy in zip((memory, stored), copies, strict=True):
                engine.update(**event, group=["n", event["contract_id"][0]])
                if number == 20:
                    engine.erase("7")
                if number == 30:
                    engine.set_model(model._with(floor=45))
                if number % 3:
                    copy.follow(engine)


def test_only_what_may_have_moved_is_given():
    engine, copy = sc.Engine(TWO_LEVELS), Copy()
    for contract, group in PATHS.items():
        engine.update(contract, group=group, exposure=1, amount=50, event_id="x")
    assert copy.follow(engine) == [*"ABCDE"]
    assert copy.follow(engine) == []
    engine.update("D", amount=700)
    assert copy.follow(engine) == [*"DE"]
    engine.update("C", event_id="x", void=True)
    assert copy.follow(engine) == [*"ABC"]


def test_a_cursor_from_before_a_restore_gives_the_whole_table(tmp_path):
    path, copy = tmp_path / "book.db", Copy()
    sc.Engine.open(path, MODEL).close()
    shutil.copy(path, tmp_path / "backup.db")
    for contract in "AB":
        shutil.copy(tmp_path / "backup.db", path)
        with sc.Engine.open(path) as engine:
            engine.update(contract, exposure=1)
            assert copy.follow(engine) == [contract]


@pytest.mark.parametrize("cursor", ["", "1-2", 7, "a-b-c-d-e"])
def test_a_cursor_that_was_never_given_is_refused(cursor):
    with pytest.raises(sc.InputError, match="not a cursor"):
        sc.Engine(MODEL).changes(cursor)
