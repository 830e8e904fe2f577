"""Families that are symmetric but not concave (Landsman and Makov, Theorem 3)."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import stream_cred as sc
from stream_cred.models.sequential.constants import constants_of
from stream_cred.models.sequential.model import noise_of
from tests.models.sequential.support import GAINS, build, quote
from tests.twins import sequential as twin

STUDENT = {"family": "student-t", "precision": 2.5}  # 4 degrees of freedom, over a scale of 1/2
BY_HAND = sc.Family(
    lambda z: -math.log1p(z * z),
    lambda z: -2 * z / (1 + z * z),
    lambda z: 2 * (z * z - 1) / (1 + z * z) ** 2,
)


def test_constants():
    found = constants_of(noise_of(build(STUDENT)))
    assert (found.variance, found.information) == approx((stats.t(4, scale=0.5).var(), 4 * 5 / 7))
    *_, information, b = twin.constants("student-t", 2.5, None, None, None)
    assert found.kappa == approx(b / information)


@pytest.mark.parametrize("gain", GAINS)
def test_a_users_own_family_need_not_be_concave(gain):
    claims, own = [0.3, -1.2, 40, 0.1], STUDENT | {"family": BY_HAND}
    assert quote(build(own, gain=gain), claims) == approx(quote(build(STUDENT, gain=gain), claims))


def test_one_that_is_neither_concave_nor_symmetric_is_refused():
    skewed = sc.Family(
        lambda z: -math.log1p(z * z) + 0.1 * math.atan(z),
        lambda z: (0.1 - 2 * z) / (1 + z * z),
        lambda z: (2 * z * z - 0.2 * z - 2) / (1 + z * z) ** 2,
    )
    with pytest.raises(sc.InputError, match="concave, or else symmetric"):
        build(STUDENT | {"family": skewed})


@pytest.mark.parametrize("gain", GAINS)
def test_a_huge_claim_hardly_moves_the_premium(gain):
    assert abs(quote(build(STUDENT, gain=gain), [1e6])["premium"]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("risk", [0.01, 1, 25, 400])
@pytest.mark.parametrize("claim", [0.2, 3, 12, 25, 90, -300])
def test_matched_sees_both_peaks(risk, claim):
    mean = np.linspace(-450, 450, 1_800_001)
    odds = stats.norm.pdf(mean, 0, risk**0.5) * stats.t.pdf(claim - mean, 4, scale=0.5)
    centre = np.average(mean, weights=odds)
    deviation = math.sqrt(min(np.average((mean - centre) ** 2, weights=odds), risk))
    found = quote(build(STUDENT, gain="matched", between=risk), [claim])
    assert (found["premium"], found["std_error"]) == approx(
        (centre, deviation), abs=2e-3 * deviation
    )


def test_the_fit_tries_it_and_it_beats_the_normal_on_its_own_claims():
    rng = np.random.default_rng(2)
    amounts = rng.normal(100, 1, (500, 1)) + 2 * rng.standard_t(3, (500, 10))
    log = {"contract_id": np.repeat(range(500), 10), "amount": amounts.ravel()}
    rows = sc.fit(log, "sequential").evidence["candidates"]
    errors = {row["family"].split()[0]: row["one_step_error"] for row in rows}
    assert errors["student-t"] < errors["normal"]
