import math

import numpy as np
import pytest
from scipy import integrate

from stream_cred.models.estimation.deviance import deviance, unit_deviance


@pytest.mark.parametrize("power", [0, 1, 1.5, 2, 3])
@pytest.mark.parametrize("observed", [0.01, 2.0, 2.000001, 50.0])
def test_unit_deviance_is_the_quasi_likelihood_integral(power, observed):
    area = integrate.quad(lambda t: (observed - t) / t**power, 2.0, observed)[0]
    assert unit_deviance(power, observed, 2.0) == pytest.approx(2 * area, rel=1e-7, abs=0)


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        ("frequency", 2 * 2 * (4 * math.log(4) - 3) + (3 + 5) * 2),
        ("loss", 2 * 4 * (2 - 1) ** 2 + (3 + 5) * 4),
        ("severity", 2 * 2 * (3 - math.log(4))),
    ],
)
def test_a_recovery_counts_as_zero_and_a_cell_without_weight_not_at_all(target, expected):
    total, weight = np.array([8.0, 0, -7, 9, 9]), np.array([2.0, 3, 5, 0, -1])
    assert deviance(target, total, weight, 1.0) == pytest.approx(expected)


def test_a_premium_of_zero_is_exact_without_a_claim_and_infinitely_wrong_with_one():
    assert deviance("loss", np.zeros(1), np.ones(1), 0.0) == 0
    assert deviance("loss", np.ones(1), np.ones(1), 0.0) == math.inf
