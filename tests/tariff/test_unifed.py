"""The unifed, against its closed forms in 80-digit decimals."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy import integrate, stats

from stream_cred.tariff import unifed

SIZES = [1e-12, 1e-5, 0.01, 0.2499, 0.2501, 1.0, 7.0, 49.0, 51.0, 720.0, 1e5]
THETAS = [sign * size for size in SIZES for sign in (-1, 1)]


@pytest.mark.parametrize("theta", THETAS)
def test_closed_forms(theta):
    with localcontext(prec=80):
        t, x = Decimal(theta), Decimal("0.75")
        e = t.exp()
        exact = [
            ((e - 1) / t).ln(),
            ((t - 1) * e + 1) / (t * (e - 1)),
            (e * e - (t * t + 2) * e + 1) / (t * (e - 1)) ** 2,
            t * (t * x).exp() / (e - 1),
            ((t * x).exp() - 1) / (e - 1),
        ]
    found = [f(theta) for f in (unifed.cumulant, unifed.mean, unifed.variance)]
    found += [f(0.75, theta) for f in (unifed.density, unifed.cdf)]
    np.testing.assert_allclose(found, np.array(exact, float), rtol=1e-12)


def test_the_variance_as_printed_lacks_a_square():
    """Quijano Xacur (2019), (9.6), has theta + 2 for theta^2 + 2."""
    t, e = 3.0, np.exp(3.0)
    true, _ = integrate.quad(
        lambda x: (x - unifed.mean(t)) ** 2 * t * np.exp(t * x) / (e - 1), 0, 1
    )
    assert unifed.variance(t) == pytest.approx(true)
    assert (e * e - (t + 2) * e + 1) / (t * (e - 1)) ** 2 > 1.5 * true


def test_zero_is_the_uniform():
    assert [unifed.cumulant(0), unifed.mean(0), unifed.variance(0)] == [0, 0.5, 1 / 12]
    assert [unifed.density(0.3, 0), unifed.cdf(0.3, 0), unifed.quantile(0.3, 0)] == [1, 0.3, 0.3]
    assert unifed.theta_of(0.5) == 0


def test_inverses():
    theta, p = np.array(THETAS), np.array([[1e-9], [0.3], [0.999]])
    np.testing.assert_allclose(unifed.theta_of(unifed.mean(theta)), theta, rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(unifed.cdf(unifed.quantile(p, theta), theta) / p, 1, rtol=1e-9)


def test_the_ends():
    np.testing.assert_equal(unifed.theta_of([-1, 0, 1, 2]), [np.nan, -np.inf, np.inf, np.nan])
    np.testing.assert_equal(unifed.density([-1, 2], 3), 0)
    np.testing.assert_equal(unifed.cdf([-1, 0, 1, 2], 900), [0, 0, 1, 1])
    np.testing.assert_equal(unifed.quantile([0, 1, 2], -900), [0, 1, np.nan])
    np.testing.assert_equal(unifed.deviance([0, 0.4, 1], 0.4), [np.inf, 0, np.inf])


@pytest.mark.parametrize(("y", "mean"), [(0.1, 0.5), (0.9, 0.3), (0.5, 0.51), (0.999, 0.99)])
def test_deviance_is_the_integral_of_the_variance_function(y, mean):
    half, _ = integrate.quad(lambda m: (y - m) / unifed.variance(unifed.theta_of(m)), mean, y)
    assert unifed.deviance(y, mean) == pytest.approx(2 * half, rel=1e-8)


def test_samples_are_truncated_exponentials():
    rng, reference = np.random.default_rng(1), stats.truncexpon(4, scale=1 / 4).cdf
    assert stats.kstest(unifed.sample(rng, np.full(20_000, -4.0)), reference).pvalue > 0.01
    assert stats.kstest(1 - unifed.sample(rng, np.full(20_000, 4.0)), reference).pvalue > 0.01
