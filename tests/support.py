"""A model of every kind, events that each can take, and how tables are compared."""

import time
from datetime import UTC, date, datetime
from functools import partial
from importlib import import_module
from pkgutil import iter_modules

import pyarrow as pa
import pytest
from hypothesis import strategies as st

import stream_cred as sc
from tests import twins
from tests.twins.engine import takes

LINEAR = {"collective": 40.0, "within": 900.0, "between": 100.0}
CLAIMS = {"precision": 1.0, "collective": 40.0, "between": 100.0, "spread": 30.0}
LOGS = {"scale": "log", "collective": 3.0, "between": 0.3}
MODELS = {
    "buhlmann-straub": sc.BuhlmannStraub(**LINEAR),
    "severity": sc.BuhlmannStraub(**LINEAR, target="severity"),
    "capped": sc.BuhlmannStraub(**LINEAR, cap=60.0, excess=3.0),
    "decayed": sc.BuhlmannStraub(**LINEAR, half_life=3.0, period="quarter"),
    "poisson": sc.Exact(family="poisson", target="frequency", collective=0.5, prior_weight=4.0),
    "gamma": sc.Exact(family="gamma", collective=40.0, prior_weight=9.0, dispersion=2.0),
    "stepwise": sc.Sequential(family="log-gamma", **CLAIMS),
    "first-order": sc.Sequential(family="hyperbolic", beta=0.5, gain="first-order", **CLAIMS),
    "bounded": sc.Sequential(family="exponential-power", power=3.0, bounds=(30, 50), **CLAIMS),
    "matched": sc.Sequential(family="normal", precision=1.0, gain="matched", **LOGS),
    "student-t": sc.Sequential(family="student-t", **CLAIMS | {"precision": 3.0}),
    "adjusted": sc.BuhlmannStraub(
        **LINEAR, balance=1.1, floor=39, uncertainty={"factor": 1.2, "collective": 4, "shared": 3}
    ),
    "log": sc.Sequential(family="log-gig", precision=1.0, alpha=0.5, beta=1.0, **LOGS),
}
for twin in iter_modules(twins.__path__):  # the other models' examples stand beside their twins
    MODELS |= getattr(import_module(f"tests.twins.{twin.name}"), "EXAMPLES", {})


def marked(cases, mark, but):
    """The parameters of a matrix, each with this mark unless `but` names it.

    `cases` is a dict of values by name, or a list of names.
    """
    values = cases if isinstance(cases, dict) else {name: name for name in cases}
    assert set(but) <= values.keys()
    return [
        pytest.param(value, id=name, marks=() if name in but else mark)
        for name, value in values.items()
    ]


# One model that only adds sums, and one that depends on the order of events.
QUICK_MODELS = ("buhlmann-straub", "stepwise")
every_model = pytest.mark.parametrize("model", marked(MODELS, pytest.mark.slow, but=QUICK_MODELS))

# Short, long and alike in their first twelve bytes, which the index keeps inline.
contract_ids = st.sampled_from(
    ["7", "007", "Å-1", "POLICY-00001", "POLICY-000012", "POLICY-000013"]
)
dates = st.sampled_from([date(year, month, 9) for year in (2021, 2022, 2025) for month in (2, 11)])
period_numbers = st.integers(1, 5)
_amounts = st.integers(-2000, 30000).map(lambda cents: cents / 100)
_exposures = st.integers(-4, 40).map(lambda tenths: tenths / 10)


def contents(model):
    """Claims, exposures and panel rows, as far as the model takes them."""
    claim, exposure = {"amount": _amounts}, {"exposure": _exposures}
    shapes = st.one_of(map(st.fixed_dictionaries, (claim, exposure, claim | exposure)))
    return shapes.filter(partial(takes, model))


def timelines(model):
    """A strategy for a book's times, which are all of one kind."""
    untimed = [] if model._recursion().needs_time else [st.none()]
    return st.sampled_from([dates, period_numbers, *untimed])


def frame(events):
    names = dict.fromkeys(name for event in events for name in event)
    return {name: [event.get(name) for event in events] for name in names}


def assert_same(table, expected, tolerance=1e-9):
    rows, expected = (t.to_pylist() if isinstance(t, pa.Table) else t for t in (table, expected))
    near = partial(pytest.approx, rel=tolerance, abs=1e-11)
    assert rows == [
        {name: near(value) if isinstance(value, float) else value for name, value in row.items()}
        for row in expected
    ]


def row_of(quote):
    columns = ("contract_id", "weight", "observed", "credibility", "premium", "std_error", "events")
    return {name: getattr(quote, name) for name in columns}


def instant():
    """A moment after all that has been accepted, and before all that will be."""
    time.sleep(1e-5)
    now = datetime.now(UTC)
    time.sleep(1e-5)
    return now
