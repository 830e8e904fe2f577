"""The balancing factor and the floor, which any model can have."""

from datetime import date

import numpy as np
import pytest

import stream_cred as sc
from tests.rated import TOWN, card, rate
from tests.support import LINEAR

# With this variance, the square-root rule gives A a credibility of 1/2, and B one of 1.
LOG = {"contract_id": ["A", "B"], "amount": [200, 400], "exposure": [1, 4]}
MANUAL = {"within": 4 * (0.05 * 120 / 1.6448536269514722) ** 2}


def premiums(model, log):
    engine = sc.Engine(model)
    engine.update_many(log)
    return engine.premiums()["premium"].to_pylist()


def test_premiums_that_miss_the_losses_are_balanced():
    """The mean is 120, and the premiums of 160 and 100 come to 560 against losses of 600."""
    with pytest.warns(sc.DataWarning, match=r"come to 93\.3% .* balance=.off."):
        model = sc.fit(LOG, "limited-fluctuation", **MANUAL)
    assert premiums(model, LOG) == pytest.approx([160 * 600 / 560, 100 * 600 / 560])
    assert "Balancing factor" in str(model)
    for balance, factor in (("off", 1), (False, 1), (2, 2)):
        model = sc.fit(LOG, "limited-fluctuation", **MANUAL, balance=balance)
        assert premiums(model, LOG) == pytest.approx([160 * factor, 100 * factor])


def test_a_level_that_was_given_is_left_alone():
    with pytest.warns(sc.DataWarning, match='left so, because "collective" was given'):
        assert sc.fit(LOG, collective=500, within=900, between=100).balance is None


def test_a_store_is_fitted_again_with_the_same_choices(cli):
    model = sc.fit(LOG, "limited-fluctuation", **MANUAL, balance="off", floor=7)
    with sc.Engine.open("book.db", model) as engine:
        engine.update_many(LOG)
    cli("fit", "--store", "book.db", "--set", f"within={MANUAL['within']}", "--out", "again.json")
    again = sc.load_model("again.json")
    assert (again.balance, again.floor) == (None, 7)


@pytest.mark.parametrize("name", ["regression", "dynamic"])
def test_a_trend_is_no_imbalance(name):
    rng, time = np.random.default_rng(0), np.tile(np.arange(1, 7), 50)
    amount = np.repeat(rng.gamma(20, 1 / 20, 50), 6) * (50 + 30 * time) * rng.gamma(50, 0.02, 300)
    log = {"contract_id": np.repeat(range(50), 6), "time": time, "amount": amount}
    model = sc.fit(log, name)
    assert model.balance is None
    assert np.mean(premiums(model, log)) > 1.3 * amount.mean()


def test_a_falling_trend_stops_at_the_floor():
    counts = {"A": [9, 5, 1, 0], "B": [3, 4, 3, 5], "C": [1, 4, 6, 9]}
    log = {"contract_id": np.repeat([*counts], 4), "time": [1, 2, 3, 4] * 3}
    log |= {"count": np.ravel([*counts.values()]), "exposure": np.ones(12)}
    assert premiums(sc.fit(log, "regression", floor="off"), log)[0] < 0
    with pytest.warns(sc.DataWarning, match='holds the premium at zero in 1 contract: "A"'):
        assert premiums(sc.fit(log, "regression"), log)[0] == 0
    assert sc.fit(log | {"count": log["count"] - 1}, "regression").floor is None


@pytest.mark.parametrize("valuation", [None, {"trend": 1.0, "base": "2023-12-31", "lead": 0}])
def test_a_floor_is_in_money_under_a_tariff_and_a_valuation(valuation):
    def quote(floor):
        model = sc.BuhlmannStraub(**LINEAR, floor=floor, valuation=valuation)
        engine = sc.Engine(model.with_tariff(card("loss", base=1)))
        return engine.update("A", time=date(2024, 12, 31), amount=1, exposure=1, factors=TOWN)

    free = quote(None).premium
    assert quote(0.99 * free).premium == free
    lifted = quote(1.01 * free)
    assert (lifted.premium, lifted.relativity * rate(TOWN, 1)) == pytest.approx([1.01 * free] * 2)


@pytest.mark.parametrize("setting", [{"balance": 0}, {"floor": "low"}, {"uncertainty": 3}])
def test_a_bad_adjustment_is_refused(setting):
    with pytest.raises(sc.InputError, match=f'"{next(iter(setting))}" cannot be .* or off'):
        sc.fit(LOG, **setting)


@pytest.mark.parametrize("name", ["buhlmann-straub", "limited-fluctuation", "hierarchical"])
def test_counts_of_one_period_are_taken_as_poisson(name):
    """Loss Data Analytics, example 6.5: 2,000 policyholders, each over five years."""
    counts = np.repeat(range(6), [923, 682, 249, 70, 51, 25])
    log = {"contract_id": range(2000), "count": counts, "exposure": np.full(2000, 5)}
    log |= {"group": np.arange(2000) % 2} if name == "hierarchical" else {}
    with pytest.warns(sc.DataWarning, match="taken as Poisson"):
        model = sc.fit(log, name)
    assert model.within == pytest.approx(0.1719)
    if name == "buhlmann-straub":
        between = (counts.var(ddof=1) / 5 - 0.1719) / 5
        assert model.between == pytest.approx(between)
        # The book rounds that to 0.0111 on its way to 0.2764.
        for used, premium in ((model, 0.2762), (sc.fit(log, between=round(between, 4)), 0.2764)):
            assert round(sc.Engine(used).update("A", count=3, exposure=5).premium, 4) == premium
