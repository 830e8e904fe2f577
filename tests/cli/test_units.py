"""What people read is in a sensible unit. Files keep theirs."""

import re
from pathlib import Path

import pytest

import stream_cred as sc

MODEL = sc.BuhlmannStraub(target="frequency", collective=2e-8, within=2e-8, between=2e-16)
LOG = (
    "contract_id,time,count,exposure\nA,2022,3,5e7\nA,2023,1,2.5e7\nA,2024,2,2.5e7\nB,2024,0,1e8\n"
)


@pytest.fixture
def replay(cli):
    MODEL.save("model.json")
    Path("log.csv").write_text(LOG)
    return "replay", "log.csv", "--model", "model.json"


def figures(out):
    """Observed, credibility, premium and relative, of contract A."""
    return [float(cell) for cell in re.search(r"^  A .*", out, re.M)[0].split()[2:6]]


def test_the_unit_is_chosen_or_given(cli, replay):
    chosen = cli(*replay, "--store", "book.db").out
    assert "Rates are per 1,000,000 of exposure." in chosen
    assert re.search(r"Collective premium per 1,000,000 +0\.020", chosen)
    assert figures(chosen) == [0.06, 0.5, 0.04, 2]
    assert figures(cli(*replay, "--per", 1e8).out) == [6, 0.5, 4, 2]
    assert figures(cli("premiums", "--store", "book.db", "--per", 1e9).out) == [60, 0.5, 40, 2]
    assert re.search(
        r" 20[.0]* +33.33", cli("explain", "--store", "book.db", "A", "--per", 1e9).out
    )
    assert cli(*replay, "--per", 0).status == 2


def test_files_keep_their_units(cli, replay):
    row = cli(*replay, "--per", 1000, "--out", "-").table[0]
    assert float(row["premium"]) == pytest.approx(4e-8)
    assert "relative" not in row


def test_a_quote_prints_in_its_unit():
    assert re.search(r"premium per 1,000,000 +0\.020", str(sc.Engine(MODEL).premium("A")))


def test_a_plain_run_with_enough_periods_mentions_best(cli, replay):
    assert "--model best" in cli("replay", "log.csv").out
    assert "--model best" not in cli(*replay).out
    Path("short.csv").write_text(LOG.replace("2022", "2023"))
    assert "--model best" not in cli("replay", "short.csv").out
