"""Totals that only their sums give away, and the control totals of what is left."""

import csv
import gzip
import json
import math
import random
import re
import warnings
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.files.tuning import TUNING as FILES_TUNING
from tests.intake.support import figures, premium, refusal, warnings_of

YEARS = (
    "contract_id,time,amount,exposure | A,2022,100,1 | B,2022,300,2 | {0},2022,400,3"
    " | A,2023,50,1 | B,2023,150,2 | {1},2023,200,3"
)
WITHOUT = {"A": premium(150, 2), "B": premium(450, 4)}


@pytest.mark.parametrize(
    "labels",
    [("Total",) * 2, ("Razem",) * 2, ("合計",) * 2, ("Итого 2022", "Итого 2023"), ("", "")],
)
@pytest.mark.parametrize("grand", ["", " | Ogółem,2023,600,6", " | ,,600,6"])
def test_totals_of_each_year(replay, labels, grand):
    outcome = replay("plain", c_csv=YEARS.format(*labels) + grand)
    assert figures(outcome) == WITHOUT
    assert f"Skipped {2 + bool(grand)} more rows" in outcome.err


@pytest.mark.parametrize("options", ["", "--event-id claim"])
def test_a_label_in_another_column(replay, options):
    rows = (
        "contract_id,claim,amount | Z,c0,9 | Z,Subtotal,9 | A,c1,100 | A,c2,300"
        " | A,Subtotal,400 | B,c3,50 | B,c4,150 | B,Subtotal,200"
    )
    assert figures(replay("severity", options, c_csv=rows), "observed") == {
        "A": 200,
        "B": 100,
        "Z": 9,
    }


@pytest.mark.parametrize(
    "footer",
    [",,450", "Yhteensä,,450", "--- | (3 rows affected)", "3 rows selected.", "(3 Zeilen)"],
)
def test_layout_under_the_rows(replay, footer):
    rows = (
        "contract_id,time,amount | -----------,----,------ | A,2023,100 | B,2023,300"
        f" | C,2023,50 | {footer}"
    )
    assert figures(replay("severity", c_csv=rows), "observed") == {"A": 100, "B": 300, "C": 50}


def test_a_sum_under_a_name_like_the_others_is_refused(replay):
    rows = "contract_id,amount | Anna,17 | Bob,230 | Charles,41 | Di,8 | Eve,99 | Celkem,395"
    assert "line 7: the row may be a total" in refusal(replay("severity", c_csv=rows))


def test_a_total_that_does_not_add_up_is_refused(replay):
    rows = YEARS.format("Razem", "Razem") + " | A,2024,10,1 | B,2024,20,2 | Razem,2024,35,3"
    assert "line 10: the row may be a total" in refusal(replay("plain", c_csv=rows))


@pytest.mark.parametrize(
    "rows",
    [
        "contract_id,amount | A,100 | B,200 | C,300",
        "contract_id,amount | 1001,500 | 1002,500 | 1002-A,1000",
        "contract_id,event_id,amount | A,C1,500 | B,C2,500 | B,C2-R,1000",
        "contract_id,amount | P1,100 | P2,100 | P3,200 | P4,400",
        "contract_id,amount | Anna,100 | Bob,200 | Charles,300",
        "contract_id,state,amount | A,Open,100 | A,Open,200 | B,Closed,300",
        "contract_id,year,amount | A,1,10 | B,1,20 | C,1,30 | A,2,10 | B,2,20 | C,2,30",
    ],
)
def test_sums_by_chance_are_events(replay, rows):
    outcome = replay("severity", c_csv=rows)
    assert sum(figures(outcome, "events").values()) == rows.count(" | ")
    assert warnings_of(outcome) == []


ROWS = "A1,2022,1,100 | A1,2023,2,250 | A2,2022,3,380 | A2,2023,4,77"
BY_YEAR = "Total,2022,4,480 | Total,2023,6,327"


@pytest.mark.parametrize(
    "rows",
    [
        f"{ROWS} | {BY_YEAR}",
        f"{BY_YEAR} | {ROWS}",
        f"Total,2023,10,807 | {ROWS}",
        f"{ROWS} | {BY_YEAR} | Grand Total,2023,10,807",
    ],
)
def test_totals_that_stand_together(replay, rows):
    outcome = replay("plain", c_csv=f"contract_id,time,exposure,amount | {rows}")
    assert figures(outcome) == {"A1": premium(350, 3), "A2": premium(457, 7)}
    assert "Took these for totals, by their sums: line" in outcome.err


@pytest.mark.parametrize(
    "rows",
    [
        f"{ROWS} | Total,2023,10.2,807",
        f"{ROWS} | Total,2023,10,807 | Average,2023,2.5,201.75",
        "Ohio,2023,,100 | Iowa,2023,,200 | Texas,2023,,300",
    ],
)
def test_a_total_in_doubt_is_never_skipped(replay, rows):
    outcome = replay("plain", c_csv=f"contract_id,time,exposure,amount | {rows}")
    assert "may be a total" in refusal(outcome)


def test_a_contract_called_total_is_named(replay):
    outcome = replay("plain", c_csv=f"contract_id,time,exposure,amount | {ROWS} | Total,2023,1,5")
    assert '"Total" counts as experience' in warnings_of(outcome)[0]


def test_a_label_among_empty_notes(replay):
    rows = "contract_id,amount,note | A,100, | A,250, | B,70, | B,420,Total"
    assert figures(replay("severity", c_csv=rows), "observed") == {"A": 175, "B": 70}


def test_totals_across_blocks(replay, monkeypatch):
    monkeypatch.setattr(FILES_TUNING, "block_bytes", 4096)
    draw, lines, whole = random.Random(1), ["contract_id,time,amount"], 0
    for year in (2021, 2022, 2023):
        cents = [draw.randrange(1, 10**6) for _ in range(900)]
        lines += [f"P{n % 7},{year},{each / 100}" for n, each in enumerate(cents)]
        lines.append(f"Totaal {year},{year},{sum(cents) / 100}")
        whole += sum(cents) / 100
    outcome = replay("severity", c_csv=" | ".join([*lines, f"Eindsom,2023,{whole:.2f}"]))
    assert [*figures(outcome)] == [f"P{n}" for n in range(7)]
    assert re.search(
        rf"c.csv +2,700 +7 +2021-01-01 +2023-01-01 +{whole:,.2f} +2,700\n", outcome.err
    )


def test_control_totals_are_of_the_file_as_written(replay):
    files = {
        "p_csv": (
            "contract_id,time,end,exposure | A,2022-07-01,2023-06-30,1.5"
            " | B,2022-08-01,2023-07-31,2"
        ),
        "c_csv": (
            "contract_id,time,claim,amount | A,2022-09-01,c1,10.25 | A,2022-10-01,c1,5 | A,x,c2,9"
        ),
    }
    for _ in range(2):  # the second time, the store knows them
        options = "--until end --event-id claim --payments --rejects r.csv --store b.db"
        text = replay("plain", options, **files).err
        assert re.search(r"p.csv +2 +2 +2022-07-01 +2022-08-01 +3.50\n", text)
        assert re.search(r"c.csv +2 +1 +2022-09-01 +2022-10-01 +15.25 ", text)


def number(text):
    text = re.sub(r"[$, ]", "", text)
    return 0.0 if text in ("", "-") else float(text)


def year(text):
    return f"{text}-01-01"


SCHEDULE_P = {"contract_id": "GRCODE", "time": "AccidentYear", "exposure": "EarnedPremNet"}
REVISED = {"event_id": "AccidentYear", "revision": "DevelopmentYear"}
BOOKS = {
    "wisconsin-policies.csv wisconsin-claims.csv": (
        {"contract_id": "PolicyNum", "time": "Year", "exposure": "BCcov", "amount": "Claim"}
    ),
    "fleet-policies.csv.gz fleet-claims.csv": (
        {"contract_id": "PolicyID", "time": "Year", "exposure": "Exposure", "amount": "ClaimCharge"}
    ),
    "workers-comp.csv": {"contract_id": "CL", "time": "YR", "exposure": "PR", "amount": "LOSS"},
    "schedule-p-first-valuation.csv": SCHEDULE_P | {"amount": "IncurLoss"},
    "schedule-p-revisions.csv": SCHEDULE_P | REVISED | {"amount": "IncurLoss"},
    "schedule-p-case-incurred.csv": SCHEDULE_P | REVISED | {"amount": "CaseIncurred"},
    "spanish-motor-claims.csv": {"contract_id": "ID", "amount": "Cost_claims_by_type"},
    "australian-motor.csv.gz": (
        {
            "contract_id": "veh_body",
            "exposure": "exposure",
            "amount": "claimcst0",
            "count": "numclaims",
        }
    ),
    "tsa-claims-2014.csv": {"contract_id": "Airport Code", "amount": "Close Amount"},
}
# Two warnings are true: a claim of Wisconsin's has no policy-year, and TSA has an airport "-".
NEW_WARNINGS = r"no exposure|Two files|given again|valuations of|by its name|mark|a month|in UTC"
TRUE_WARNINGS = {"wisconsin-policies.csv wisconsin-claims.csv": 1, "tsa-claims-2014.csv": 1}


def rows_of(path):
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="utf-8-sig") as file:
        rows = csv.DictReader(file, delimiter=";" if "spanish" in path.name else ",")
        return [row for row in rows if any(row.values())]


@pytest.mark.parametrize("names", BOOKS)
def test_real_files_add_up(data, names, tmp_path):
    paths, columns = [data / name for name in names.split()], BOOKS[names]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = sc.fit(paths, columns=columns, rejects=tmp_path / "rejects.csv")
    found = [str(each.message) for each in caught if re.search(NEW_WARNINGS, str(each.message))]
    found = [message for message in found if not message.startswith("The fit leaves out")]
    assert len(found) == TRUE_WARNINGS.get(names, 0), found
    for path, line in zip(paths, model.evidence["control_totals"], strict=True):
        rows = [row for row in rows_of(path) if row[columns["contract_id"]].strip()]
        assert (line["file"], line["rows"]) == (path.name, len(rows))
        assert line["contracts"] == len({row[columns["contract_id"]].strip() for row in rows})
        for field in {"amount", "exposure", "count"} & columns.keys():
            if columns[field] in rows[0]:
                total = math.fsum(number(row[columns[field]]) for row in rows)
                assert line[field] == pytest.approx(total, rel=1e-12)
        if "time" in columns:
            times = sorted(int(row[columns["time"]]) for row in rows)
            shown = year if times[0] > 1000 else str
            assert (line["first"], line["last"]) == (shown(times[0]), shown(times[-1]))


def test_a_triangle_read_as_plain_rows_is_noticed(data):
    with pytest.warns(sc.DataWarning) as caught:
        sc.fit(data / "schedule-p-revisions.csv", columns=SCHEDULE_P | {"amount": "IncurLoss"})
    assert any('columns={"revision": "DevelopmentYear"}' in str(each.message) for each in caught)


def test_a_model_file_keeps_the_control_totals(cli, hachemeister):
    options = [
        "--contract",
        "state",
        "--time",
        "quarter",
        "--exposure",
        "weight",
        "--out",
        "m.json",
    ]
    assert cli("fit", hachemeister, *options).status == 0
    [line] = json.loads(Path("m.json").read_text())["evidence"]["control_totals"]
    rows = rows_of(hachemeister)
    assert line == {
        "file": "hachemeister.csv", "rows": 60, "contracts": 5, "first": "1", "last": "12",
        "amount": sum(float(row["ratio"]) * float(row["weight"]) for row in rows), "count": None,
        "exposure": sum(float(row["weight"]) for row in rows),
    }  # fmt: skip
