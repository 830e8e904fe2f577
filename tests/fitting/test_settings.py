"""A fit's settings are read into a request, and its advice is worded for the caller."""

import pytest

import stream_cred as sc
from stream_cred.fitting.settings import read_request

FIELDS = {"time", "amount", "count", "exposure"}
PANEL = {
    "contract_id": list("AAABBB"),
    "time": ["2021-01-01", "2022-01-01", "2023-01-01"] * 2,
    "amount": [1, 2, 3, 7, 9, 8],
    "exposure": [1] * 6,
}


def test_dotted_keys_go_to_their_parts():
    settings = {"severity": "sequential", "severity.balance": False, "frequency.cap": 3, "floor": 1}
    request = read_request("compound", settings | {"year_start": 7}, FIELDS)
    frequency, severity = request.parts
    assert (request.parameters, request.adjustments) == ({}, {"floor": 1})
    assert (frequency.name, frequency.parameters) == ("buhlmann-straub", {"cap": 3})
    assert (severity.name, severity.adjustments) == ("sequential", {"balance": "off"})
    assert severity.common == {"target": "severity", "period": "year", "year_start": 7}
    assert request.basis.fields == {"amount", "count", "exposure"}
    assert request.basis.screen is not None


def test_a_parts_valuation_overrides_the_shared_one():
    settings = {
        "valuation.lead": 2,
        "valuation": {"lead": 1, "step": "quarter"},
        "trend": "auto",
        "severity.valuation.trend": 0.03,
    }
    choices = read_request("compound", settings, FIELDS).valuation.choices
    assert choices["frequency"].estimates_trend
    assert not choices["severity"].estimates_trend
    fixed = choices["severity"].fixed
    assert (fixed.trend, fixed.lead, fixed.step, fixed.base) == (0.03, 2, "quarter", None)


@pytest.mark.parametrize(
    ("function", "keywords", "advice"),
    [
        (sc.fit, {"model": "best", "as_of": 2022}, "try a shorter `period`."),
        (sc.fit, {"development": "auto"}, "as in development=[0.59,0.79,0.9]."),
        (sc.backtest, {"periods": 0}, "`periods` must be 1 or more."),
        (sc.backtest, {"cap": 3}, "name that model in `models`."),
    ],
)
def test_advice_names_keywords(function, keywords, advice):
    with pytest.raises(sc.InputError) as raised:
        function(PANEL, **keywords)
    assert str(raised.value).endswith(advice)


def test_a_backtests_notes_are_those_of_the_command():
    scores = sc.backtest(PANEL, "hierarchical")
    assert "--group" in scores["note"][1].as_py()


def test_a_fits_evidence_is_that_of_the_command():
    log = sc.simulate_live(contracts=100, end="2024-12-31")[0]
    with pytest.warns(sc.DataWarning, match='Add development="auto"'):
        model = sc.fit(log, trend="auto")
    assert any("Add --development auto." in finding for finding in model.evidence["findings"])
