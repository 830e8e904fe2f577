"""Three models with a collective premium of 100 and k = 4, so a premium is easy to work out."""

import pytest

import stream_cred as sc

_PARAMETERS = {"collective": 100, "within": 400, "between": 100}
MODELS = {
    "plain": sc.BuhlmannStraub(**_PARAMETERS),
    "decay": sc.BuhlmannStraub(**_PARAMETERS, half_life=1),
    "severity": sc.BuhlmannStraub(**_PARAMETERS, target="severity"),
    "valued": sc.BuhlmannStraub(**_PARAMETERS, valuation={}),
}


def premium(total, weight):
    return pytest.approx((400 + total) / (4 + weight), rel=1e-9)


def figures(outcome, name="premium"):
    assert outcome.status == 0, outcome.err
    return {row["contract_id"]: float(row[name]) for row in outcome.table}


def warnings_of(outcome):
    return [line[9:] for line in outcome.err.splitlines() if line.startswith("Warning: ")]


def refusal(outcome):
    assert outcome.status == 2, outcome
    return outcome.err
