"""The standard for full credibility, the square-root rule, and their fit."""

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.models.limited_fluctuation.model import standard_of

Z_95 = 1.6448536269514722  # qnorm(0.95)


def fit(amounts, **fixed):
    book = {"contract_id": list("AABB"), "time": [1, 2, 1, 2], "exposure": [1, 1, 2, 2]}
    return sc.fit(book | {"amount": amounts}, model="limited-fluctuation", **fixed)


@pytest.mark.parametrize(("share", "credibility"), [(0.25, 0.5), (1, 1), (9, 1), (-1, 0)])
def test_poisson_counts_need_1082_expected_claims(share, credibility):
    engine = sc.Engine(sc.LimitedFluctuation(target="frequency", collective=0.1, within=0.1))
    exposure = share * (Z_95 / 0.05) ** 2 / 0.1
    quote = engine.update("A", count=300, exposure=exposure)
    assert quote.credibility == pytest.approx(credibility)
    assert quote.premium == pytest.approx(credibility * 300 / exposure + (1 - credibility) * 0.1)


def test_at_the_standard_the_mean_is_within_the_tolerance_that_often():
    model = sc.LimitedFluctuation(collective=0.1, within=0.1, probability=0.8, tolerance=0.03)
    means = np.random.default_rng(1).poisson(0.1 * standard_of(model), 50_000) / standard_of(model)
    assert np.mean(np.abs(means / 0.1 - 1) <= 0.03) == pytest.approx(0.8, abs=0.01)


def test_the_fit_takes_the_weighted_mean_and_the_pooled_variance():
    model = fit([1, 3, 8, 12], tolerance=0.5)
    assert (model.collective, model.within) == pytest.approx((4, 3))
    assert model.evidence["full_credibility_weight"] == pytest.approx(3 * (Z_95 / 2) ** 2)
    assert model.evidence["fully_credible"] == 1
    assert fit([1, 3, 8, 12], collective=7).collective == 7


@pytest.mark.parametrize(
    ("amounts", "words", "credibility"),
    [([0, 0, 0, 0], "no contract earns", 0), ([1, 1, 6, 6], "any weight earns", 1)],
)
def test_a_book_without_variance_is_warned_of(amounts, words, credibility):
    with pytest.warns(sc.DataWarning, match=words):
        model = fit(amounts)
    assert sc.Engine(model).update("A", amount=1, exposure=1).credibility == credibility
