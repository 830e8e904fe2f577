"""Marks for no value, garbled ids, and the options that pick and combine cells."""

import json
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

import stream_cred as sc
from tests.intake.support import MODELS, figures, premium, refusal, warnings_of


@pytest.mark.parametrize("mark", ["NA", "NULL", ".", "n/a", "N/A", "\\N", "None", "<NA>"])
def test_a_mark_is_no_number(replay, mark):
    rows = f"contract_id,time,amount,exposure | A,2022,{mark},1 | A,2023,500,1"
    outcome = replay("plain", c_csv=rows)
    assert figures(outcome) == {"A": premium(500, 2)}
    assert f'1 cell marked "{mark}"' in warnings_of(outcome)[0]
    assert warnings_of(replay("plain", f"--missing {mark}", c_csv=rows)) == []


def test_a_mark_never_merges_claims(replay):
    rows = (
        '"","contract_id","event_id","amount" | "1","A",NA,250 | "2","A",NA,250'
        ' | "3","A","c1",100 | "4",NA,"c2",900'
    )
    outcome = replay("severity", c_csv=rows)
    assert figures(outcome) == {"A": premium(600, 3), "NA": premium(900, 1)}
    assert 'contract "NA"' in warnings_of(outcome)[1] and "--missing NA" in warnings_of(outcome)[1]
    assert "line 5" in refusal(replay("severity", "--missing NA", c_csv=rows))


@pytest.mark.parametrize("more", ["", "--missing NULL"])
def test_a_mark_never_merges_payments(replay, more):
    rows = "contract_id,claim,amount | B,c1,5 | A,NULL,250 | A,NULL,350 | A,c1,60 | A,c1,40"
    outcome = replay("severity", f"--event-id claim --payments {more}", c_csv=rows)
    assert figures(outcome) == {"A": premium(700, 3), "B": premium(5, 1)}


def test_missing_holds_in_every_format(cli):
    columns = {"contract_id": ["A", "A"], "amount": [-999.0, 500.0], "exposure": [1, 1]}
    pyarrow.parquet.write_table(pa.table(columns), "c.parquet")
    Path("c.json").write_text(json.dumps(pa.table(columns).to_pylist()))
    for data in ("c.parquet", "c.json", columns):
        (engine := sc.Engine(MODELS["plain"])).update_many(data, missing=-999)
        assert engine.premium("A").premium == premium(500, 2)


@pytest.mark.parametrize("column", ["contract_id,claim", "claim,contract_id"])
def test_an_id_that_a_spreadsheet_rounded(replay, column):
    rows = f"{column},amount | A,2.02301E+12,500 | A,1.5E+03,100"
    message = refusal(replay("severity", "--event-id claim --payments", c_csv=rows))
    assert "line 2" in message and "digits are lost" in message and "1 bad row" in message


@pytest.mark.parametrize("note", ["", "x"])
def test_row_names_shift_no_column(replay, note):
    rows = f'"contract_id"\t"amount"\t"note" | "1"\t7001\t100\t{note} | "2"\t7002\t300\t{note}'
    assert "row.names=FALSE" in refusal(replay("severity", c_tsv=rows))


def test_fixed_width_is_named(replay):
    rows = "POLICY    LOSSDATE      PAID | A0001     20230105    100.00"
    assert "fixed width" in refusal(replay("severity", "--contract POLICY", c_txt=rows))


SPLIT = (
    'Company,Line,Paid,Reserve | 1,23,1.000,50 | 12,3,,7 | 12,3,"1,200.5", | a+b,c,1,1 | a,b+c,2,2'
)


def test_sums_and_joins(replay):
    outcome = replay("severity", "--contract Company+Line --amount Paid+Reserve", c_csv=SPLIT)
    expected = {"1+23": 51, "12+3": 1207.5 / 2, "a\\+b+c": 2, "a+b\\+c": 4}
    assert figures(outcome, "observed") == expected
    assert "amount from Paid+Reserve" in outcome.err


def test_a_column_of_that_very_name_wins(replay):
    rows = "contract_id,Paid,Reserve,Paid+Reserve | A,1,2,40"
    assert figures(replay("severity", "--amount Paid+Reserve", c_csv=rows), "observed") == {"A": 40}


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("contract_id,Paid,count | A,1,1", "--amount Paid+Reserve", 'no column "Reserve"'),
        ("a,b,amount | 1,,5", "--contract a+b", "has an empty part"),
        ("contract_id,a,b | A,5,x", "--amount a+b", "is not a number"),
        ("contract_id,amount | A,5", "--where line=x", "--where line: there is no such column"),
        ("contract_id,amount | A,5", "--where contract_id=a", "No row meets --where"),
        ("contract_id,amount | A,5", "--where contract_id!=A", "only for equality"),
        ("contract_id,amount | A,5", "--where amount>=5", "only for equality"),
        ("contract_id,amount | A,5", "--amount amount+Amount", "twice"),
        ("contract_id,amount | A,5", "--until-exclusive", "needs the end of cover"),
        ("contract_id,amount | A,5", "--missing d.csv:5", "no log is named"),
        ("contract_id,amount | A,5", "--where contract_id", "COLUMN=VALUE"),
        ("contract_id,amount | A,5", "--ignore d.csv:amount", "no log is named d.csv"),
        ("contract_id,line,amount | A,x,5 | A,x,5,6", "--where line=x", "line 3"),
    ],
)
def test_mistakes_with_the_options(replay, rows, options, words):
    assert words in refusal(replay("severity", options, c_csv=rows))


def test_where(replay):
    files = {
        "p_csv": "contract_id,exposure | A,6",
        "c_csv": (
            "contract_id,Line,State,amount | A,auto,NY,100 | A,home,NY,junk | A,van,NY,20"
            " | A,auto,NJ,3"
        ),
    }
    outcome = replay(
        "plain", "--where c.csv:line=auto --where c.csv:Line=van --where c.csv:State=NY", **files
    )
    assert figures(outcome) == {"A": premium(120, 6)}
    assert "Left out 2 more rows" in outcome.err and warnings_of(outcome) == []
    emptied, uneven = warnings_of(replay("plain", "--where Line=Auto", **files))
    assert "every row of c.csv" in emptied and 'p.csv has no column "Line"' in uneven


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [([True, False], True), ([1.0, 2.0], 1.0), ([1, 2], range(2)), (["1.0", "2.0"], 1)],
)
def test_where_on_values(cells, wanted):
    frame = {"contract_id": ["A", "B"], "amount": [1, 2], "kind": cells}
    (engine := sc.Engine(MODELS["severity"])).update_many(frame, where={"kind": wanted})
    assert engine.premiums()["contract_id"].to_pylist() == ["A"]


@pytest.mark.parametrize("mark", ["#N/A", "nan", "-"])
def test_further_marks_for_ids(replay, mark):
    rows = f"contract_id,event_id,amount | A,{mark},100 | A,{mark},100"
    assert figures(replay("severity", c_csv=rows)) == {"A": premium(200, 2)}


def test_a_number_is_missing_however_it_is_written(replay):
    rows = "contract_id,amount,exposure | A,-999.0,1 | A,-999.00,1 | A,-999,1"
    assert figures(replay("plain", "--missing -999", c_csv=rows)) == {"A": premium(0, 3)}


def test_a_column_that_is_tied_to_one_file(replay):
    files = {"a_csv": "contract_id,x,y | A,1,20", "b_csv": "contract_id,x,y | A,300,4000"}
    outcome = replay("severity", "--amount x --amount b.*:y", **files)
    assert figures(outcome) == {"A": premium(4001, 2)}


def test_a_file_with_marks_is_known_again(replay):
    rows = (
        "contract_id,event_id,amount,count | A,NA,250,1 | A,c1,NA,1 | A,NA,250,1 | Total,c9,500,3"
    )
    first = figures(replay("severity", "--store b.db", c_csv=rows))
    again = replay("severity", "--store b.db", copy_csv=rows)
    assert first == figures(again) == {"A": premium(500, 3)}
    assert "3 already in the store" in again.err


def test_the_summary_names_an_encoding_that_was_assumed(cli):
    text = "contract_id;time;amount;exposure\r\nMüller KG;19.01.2021;1.234,50 €;0,5\r\n"
    Path("c.csv").write_bytes(text.encode("cp1252"))
    MODELS["plain"].save("m.json")
    outcome = cli("replay", "c.csv", "--model", "m.json", "--out", "-")
    assert figures(outcome) == {"Müller KG": premium(1234.5, 0.5)}
    assert "c.csv as Windows-1252" in outcome.err
