"""The recursion against the paper, closed forms and its plain twin."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special

from stream_cred.errors import InputError
from stream_cred.models.sequential.constants import constants_of
from stream_cred.models.sequential.families import FAMILIES
from stream_cred.models.sequential.model import noise_of, within_of
from tests.models.sequential.support import CASES, GAINS, LAPLACE, NORMAL, build, quote, records
from tests.twins import sequential as twin

CLAIMS = [0.3, -1.2, 2.5, 0.1]
# μ₀, 1/Var, I and κ; then the guarded stepwise path over CLAIMS from μ = 0 and R₀ = 0.25.
REFERENCE = {
    "log-gamma 1": ((-0.5772, 0.6079, 1, 2), (-0.040351, -0.143343, 0.546076, 0.492694)),
    "log-gamma 0.5": ((-1.2704, 0.2026, 0.5, 1.5), (-0.056459, -0.121498, 0.046844, 0.011647)),
    "hyperbolic": ((2.2790, 0.0753, 0.1454, 0.3686), (0.062081, 0.093449, 0.151560, 0.199051)),
    "log-gig": ((0.3613, 1.4161, 1.5, 1.8333), (0.036103, -0.158335, 0.864590, 0.783919)),
    "power 4": ((0, 2.9587, 4.0559, 8.8760), (0.008388, -0.316085, 2.5, 1.100247)),
}
HARD = [
    LAPLACE,
    {"family": "exponential-power", "precision": 1, "power": 1.3},
    {"family": "exponential-power", "precision": 1, "power": 20},
    {"family": "log-gamma", "precision": 0.02},
    {"family": "hyperbolic", "precision": 0.01, "beta": 3},
    {"family": "log-gig", "precision": 0.1, "alpha": -0.5, "beta": 0.1},
]


def between(low, high):
    """Values from `low` to `high`, spread over their orders of size."""
    if low <= 0:
        return st.floats(low, high)
    return st.floats(math.log(low), math.log(high)).map(lambda x: min(max(math.exp(x), low), high))


@st.composite
def families(draw):
    name = draw(st.sampled_from(list(FAMILIES)))
    return {"family": name} | {key: draw(between(*ends)) for key, ends in FAMILIES[name].items()}


@pytest.mark.parametrize("case", CASES)
def test_constants_and_stepwise_path(case):
    model, (constants, path) = build(CASES[case]), REFERENCE[case]
    noise = constants_of(noise_of(model))
    found = noise.mean, 1 / noise.variance, noise.information, noise.kappa
    assert found == approx(constants, abs=5e-5)
    assert [quote(model, CLAIMS[:n])["premium"] for n in (1, 2, 3, 4)] == approx(path, abs=5e-7)


@pytest.mark.parametrize("lam", [1e-6, 0.01, 1, 300, 1e6])
def test_constants_in_closed_form(lam):
    noise = constants_of(noise_of(build({"family": "log-gamma", "precision": lam})))
    expected = special.digamma(lam) - math.log(lam), 0, special.zeta(2, lam), lam, lam + 1
    assert noise[:5] == approx(expected, rel=1e-8, abs=1e-12)
    noise = constants_of(noise_of(build({"family": "hyperbolic", "precision": lam, "beta": -20})))
    assert noise.mean == approx(-20 * special.kve(2, lam) / special.kve(1, lam), rel=1e-8)


@given(families())
def test_theorem_7(family):
    noise = constants_of(noise_of(build(family, gain="matched")))
    assert noise.kappa >= noise.information * (1 - 1e-6)
    assert noise.information * noise.variance >= 1 - 1e-6


def test_theorem_7_is_an_equality_for_the_normal_alone():
    for family in (NORMAL, {"family": "exponential-power", "precision": 1, "power": 2}):
        noise = constants_of(noise_of(build(family)))
        assert (noise.kappa, noise.information, 1 / noise.variance) == approx((2, 2, 2))
    for family in CASES.values():
        noise = constants_of(noise_of(build(family)))
        assert noise.kappa > 1.05 * noise.information > 1.1 / noise.variance


@pytest.mark.parametrize("gain", GAINS)
def test_normal_family_is_buhlmann_credibility(gain):
    model = build(NORMAL, gain=gain, spread=30, collective=100, between=50)
    z = 3 / (3 + 30**2 / 2 / 50)
    expected = [3, 3000, z, z * 3000 + (1 - z) * 100, math.sqrt(50 * (1 - z))]
    assert list(quote(model, [10, 9000, -10]).values()) == approx(expected, rel=1e-12)


@pytest.mark.parametrize("gain", GAINS)
@pytest.mark.parametrize("family", [NORMAL, *CASES.values()], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {"spread": 40, "collective": 100, "between": 900},
        {"spread": 40, "collective": 100, "between": 900, "bounds": (95, 120), "kappa": 1e-4},
        {"spread": 0.1, "collective": 4, "between": 0.02, "scale": "log"},
        {"spread": 0.7, "collective": 4, "between": 0.5, "scale": "log", "balance": 1.3},
    ],
    ids=["plain", "bounds and kappa", "log", "balanced"],
)
def test_kernel_equals_twin(family, gain, options):
    model, amounts = build(family, gain=gain, **options), [60, 0, 190, 75, -4, 110]
    events = [{"time": None, "amount": x, "count": 1, "exposure": None} for x in amounts]
    tolerance = 1e-3 if gain == "matched" else 1e-8
    assert quote(model, amounts) == approx(twin.quote(model, events), rel=tolerance)


@pytest.mark.parametrize("family", [*CASES.values(), *HARD], ids=str)
def test_matched_in_the_tails_and_under_a_wide_prior(family):
    variance = within_of(build(family, gain="matched"))
    for risk in variance * np.array([1e-4, 0.3, 10, 1e4]):
        model = build(family, gain="matched", between=risk)
        for claim in math.sqrt(risk + variance) * np.array([-40, -2, 0.3, 3, 40]):
            mean, left = twin.matched(model, 0.0, risk, claim)
            found = quote(model, [claim])
            assert found["premium"] == approx(mean, abs=1e-3 * math.sqrt(left))
            assert found["std_error"] == approx(math.sqrt(left), rel=1e-3)


def test_matched_beyond_the_reach_of_quadrature():
    """A straight tail only tilts the prior. On a steep one, e^z = (x - z) / R at the peak."""
    model = build(CASES["log-gamma 1"], gain="matched")
    low, high = quote(model, [-1e15]), quote(model, [1e12])
    assert (low["premium"], low["std_error"]) == approx((-0.25, 0.5))
    assert high["premium"] == approx(1e12 - np.euler_gamma - math.log(4e12), abs=1e-3)
    assert high["std_error"] == approx(4e12**-0.5, rel=1e-3)


def test_guard_stops_at_the_root_of_the_score():
    assert quote(build(CASES["log-gamma 1"]), [900])["premium"] == approx(900 - np.euler_gamma)


def test_fold_returns_the_last_gain():
    recursion = build(CASES["log-gamma 1"])._recursion()
    states = np.array([recursion.start])
    gain = recursion.fold(recursion.parameters, states, records(CLAIMS), False)
    assert gain == approx(0.25 / (4 * 2 * 0.25 + 1))
    assert math.isnan(recursion.fold(recursion.parameters, states, records([1, np.nan]), False))


@pytest.mark.parametrize("gain", GAINS)
def test_no_variance_between_gives_the_collective(gain):
    found = quote(build(CASES["log-gamma 1"], gain=gain, between=0, collective=7), [1e15])
    assert list(found.values()) == [1, 1e15, 0, 7, 0]


def test_log_scale_is_in_money():
    """e^z is gamma with shape and rate λ, so E[e^(z - μ₀)] = λ / e^ψ(λ)."""
    model = build({"family": "log-gamma", "precision": 3}, scale="log", collective=8)
    premium = math.exp(8.125) * 3 / math.exp(special.digamma(3))
    assert quote(model, [0, -50])["premium"] == approx(premium)
    assert quote(model, [])["std_error"] == approx(premium * math.sqrt(math.expm1(0.25)))
    assert quote(model, [1000, 0, 3000]) == quote(model, [1000, 3000])
    assert quote(model, [1000, 3000])["observed"] == 2000


@pytest.mark.slow
@settings(max_examples=600)
@given(families(), st.data())
def test_every_legal_model_stays_finite(family, data):
    log = data.draw(st.booleans())
    parameters = {
        "gain": data.draw(st.sampled_from(GAINS)),
        "scale": "log" if log else "identity",
        "collective": data.draw(st.floats(-100, 35) if log else st.floats(-1e15, 1e15)),
        "between": data.draw(between(1e-300, 100 if log else 1e32) | between(1e-3, 100)),
        "spread": data.draw(between(1e-16, 1e16) | st.just(1)),
        "kappa": data.draw(st.none() | between(1e-300, 1e100)),
        "balance": data.draw(st.none() | between(1e-300, 1e100)) if log else None,
    }
    try:
        model = build(family, **parameters)
    except InputError as error:
        assert "infinite" in str(error)
        return
    found = quote(model, [1.0, *data.draw(st.lists(st.floats(-1e15, 1e15), max_size=30))])
    assert np.isfinite(list(found.values())).all()
    assert 0 <= found["credibility"] <= 1
    model._describe()
