"""Regression fits, against R 4.2.2 with actuar 3.3-2 and on awkward books."""

import numpy as np
import pandas as pd
import pytest

import stream_cred as sc
from tests.support import assert_same
from tests.twins.engine import Twin

# fit <- cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12,
#           regformula = ~time, regdata = data.frame(time = 1:12), ...)
# predict(fit, newdata = data.frame(time = 13))
ACTUAR = {
    "adj.intercept = TRUE": (
        {},
        [
            2456.51916294288,
            1651.005245987969,
            2071.252395590686,
            1596.98707577867,
            1697.871205829081,
        ],
        1e-11,
    ),
    'adj.intercept = TRUE, method = "iterative"': (
        {"method": "iterative"},
        [
            2446.439090864747,
            1670.7933399294568,
            2062.014983948966,
            1617.0771463800709,
            1715.502635467059,
        ],
        1e-8,
    ),
    "adj.intercept = FALSE": (
        {"intercept": "origin"},
        [
            2436.752211821029,
            1650.5329187736668,
            2073.2960968712323,
            1507.0701080645636,
            1759.4030365092035,
        ],
        1e-6,
    ),
    "adj.intercept = TRUE, regformula = ~time + I(time^2)": (
        {"degree": 2},
        [
            2438.337967248570,
            1635.478350664170,
            2057.927036416105,
            1580.526036017239,
            1682.839640494039,
        ],
        1e-10,
    ),
}
TIMES = {
    "periods": ("year", lambda t: t),
    "years": ("year", lambda t: 2014 + t),
    "months": ("month", lambda t: 20260015 + 100 * t),
}


@pytest.fixture
def book(hachemeister):
    frame = pd.read_csv(hachemeister)
    frame["amount"] = frame.pop("ratio") * frame["weight"]
    return frame.rename(columns={"state": "contract_id", "quarter": "time", "weight": "exposure"})


def premiums(model, book):
    engine = sc.Engine(model)
    engine.update_many(book)
    return engine.premiums()["premium"].to_pylist()


@pytest.mark.filterwarnings("ignore:The variance of the quadratic term")
@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("call", ACTUAR)
def test_hachemeister_in_batch_and_with_claims_apart_from_exposure(book, call, times):
    (options, expected, tolerance), (period, time) = ACTUAR[call], TIMES[times]
    book["time"] = time(book["time"])
    model = sc.fit(book, model="regression", period=period, **options)
    assert premiums(model, book) == pytest.approx(expected, rel=tolerance)
    engine, twin = sc.Engine(model), Twin(model)
    for field in ("amount", "exposure"):
        for row in book.sample(frac=1, random_state=1).to_dict("records"):
            event = {"time": row["time"], field: row[field]}
            engine.update(str(row["contract_id"]), **event)
            twin.update(str(row["contract_id"]), **event)
    assert engine.premiums()["premium"].to_pylist() == pytest.approx(expected, rel=tolerance)
    if times == "periods":
        assert_same(engine.premiums(), twin.premiums())


def test_the_structure_is_actuars(book):
    model, scale = sc.fit(book, model="regression"), 3.4774476191748414  # fit$transition[2, 2]
    assert (model.centre, model.within) == pytest.approx((6.474894712347813, 49870186.91747413))
    assert model.collective == pytest.approx((1675.0063102829877, 117.09653952830156 / scale))
    assert np.diag(model.between) == pytest.approx(
        [93782.96509860297, 8045.752578550752 / scale**2]
    )
    model = sc.fit(book, model="regression", intercept="origin")
    assert model.collective == pytest.approx((1468.7749663483467, 32.04891600738081), rel=1e-4)
    assert model.between[0] == pytest.approx((24154.175255407103, 2699.9751212517085), rel=1e-4)


@pytest.mark.parametrize("intercept", ["barycentre", "origin"])
@pytest.mark.parametrize("key", ["collective", "within", "between"])
def test_fixing_a_parameter_keeps_it(book, intercept, key):
    free = sc.fit(book, model="regression", intercept=intercept)
    model = sc.fit(book, model="regression", intercept=intercept, **{key: getattr(free, key)})
    assert getattr(model, key) == getattr(free, key)
    assert premiums(model, book) == pytest.approx(premiums(free, book), rel=0.02)


@pytest.mark.parametrize("intercept", ["barycentre", "origin"])
def test_a_simulated_book_gives_its_structure_back(intercept):
    truth = {"collective": (100, 2), "within": 900, "between": ((100, 0), (0, 4))}
    log = sc.simulate(sc.Regression(centre=2021.5, at=2027, **truth), contracts=3000, periods=10)
    model = sc.fit(log, model="regression", intercept=intercept, centre=2021.5)
    assert (model.at, *model.collective) == pytest.approx((2027, 100, 2), rel=0.05)
    assert [model.within, *np.diag(model.between)] == pytest.approx([900, 100, 4], rel=0.1)


def test_a_short_contract_is_named_and_still_rated(book):
    book.loc[len(book)] = {"contract_id": 6, "time": 12, "exposure": 1000, "amount": 3_000_000}
    with pytest.warns(sc.DataWarning, match='contract "6" has 1 period'):
        model = sc.fit(book, model="regression")
    assert sc.Engine(model).premium("new").premium < premiums(model, book)[5] < 3000


def test_a_sliver_of_a_second_period_does_not_set_the_trend(book):
    engine = sc.Engine(sc.fit(book, model="regression"))
    before = engine.update("A", time=11, amount=2e7, exposure=1e4).premium
    assert engine.update("A", time=12, amount=2e4, exposure=1).premium == pytest.approx(
        before, 0.01
    )


@pytest.mark.parametrize("intercept", ["barycentre", "origin"])
@pytest.mark.parametrize("amounts", [[1, 5, 2, 6], [0, 0, 0, 0]])
def test_contracts_that_are_alike_earn_no_credibility(intercept, amounts):
    book = {"contract_id": list("AAAABBBB"), "time": [1, 2, 3, 4] * 2, "exposure": [1] * 8}
    with pytest.warns(sc.DataWarning) as heard:
        model = sc.fit(book | {"amount": amounts * 2}, model="regression", intercept=intercept)
    assert any("credibility" in str(warning.message) for warning in heard)
    quote = sc.Engine(model).update("A", time=4, amount=99, exposure=1)
    assert quote.credibility == 0
    assert quote.premium == pytest.approx(np.polyval(np.polyfit([1, 2, 3, 4], amounts, 1), 5))


@pytest.mark.parametrize(
    ("periods", "options", "words"),
    [
        (1, {}, 'contract "1" has 1 period'),
        (2, {}, 'needs 3 periods.*contract "1" has 2 periods'),
        (12, {"degree": 9}, '"degree" cannot be 9'),
        (12, {"intercept": "origin", "method": "ohlsson"}, "use iterative"),
        (12, {"collective": [1]}, "needs 2 coefficients"),
        (12, {"between": [[1, 1], [1, 1]]}, "must be diagonal"),
        (12, {"between": [[1, 2], [2, 1]], "intercept": "origin"}, "semi-definite"),
    ],
)
def test_refusals(book, periods, options, words):
    with pytest.raises(sc.InputError, match=words):
        sc.fit(book[book["time"] <= periods], model="regression", **options)
