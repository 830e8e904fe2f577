"""A fit's advice names the options of the caller's door. Its model file is the same by any door."""

import pandas as pd
import pytest

import stream_cred as sc

# Two contracts with the same mean, so that neither earns credibility.
ALIKE = pd.DataFrame(
    {
        "contract_id": list("AAABBB"),
        "time": [1, 2, 3] * 2,
        "amount": [1.0, 2, 6, 6, 2, 1],
        "exposure": 1.0,
        "group": "North",
    }
)


def twelve_months():
    """One calendar year, with the claims in rows apart from the exposure."""
    months = [f"2025-{month:02}-15" for month in range(1, 13)]
    rows = {"contract_id": ["A"] * 12 + ["B"] * 12, "time": months * 2}
    cover = pd.DataFrame(rows | {"exposure": 1.0})
    claims = pd.DataFrame(rows | {"amount": [10.0, 20] * 6 + [80.0, 95] * 6})
    return pd.concat([cover, claims])


@pytest.mark.parametrize("model", ["buhlmann-straub", "regression", "dynamic"])
def test_a_fit_on_twelve_months_gives_advice_that_works_in_python(model):
    with pytest.raises(sc.InputError, match=r"\. Try a shorter `period`, or ") as caught:
        sc.fit(twelve_months(), model)
    assert "--" not in str(caught.value)


def test_the_shorter_period_is_spelled_for_the_command_line_and_mends_the_fit(cli):
    twelve_months().to_csv("log.csv", index=False)
    assert "Try a shorter --period, or fix it with --set within=VALUE." in cli("fit", "log.csv").err
    assert sc.fit(twelve_months(), period="month").between > 0


@pytest.mark.parametrize(
    ("model", "fixed", "in_python", "stored"),
    [
        ("buhlmann-straub", {}, "with `between=...`", "with --set between=VALUE."),
        ("exact", {}, 'with cap="auto";', "with --set cap=auto;"),
        ("robust", {}, "use `factor=...`", "use --set factor=VALUE."),
        (
            "hierarchical",
            {"between": [1, None]},
            "with between=[None,...].",
            "with --set 'between=[null,VALUE]'.",
        ),
    ],
)
def test_a_warning_is_worded_for_python_and_stored_for_the_command_line(
    model, fixed, in_python, stored
):
    with pytest.warns(sc.DataWarning) as caught:
        fitted = sc.fit(ALIKE, model, target="loss", **fixed)
    warned = " ".join(str(warning.message) for warning in caught)
    assert in_python in warned
    assert "--" not in warned
    assert stored in " ".join(fitted.evidence["findings"])


def test_the_findings_are_the_same_from_python_and_from_the_command_line(cli):
    ALIKE.to_csv("log.csv", index=False)
    assert cli("fit", "log.csv", "--model", "exact", "--out", "model.json").status == 0
    with pytest.warns(sc.DataWarning):
        fitted = sc.fit("log.csv", "exact")
    assert fitted.evidence["findings"] == sc.load_model("model.json").evidence["findings"]
