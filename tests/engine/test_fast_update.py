"""The fast update gives the quotes, errors and warnings of the general path, and is taken."""

import random
import warnings
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from itertools import product

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.engine.fast.update import FastUpdate
from stream_cred.engine.journaled_book import JournaledBook
from tests.rated import RURAL, TOWN, card
from tests.support import MODELS, assert_same, every_model

ODD = [
    {"amount": 1e16},
    {"amount": -5.0},
    {"amount": True},
    {"amount": Decimal("7.5")},
    {"contract_id": 7},
    {"contract_id": True},
    {"contract_id": " "},
    {"contract_id": 10**300},
    {"event_id": ""},
    {"event_id": None},
    {"event_id": "\ud800"},
    {"revision": -1},
    {"revision": 10**16},
    {"revision": True},
    {"revision": "2024-03-01T10:00:00"},
    {"void": 1},
    {"void": "maybe"},
    {"time": None},
    {"time": 3},
    {"time": "2024-02-30"},
    {"time": "2206-01-01"},
    {"time": "2024-W05-1"},
    {"time": "2024-02-01T24:00:00"},
    {"group": "north"},
    {"group": ["north", True]},
    {"group": ["south", 1]},
    {"group": []},
    {"factors": None},
    {"factors": {}},
    {"factors": {"area": "moon", "power": 4}},
    {"factors": {"area": "town", "power": True}},
    {"factors": {"area": "town", "power": 1}},
    {"factors": "town"},
    {"until": "2020-01-01"},
    {"until": "2024-12-31", "amount": None, "exposure": None},
    {"reported": "2024-06"},
]


def stream(draw, model, odd_share):
    for number in range(600):
        late = draw.choice([0, 0, 0, draw.randrange(5000)])
        moment = datetime(2024, 1, 1, tzinfo=UTC) + timedelta(hours=number // 2 - late)
        contract = draw.choice("AAAABC")
        event = {
            "contract_id": contract,
            "time": draw.choice([moment, moment.isoformat(), moment.date().isoformat()]),
            **draw.choice([{"amount": draw.uniform(1, 200)}, {"exposure": draw.randrange(1, 4)}]),
        }
        if draw.random() < 0.8:
            event |= {"event_id": draw.randrange(60), "revision": number}
            event |= draw.choice([{}, {}, {}, {"void": True}])
        if model.tariff:
            event["factors"] = draw.choice([TOWN, RURAL])
        if model._recursion().levels and draw.random() < 0.5:
            event["group"] = ["north", 1 + (contract == "A")]
        yield event | (draw.choice(ODD) if draw.random() < odd_share else {})


def outcome(engine, event):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            answer = engine.update(**event).to_dict()
        except sc.InputError as error:
            answer = {"error": str(error)}
    return answer | {"warnings": [str(each.message) for each in caught]}


def layered(model, layer):
    if layer == "tariff":
        if not model._TAKES_TARIFF:
            pytest.skip("it takes no tariff")
        return model.with_tariff(card(model.target, base=0.4))
    changes = {
        "valuation": {"development": [0.5], "trend": 0.05, "base": "2024-01-01"},
        "zone": "Europe/Berlin",
    }
    return model._with(**{layer: changes[layer]}) if layer in changes else model


LAYERS = ["plain", "tariff", "valuation", "zone", "no history"]
NAMES = [
    "capped",
    "decayed",
    "adjusted",
    "poisson",
    "stepwise",
    "hierarchical",
    "robust",
    "dynamic",
]
# These have no fast update, so there would be nothing to compare.
GENERAL_ONLY = {*product(["hierarchical", "robust"], ["valuation", "no history"])}


@pytest.mark.parametrize(
    ("name", "layer"), [case for case in product(NAMES, LAYERS) if case not in GENERAL_ONLY]
)
def test_it_agrees_with_the_general_path(name, layer, monkeypatch):
    model = layered(MODELS[name], layer)
    history = layer != "no history"
    events = [*stream(random.Random(name), model, odd_share=0.3)]
    fast, general = (sc.Engine(model, history=history) for _ in range(2))
    found = [outcome(fast, event) for event in events]
    monkeypatch.setattr(FastUpdate, "suits", lambda _: False)
    assert_same(found, [outcome(general, event) for event in events])
    assert fast._fast and not general._fast
    assert sum("error" in each for each in found) > 20
    assert_same(fast.premiums(), general.premiums())
    if history:
        steps = (each.explain("A").drop_columns("accepted_at") for each in (fast, general))
        assert_same(*steps)


@pytest.mark.parametrize(
    ("name", "layer"),
    [
        *((name, "plain") for name in ("buhlmann-straub", "stepwise", "hierarchical", "robust")),
        ("buhlmann-straub", "tariff"),
        ("hierarchical", "tariff"),
        ("buhlmann-straub", "valuation"),
    ],
)
def test_ordinary_events_are_not_handed_back(name, layer, monkeypatch):
    engine, handed_back = sc.Engine(model := layered(MODELS[name], layer)), []
    events = [*stream(random.Random(1), model, odd_share=0)]
    for event in events[:300]:
        engine.update(**event)
    general = JournaledBook.take_one
    monkeypatch.setattr(
        JournaledBook, "take_one", lambda *given: handed_back.append(given) or general(*given)
    )
    for event in events[300:]:
        engine.update(**event)
    assert len(handed_back) < 30


@every_model
def test_a_revision_of_a_long_history_gives_the_premium_of_a_fresh_book(model):
    days = [date(2020, 1, 1) + timedelta(n) for n in range(700)]
    rows = [
        {"contract_id": "A", "event_id": n, "time": day, ("amount", "exposure")[n % 2]: 1 + n % 7}
        for n, day in enumerate(days)
    ]
    engine, fresh = sc.Engine(model), sc.Engine(model)
    engine.update(**rows[0])
    engine.update_many(rows[1:])
    for n in (10, 20, 30):
        rows[n] |= {"amount": 90, "revision": 1}
        engine.update(**rows[n])
    fresh.update_many(rows)
    assert_same(engine.premiums(), fresh.premiums())


def test_a_month_of_numpy_is_not_taken_for_its_first_day():
    engine = sc.Engine(MODELS["buhlmann-straub"])
    for until in ("2024-06-01", "2024-06", "2024-06-01"):
        engine.update("A", time="2024-01-01", exposure=1, until=np.datetime64(until))
    assert [day.day for day in engine.explain("A")["until"].to_pylist()] == [1, 30, 1]


def test_a_group_that_only_a_void_gave_is_still_checked():
    engine = sc.Engine(MODELS["hierarchical"])
    engine.update("A", exposure=1, group=["north", 1])
    engine.update("B", event_id="x", void=True, group="north")
    revived = engine.update("B", event_id="x", revision=1, amount=5, exposure=1)
    assert revived.premium == engine.update("alone", amount=5, exposure=1).premium
    with pytest.raises(sc.InputError, match="must have 2 levels"):
        engine.update("C", amount=5, exposure=1, group="north")
