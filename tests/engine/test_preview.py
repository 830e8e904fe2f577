"""`preview` gives the quote that `update` then gives, and leaves no trace."""

import random

import pytest

import stream_cred as sc
from tests import rated
from tests.engine.support import PATHS, TWO_LEVELS
from tests.live_books import deliveries, valued
from tests.support import MODELS, assert_same, every_model


def check(model, events, **options):
    engine, undisturbed = sc.Engine(model, **options), sc.Engine(model, **options)
    for event in events:
        foreseen = engine.preview(**event)
        assert_same(engine.premiums(), undisturbed.premiums(), 0)
        assert_same([foreseen.to_dict()], [undisturbed.update(**event).to_dict()])
        engine.update(**event)


@every_model
@pytest.mark.parametrize("has_valuation", [False, True])
def test_through_revisions_voids_repeats_and_late_events(model, has_valuation):
    draw = random.Random(repr(model))
    check(valued(model, draw) if has_valuation else model, deliveries(draw, model))


def test_in_a_hierarchy_the_relatives_count():
    draw, events = random.Random(1), []
    for number in range(40):
        contract = draw.choice(sorted(PATHS))
        event = {"contract_id": contract, "event_id": draw.choice("xy"), "revision": number}
        group = draw.choice([None, PATHS[contract]])
        numbers = {"amount": draw.uniform(0, 300), "exposure": 2, "group": group}
        events.append(event | ({"void": True} if number % 5 == 4 else numbers))
    check(TWO_LEVELS, events)


def test_under_a_tariff():
    check(rated.MODEL, rated.LOG)


@pytest.mark.parametrize("name", ["decayed", "stepwise", "dynamic", "regression"])
def test_without_history(name):
    events = [
        {"contract_id": "AB"[n % 2], "time": f"{2020 + n // 3}-0{1 + n % 3}-01", "amount": 20 + n}
        | ({} if name == "stepwise" else {"exposure": 1})
        for n in range(9)
    ]
    check(MODELS[name], events, history=False)


def test_a_reader_previews_and_is_refused_as_an_update_would_be(tmp_path):
    model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    with sc.Engine.open(tmp_path / "book.db", model) as writer:
        writer.update("A", time=2026, exposure=6, event_id="Y")
        with sc.Engine.open(tmp_path / "book.db", readonly=True) as reader:
            assert reader.preview("A", time=2026, amount=900).premium == 130
            for event, words in [
                ({"time": 2026, "exposure": 5, "event_id": "Y"}, "conflicts"),
                ({"time": 3, "amount": 1}, "period number"),
                ({"time": 2026, "amount": "much"}, "amount"),
            ]:
                with pytest.raises(sc.InputError, match=words):
                    reader.preview("A", **event)
            with pytest.raises(TypeError, match="ammount"):
                reader.preview("A", ammount=1)
            writer.update("A", time=2026, amount=100)
            assert reader.premium("A").premium == 50
