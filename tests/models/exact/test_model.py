"""Exact credibility against quadrature of equation 7 in Kaas, Dannenburg and Goovaerts (1997)."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import stream_cred as sc
from tests.twins import linear

# family: the cumulant function b(θ), the mean b′(θ), and a range of θ that holds all the mass
CUMULANTS = {
    "normal": (lambda t: t * t / 2, lambda t: t, (-30, 30)),
    "poisson": (np.exp, np.exp, (-40, 5)),
    "binomial": (lambda t: np.logaddexp(0, t), lambda t: 1 / (1 + np.exp(-t)), (-40, 20)),
    "negative-binomial": (lambda t: -np.log(-np.expm1(t)), lambda t: 1 / np.expm1(-t), (-30, 0)),
    "gamma": (lambda t: -np.log(-t), lambda t: -1 / t, (-10, 0)),
    "inverse-gaussian": (lambda t: -np.sqrt(-2 * t), lambda t: 1 / np.sqrt(-2 * t), (-20, 0)),
}
# collective, prior weight, dispersion
PARAMETERS = {
    "normal": (-1.5, 3.0, 4.0),
    "poisson": (0.4, 5.0, 1.0),
    "binomial": (0.3, 6.0, 1.0),
    "negative-binomial": (0.8, 5.0, 1.0),
    "gamma": (2.0, 7.0, 1.5),
    "inverse-gaussian": (2.0, 1.5, 2.5),
}
HISTORY = [(1.0, 2.0), (4.0, 5.0), (2.0, 3.0)]  # total, weight
EXACT = [family for family in CUMULANTS if family != "inverse-gaussian"]


def model_of(family, **changes):
    values = dict(
        zip(("collective", "prior_weight", "dispersion"), PARAMETERS[family], strict=True)
    )
    return sc.Exact(family=family, **values | changes)


def quote_after(model, history):
    engine = sc.Engine(model)
    for total, weight in history:
        engine.update("A", amount=total, exposure=weight)
    return engine.premium("A")


def expectation(model, history, function, below=None):
    """E[function(true mean)] under the prior (6) times the density (2) of each observation.

    With `below`, the part of it that comes from means under that value.
    """
    b, mean, (low, high) = CUMULANTS[model.family]
    terms = [(model.collective * model.prior_weight, model.prior_weight), *history]

    def density(t):
        return math.exp(
            sum(total * t - weight * b(t) for total, weight in terms) / model.dispersion
        )

    def area(integrand, stop):
        return integrate.quad(integrand, low, stop, epsabs=0, epsrel=1e-9, limit=400)[0]

    stop = high if below is None else optimize.brentq(lambda t: mean(t) - below, low, high - 1e-9)
    return area(lambda t: function(mean(t)) * density(t), stop) / area(density, high)


@pytest.mark.parametrize("history", [[], HISTORY], ids=["prior", "posterior"])
@pytest.mark.parametrize("family", EXACT)
def test_premium_and_error_are_the_posterior_mean_and_deviation(family, history):
    model = model_of(family)
    quote, mean = quote_after(model, history), expectation(model, history, float)
    assert quote.premium == pytest.approx(mean, rel=1e-7)
    variance = expectation(model, history, lambda mu: (mu - mean) ** 2)
    assert quote.std_error == pytest.approx(math.sqrt(variance), rel=1e-7)


@pytest.mark.parametrize("level", [0.5, 0.95])
@pytest.mark.parametrize("family", CUMULANTS)
def test_interval_leaves_equal_tails_of_the_posterior(family, level):
    model = model_of(family)
    ends = model.interval(quote_after(model, HISTORY), level)
    shares = [expectation(model, HISTORY, lambda _: 1, below=end) for end in ends]
    assert shares == pytest.approx([(1 - level) / 2, (1 + level) / 2], rel=1e-7)


@pytest.mark.parametrize("family", CUMULANTS)
def test_only_the_inverse_gaussian_fails_the_end_point_condition(family):
    b, _, (_, high) = CUMULANTS[family]
    collective = PARAMETERS[family][0]
    ends = (-500.0, -1e-300 if high == 0 else 500.0)
    vanishes = [end * collective - b(end) < -100 for end in ends]
    assert vanishes == [True, family != "inverse-gaussian"]


@pytest.mark.parametrize("history", [[], HISTORY], ids=["prior", "posterior"])
def test_inverse_gaussian_premium_exceeds_the_posterior_mean_by_the_documented_factor(history):
    model = model_of("inverse-gaussian")
    quote = quote_after(model, history)
    t = math.sqrt((model.prior_weight + quote.weight) / model.dispersion / quote.premium)
    factor = 1 + stats.norm.pdf(t) / (t * stats.norm.cdf(t))
    assert factor > 1.01
    assert quote.premium == pytest.approx(factor * expectation(model, history, float), rel=1e-7)
    assert quote.std_error is None


@pytest.mark.parametrize("family", ["gamma", "negative-binomial"])
def test_no_standard_error_until_the_weight_exceeds_the_dispersion(family):
    model = model_of(family, prior_weight=0.5, dispersion=1.0)
    assert quote_after(model, [(1.0, 0.5)]).std_error is None
    assert quote_after(model, [(1.0, 0.6)]).std_error > 0


def test_normal_family_is_buhlmann_straub():
    exact = quote_after(model_of("normal"), HISTORY)
    straub = quote_after(sc.BuhlmannStraub(collective=-1.5, within=4, between=4 / 3), HISTORY)
    assert (exact.premium, exact.std_error) == pytest.approx((straub.premium, straub.std_error))


def test_a_recovery_past_zero_leaves_a_premium_but_no_posterior():
    model = model_of("gamma")
    quote = quote_after(model, [(3.0, 1.0), (-20.0, None)])
    assert quote.premium == pytest.approx((2 * 7 + 3 - 20) / (7 + 1))
    assert quote.std_error is None
    assert np.isnan(model.interval(quote)).all()


def test_a_net_cancellation_gets_the_prior():
    model = model_of("poisson")
    quote, new = quote_after(model, [(1.0, 2.0), (None, -3.0)]), quote_after(model, [])
    assert (quote.premium, quote.std_error) == (new.premium, new.std_error)
    assert model.interval(quote) == model.interval(new)


@pytest.mark.parametrize("family", CUMULANTS)
def test_claims_exposure_and_recoveries_may_arrive_apart(family):
    apart = [(5.0, None), (None, 12.0), (3.0, 0.0), (-1.0, None), (None, -2.0)]
    model = model_of(family)
    assert quote_after(model, apart).premium == pytest.approx(quote_after(model, HISTORY).premium)


@pytest.mark.parametrize("family", CUMULANTS)
def test_decay_matches_the_twin(family):
    model = model_of(family, half_life=1.5)
    events = [
        {"time": time, "amount": total, "count": None, "exposure": weight}
        for time, (total, weight) in zip((1, 2, 6), HISTORY, strict=True)
    ]
    engine = sc.Engine(model)
    for event in events:
        quote = engine.update("A", **event)
    expected = linear.quote(model, events)
    assert {name: getattr(quote, name) for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("family", "total", "words"),
    [
        ("poisson", 1.5, "whole number"),
        ("negative-binomial", 0.1, "whole number"),
        ("binomial", 3.0, "trials"),
    ],
)
def test_an_impossible_event_is_refused_and_changes_nothing(family, total, words):
    engine = sc.Engine(model_of(family))
    with pytest.raises(sc.InputError, match=words):
        engine.update("A", amount=total, exposure=2.0)
    assert engine.premium("A").weight == 0


def test_an_overdispersed_poisson_takes_any_total():
    quote = quote_after(model_of("poisson", dispersion=2.5), [(1.5, 2.0)])
    assert quote.std_error == pytest.approx(math.sqrt(2.5 * (0.4 * 5 + 1.5) / 7**2))


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"family": "poisson", "collective": 0}, "above 0"),
        ({"family": "binomial", "collective": 1}, "between 0 and 1"),
        ({"family": "gamma", "collective": 1}, '"dispersion" is missing'),
        ({"family": "pareto", "collective": 1, "dispersion": 1}, "family"),
        ({"family": "poisson", "collective": 1, "prior_weight": 0}, "prior_weight"),
    ],
)
def test_impossible_parameters_are_refused(values, words):
    with pytest.raises(sc.InputError, match=words):
        sc.Exact(**{"prior_weight": 1} | values)


@pytest.mark.parametrize("level", [0, 1, 95, math.nan])
def test_an_impossible_level_is_refused(level):
    model = model_of("poisson")
    with pytest.raises(sc.InputError, match="level"):
        model.interval(quote_after(model, []), level)


@pytest.mark.parametrize("family", CUMULANTS)
def test_intervals_cover_the_truth_of_a_sample(family):
    model, contracts = model_of(family), 600
    sample = model._sample(np.random.default_rng(5), contracts, 4)
    engine = sc.Engine(model)
    engine.update_many({"contract_id": sample.contract, **sample.numbers})
    low, high = np.transpose(
        [model.interval(engine.premium(str(c)), 0.8) for c in range(contracts)]
    )
    assert np.mean((low < sample.truth) & (sample.truth < high)) == pytest.approx(0.8, abs=0.05)
