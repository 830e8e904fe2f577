import math

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import stream_cred as sc

NAMES = ("collective", "prior_weight", "dispersion")
PARAMETERS = {
    "normal": (-5.0, 8.0, 30.0),
    "poisson": (0.3, 20.0, 1.0),
    "binomial": (0.2, 30.0, 1.0),
    "negative-binomial": (0.7, 6.0, 1.0),
    "gamma": (3.0, 12.0, 2.0),
    "inverse-gaussian": (2.0, 10.0, 0.5),
}
SMALL = pd.DataFrame(
    {"contract_id": list("AABBCC"), "time": [1, 2] * 3, "amount": [1.0, 3, 5, 7, 9, 11]}
).assign(exposure=1.0)


def fit(book, **fixed):
    return sc.fit(book, model="exact", **fixed)


def draw(family, contracts, periods):
    model = sc.Exact(family=family, **dict(zip(NAMES, PARAMETERS[family], strict=True)))
    sample = model._sample(np.random.default_rng(11), contracts, periods)
    return pd.DataFrame({"contract_id": sample.contract, "time": sample.period, **sample.numbers})


def log_likelihood(family, book, x0, w0, phi):
    """Kaas et al. (1997), equations 2 and 6, from scipy's laws over a grid of means."""
    n, total, w = w0 / phi, book.amount.to_numpy()[:, None], book.exposure.to_numpy()[:, None]
    mu = np.geomspace(1e-7, 1e4, 2500)
    if family == "normal":
        mu = np.linspace(-30, 20, 1500)
        prior, law = stats.norm.pdf(mu, x0, n**-0.5), stats.norm(w * mu, np.sqrt(w * phi)).logpdf
    elif family == "poisson":
        prior, law = stats.gamma.pdf(mu, n * x0, scale=1 / n), stats.poisson(w * mu).logpmf
    elif family == "binomial":
        mu = np.linspace(1e-4, 0.999, 1500)
        prior, law = stats.beta.pdf(mu, n * x0, n * (1 - x0)), stats.binom(w, mu).logpmf
    elif family == "negative-binomial":
        prior, law = stats.betaprime.pdf(mu, n * x0, n + 1), stats.nbinom(w, 1 / (1 + mu)).logpmf
    elif family == "gamma":
        prior = stats.invgamma.pdf(mu, n + 1, scale=n * x0)
        law = stats.gamma(w / phi, scale=mu * phi).logpdf
    else:
        prior = np.exp(n * (1 / mu - x0 / (2 * mu**2))) / mu**3
        prior /= integrate.simpson(prior, x=mu)
        law = stats.invgauss(mu * phi / w, scale=w * w / phi).logpdf
    logs = pd.DataFrame(law(total)).groupby(book.contract_id).sum().to_numpy()
    return np.log(integrate.simpson(np.exp(logs) * prior, x=mu)).sum()


@pytest.mark.parametrize("family", PARAMETERS)
def test_the_fit_is_a_maximum_of_the_likelihood_by_quadrature(family):
    book = draw(family, 30, 3)
    model = fit(book, family=family)
    best = np.array([getattr(model, name) for name in NAMES])
    peak = log_likelihood(family, book, *best)
    for step in np.eye(3)[: 2 if PARAMETERS[family][2] == 1 else 3]:
        for size in (-0.003, 0.003):
            assert log_likelihood(family, book, *best * (1 + size * step)) < peak


@pytest.mark.parametrize("family", PARAMETERS)
def test_a_sample_refits_to_its_parameters(family):
    model = fit(draw(family, 4000, 6), family=family)
    assert [getattr(model, name) for name in NAMES] == pytest.approx(PARAMETERS[family], rel=0.1)


@pytest.mark.parametrize(
    ("fixed", "expected"),
    [
        # A balanced one-way layout has a closed form: within is the mean square about the means
        # 2, 6 and 10, and between is their mean square about the collective, less within / 2.
        ({}, (6, 2 / (32 / 3 - 1), 2)),
        ({"collective": 5}, (5, 2 / (35 / 3 - 1), 2)),
        ({"dispersion": 4}, (6, 4 / (32 / 3 - 2), 4)),
        ({"collective": 1, "prior_weight": 2, "dispersion": 3}, (1, 2, 3)),
    ],
)
def test_the_normal_fit_has_its_closed_form(fixed, expected):
    model = fit(SMALL, family="normal", **fixed)
    assert [getattr(model, name) for name in NAMES] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("family", ["normal", "poisson", "gamma", "inverse-gaussian"])
def test_the_unit_of_exposure_does_not_change_credibility(family):
    book = draw(family, 200, 4)
    model, scaled = (fit(book.assign(exposure=book.exposure * u), family=family) for u in (1, 1e9))
    assert scaled.prior_weight == pytest.approx(model.prior_weight * 1e9, rel=1e-4)
    assert scaled.collective * 1e9 == pytest.approx(model.collective, rel=1e-4)


@pytest.mark.parametrize(
    ("book", "family"),
    [
        (SMALL.rename(columns={"amount": "count"}), "poisson"),
        (SMALL, "gamma"),
        (SMALL.assign(amount=SMALL.amount - 1), "normal"),
    ],
)
def test_the_natural_family_follows_the_target_and_the_support(book, family):
    model = fit(book)
    assert model.family == family
    assert f"The family is {family}, because" in model.evidence["findings"][0]


def test_counts_need_no_repeated_observations():
    book = draw("poisson", 200, 3)
    totals = book.groupby("contract_id", as_index=False)[["amount", "exposure"]].sum()
    assert fit(totals, family="poisson").prior_weight == pytest.approx(
        fit(book, family="poisson").prior_weight, rel=1e-5
    )


@pytest.mark.parametrize("family", ["normal", "poisson", "gamma"])
def test_contracts_that_are_alike_get_the_collective_with_a_warning(family):
    book = SMALL.assign(amount=[1.0, 3] * 3)
    with pytest.warns(sc.DataWarning, match="one mean"):
        model = fit(book, family=family)
    assert model.collective == pytest.approx(2, rel=1e-5)
    assert model.prior_weight > 1e8


def test_a_collective_that_runs_to_infinity_is_held_at_the_contracts_average():
    book = SMALL.assign(amount=[1, 1.2, 100, 120, 10_000, 12_000])
    with pytest.warns(sc.DataWarning, match="differ too widely"):
        assert fit(book, family="gamma").collective == pytest.approx(book.amount.mean())


@pytest.mark.parametrize(
    ("amount", "fixed", "words"),
    [
        ([1, 3, 0, 7, 9, 11], {"family": "gamma"}, 'above zero.*"B" in period 1 has amount 0'),
        ([1, 3, 5, -7, 9, 11], {"family": "poisson"}, '"B" in period 2 has amount -7'),
        ([1, 3, 5, 7, 9.5, 11], {"family": "poisson"}, 'whole.*"C" in period 1'),
        ([1, 0, 0, 1, 2, 1], {"family": "binomial"}, '"C" in period 1'),
        ([0] * 6, {"family": "poisson"}, "no claims"),
        ([1] * 6, {"family": "binomial"}, "every trial"),
        ([1, 1, 2, 2, 3, 3], {}, "dispersion"),
        ([1, 3] * 3, {"family": "pareto"}, "family"),
        ([1, 3] * 3, {"cap": 5}, "not a parameter"),
        ([1, 3] * 3, {"prior_weight": -1}, "prior_weight"),
    ],
)
def test_what_cannot_be_fitted_says_why(amount, fixed, words):
    with pytest.raises(sc.InputError, match=words):
        fit(SMALL.assign(amount=amount), **fixed)


def test_wisconsin_frequency_maximises_the_negative_binomial_likelihood(data):
    names = {"PolicyNum": "contract_id", "Year": "time", "BCcov": "exposure", "Freq": "count"}
    book = pd.read_csv(data / "wisconsin-policies.csv")[list(names)].rename(columns=names)
    model, totals = fit(book), book.groupby("contract_id").sum()

    def likelihood(x0, w0):
        return stats.nbinom.logpmf(totals["count"], x0 * w0, w0 / (w0 + totals.exposure)).sum()

    best = np.array([model.collective, model.prior_weight])
    assert model.family == "poisson"
    for step in (*np.eye(2), *-np.eye(2)):
        assert likelihood(*best * (1 + 1e-3 * step)) < likelihood(*best)


def test_workers_compensation_agrees_with_the_moment_estimates(data):
    names = {"CL": "contract_id", "YR": "time", "PR": "exposure", "LOSS": "amount"}
    model = fit(
        pd.read_csv(data / "workers-comp.csv")[list(names)].rename(columns=names), family="normal"
    )
    assert math.isclose(model.prior_weight, 7556.879 / 7.82597e-05, rel_tol=0.05)  # actuar's k
