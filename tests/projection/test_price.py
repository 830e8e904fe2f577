"""Every figure is priced by the same steps, whichever way it is asked for."""

import pytest

import stream_cred as sc
from tests.rated import TOWN, card, rate

TERM = {"time": "2024-01-01", "until": "2024-12-31", "exposure": 12, "group": "north"}
TRENDED = {"trend": 0.1, "base": "2024-12-31", "lead": 1}


def hierarchy(**keys):
    return sc.Hierarchical(collective=100, within=400, between=[200, 100], **keys)


def after_a_year_without_claims(model, **fields):
    engine = sc.Engine(model)
    engine.update("A", **TERM, **fields)
    if model.valuation:
        engine.revalue("2024-12-31")
    return engine


@pytest.mark.parametrize("valuation", [None, {}, TRENDED])
def test_the_floor_holds_for_updates_tables_groups_and_explain(valuation):
    engine = after_a_year_without_claims(hierarchy(floor=90, valuation=valuation))
    assert engine.update("A", time="2024-06-01", amount=1).premium == 90
    assert engine.premiums()["premium"].to_pylist() == [90]
    assert engine.group_premiums()["premium"].to_pylist() == [90]
    assert engine.explain("A")["premium_after"].to_pylist() == [90, 90]


def test_a_group_above_the_floor_is_balanced_and_trended():
    # The contract has Z = 12 / (12 + 4), so the group has Z = 0.75 / (0.75 + 0.5) and 40 of 100.
    model = hierarchy(floor=10, balance=1.5, valuation={})
    assert after_a_year_without_claims(model).group_premiums()["premium"][0].as_py() == (
        pytest.approx(60)
    )
    engine = sc.Engine(hierarchy(floor=10, balance=1.5, valuation=TRENDED))
    engine.update("A", **TERM | {"time": "2025-01-01", "until": "2025-12-31"})  # not yet earned
    assert engine.group_premiums()["premium"][0].as_py() == pytest.approx(100 * 1.5 * 1.1)


@pytest.mark.parametrize("valuation", [None, {}])
def test_under_a_tariff_a_group_is_a_relativity_that_no_floor_in_money_lifts(valuation):
    model = sc.Hierarchical(collective=1, within=4, between=[2, 1], floor=90, valuation=valuation)
    engine = after_a_year_without_claims(model.with_tariff(card("loss")), factors=TOWN)
    weight = 12 * rate(TOWN)
    own = weight / (weight + 4)
    assert engine.group_premiums()["premium"].to_pylist() == pytest.approx([0.5 / (own + 0.5)])
    quote = engine.premium("A")
    assert (quote.premium, quote.relativity) == pytest.approx((90, 90 / rate(TOWN)))
