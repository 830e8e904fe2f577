"""What goes wrong when a file of policies meets a file of claims."""

import pytest

import stream_cred as sc
from tests.intake.support import MODELS, figures, premium, refusal, warnings_of

POLICIES = "contract_id,time,exposure | A,2023,10 | B,2023,10"
ALONE = "contract_id,time,exposure,amount | A,2023,10, | B,2023,10,"  # a first log needs amounts
LADEN = (
    "contract_id,time,exposure,event_id,amount | A,{0},10,c1,500 | A,{0},10,c2,500"
    " | A,{0},10,c3,500"
)


@pytest.mark.parametrize("time", ["2023", "2023-05-03"])
@pytest.mark.parametrize("order", [1, -1])
def test_exposure_that_claims_repeat(replay, time, order):
    files = dict([("p_csv", POLICIES), ("c_csv", LADEN.format(time))][::order])
    [warning] = warnings_of(replay("plain", **files))
    assert "Two files give exposure" in warning and "--ignore c.csv:exposure" in warning
    mended = replay("plain", "--ignore c.csv:exposure", **files)
    assert (figures(mended)["A"], warnings_of(mended)) == (premium(1500, 10), [])


def test_exposure_that_a_store_has_already(replay):
    assert figures(replay("plain", "--store b.db", p_csv=ALONE))
    [warning] = warnings_of(replay("plain", "--store b.db", c_csv=LADEN.format("2023-05-03")))
    assert "the store and c.csv" in warning


def test_claims_meet_the_exposure_of_a_store(replay):
    assert figures(replay("plain", "--store b.db", p_csv=ALONE))
    claims = "contract_id,time,amount | A,2023-02-01,70 | b,2023-02-01,50"
    [warning] = warnings_of(replay("plain", "--store b.db", c_csv=claims))
    assert warning.startswith("1 claim of 50 in all") and '"b" is like "B"' in warning


def test_policy_files_that_overlap(replay):
    later = "contract_id,time,exposure | B,2023,10 | B,2024,10"
    assert "Two files give" in warnings_of(replay("plain", p_csv=ALONE, q_csv=later))[0]


def test_exposure_on_each_claim_of_one_file(replay):
    [warning] = warnings_of(replay("plain", c_csv=LADEN.format(2023)))
    assert "same exposure is given again on 2 rows" in warning


def test_files_of_months_are_no_overlap(replay):
    months = {
        f"m{n}_csv": (
            f"contract_id,time,exposure,amount | A,2023-0{n}-01,1,{loss} | B,2023-0{n}-01,2,7"
        )
        for n, loss in ((1, ""), (2, 50), (3, 0))
    }
    assert warnings_of(replay("plain", **months)) == []
    first = "contract_id,time,exposure | A,2022-12-01,1 | A,2023-01-15,1"
    assert warnings_of(replay("plain", first_csv=first, **months)) == []


def test_a_named_field_that_another_file_has_by_its_own_name(replay):
    files = {
        "p_csv": "Policy,Year,Exposure,Amount | A,2023,1,250000 | B,2023,1,300000",
        "c_csv": "Policy,Year,Paid | A,2023,500",
    }
    options = "--contract Policy --time Year --amount Paid"
    [warning] = warnings_of(replay("plain", options, **files))
    assert '"Amount" of p.csv' in warning and "--ignore p.csv:Amount" in warning
    mended = replay("plain", options + " --ignore p.csv:Amount", **files)
    assert (figures(mended), warnings_of(mended)) == ({"A": 180, "B": 80}, [])
    assert warnings_of(replay("plain", options + " --amount Amount", **files)) == []


def test_one_policy_spelt_two_ways(replay):
    policies = (
        'contract_id,time,exposure | 1001,2023,10 | 100000,2023,10 | 0072,2023,10 | "K9  ",2023,9'
    )
    claims = "contract_id,time,amount" + "".join(
        f" | {id_},2023-03-01,5000" for id_ in ("1001.0", "1e+05", "72", "K9")
    )
    [warning] = warnings_of(replay("plain", p_csv=policies, c_csv=claims))
    assert warning.startswith("4 claims of 20,000 in all met no exposure")
    for stray, twin in (("1001.0", "1001"), ("1e+05", "100000"), ("72", "0072"), ("K9", "K9  ")):
        assert f'"{stray}" is like "{twin}"' in warning


def test_a_claim_that_was_voided_needs_no_exposure(replay):
    claims = "contract_id,time,amount,event_id,void | Z,2023,50,c1, | Z,2023,,c1,yes"
    assert warnings_of(replay("plain", p_csv=POLICIES, c_csv=claims)) == []


def test_a_claim_in_a_year_without_exposure(replay):
    claims = "contract_id,time,amount | A,2021-06-01,50"
    assert (
        "no exposure, in 1 contract"
        in warnings_of(replay("plain", p_csv=POLICIES, c_csv=claims))[0]
    )


def test_a_fit_in_python_is_warned_too():
    rows = {"contract_id": [*"AABB", "a"], "time": [1, 2, 1, 2, 1], "amount": [5, 9, 30, 20, 7]}
    with pytest.warns(sc.DataWarning) as caught:
        sc.fit(rows | {"exposure": [1, 2, 1, 3, None]})
    assert any('"a" is like "A"' in str(each.message) for each in caught)


JULY = {
    "p_csv": "contract_id,time,exposure | A,2022-07-01,10 | A,2023-07-01,10",
    "c_csv": "contract_id,time,amount | A,2023-03-01,1000 | A,2024-03-01,1000",
}


@pytest.mark.parametrize("model", ["decay", "plain"])
def test_july_years(replay, model):
    [warning] = warnings_of(replay(model, **JULY))
    assert "--year-start 7" in warning and "--until" in warning
    mended = replay("decay", "--year-start 7", **JULY)
    assert (figures(mended), warnings_of(mended)) == ({"A": premium(1500, 15)}, [])


RUN = (
    "contract_id,Claim No,time,{},amount | A,C-101,2021-03-01,2021-12-31,100"
    " | A,C-101,2021-03-01,2022-12-31,180 | B,C-102,2021-05-01,2022-12-31,70"
)


def test_valuations_of_one_claim(replay):
    [warning] = warnings_of(replay("severity", run_csv=RUN.format("Valued")))
    assert "--event-id 'Claim No' --revision Valued" in warning
    mended = replay(
        "severity", "--event-id ClaimNo --revision Valued", run_csv=RUN.format("Valued")
    )
    assert (figures(mended, "observed"), warnings_of(mended)) == ({"A": 180, "B": 70}, [])


def test_loss_runs_of_two_dates_with_no_column_for_it(replay):
    run = "contract_id,claim_id,time,amount | A,C-101,2021-03-01,{}"
    [warning] = warnings_of(replay("severity", a_csv=run.format(100), b_csv=run.format(180)))
    assert "several valuations" in warning


@pytest.mark.parametrize("revisions", [("2008-06-30", 2008), (2008, "2008-06-30T10:00")])
def test_years_and_dates_do_not_mix_as_revisions(replay, revisions):
    rows = "contract_id,amount,event_id,revision | A,10,c1,{} | A,20,c1,{}".format(*revisions)
    assert 'line 3, column "revision"' in refusal(replay("severity", c_csv=rows))
    frame = {"contract_id": ["AA"] * 2, "amount": [1, 2], "revision": list(map(str, revisions))}
    with pytest.raises(sc.InputError, match="among revisions"):
        sc.Engine(MODELS["severity"]).update_many(frame | {"event_id": ["c", "c"]})
