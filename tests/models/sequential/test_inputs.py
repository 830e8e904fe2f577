"""Parameters, rows that are not one claim, and a user's own family."""

import json
import math
import pickle

import numba
import numpy as np
import pytest
from pytest import approx

from stream_cred.errors import InputError
from stream_cred.models.sequential.families import Family
from stream_cred.models.sequential.model import Sequential
from stream_cred.models.shared.cautions import worded
from tests.models.sequential.support import CASES, GAINS, LAPLACE, NORMAL, build, quote, records

NAN = math.nan
GUMBEL = Family(
    lambda x: x - math.exp(x), lambda x: 1 - math.exp(x), lambda x: -math.exp(x), "mine"
)


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"family": "cauchy"}, "one of normal, log-gamma"),
        ({"family": ["normal"]}, "one of normal, log-gamma"),
        ({"family": "hyperbolic"}, 'needs "beta"'),
        ({"power": 3}, 'does not take "power"'),
        ({"family": "log-gig", "alpha": 1, "beta": -1}, '"beta" cannot be -1'),
        ({**LAPLACE, "power": 0.5}, '"power" cannot be 0.5'),
        ({**LAPLACE, "power": 1.5}, 'B is infinite.*Give "kappa"'),
        ({**LAPLACE, "gain": "first-order"}, "B is infinite"),
        ({"precision": 0}, '"precision" cannot be 0'),
        ({"between": NAN}, '"between" cannot be nan'),
        ({"target": "loss"}, 'must be "severity"'),
        ({"bounds": (1, -1)}, "a lower and an upper limit"),
        ({"bounds": "0,5"}, "two numbers"),
        ({"family": "student-t", "precision": 1.5}, "must be from 1.55"),
        ({"family": "student-t", "precision": 3, "scale": "log"}, "in money is infinite"),
        ({"scale": "log", "collective": 5000}, "on the log scale, which is not money"),
        ({**CASES["hyperbolic"], "scale": "log"}, "mean claim in money is infinite"),
        ({**LAPLACE, "gain": "matched", "scale": "log"}, "mean claim in money is infinite"),
    ],
)
def test_impossible_parameters_are_refused(parameters, message):
    with pytest.raises(InputError, match=message):
        build(NORMAL, **parameters)


def test_model_file_round_trip():
    model = build(CASES["log-gig"], scale="log", bounds=(-1, 2), kappa=3, balance=1.5)
    assert Sequential(**json.loads(model._to_json())) == model


def test_kappa_stands_in_for_an_infinite_one():
    """With δ = 1 the score is a sign, so equation 16 moves by the gain alone."""
    assert quote(build(LAPLACE, kappa=4), [9, -9])["premium"] == approx(0.25 / 2 - 0.25 / 3)


@pytest.mark.parametrize(
    ("amount", "count", "exposure", "outcome"),
    [
        (5, 1, NAN, 1),
        (0, 1, 2, 1),
        (5, NAN, NAN, 1),
        (5, NAN, 0, 1),
        (NAN, 3, 2, 0),
        (NAN, NAN, 2, 0),
        (0, 0, 2, 0),
        (0, NAN, 2, 0),
        (5, 2, NAN, "totals several claims"),
        (5, 0, NAN, "is not one claim"),
        (5, 0.5, NAN, "is not one claim"),
        (-5, -1, NAN, "is not one claim"),
        (5, NAN, 2, "may total several claims"),
    ],
)
def test_a_row_is_one_claim_or_none_or_refused(amount, count, exposure, outcome):
    model, verdict = build(NORMAL), np.empty(1, np.uint8)
    recursion = model._recursion()
    recursion.screen(recursion.parameters, records([amount], 0, count, exposure), verdict)
    if isinstance(outcome, str):
        assert verdict[0] and outcome in recursion.refusals[verdict[0] - 1][1]
    else:
        assert verdict[0] == 0
        assert quote(model, [amount], count=count, exposure=exposure)["weight"] == outcome


def test_what_is_not_observed_is_reported():
    events = records([5, 0, -2, NAN, NAN, 0], count=[1, 1, 1, 4, 0, 0])
    counts, amounts = worded(build(NORMAL, scale="log")._cautions(events))
    assert "1 row with a count and no amount" in counts
    assert "2 amounts of zero or less" in amounts
    assert worded(build(NORMAL)._cautions(events[:3])) == []


@pytest.mark.parametrize("gain", GAINS)
def test_own_family_equals_the_built_in_one(gain):
    options = {"precision": 2, "gain": gain, "scale": "log", "spread": 0.8}
    own, built_in = build({"family": GUMBEL}, **options), build({"family": "log-gamma"}, **options)
    assert quote(own, [1.5, 0.2, 30]) == approx(quote(built_in, [1.5, 0.2, 30]), rel=1e-4)


def test_own_family_works_in_memory_only(tmp_path):
    with pytest.raises(InputError, match=r'"mine" is code.*in memory only'):
        build(NORMAL, family=GUMBEL).save(tmp_path / "model.json")
    assert not list(tmp_path.iterdir())


def parabola(x):
    return -x * x / 2


def slope(x):
    return -x


def bend(x):
    return -1.0


def test_own_family_may_be_compiled_already_or_pickled():
    for u in (parabola, numba.njit(parabola)):
        model = pickle.loads(pickle.dumps(build(NORMAL, family=Family(u, slope, bend))))
        assert quote(model, [3, 1]) == approx(quote(build(NORMAL), [3, 1]))


@pytest.mark.parametrize(
    ("functions", "message"),
    [
        ((parabola, "slope", bend), 'cannot compile "du"'),
        ((parabola, lambda x: -2 * x, bend), '"du" is not the derivative'),
        ((parabola, slope, lambda x: -3.0), '"d2u" is not the derivative'),
        ((slope, bend, lambda x: 0.0), "must have a peak"),
        ((lambda x: -abs(x), lambda x: -np.sign(x), lambda x: 0.0), "B is infinite"),
        (
            (lambda x: x * x - x**4, lambda x: 2 * x - 4 * x**3, lambda x: 2 - 12 * x * x),
            "must be concave",
        ),
    ],
)
def test_unsound_family_is_refused(functions, message):
    with pytest.raises(InputError, match=message):
        build(NORMAL, family=Family(*functions))
