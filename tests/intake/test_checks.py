"""Checks on their own, how their findings bear on one another, and how their advice is worded."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import stream_cred as sc
from stream_cred.checks.codes import Code, worth_showing
from stream_cred.checks.incomplete_period import IncompletePeriod
from stream_cred.checks.open_claims import OpenClaims
from stream_cred.errors import Finding
from stream_cred.events.calendar import Calendar
from stream_cred.events.record import RECORD
from stream_cred.models.basis import Basis
from tests.intake.support import MODELS, warnings_of


def dated_book(year_start=1):
    basis = Basis("loss", frozenset({"amount", "exposure"}), calendar=Calendar(year_start, None))
    return SimpleNamespace(basis=basis, dated=True, as_of=math.inf)


def entries(days, replaced=0, **numbers):
    """A batch of events on these days. The first few have been `replaced`."""
    events = np.zeros(len(days), RECORD)
    events["time"] = np.array(days, "M8[us]").astype(np.int64)
    for name in ("amount", "count", "exposure"):
        events[name] = numbers.get(name, np.nan)
    are_live = np.arange(len(days)) >= replaced
    reported_days = np.zeros(len(days), np.int32)
    return SimpleNamespace(events=events, are_live=are_live, reported_days=reported_days)


def said(check, batch):
    check.add(batch)
    return "".join(finding.message for finding in check.findings())


def test_the_last_period_is_compared_by_the_books_years():
    def warnings(last, *year_start):
        months = np.arange("2021-07", last, dtype="M8[M]")
        return said(IncompletePeriod(dated_book(*year_start)), entries(months, exposure=1))

    assert not warnings("2023-07", 7)
    assert "The last period, 2023-24, looks incomplete: its exposure is 50%" in warnings(
        "2024-01", 7
    )
    assert not warnings("2024-01")


def test_revisions_are_counted_by_the_books_years():
    """Both lots of losses are of 2023, and only those of its spring have been revised."""
    batch = entries(["2023-03-01"] * 40 + ["2023-09-01"] * 20, replaced=20, amount=1)
    assert not said(OpenClaims(dated_book()), batch)
    assert "the losses of 2023-24 have had fewer revisions" in said(
        OpenClaims(dated_book(7)), batch
    )


@pytest.mark.parametrize(
    ("found", "shown"),
    [
        ("negative_claims expiry_dates", "expiry_dates negative_claims"),
        ("incomplete_period cover_spills", "cover_spills"),
        ("cover_spills_harmlessly", ""),
        ("incomplete_period cover_spills_harmlessly", "cover_spills_harmlessly"),
        ("incomplete_period cover_spills other_period_in_utc", "other_period_in_utc"),
        ("repeated_exposure exposure_in_two_files", "exposure_in_two_files"),
        ("unreported_claims developing_claims", "developing_claims"),
        ("unreported_claims developing_claims unearned_cover", "unearned_cover"),
    ],
)
def test_findings_come_in_order_and_a_cause_hides_its_effects(found, shown):
    findings = [Finding(Code(code), "") for code in found.split()]
    assert [finding.code for finding in worth_showing(findings)] == shown.split()


def test_repeated_exposure_is_counted_through_a_long_file(cli):
    """Two claims a policy. After one odd row, a pair lies across each boundary of a batch."""
    rows = [f"P{n // 2},1,100,{1 + n // 2 % 5}\n" for n in range(1, 70_000)]
    Path("log.csv").write_text("contract_id,time,amount,exposure\n" + "".join(rows))
    MODELS["plain"].save("model.json")
    [warning] = warnings_of(cli("replay", "log.csv", "--model", "model.json"))
    assert "The same exposure is given again on 34,999 rows" in warning


def test_advice_quotes_a_column_for_the_shell(cli):
    Path("policies.csv").write_text("contract_id,time,Car Years\nA,1,1\n")
    Path("claims.csv").write_text("contract_id,time,amount,Car Years\nA,1,100,1\n")
    MODELS["plain"].save("model.json")
    replay = ["replay", "policies.csv", "claims.csv", "--model", "model.json"]
    replay += ["--exposure", "Car Years"]
    [warning] = warnings_of(cli(*replay))
    assert "give --ignore 'claims.csv:Car Years'." in warning
    assert not warnings_of(cli(*replay, "--ignore", "claims.csv:Car Years"))


def test_an_engine_is_not_advised_to_take_a_keyword_of_its_model(tmp_path):
    log = tmp_path / "log.csv"
    log.write_text("contract_id,time,amount,exposure\nA,2022-07-01,,1\nA,2023-02-01,100,\n")
    with pytest.warns(sc.DataWarning, match="give the model that `year_start`. Or name the last"):
        sc.Engine(MODELS["decay"]).update_many(log)
