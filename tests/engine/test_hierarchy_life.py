"""Groups under revisions, voids, cuts and restarts, against the best linear predictor."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_cred as sc
from tests.engine.support import PATHS, TWO_LEVELS
from tests.support import assert_same, contents, frame
from tests.twins import hierarchical
from tests.twins.engine import Twin


@st.composite
def logs(draw):
    events = []
    for revision in range(draw(st.integers(1, 25))):
        contract = draw(st.sampled_from(sorted(PATHS)))
        event = {"contract_id": contract, "event_id": draw(st.sampled_from("wxyz"))}
        event |= {"revision": revision, "time": draw(st.integers(1, 4))}
        event |= {"group": draw(st.sampled_from([None, PATHS[contract]]))}
        events.append(event | draw(contents(TWO_LEVELS) | st.just({"void": True})))
    return events


def expected(twin, as_of=None):
    paths = {c: next((e["group"] for e in twin.live(c) if e["group"]), None) for c in PATHS}
    book = {c: (paths[c], twin.live(c, as_of)) for c in PATHS}
    return [
        {"contract_id": c, "events": len(events)}
        | hierarchical.quote(TWO_LEVELS, events, None, path, [book[o] for o in book if o != c])
        for c, (path, events) in book.items()
        if events
    ]


@pytest.mark.slow
@settings(max_examples=60)
@given(logs(), st.integers(1, 9))
def test_every_way_in_gives_the_best_linear_predictor(events, size):
    twin, singly = Twin(TWO_LEVELS), sc.Engine(TWO_LEVELS)
    for event in events:
        twin.update(**event)
        singly.update(**event)
    assert_same(singly.premiums(), expected(twin))
    assert_same(singly.premiums(as_of=2), expected(twin, 2))
    for row in expected(twin):
        last = singly.explain(row["contract_id"])["premium_after"][-1].as_py()
        assert last == pytest.approx(row["premium"])
    with tempfile.TemporaryDirectory() as folder:
        for start in range(0, len(events), size):
            with sc.Engine.open(Path(folder) / "book.db", TWO_LEVELS) as stored:
                columns = frame([{"amount": None} | e for e in events[start : start + size]])
                stored.update_many(columns)
                table = stored.premiums()
    assert_same(table, expected(twin))


def test_a_voided_huge_claim_leaves_no_trace_in_its_group():
    engine, clean = sc.Engine(TWO_LEVELS), sc.Engine(TWO_LEVELS)
    for book in (engine, clean):
        book.update("A", group=PATHS["A"], exposure=3, amount=100.1)
    engine.update("B", group=PATHS["B"], exposure=7, amount=1e15, event_id="x")
    engine.update("B", event_id="x", void=True)
    assert_same(engine.premiums(), clean.premiums(), 1e-14)


def test_a_model_change_checks_the_groups():
    engine = sc.Engine(sc.BuhlmannStraub(collective=1, within=1, between=1))
    engine.update("A", group=["n", "1"], exposure=1)
    engine.update("A", group=["s", "1"], exposure=1, event_id="x")
    with pytest.raises(sc.InputError, match='second group for contract "A"'):
        engine.set_model(TWO_LEVELS)
    engine.update("A", event_id="x", void=True)
    engine.set_model(TWO_LEVELS)
    assert engine.group_premiums()["group_1"].to_pylist() == ["n", "n"]


def test_an_event_that_was_void_does_not_take_its_contract_back_to_an_old_group(tmp_path):
    model = sc.Hierarchical(collective=100, within=400, between=[200, 100])
    lasting = [
        {"contract_id": "N", "amount": 900, "exposure": 5, "group": "north"},
        {"contract_id": "C", "amount": 10, "exposure": 1, "group": "south"},
    ]
    (plain := sc.Engine(model)).update_many(lasting)
    with sc.Engine.open(tmp_path / "book.db", model) as stored:
        for engine in (stored, sc.Engine(model)):
            engine.update("C", event_id="x", amount=7, group="north")
            engine.update("C", event_id="x", void=True)
            engine.update_many(lasting)
            expected = plain.preview("C", amount=5).premium
            assert engine.preview("C", event_id="x", revision=1, amount=5).premium == expected
            assert_same(engine.premiums(), plain.premiums())
            quote = engine.update("C", event_id="x", revision=1, amount=5)
            assert quote.premium == pytest.approx(expected)
    with sc.Engine.open(tmp_path / "book.db") as reopened:
        assert reopened.premium("C").premium == pytest.approx(expected)
