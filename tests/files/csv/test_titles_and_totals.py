"""Titles, padding, repeated headers and totals, each against the clean file."""

import pytest

from stream_cred import InputError
from stream_cred.files.tuning import TUNING
from tests.files.support import read

HEAD, ROWS = "contract_id,amount\n", "A,1\nB,2\n"
EVENTS = [("A", 1), ("B", 2)]
FORMS = {
    "titles": ("Claims; all, to date\nYear:,2024\n\n" + HEAD + ROWS, 3),
    "empty rows": (HEAD + 'A,1\n\n,\n,,,\n  \n"",""\nB,2\n', 5),
    "header again": (HEAD + "A,1\nContract ID,Amount\n\ufeff" + HEAD + "B,2\n", 2),
    "total": (HEAD + ROWS + "Total,3\n", 1),
    "subtotals": (HEAD + "A,1\nA Total,1\nB,2\nB Total,2\nGrand Total,3", 3),
    "total aside": ("note,contract_id,amount\n,A,1\n,B,2\nTotal,,3\n", 1),
    "trailing everywhere": ("contract_id,amount,,\nA,1,,\nB,2,,\n", 0),
    "trailing header": ("contract_id,amount,\n" + ROWS, 0),
    "trailing rows": (HEAD + "A,1,\nB,2,\n", 0),
    "padding": (' contract_id , amount\n A , 1\n "B" ,2\t\n', 0),
}


@pytest.fixture(params=[9, 2**21])
def log(request, tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "block_bytes", request.param)
    return tmp_path / "log"


@pytest.mark.parametrize("form", FORMS)
def test_forms(log, form):
    text, skipped = FORMS[form]
    assert read(log, text) == (EVENTS, {}, skipped)


def test_a_contract_named_total_stays(log):
    assert read(log, HEAD + "Total,7\n" + ROWS)[0] == [("Total", 7), *EVENTS]
    assert "may be a total" in read(log, HEAD + ROWS + "Total,7\n")[1][4]
    assert len(read(log, "contract_id,time,amount\nA,1,1\nB,1,2\nTotal,1,3\n")[0]) == 3
    assert "may be a total" in read(log, HEAD + "A,1\nTotal,1\n")[1][3]


def test_a_sum_by_chance_is_not_skipped(log):
    assert list(read(log, HEAD + ROWS + "Total,3\nC,4\n")[1]) == [4]
    assert list(read(log, "contract_id,amount,exposure\nA,1,1\nB,2,1\nTotal,9,2\n")[1]) == [4]


def test_a_total_of_spelled_numbers(log):
    text = "contract_id;amount\nA;1.000,50 €\nB;2,25 €\nTotal;1.002,75 €\n"
    assert read(log, text) == ([("A", 1000.5), ("B", 2.25)], {}, 1)


def test_lines_are_counted_through_layout(log):
    assert list(read(log, "Claims\n\n" + HEAD + ",\nA,1\n" + HEAD + "B,x\n")[1]) == [7]


def test_a_shifted_row_is_no_trailing_separator(log):
    assert list(read(log, "contract_id,amount,note\nA,1,\nB,1,200,\n")[1]) == [3]


def test_events_are_no_titles(log):
    with pytest.raises(InputError, match="line 1 looks like data"):
        read(log, ROWS + HEAD + ROWS)


def test_usual_names_are_suggested(log):
    with pytest.raises(InputError, match="--contract 'Policy No' --amount Incurred"):
        read(log, "Claims\nPolicy No;Incurred\nA;1\n")
