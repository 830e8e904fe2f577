import json
import math

import numpy as np
import pandas as pd
import pytest

import stream_cred as sc

# Means 2, 6 and 10, each over two observations one unit either side of it:
# within = 6 / 3 = 2, and between = (2·32 - 2·2) / (6 - 12/6) = 15.
SMALL = pd.DataFrame(
    {
        "contract_id": list("AABBCC"),
        "time": [1, 2] * 3,
        "amount": [1.0, 3, 5, 7, 9, 11],
        "exposure": 1.0,
    }
)


def fit(book, **fixed):
    return sc.fit(book, model="buhlmann-straub", **fixed)


def structure(model):
    return pytest.approx((model.collective, model.within, model.between))


def findings(model):
    return " ".join(model.evidence["findings"])


def apart(book):
    return pd.concat([book.drop(columns="amount"), book.drop(columns="exposure")])


def with_rows(book, *rows):
    return pd.concat([book, pd.DataFrame(rows, columns=SMALL.columns)])


def heavy_tailed():
    """Contracts that plainly differ, and three huge losses that hide it."""
    rng = np.random.default_rng(7)
    contract, time = np.divmod(np.arange(1200), 6)
    exposure = rng.lognormal(0, 0.3, 200)[contract]
    amount = exposure * rng.gamma(3, 30, 200)[contract] * rng.gamma(8, 1 / 8, 1200)
    small = np.argsort(exposure)[[1, 8, 15]]
    amount[small] = 90_000, 40_000, 30_000
    book = {"contract_id": contract, "time": time, "amount": amount, "exposure": exposure}
    return pd.DataFrame(book), small


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        ({}, (6, 2, 15)),
        ({"method": "iterative"}, (6, 2, 15)),  # equal weights
        ({"within": 8}, (6, 8, (64 - 2 * 8) / 4)),
        ({"collective": 5}, (5, 2, (9 + 1 + 25) / 3 - 2 / 2)),
        ({"collective": 5, "method": "iterative"}, (5, 2, (9 + 1 + 25) / 3 - 2 / 2)),
        ({"within": 0, "method": "iterative"}, (6, 0, 16)),
        ({"between": 1}, (6, 2, 1)),
        ({"half_life": 2, "cap": None}, (6, 2, 15)),
    ],
)
def test_the_rest_is_estimated_consistently_with_what_is_fixed(fixed, expected):
    assert structure(fit(SMALL, **fixed)) == expected


def test_the_collective_is_weighted_by_the_credibility_of_fixed_variances():
    model = fit(with_rows(SMALL, ("C", 3, 40, 4)), within=2, between=1)
    assert model.collective == pytest.approx(np.average([2, 6, 10], weights=[2 / 4, 2 / 4, 6 / 8]))


def test_a_large_common_level_costs_the_variances_no_digits():
    assert structure(fit(SMALL.assign(amount=SMALL.amount + 1e12))) == (1e12 + 6, 2, 15)


def test_one_contract_may_dwarf_the_rest():
    book = SMALL[:4].assign(amount=[0, 0, 5e-6, 5e-6], exposure=[1e14, 1e14, 1e-6, 1e-6])
    assert fit(book).between == pytest.approx(5**2 / 2)


def test_a_wild_ratio_on_a_tiny_weight_does_not_swallow_the_mean():
    book = SMALL[:2].assign(amount=1.0, exposure=[1e-6, 1e12])
    assert fit(book, between=1).collective == pytest.approx(2e-12, rel=1e-9, abs=0)


def test_claims_and_exposure_apart_make_the_same_cells():
    assert structure(fit(apart(SMALL))) == (6, 2, 15)


def test_cells_without_weight_are_left_out_with_a_warning():
    book = with_rows(SMALL, ("A", 3, 100, 0), ("B", 3, 20, -1), ("D", 1, 0, 0))
    with pytest.warns(sc.DataWarning, match=r'2 contract-periods.* 120 .*"A" in period 3'):
        assert structure(fit(book)) == (6, 2, 15)


@pytest.mark.parametrize(
    ("book", "words"),
    [(SMALL.drop(columns="time"), "no times"), (SMALL.assign(time=1), "two periods")],
)
def test_events_stand_in_for_periods(book, words):
    model = fit(book)
    assert structure(model) == (6, 2, 15)
    assert words in findings(model)


def test_with_within_fixed_a_contracts_totals_are_enough():
    assert structure(fit(apart(SMALL.drop(columns="time")), within=2)) == (6, 2, 15)


@pytest.mark.parametrize(
    ("book", "fixed", "words"),
    [
        (SMALL[:2], {}, "2 contracts"),
        (SMALL[::2], {}, "repeated observations"),
        (apart(SMALL.drop(columns="time")), {}, "columns=..time"),
        (apart(SMALL.assign(time=["2024-01-05", "2024-08-05"] * 3)), {}, "shorter `period`"),
        (SMALL.drop(columns="time"), {"half_life": 2}, "needs times"),
        (SMALL, {"colective": 1}, "not a parameter.*method"),
        (SMALL, {"method": "best"}, "ohlsson"),
        (SMALL, {"within": -1}, "within"),
        (SMALL, {"between": "much"}, "between"),
        (SMALL, {"cap": "big"}, "cap"),
        (SMALL, {"cap": 0}, "cap"),
        (SMALL, {"cap": 5, "excess": "some"}, "excess"),
        (SMALL, {"cap": "auto", "excess": 1}, "excess"),
        (SMALL.assign(count=1), {"cap": "auto", "target": "frequency"}, "frequency"),
    ],
)
def test_what_cannot_be_fitted_says_what_it_needs(book, fixed, words):
    with pytest.raises(sc.InputError, match=words):
        fit(book, **fixed)


def test_contracts_that_are_alike_get_no_credibility_and_no_advice_to_cap():
    with pytest.warns(sc.DataWarning, match="no more than chance"):
        model = fit(SMALL.assign(amount=[1, 3] * 3))
    assert (model.between, model.evidence["raw_between"]) == (0, pytest.approx(-1))
    assert "cap" not in findings(model)


@pytest.mark.parametrize("fixed", [{}, {"cap": "auto"}, {"method": "iterative"}])
def test_a_book_without_losses_has_a_premium_of_zero(fixed):
    assert structure(fit(SMALL.assign(amount=0.0), **fixed)) == (0, 0, 0)


def test_large_losses_that_hide_the_differences_are_named():
    book, large = heavy_tailed()
    contract, period = divmod(large[0], 6)
    named = f'90,000 on contract "{contract}" in period {period} '
    with pytest.warns(
        sc.DataWarning, match=f'{named}.{90_000 / book.amount.sum():.1%}.*cap="auto"'
    ):
        assert fit(book).between == 0


def test_a_cap_fits_the_capped_amounts_and_returns_the_rest_as_excess():
    model = fit(SMALL, cap=8)
    # Means 2, 6 and 8, whose squares about 16/3 sum to 56/3.
    assert structure(model) == (16 / 3, 4 / 3, (2 * 56 / 3 - 2 * 4 / 3) / 4)
    assert model.excess == pytest.approx((1 + 3) / 6)


@pytest.mark.parametrize("drop", [[], ["time"]], ids=["periods", "no times"])
def test_an_automatic_cap_restores_credibility_and_balances_the_book(drop):
    book = heavy_tailed()[0].drop(columns=drop)
    model = fit(book, cap="auto")
    assert model.between > 0
    assert model.cap < 30_000
    engine = sc.Engine(model)
    engine.update_many(book)
    table = engine.premiums().to_pydict()
    assert np.dot(table["weight"], table["premium"]) == pytest.approx(book.amount.sum())
    assert json.loads(json.dumps(model.evidence, allow_nan=False)) == model.evidence


def test_a_cap_that_only_tells_large_contracts_from_small_is_rejected():
    contract, time = np.divmod(np.arange(1200), 6)
    exposure = 1.02**contract
    book = {"contract_id": contract, "time": time, "exposure": exposure}
    model = fit(book | {"amount": exposure * (100 + (-1) ** (contract + time))}, cap="auto")
    assert any(row["between"] > 0 for row in model.evidence["candidates"])
    assert (model.cap, model.between) == (None, 0)


def test_a_candidates_deviance_is_that_of_a_fit_on_earlier_periods():
    book = with_rows(SMALL, ("A", 3, 4, 1), ("B", 3, 6, 2), ("C", 3, 12, 1))
    z = 2 / (2 + 2 / 15)
    premiums = [z * mean + (1 - z) * 6 for mean in (2, 6, 10)]
    expected = sum(
        weight * 4 * (math.sqrt(observed) - math.sqrt(premium)) ** 2 / math.sqrt(premium)
        for weight, observed, premium in zip((1, 2, 1), (4, 3, 12), premiums, strict=True)
    )
    uncapped = fit(book, cap="auto").evidence["candidates"][0]
    assert (uncapped["cap"], uncapped["deviance"]) == (None, pytest.approx(expected))


def test_a_trend_is_not_mistaken_for_large_losses(hachemeister):
    names = {"state": "contract_id", "quarter": "time", "weight": "exposure"}
    model = fit(pd.read_csv(hachemeister).rename(columns=names), cap="auto")
    assert (model.cap, model.excess) == (None, None)
