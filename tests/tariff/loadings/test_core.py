"""Simulation and allocation, on plain arrays."""

import numpy as np
import pytest
from scipy import stats

from stream_cred import InputError
from stream_cred.tariff import unifed
from stream_cred.tariff.loadings import allocation, variates
from stream_cred.tariff.loadings.allocation import Goal, allocate, premiums_at
from stream_cred.tariff.loadings.scenarios import RiskClass, simulate
from stream_cred.tariff.tuning import TUNING

# Quijano Xacur (2019), Table 10.1, in hundredths of a year.
DURATIONS = [85, 63, 84, 85, 92, 80, 91, 90, 96, 100, 79, 52, 99, 88, 93]
DURATIONS += [93, 91, 100, 90, 93, 99, 61, 89, 78, 94, 99, 91, 90, 100, 98]
LOSSES = np.array([942.43, 1002.87, 992.25, 993.02, 956.97, 1086.41, 953.23])


@pytest.fixture(scope="module")
def posterior():
    """That of section 10.3, drawn from fine grids."""
    rng, years = np.random.default_rng(1), sum(DURATIONS) / 100

    def draw(log_density):
        chances = np.exp(log_density - log_density.max()).ravel()
        return rng.choice(chances.size, 200_000, p=chances / chances.sum())

    rate = np.linspace(1e-4, 2, 5000)
    rates = rate[draw(len(LOSSES) * np.log(rate) - years * rate - rate**2 / 200)]
    mean, variance = np.meshgrid(np.linspace(1, 3.5, 500), np.geomspace(5e-4, 3, 400))
    fit = sum(stats.gamma.logpdf(x, mean**2 / variance, 0, variance / mean) for x in LOSSES / 500)
    places = draw(fit - (mean**2 + variance**2) / 2 + np.log(variance))
    mean, variance = mean.ravel()[places], variance.ravel()[places]
    theta = unifed.theta_of(lasts := np.linspace(0.6, 0.99, 2000))
    thetas = theta[draw(years * theta - 30 * unifed.cumulant(theta) - (lasts - 0.5) ** 2 / 20)]
    return rates, 500 * mean, variance / mean**2, thetas


@pytest.mark.parametrize(
    ("variance", "parameters", "printed"),
    [(0, 3, (716.54, 799.82)), (39, 3, (723.37, 811.53)), (39, 4, (735.37, 824.74))],
)
def test_table_10_2(posterior, variance, parameters, printed):
    group = RiskClass(30, variance, *posterior[:parameters])
    goals = (Goal(0.99, measure, scenarios=1_000_000) for measure in ("quantile", "tail"))
    found = [allocate({0: group}, goal).premiums[0] for goal in goals]
    assert found == pytest.approx(printed, rel=0.01)


def test_measures_of_a_small_sample():
    values, levels = np.array([4.0, 0, 10, 2]), np.array([0, 0.5, 0.6, 0.75, 1])
    assert premiums_at(values, levels, "quantile").tolist() == [0, 2, 4, 4, 10]
    assert premiums_at(values, levels, "tail") == pytest.approx([4, 7, 7.75, 10, 10])


def test_uniforms_are_numpys():
    source = np.random.SFC64(1)
    state = source.state["state"]["state"].copy()
    with np.errstate(over="ignore"):
        found = [variates.uniform(state) for _ in range(100)]
    assert found == np.random.Generator(source).random(100).tolist()


@pytest.mark.parametrize(
    ("draw", "parameters", "reference"),
    [
        (variates.normal, (), stats.norm()),
        (variates.gamma, (0.3,), stats.gamma(0.3)),
        (variates.gamma, (4.0,), stats.gamma(4)),
        (variates.inverse_gaussian, (2.0, 0.5), stats.invgauss(4, scale=0.5)),
    ],
)
def test_variates(draw, parameters, reference):
    state = np.random.SFC64(1).state["state"]["state"]
    with np.errstate(over="ignore"):
        found = [draw(state, *parameters) for _ in range(100_000)]
    assert stats.kstest(found, reference.cdf).pvalue > 0.001


@pytest.mark.parametrize("mean", [0.05, 3, 9.9, 10.1, 60, 1e6])
def test_claim_counts_are_poisson(mean):
    claims = simulate(RiskClass(1, 0, mean, 1, 1e-20, family="normal"), 200_000, True, 1)[0].round()
    counts, seen = np.unique(claims, return_counts=True)
    assert np.abs(seen.cumsum() / len(claims) - stats.poisson.cdf(counts, mean)).max() < 0.004


@pytest.mark.parametrize(("mean", "variance"), [(2, 1), (30, 39), (40, 400), (900, 9e4), (9e3, 1)])
def test_numbers_of_risks(mean, variance):
    risks = simulate(RiskClass(mean, variance, 0.1, 1, 1), 100_000, False, 1)[1].astype(float)
    assert risks.mean() == pytest.approx(mean, rel=0.01)
    assert risks.var() == pytest.approx(max(mean, variance), rel=0.02)


@pytest.mark.parametrize("risks", [1, 32, 33])
@pytest.mark.parametrize("theta", [-30, -0.4, 0, 9])
def test_total_durations(risks, theta):
    totals = simulate(RiskClass(risks, 0, 0.1, 1, 1, theta), 30_000, True, 1)[1]
    each = unifed.sample(np.random.default_rng(2), np.full((30_000, risks), theta))
    assert stats.ks_2samp(totals, each.sum(axis=1)).pvalue > 0.001


@pytest.mark.parametrize(
    ("family", "power"), [("normal", 0), ("gamma", 2), ("inverse-gaussian", 3)]
)
def test_compound_moments(family, power):
    losses = simulate(RiskClass(4, 0, 0.5, 1.5, 2.0, family=family), 400_000, True, 1)[0]
    assert losses.mean() == pytest.approx(2 * 1.5, rel=0.01)
    assert losses.var() == pytest.approx(2 * (1.5**2 + 2 * 1.5**power), rel=0.03)


def portfolio(random):
    error = np.random.default_rng(3).lognormal(0, 0.2, 500)  # of the frequency, in every class
    shapes = [(3, 0.4, 900, -1.0), (8, 0.2, 2000, 2.0), (20, 0.1, 500, -0.4), (45, 0.3, 700, 1.0)]
    return {
        place: RiskClass(n, random * n * n / 2, rate * error, size, 1.5, t if random else None, 0.8)
        for place, (n, rate, size, t) in enumerate(shapes)
    }


def fresh_years(classes, premiums, returned, years=60_000):
    """Risk by risk and claim by claim, with none of the package's code."""
    rng = np.random.default_rng(4)
    draw, collected, losses = rng.integers(0, 500, years), np.zeros(years), np.zeros(years)
    for group, premium in zip(classes.values(), premiums, strict=True):
        n, spread, theta = group.risks, group.risks_variance, group.theta
        risks = rng.negative_binomial(n * n / (spread - n), n / spread, years) if spread else n
        year = np.repeat(np.arange(years), risks)
        lasts = np.full(len(year), group.duration)
        if theta:
            lasts = np.log1p(rng.random(len(year)) * np.expm1(theta)) / theta
        hit = np.repeat(year, rng.poisson(group.frequency[draw[year]] * lasts))
        losses += np.bincount(hit, rng.gamma(1 / 1.5, 1.5 * group.severity, len(hit)), years)
        collected += premium * np.bincount(year, lasts if returned else None, years)
    return collected, losses


@pytest.mark.slow
@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("returned", [False, True])
@pytest.mark.parametrize("level", [0.9, 0.99])
def test_fresh_years_are_covered_as_often_as_the_level_says(random, returned, level):
    found = allocate(classes := portfolio(random), Goal(level, returned=returned))
    collected, losses = fresh_years(classes, found.premiums, returned)
    error = np.sqrt(level * (1 - level) * (1 / 60_000 + 1 / 100_000))
    assert np.mean(losses <= collected) == pytest.approx(level, abs=3.5 * error)
    assert level <= np.mean(found.losses <= found.collected) < level + 2e-4


@pytest.mark.parametrize("random", [False, True])
@pytest.mark.parametrize("returned", [False, True])
def test_tail_premiums_break_even_in_the_worst_fresh_years(random, returned):
    found = allocate(classes := portfolio(random), Goal(0.95, "tail", returned))
    collected, losses = fresh_years(classes, found.premiums, returned)
    worst = losses > np.quantile(losses, 0.95)
    assert collected[worst].mean() == pytest.approx(losses[worst].mean(), rel=0.025)


def test_only_the_seed_changes_the_premiums(monkeypatch):
    def premiums(workers, seed):
        monkeypatch.setattr(TUNING, "workers", workers)
        return allocate(portfolio(True), Goal(0.9, scenarios=5000, seed=seed)).premiums.tolist()

    assert premiums(1, 0) == premiums(3, 0) != premiums(3, 1)


def test_a_tolerance_finer_than_a_scenario_ends():
    found = allocate(portfolio(True), Goal(0.9005, scenarios=1000, tolerance=1e-15))
    assert np.mean(found.losses <= found.collected) == 0.901


def test_levels_out_of_reach():
    rare = RiskClass(1, 0, 0.001, 100, 1)
    with pytest.raises(InputError, match="every premium would be zero"):
        allocate({0: rare, 1: rare}, Goal(0.9))
    with pytest.raises(InputError, match="it takes 1,000,000"):
        Goal(0.99999)


@pytest.mark.parametrize(
    "bad",
    [{"level": 1}, {"level": np.nan}, {"measure": "var"}, {"seed": -1}, {"scenarios": 10**9}],
)
def test_bad_goals(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Goal(**{"level": 0.9} | bad)


def test_bad_parameters_and_sizes():
    for frequency in (-1, np.inf, 1e30):
        with pytest.raises(InputError, match="out of all range"):
            simulate(RiskClass(1, 0, frequency, 1, 1), 10, True, 0)
    with pytest.raises(InputError, match="limit of 4 GiB"):
        allocation.check_size(50_000, Goal(0.99), True, 4000)
