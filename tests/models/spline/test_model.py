"""The spline model against Young (1998), and against calculations that share nothing with it."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import stream_cred as sc
from stream_cred.models.spline.curve import solve
from stream_cred.models.spline.model import family_of
from tests.twins import spline as twin

PERCENTILES = [0.01, 0.1, 0.5, 0.75, 0.9, 0.99]
ONE = {"family": "lognormal", "median": 1, "within": 4, "between": 2}
ONE["interval"] = (math.exp(-5), math.exp(5))
TWO = {"family": "inverse-gamma", "collective": 50, "shape": 3, "between": 0.1}
TWO["interval"] = (math.exp(2), math.exp(5))


def premiums(model, means, n=3):
    """Of contracts with n equal claims, whose every mean is that claim."""
    engine = sc.Engine(model)
    ids = np.repeat(np.arange(len(means)) + 10_000, n)
    engine.update_many({"contract_id": ids, "amount": np.repeat(means, n).astype(float)})
    return engine.premiums()["premium"].to_numpy()


def conditional_errors(model):
    """Equation 3.6, for three claims."""
    t = np.geomspace(*model.interval, 801)
    d = premiums(model, t)
    if model.family == "lognormal":
        theta = stats.lognorm.ppf(PERCENTILES, math.sqrt(2))[:, None]
        mean, f = theta * math.exp(2), stats.lognorm.pdf(t, math.sqrt(4 / 3), scale=theta)
    else:
        theta = stats.gamma.ppf(PERCENTILES, 10, scale=10)[:, None]
        mean, f = theta / 2, stats.invgamma.pdf(t, 9, scale=3 * theta)
    return integrate.simpson((mean - d) ** 2 * f, x=t)


@pytest.mark.parametrize(
    ("example", "penalty", "row", "tolerance"),
    [
        (ONE, 0, [5.125, 26.12, 164.4, 397.3, 908.9, 14_057], 2e-3),
        (ONE, 47_500, [54.12, 57.30, 113.9, 365.2, 1097, 14_262], 1e-2),
        (TWO, 0, [167.7, 145.4, 65.79, 77.19, 196.4, 882.1], 2e-3),
        (TWO, 110_000, [256.8, 140.5, 62.81, 98.80, 224.6, 837.8], 2e-3),
    ],
)
def test_tables_1_and_2(example, penalty, row, tolerance):
    assert conditional_errors(sc.Spline(**example, penalty=penalty)) == pytest.approx(
        row, tolerance
    )


def test_the_polynomial_of_example_5_1():
    found = premiums(sc.Spline(**TWO, penalty=110_000), [10, 20, 50, 100])
    assert found == pytest.approx([32.4768, 39.3259, 58.547, 77.354], 1e-5)


def test_the_curvatures_of_example_5_1():
    assert sc.Spline(**TWO).curvature(3) == pytest.approx(0.012, abs=5e-4)
    assert sc.Spline(**TWO, penalty=1e-9).curvature(3) == pytest.approx(0.00463, 5e-3)
    assert sc.Spline(**TWO, penalty=110_000).curvature(3) == pytest.approx(1e-4, 0.03)
    chosen = sc.Spline(**TWO).with_curvature(1e-4, 3)
    assert chosen.penalty == pytest.approx(110_000, 0.03)
    assert 0.9999e-4 < chosen.curvature(3) <= 1e-4
    assert chosen.with_curvature(1, 3).penalty == 0


@pytest.mark.parametrize(("derivative", "penalty"), [(2, 110_000), (1, 100)])
def test_de_vylders_finite_differences_agree(derivative, penalty):
    model = sc.Spline(**TWO, penalty=penalty, derivative=derivative, degree=10)
    t, step = np.linspace(*model.interval, 300, retstep=True)
    f = twin.density(model, 3, t)
    between = twin.density(model, 3, t[:-derivative] + derivative * step / 2)
    difference = np.diff(np.eye(len(t)), derivative, axis=0) / step**derivative
    matrix = np.diag(f) + penalty * (difference.T * between) @ difference
    d = np.linalg.solve(matrix, f * 19 / (2 * (0.1 + 3 / t)))
    assert premiums(model, t[20:200]) == pytest.approx(d[20:200], 3e-3)


def test_a_vast_penalty_leaves_the_least_squares_line():
    model, t = sc.Spline(**TWO, penalty=1e80), np.array([10.0, 50, 140])
    line = twin.polynomial(sc.Spline(**TWO, degree=1), 3)
    assert premiums(model, t) == pytest.approx(line(t), 1e-9)


@pytest.mark.parametrize("example", [ONE, TWO])
def test_a_contract_of_100_000_claims(example):
    model = sc.Spline(**example, penalty=1000)
    expected = twin.polynomial(model, 100_000)(30.0)
    assert premiums(model, [30.0], 100_000)[0] == pytest.approx(expected, 1e-8)


def test_a_narrow_density_in_a_wide_interval():
    model = sc.Spline(**ONE | {"between": 1e-6}, penalty=1e-20)
    t = np.array([0.99, 1.0, 1.01])
    found = solve(model._problem, 100_000.0).at(t)
    assert found == pytest.approx(twin.posterior(model, 100_000, t)[1], 1e-9)


@pytest.mark.parametrize("family", ["inverse-gamma", "gamma"])
def test_venters_estimator_is_unbiased(family):
    model = sc.Spline(**TWO | {"family": family}, estimator="log-linear")
    truth, noise = family_of(model).draw(np.random.default_rng(1), 40_000, 120_000)
    engine, ids = sc.Engine(model), np.arange(120_000) // 3
    engine.update_many({"contract_id": ids, "amount": truth[ids] * noise})
    assert engine.premiums()["premium"].to_numpy().mean() == pytest.approx(50, 5e-3)


@pytest.mark.parametrize("name", ["spline-predictive", "spline-curvature", "spline-slope"])
def test_the_fit_recovers_the_parameters(name):
    model = twin.EXAMPLES[name]
    sample = model._sample(np.random.default_rng(2), 4000, 5)
    log = {"contract_id": sample.contract, **sample.numbers}
    fitted = sc.fit(log, "spline", family=model.family, curvature=1e-5)
    for key in ("median", "within", "collective", "shape", "between"):
        assert (getattr(fitted, key) or 0) == pytest.approx(getattr(model, key) or 0, 0.08)
    assert fitted.evidence["curvature"] <= 1e-5


@pytest.mark.parametrize("family", ["lognormal", "inverse-gamma", "gamma"])
@pytest.mark.parametrize("amounts", [[10, 20, 20, 10], [10, 10, 20, 20], [5, 5, 5, 5]])
def test_no_variance_gives_no_credibility(family, amounts):
    log = {"contract_id": list("AABB"), "amount": amounts}
    with pytest.warns(Warning, match="no contract earns credibility"):
        engine = sc.Engine(sc.fit(log, "spline", family=family, penalty=10))
    engine.update_many(log)
    assert engine.premium("A").credibility == 0
    assert engine.premium("A").premium == pytest.approx(np.mean(amounts), 0.2)


def test_a_negative_claim_is_refused():
    log = {"contract_id": ["A", "POL-9"], "amount": [1.0, -5.0]}
    with pytest.raises(sc.InputError, match=r"row 1.*is negative"):
        sc.fit(log, "spline")
    engine = sc.Engine(sc.BuhlmannStraub(collective=1, within=1, between=1, target="severity"))
    with pytest.warns(Warning, match="Negative amounts"):
        engine.update_many(log)
    with pytest.raises(sc.InputError, match=r"POL-9.*is negative"):
        engine.set_model(sc.Spline(**TWO))


def test_an_amount_of_zero_is_kept_but_not_observed():
    engine = sc.Engine(sc.Spline(**TWO))
    with pytest.warns(Warning, match="1 amount of zero"):
        engine.update_many({"contract_id": ["A", "A"], "amount": [0.0, 30.0]})
    quote = engine.premium("A")
    assert (quote.events, quote.weight, quote.premium) == (2, 1, pytest.approx(48.75))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"shape": 1}, "above 1"),
        ({"median": 1}, 'does not take "median"'),
        ({"interval": (5, 2)}, "a lower and a higher"),
        ({"interval": None, "penalty": 1}, 'needs the "interval"'),
        ({"estimator": "log-linear", "penalty": 1}, 'takes no "penalty"'),
    ],
)
def test_bad_parameters_are_refused(change, words):
    with pytest.raises(sc.InputError, match=words):
        sc.Spline(**TWO | change)


def test_wisconsin_claims(data, cli):
    path = data / "wisconsin-claims.csv"
    columns = ("--contract", "PolicyNum", "--time", "Year", "--amount", "Claim")
    outcome = cli(
        "replay", path, *columns, "--model", "spline", "--set", "balance=off", "--out", "-"
    )
    assert outcome.status == 0
    assert "come to 53.1% of its losses" in " ".join(outcome.err.split())

    log = pd.read_csv(path)
    groups = np.log(log["Claim"]).groupby(log["PolicyNum"].astype(str))
    n, mean = groups.size(), groups.mean()
    within = ((n - 1) * groups.var()).sum() / (n - 1).sum()
    spread = n @ (mean - np.average(mean, weights=n)) ** 2 - (len(n) - 1) * within
    between = spread / (n.sum() - n @ n / n.sum())
    z = n / (n + within / between)
    centre = z * mean + (1 - z) * np.average(mean, weights=z)
    expected = np.exp(centre + (within + (1 - z) * between) / 2).to_dict()
    found = {row["contract_id"]: float(row["premium"]) for row in outcome.table}
    assert {key: found[key] for key in expected} == pytest.approx(expected, 1e-9)
