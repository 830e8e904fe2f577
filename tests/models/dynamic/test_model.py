"""Dynamic credibility: its special case, its fit, and awkward books."""

import warnings
from datetime import date

import numpy as np
import pytest

import stream_cred as sc
from tests.books import BOOKS, book
from tests.support import assert_same

TRUE = sc.Dynamic(
    levels=[100, 120, 90, 110, 130, 100, 115, 105, 110],
    start=1,
    within=0.3,
    between=0.2,
    persistence=0.8,
)


def panel(amounts, exposure=1.0):
    amounts = np.array(amounts, float)
    contract, period = np.indices(amounts.shape).reshape(2, -1)
    exposure = np.broadcast_to(exposure, amounts.shape).ravel()
    return {
        "contract_id": contract,
        "time": period + 1,
        "amount": amounts.ravel(),
        "exposure": exposure,
    }


def fed(model, log):
    engine = sc.Engine(model)
    engine.update_many(log)
    return engine


def noisy(shape, seed=0):
    rng = np.random.default_rng(seed)
    return rng.gamma(5, 20, (shape[0], 1)) * rng.gamma(4, 0.25, shape)


@pytest.mark.parametrize("blend", [0, 0.25, 1])
def test_without_change_it_is_buhlmann_straub(blend):
    log = panel(noisy((6, 5)), np.arange(1, 6))
    ours = sc.Dynamic(levels=[40], within=900 / 40**2, between=100 / 40**2, blend=blend)
    theirs = sc.BuhlmannStraub(collective=40, within=900, between=100)
    assert_same(fed(ours, log).premiums(), fed(theirs, log).premiums())


def test_the_fit_finds_the_levels_and_the_structure():
    model = sc.fit(sc.simulate(TRUE, contracts=5000, periods=8), "dynamic", caution=0, elasticity=0)
    assert model.levels[:-1] == pytest.approx(TRUE.levels[:-1], rel=0.04)
    assert model.persistence == pytest.approx(0.8, abs=0.05)
    assert model.between / model.within == pytest.approx(0.2 / 0.3, rel=0.25)


def test_a_steady_trend_is_carried_on():
    model = sc.fit(panel(noisy((2000, 8)) * 1.1 ** np.arange(8)), "dynamic")
    assert model.levels[-1] / model.levels[-2] == pytest.approx(1.1, abs=0.03)
    assert model.growth == pytest.approx(0.1, abs=0.02)


# Its deviance over Bühlmann-Straub's, from an independent prototype without a balancing factor.
@pytest.mark.parametrize(
    ("name", "ratio"), [*zip(BOOKS, [0.974, 0.940, 0.894, 0.937, 0.618, 0.999, 0.434], strict=True)]
)
def test_real_books_against_the_prototype(data, name, ratio):
    scores = sc.backtest(book(data, name), ["buhlmann-straub", "dynamic"], balance="off")
    _, theirs, ours = scores["deviance"].to_pylist()
    assert ours / theirs == pytest.approx(ratio, abs=0.01)


def without(amounts, period):
    return amounts * (np.arange(amounts.shape[1]) != period)


GROWING = np.ones((30, 5)) * np.where(np.arange(30) == 0, 40, 1)[:, None] ** (np.arange(5) == 4)
AWKWARD = {
    "two periods": panel(noisy((30, 2))),
    "a first period without losses": panel(without(noisy((30, 5)), 0)),
    "a last period without losses": panel(without(noisy((30, 5)), 4)),
    "a contract that grows forty-fold": panel(noisy((30, 5)) * GROWING, GROWING),
    "rare claims": panel(np.random.default_rng(1).poisson(0.004, (1000, 4))),
    "one claim": panel([[0, 0, 0], [0, 5, 0]]),
    "no variation": panel(np.ones((4, 4))),
    "recoveries": panel(noisy((30, 5)) - 20),
}


@pytest.mark.parametrize("log", AWKWARD.values(), ids=AWKWARD)
def test_awkward_books_get_premiums_of_the_right_size(log):
    engine = fed(sc.fit(log, "dynamic"), log)
    table, ratios = engine.premiums(), log["amount"] / log["exposure"]
    assert np.isfinite(table["std_error"].to_numpy()).all()
    assert table["premium"].to_numpy().max() <= 2 * ratios.max()
    assert 0.2 < table["premium"].to_numpy().mean() / ratios.mean() < 2
    far = engine.update(0, time=900, exposure=1)
    assert 0 <= far.premium < 1e4 * ratios.max()


@pytest.mark.parametrize(
    ("log", "fixed", "words"),
    [
        (panel(noisy((5, 1))), {}, "needs a contract with exposure in two periods"),
        (panel(np.zeros((5, 3))), {}, "needs some amount above zero"),
        (panel(noisy((1, 5))), {}, "needs 2 contracts"),
        (panel(noisy((5, 3))) | {"time": [None] * 15}, {}, "needs times"),
        (panel(noisy((5, 3))), {"levels": [1]}, "follows from the book"),
        (panel(noisy((5, 3))), {"persistence": 2}, '"persistence" cannot be 2'),
    ],
)
def test_a_book_that_it_cannot_fit_is_refused_by_name(log, fixed, words):
    with pytest.raises(sc.InputError, match=words):
        sc.fit(log, "dynamic", **fixed)


@pytest.mark.parametrize("valuation", [None, {}])
def test_it_says_when_its_forecast_has_grown_old(valuation):
    model = sc.Dynamic(levels=[90, 100], start=2023, within=1, between=1, valuation=valuation)
    engine = sc.Engine(model)
    with warnings.catch_warnings(action="error"):
        for day in (date(2023, 5, 1), date(2024, 12, 31)):
            engine.update("A", time=day, amount=100)
        engine.premiums()
    with pytest.warns(sc.DataWarning, match="old forecast. Fit the model again"):
        engine.update("A", time=date(2025, 1, 1), amount=100)
    with pytest.warns(sc.DataWarning, match="old forecast"):
        engine.premiums()


def test_order_within_a_period_needs_no_history():
    engine = sc.Engine(TRUE._with(start=2020), history=False)
    engine.update("A", time=date(2024, 6, 1), amount=100)
    engine.update("A", time=date(2024, 1, 1), exposure=1)
    with pytest.raises(sc.InputError, match="history"):
        engine.update("A", time=date(2023, 12, 31), amount=5)


@pytest.mark.parametrize("rate", [0.005, 0.05, 0.5])
def test_rare_losses_keep_their_level(rate):
    rng = np.random.default_rng(0)
    counts = rng.poisson(rate * rng.gamma(4, 1 / 4, (round(200 / rate), 1)) * np.ones(5))
    log = panel(rng.gamma(counts, 1000))
    premiums = fed(sc.fit(log, "dynamic"), log).premiums()["premium"].to_numpy()
    assert premiums.mean() == pytest.approx(1000 * rate, rel=0.15)
