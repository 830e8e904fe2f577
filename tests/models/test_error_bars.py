"""Standard errors allow for fitted parameters."""

import numpy as np
import pytest
from scipy import integrate, stats

import stream_cred as sc
from tests.models.coverage import CASES, LINEAR, coverage

FROM_EIGHT = [case for case in CASES if case.startswith(("buhlmann", "exact", "hierarchical"))]


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", CASES)
def test_nominal_95_percent_intervals_cover_90_to_98(case):
    contracts, books = (8, 200) if case in FROM_EIGHT else (30, 200 if case == "dynamic" else 80)
    assert 0.90 <= coverage(case, contracts, books) <= 0.98


def test_without_the_allowance_they_cover_far_less():
    assert coverage("buhlmann-straub", 8, 100, uncertainty="off") < 0.85


@pytest.mark.parametrize("seed", range(4))
def test_the_mean_squared_error_is_the_posteriors(seed):
    """Equal weights, by quadrature over √a. The rule never takes an error below the plain one."""
    x = np.random.default_rng(seed).normal(100, 10, (6, 4)) + np.arange(6)[:, None] * seed
    log = {"contract_id": np.repeat(range(6), 4), "time": [1, 2, 3, 4] * 6, "amount": x.ravel()}
    engine = sc.Engine(model := sc.fit(log, within=100))
    engine.update_many(log)
    quoted, means = engine.premiums()["premium"].to_numpy(), x.mean(axis=1)

    def odds(root):
        return np.sqrt(root**2 + 25) * stats.norm.pdf(means, x.mean(), np.sqrt(root**2 + 25)).prod()

    def error(root):
        a, z = root**2, root**2 / (root**2 + 25)
        premiums = z * means + (1 - z) * x.mean()
        return a * (1 - z) + (1 - z) ** 2 * (a + 25) / 6 + np.mean((premiums - quoted) ** 2)

    areas = [integrate.quad(f, 0, 500, epsabs=0)[0] for f in (lambda r: error(r) * odds(r), odds)]
    plain = model.between * (1 - engine.premium(0).credibility)
    assert engine.premium(0).std_error ** 2 == pytest.approx(
        max(areas[0] / areas[1], plain), rel=0.01
    )


def test_a_between_of_zero_leaves_an_error():
    log = {"contract_id": list("AABBCC"), "time": [1, 2] * 3, "amount": [1, 9, 9, 1, 2, 8]}
    model = sc.fit(log)
    assert model.between == 0
    assert sc.Engine(model).premium("A").std_error > np.sqrt(model.within / 6)


def test_known_parameters_add_nothing():
    log = sc.simulate(LINEAR, contracts=5, periods=3)
    assert sc.fit(log, collective=100, within=9000, between=400).uncertainty is None


@pytest.mark.parametrize("family", ["poisson", "gamma", "normal"])
def test_an_exact_interval_follows_the_widened_error(family):
    doubt = {"factor": 1.5, "collective": 0.1}
    model = sc.Exact(family=family, collective=5, prior_weight=4e3, dispersion=1, uncertainty=doubt)
    quote = sc.Engine(model).premium("A")
    low, high = model.interval(quote)
    assert high - low == pytest.approx(2 * 1.96 * quote.std_error, rel=0.01)
