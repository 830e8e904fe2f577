"""Errors by simulation: 20,000 contracts of 10 claims, their true means drawn from a normal."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

from stream_cred.models.sequential.constants import draw
from stream_cred.models.sequential.model import noise_of
from tests.models.sequential.support import CASES, GAINS, LAPLACE, NORMAL, build, figures, records
from tests.twins import sequential as twin

pytestmark = pytest.mark.exhaustive
CONTRACTS, CLAIMS = 20_000, 10
PRIORS = {"narrow": 1 / 8, "wide": 1}  # R₀ as a share of the variance of a claim
# Mean squared error over the exact posterior mean's, for linear credibility and each gain.
RATIOS = {
    "log-gamma 1": {"narrow": (1.33, 1.15, 1.07, 1.00), "wide": (1.53, 3.23, 1.77, 1.03)},
    "log-gamma 0.5": {"narrow": (1.69, 1.57, 1.33, 1.01), "wide": (2.11, 7.16, 3.40, 1.08)},
    "hyperbolic": {"narrow": (1.43, 1.32, 1.08, 1.00), "wide": (1.67, 5.55, 2.09, 1.04)},
    "log-gig": {"narrow": (1.03, 1.01, 1.01, 1.00), "wide": (1.04, 1.12, 1.08, 1.00)},
    "power 4": {"narrow": (1.16, 1.09, 1.03, 1.00), "wide": (1.21, 1.66, 1.33, 1.02)},
}
every_book = pytest.mark.parametrize(("case", "prior"), [(c, p) for c in CASES for p in PRIORS])


def twin_constants(model):
    return twin.constants(model.family, model.precision, model.alpha, model.beta, model.power)


@cache
def simulate(case, prior):
    """Each estimator's error ratio, and each gain's stated error over its real one."""
    model, rng = build(CASES[case]), np.random.default_rng(1)
    u, *_ = twin.curves(model.family, model.alpha, model.beta, model.power)
    _, mu0, variance, _, _ = twin_constants(model)
    between = PRIORS[prior] * variance
    z = mu0 + np.sqrt(variance) * np.linspace(-20, 20, 100_001)
    density = np.exp(model.precision * u(z))
    truth = rng.normal(0, np.sqrt(between), CONTRACTS)
    claims = truth + rng.choice(z, (CLAIMS, CONTRACTS), p=density / density.sum()) - mu0

    means = np.sqrt(between) * np.linspace(-5, 5, 61)[:, None]
    log = sum(model.precision * u(x - means + mu0) for x in claims) - means**2 / (2 * between)
    posterior = np.exp(log - log.max(axis=0))
    exact = np.mean(((posterior * means).sum(axis=0) / posterior.sum(axis=0) - truth) ** 2)

    linear = claims.sum(axis=0) / (CLAIMS + variance / between)
    ratios, stated = [np.mean((linear - truth) ** 2) / exact], {}
    events = records(claims.ravel(), np.tile(np.arange(CONTRACTS), CLAIMS))
    for gain in GAINS:
        found = figures(build(CASES[case], gain=gain, between=between), events, CONTRACTS)
        error = np.mean((found["premium"] - truth) ** 2)
        ratios.append(error / exact)
        stated[gain] = np.sqrt(np.mean(found["std_error"] ** 2) / error)
    return ratios, stated


@every_book
def test_error_ratios(case, prior):
    assert simulate(case, prior)[0] == approx(RATIOS[case][prior], rel=0.06)


@every_book
def test_matched_is_close_to_exact_and_knows_its_error(case, prior):
    ratios, stated = simulate(case, prior)
    assert ratios[-1] < 1.1
    assert stated["matched"] == approx(1, abs=0.02)  # as the manual says


@every_book
def test_first_order_std_error_is_as_rough_as_the_manual_says(case, prior):
    stated = simulate(case, prior)[1]
    low, high = (0.94, 1.06) if prior == "narrow" else (0.76, 1.15)
    for gain in GAINS[:2]:
        assert low <= stated[gain] <= high


@pytest.mark.parametrize("family", [NORMAL, LAPLACE, *CASES.values()], ids=str)
def test_sample_has_the_models_moments(family):
    model = build(family, gain="matched", collective=50, between=9, spread=3)
    sample = model._sample(np.random.default_rng(2), 10_000, 5)
    errors = sample.numbers["amount"] - sample.truth[sample.contract]
    variance = 9 * twin_constants(model)[2]
    assert (sample.truth.mean(), sample.truth.var()) == approx((50, 9), rel=0.05)
    assert errors.mean() == approx(0, abs=4 * np.sqrt(variance / len(errors)))
    assert errors.var() == approx(variance, rel=0.03)
    assert 0 <= sample.period.min() < sample.period.max() < 5


def test_log_scale_premium_is_unbiased_in_money_and_knows_its_error():
    model = build(CASES["log-gamma 1"], gain="matched", scale="log", collective=8)
    sample = model._sample(np.random.default_rng(3), CONTRACTS, 3)
    amounts = sample.numbers["amount"]
    found = figures(model, records(amounts, sample.contract), CONTRACTS)
    assert np.mean(amounts / sample.truth[sample.contract]) == approx(1, abs=0.01)
    assert found["premium"].mean() == approx(sample.truth.mean(), rel=0.01)
    real = np.sqrt(np.mean((found["premium"] - sample.truth) ** 2))
    assert np.sqrt(np.mean(found["std_error"] ** 2)) == approx(real, rel=0.1)


@pytest.mark.parametrize("family", [LAPLACE, *CASES.values()], ids=str)
def test_matched_risk_does_not_drift_over_a_long_history(family):
    """The posterior variance tends to 1/(nI). A bias in each step's quadrature would compound."""
    model, claims = build(family, gain="matched"), 100_000
    amounts = draw(noise_of(model), np.random.default_rng(5), claims)
    found = figures(model, records(amounts))["std_error"][0]
    assert found == approx((claims * twin_constants(model)[3]) ** -0.5, rel=0.05)
