"""Several projections read one ledger, and each gives the premiums of its own model's twin."""

import random

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.engine.premiums import quote_table
from tests.live_books import deliveries, valued
from tests.support import MODELS, assert_same
from tests.twins.engine import Twin
from tests.twins.valuation import ValuedTwin

LIVE = MODELS["buhlmann-straub"]


def table(projection, contracts):
    rows = np.array([projection.ledger.contracts.find(each) for each in contracts], np.int32)
    return quote_table(projection, rows)


def claims(draw):
    """Out of order, and with revisions and voids."""
    for revision in range(150):
        event = {"contract_id": draw.choice("ABC"), "event_id": f"{draw.randrange(25)}"}
        event |= {"revision": revision, "time": draw.randrange(1, 9)}
        if draw.random() < 0.1:
            yield event | {"void": True}
        else:
            yield event | {"amount": draw.uniform(1, 120), "exposure": draw.uniform(0.5, 2)}


@pytest.mark.parametrize("name", ["adjusted", "decayed", "capped", "robust"])
def test_a_challenger_follows_the_live_ledger_at_its_own_pace(name):
    draw = random.Random(name)
    engine = sc.Engine(LIVE)
    challenger = engine._journaled.book.project(MODELS[name])
    live_twin = Twin(LIVE)
    challenger_twin = Twin(MODELS[name])
    for event in claims(draw):
        for each in (engine, live_twin, challenger_twin):
            each.update(**event)
        if draw.random() < 0.3:
            challenger.advance()
            expected = challenger_twin.premiums()
            assert_same(table(challenger, [row["contract_id"] for row in expected]), expected)
            assert_same(engine.premiums(), live_twin.premiums())
    assert engine.premium("A").premium != challenger_twin.premium("A")["premium"]


def test_two_valuations_read_one_ledger():
    draw = random.Random(3)
    live = LIVE._with(valuation={"base": "2023-06-30"})
    other = valued(MODELS["decayed"], draw)
    engine = sc.Engine(live)
    challenger = engine._journaled.book.project(other)
    live_twin = ValuedTwin(live)
    challenger_twin = ValuedTwin(other)
    for event in deliveries(draw, other):
        for each in (engine, live_twin, challenger_twin):
            each.update(**event)
        challenger.advance()
        assert_same(table(challenger, live_twin.contracts), challenger_twin.premiums())
    assert_same(engine.premiums(contracts=live_twin.contracts), live_twin.premiums())
