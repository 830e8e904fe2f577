"""The figures of Künsch (1992), and the fit against his formulas written out."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import stream_cred as sc
from tests.twins.robust import solve

PLAIN = {"collective": 0.0, "centre": 0.0, "factor": 1.0}  # the premium is T
SIZES = np.array([0.0, 2, 4, 6, 40])
TABLE_3 = np.array(
    [
        [0.5445, 0.2475, 0.0990, 0.0990, 0.01],
        [0.2940, 0.2940, 0.2450, 0.1470, 0.02],
        [0.0970, 0.2910, 0.3395, 0.2425, 0.03],
        [0.0480, 0.1440, 0.2880, 0.4800, 0.04],
    ]
)
TABLE_4 = {  # linear, robust, Gisler, posterior mean
    (0, 0, 0): (3.29, 2.83, 1.72, 2.09),
    (0, 0, 6): (3.61, 2.83, 3.01, 2.50),
    (0, 2, 2): (3.50, 3.30, 2.78, 2.78),
    (0, 2, 6): (3.72, 3.53, 3.54, 3.25),
    (0, 6, 6): (3.93, 4.23, 4.31, 4.30),
    (2, 4, 6): (3.93, 4.23, 4.60, 4.69),
    (6, 6, 6): (4.24, 4.93, 5.60, 5.68),
    (0, 0, 40): (5.41, 2.83, 3.01, 2.58),
    (0, 6, 40): (5.72, 4.93, 4.31, 4.13),
    (2, 4, 40): (5.72, 4.93, 4.60, 4.53),
    # The paper has these two posterior means the other way round.
    (6, 6, 40): (6.04, 7.04, 5.60, 5.58),  # printed as 7.03; 3.912 + 0.351 (12 - 3.089)
    (6, 40, 40): (7.84, 12.90, 5.60, 5.46),  # printed as 12.86; 3.912 + 0.351 (86/3 - 3.089)
}


def book(claims):
    ids = [f"{row:05}" for row, own in enumerate(claims) for _ in own]
    return {"contract_id": ids, "amount": np.concatenate(claims).astype(float)}


def premiums(model, claims):
    engine = sc.Engine(model)
    engine.update_many(book(claims))
    return engine.premiums()["premium"].to_numpy()


def optimal(claims, chances, means, **choices):
    """Equation 4.2 for equally likely risks: the model, its premiums and their squared error."""
    t, mixed = premiums(sc.Robust(**PLAIN, **choices), claims), chances.mean(0)
    centre = mixed @ t
    factor = np.mean(chances @ (t - centre) * means) / (mixed @ (t - centre) ** 2)
    model = sc.Robust(collective=means.mean(), centre=centre, factor=factor, **choices)
    quoted = premiums(model, claims)
    return model, quoted, np.mean(np.sum(chances * (quoted - means[:, None]) ** 2, axis=1))


@pytest.mark.parametrize(
    ("claims", "c", "t"), [([0.4, 0.4, 1.8, 1.8], 0.5, 1), ([0, 8], 1, 2), ([0, 0, 6], 1, 0)]
)
def test_t_is_the_midpoint_of_an_interval_and_zero_without_a_solution(claims, c, t):
    assert premiums(sc.Robust(**PLAIN, c1=c, c2=c), [claims]) == pytest.approx([t])


@pytest.mark.parametrize(("c1", "c2"), [(1, 1), (0.5, 0.5), (0.1, 0.2), (1, 0.25)])
@pytest.mark.parametrize("gamma", [0, 0.5])
def test_t_is_the_exact_solution(c1, c2, gamma):
    rng = np.random.default_rng(1)
    claims = [rng.lognormal(1, 4, n).round() for n in rng.integers(1, 9, 80)]
    model = sc.Robust(**PLAIN, c1=c1, c2=c2, estimator="prior", prior=3, prior_weight=gamma)
    expected = [solve([(x, 1) for x in own], c1, c2, gamma, 3) for own in claims]
    assert premiums(model, claims) == pytest.approx(expected, rel=1e-10)


def test_example_5_3_and_table_4():
    picks = np.array(list(itertools.product(range(5), repeat=3)))
    claims, chances, means = SIZES[picks], TABLE_3[:, picks].prod(2), TABLE_3 @ SIZES

    def truncated(cap):
        return optimal(claims, chances, means, estimator="truncation", cap=cap)

    point = optimize.minimize_scalar(lambda cap: truncated(cap)[2], bounds=(4, 6)).x
    fits = [truncated(40), optimal(claims, chances, means), truncated(point)]
    (linear, robust, gisler), quoted, errors = zip(*fits, strict=True)
    bayes = means @ chances / chances.sum(0)
    least = np.mean(np.sum(chances * (bayes - means[:, None]) ** 2, axis=1))
    assert (robust.collective, linear.factor, robust.factor, robust.centre) == pytest.approx(
        (3.9125, 0.1585, 0.3513, 3.0892), abs=1e-4
    )
    assert point == pytest.approx(4.89, abs=0.005)
    assert (gisler.factor, gisler.centre) == pytest.approx((0.794, 2.767), abs=5e-4)
    rounded = truncated(4.89)[0]
    assert rounded.factor == pytest.approx(0.7942, abs=1e-4)
    assert rounded.centre == pytest.approx(2.766, abs=1e-3)
    assert (*errors, least) == pytest.approx((1.903, 1.466, 1.117, 1.085), abs=1e-3)
    ours = dict(zip(map(tuple, claims), np.transpose([*quoted, bayes]), strict=True))
    for own, row in TABLE_4.items():
        assert ours[own] == pytest.approx(row, abs=0.01)


def test_table_2():
    claims = [[10] * large + [1] * (10 - large) for large in range(11)]
    chances, means = stats.binom.pmf(range(11), 10, [[0.1], [1]]), np.array([1.9, 10])
    linear = optimal(claims, chances, means, estimator="truncation", cap=10)[1]
    robust, shown = optimal(claims, chances, means)[1], [0, 1, 2, 3, 4, 5, 10]
    # The paper's linear column runs up to 0.012 above the closed form, in which Z = 45/46.
    assert linear == pytest.approx(5.95 + 45 / 46 * (np.mean(claims, axis=1) - 5.95))
    assert linear[shown] == pytest.approx([1.12, 2, 2.88, 3.76, 4.64, 5.52, 9.92], abs=0.013)
    assert robust[shown] == pytest.approx([1.74, 1.85, 2.04, 2.43, 3.57, 5.86, 9.99], abs=0.01)


@pytest.mark.parametrize(
    ("c2", "outlier", "efficiency"),
    # The paper prints 1.40 and 4.60 for the second and third.
    [(1, 0, 0.72), (1, 10, 1.262), (1, 100, 4.133), (2, 0, 0.90), (2, 10, 1.01), (2, 100, 3.31)],
)
def test_table_1(c2, outlier, efficiency):
    n = 90_000
    x = np.r_[stats.expon.ppf((np.arange(n) + 0.5) / n), [outlier] * (n // 9 if outlier else 0)]
    (d,) = premiums(sc.Robust(**PLAIN, c2=c2), [x])
    variance = np.mean(np.minimum(x / d - 1, c2) ** 2) * d**4 / np.mean(x * (x < (1 + c2) * d)) ** 2
    assert x.var() * d**2 / (variance * x.mean() ** 2) == pytest.approx(efficiency, abs=0.01)


def simulated(numbers):
    rng = np.random.default_rng(2)
    risks = rng.gamma(4, 25, len(numbers))
    return risks, [r * rng.lognormal(-0.5, 1, n) for r, n in zip(risks, numbers, strict=True)]


def moments(x, gamma=0, tau=0):
    """Var T and its covariance with the true mean, by equations 4.6 and 6.13 to 6.15."""
    n = x.shape[1]
    t = np.array([[solve([(v, 1) for v in own], 1, 1, gamma, tau)] for own in x])
    slope = np.mean(x * (x <= 2 * t), axis=1, keepdims=True) + gamma * tau / n
    influence = (np.minimum(x / t - 1, 1) - gamma / n * (1 - tau / t)) * t**2 / slope
    chance = np.mean(influence * (x - x.mean(1, keepdims=True))) / (n - 1)
    return t.ravel(), t.var(ddof=1), np.cov(t.ravel(), x.mean(1))[0, 1] - chance


def test_a_balanced_fit_is_the_papers():
    x = np.array(simulated([7] * 60)[1])
    t, variance, covariance = moments(x)
    model = sc.fit(book(x), "robust")
    assert model.factor == pytest.approx(covariance / variance)
    assert premiums(model, x) == pytest.approx(x.mean() + model.factor * (t - t.mean()))

    model = sc.fit(book(x), "robust", estimator="prior")
    assert model.prior == pytest.approx(solve([(v, 1) for v in t]))
    trials = [moments(x, model.prior_weight * step, model.prior) for step in (0.5, 1, 2)]
    assert np.argmin([variance - 2 * covariance for _, variance, covariance in trials]) == 1
    assert premiums(model, x) == pytest.approx(x.mean() + trials[1][0] - trials[1][0].mean())


@pytest.mark.parametrize("estimator", ["m", "prior", "truncation"])
def test_unequal_numbers_of_claims_balance_and_beat_the_collective(estimator):
    numbers = np.tile([1, 2, 5, 12, 40], 200)
    risks, claims = simulated(numbers)
    quoted = premiums(sc.fit(book(claims), "robust", estimator=estimator), claims)
    assert quoted @ numbers == pytest.approx(np.concatenate(claims).sum())
    assert np.mean((quoted - risks) ** 2) < 0.7 * risks.var()


@pytest.mark.parametrize("estimator", ["m", "prior", "truncation"])
@pytest.mark.parametrize("claims", [[[1, 5, 9], [9, 5, 1], [2, 5, 8]], [[0, 0], [0, 0]]])
def test_contracts_that_are_alike_get_no_credibility(estimator, claims):
    with pytest.warns(UserWarning, match="no contract earns credibility"):
        model = sc.fit(book(claims), "robust", estimator=estimator)
    assert model.factor == 0
    assert premiums(model, claims) == pytest.approx(np.mean(claims))


def test_a_negative_claim_is_refused_by_contract():
    with pytest.raises(sc.InputError, match="below zero"):
        sc.Engine(sc.Robust(**PLAIN)).update("POL-9", amount=-5)
    engine = sc.Engine(sc.BuhlmannStraub(collective=1, within=1, between=1, target="severity"))
    engine.update("POL-9", amount=-5)
    with pytest.raises(sc.InputError, match=r"POL-9.*below zero"):
        engine.set_model(sc.Robust(**PLAIN))


def test_a_negative_period_is_named():
    log = book([[1, 2, -3], [8, 9, 10]]) | {"time": [1, 2, 3] * 2, "exposure": [1] * 6}
    with pytest.warns(UserWarning, match="negative") as heard:
        sc.fit(log, "robust", target="loss")
    assert any('contract "00000" in period 3' in str(warning.message) for warning in heard)


@pytest.mark.parametrize(
    ("extra", "words"),
    [
        ({"c1": 1.5}, '"c1" cannot be'),
        ({"cap": 5}, '"cap" is not a parameter of the estimator "m"'),
        ({"estimator": "prior"}, '"prior" is missing'),
        ({"k": 2}, "together"),
    ],
)
def test_bad_parameters_are_refused(extra, words):
    with pytest.raises(sc.InputError, match=words):
        sc.Robust(**PLAIN, **extra)


@pytest.mark.parametrize("estimator", ["m", "prior", "truncation"])
def test_wisconsin_claims(estimator, data, cli):
    columns = ("--contract", "PolicyNum", "--time", "Year", "--amount", "Claim")
    model = ("--model", "robust", "--set", f"estimator={estimator}")
    run = cli("replay", data / "wisconsin-claims.csv", *columns, *model, "--out", "-")
    weight, premium = (np.array([float(r[k]) for r in run.table]) for k in ("weight", "premium"))
    assert (run.status, weight.sum()) == (0, 6258)
    assert 0 < np.median(premium) < premium.max()
    assert premium.min() > 0 or (estimator == "truncation" and "below zero" in run.err)


@pytest.mark.parametrize("target", ["severity", "loss"])
@pytest.mark.parametrize(
    "own",
    [
        {"factor": 0.5},
        {"factor": 0.5, "c1": 0.4, "c2": 0.3},
        {"estimator": "prior", "prior": 30, "prior_weight": 2},
        {"estimator": "truncation", "factor": 0.5, "cap": 60},
    ],
)
def test_each_step_of_an_explanation_is_the_quote_of_that_moment(target, own):
    engine = sc.Engine(sc.Robust(target=target, collective=40, centre=35, **own))
    rng, quotes = np.random.default_rng(1), []
    for n in range(200):
        amount = rng.choice([0, 0, 50, rng.lognormal(3, 1.5), 1e15 if n == 90 else 5])
        is_cover = rng.random() < 0.4
        content = {"exposure": rng.choice([1, 0.5, -1])} if is_cover else {"amount": amount}
        quotes.append(engine.update("A", time=n / 4, **content).premium)
    assert engine.explain("A")["premium_after"].to_pylist() == pytest.approx(quotes, rel=1e-10)
