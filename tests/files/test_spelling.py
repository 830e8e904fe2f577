"""Numbers and dates as people write them, each against its clean twin."""

import csv
import io
import json
import time
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from stream_cred import InputError
from stream_cred.events.log import BadRows
from stream_cred.events.naming import Naming
from stream_cred.files import open_log
from stream_cred.files.csv.reader import Delimited
from stream_cred.files.tuning import TUNING


@pytest.fixture
def read(tmp_path):
    """The values of one field, from a log with these cells."""

    def run(field, cells, *, columns=None, time_format=None, delimiter=",", **dialect):
        others = {"contract_id": "007", "event_id": "1,234", "count": "1"}
        others |= {"time": "2000-01-01"} if field == "until" else {}
        text = io.StringIO()
        rows = [[*others, field], *([*others.values(), cell] for cell in cells)]
        csv.writer(text, delimiter=delimiter).writerows(rows)
        (path := tmp_path / "log.csv").write_text(text.getvalue(), encoding="utf-8")
        columns = columns or ({"until": ["until"]} if field == "until" else {})
        naming = Naming.of(columns, dialect | {"time_format": time_format})
        with open_log([path], naming) as log:
            batches, bad = list(log.batches(0)), BadRows()
            for batch in batches:
                bad.note(batch)
            bad.check()
        ids = cells if "event_id" in columns else ["1,234"] * len(cells)
        assert [id_ for batch in batches for id_ in batch.event_id.to_pylist()] == ids
        held = {"revision": "revision", "until": "term_end"}.get(field)
        values = [getattr(b, held) if held else b.records[field] for b in batches]
        return [None if value != value else value for value in np.concatenate(values).tolist()]

    return run


NUMBERS = [
    {"$1,234.50 ": "1234.5", "$0.00 ": "0", "-": "", " $ -  ": "", "": "", "1,000": "1000"},
    {"($5.25)": "-5.25", "$(5)": "-5", "-$5": "-5", "USD -5": "-5", "5-": "-5", "\u22125": "-5"},
    {"1.234,5 €": "1234.5", "1.234": "1234", "1,234": "1.234", "EUR7": "7", "1,5E-03": ".0015"},
    {"1 234,5": "1234.5", "1\u202f234\u202f567": "1234567", "\u2013": "", ",5": ".5"},
    {"Fr. 1'234.50": "1234.5", "1\u2019234 CHF": "1234", "1.234": "1.234"},
    {"0,123": "0.123", "1,234": "1.234"},
    {"1.234.567": "1234567", "1.234": "1234"},
    {"₹1,23,456": "123456"},
    {"12-": "-12", "-": "", "0": "0"},
]
DATES = [
    {"31/01/2024": "2024-01-31", "1/2/2024": "2024-02-01", "01.02.24": "2024-02-01"},
    {"1/31/24 12:05 AM": "2024-01-31T00:05", "1/2/2024 12:00:01 pm": "2024-01-02T12:00:01"},
    {"7-Jan-14": "2014-01-07", "1-Jan-69": "1969-01-01", "31DEC68": "2068-12-31", "-": ""},
    {"Tuesday, March 5th, 2024 3 PM": "2024-03-05T15:00", "5 Sept. 2024": "2024-09-05"},
    {"2024/1/2": "2024-01-02", "2024-01-02T03:04:05.25-05:30": "2024-01-02T08:34:05.250"},
    {"2024-01-02 03:04 PM": "2024-01-02T15:04", "2024-01-02 03:04 UTC": "2024-01-02T03:04"},
    {"2010Q3": "2010-07-01", "Q4 2010": "2010-10-01", "2010-07": "2010-07-01", "2011": "2011"},
    {"Jul-10": "2010-07-01", "July 2010": "2010-07-01", "03/03/2024": "2024-03-03"},
]
ENDS = {"2010Q3": "2010-09-30", "2024-02": "2024-02-29", "31/12/2010": "2010-12-31"}


@pytest.mark.parametrize(
    ("field", "twins"),
    [
        *(("amount", twins) for twins in NUMBERS),
        *(("time", twins) for twins in DATES),
        ("until", ENDS),
        ("revision", ENDS),
    ],
)
def test_each_form_against_its_twin(read, field, twins):
    assert read(field, list(twins)) == read(field, list(twins.values()))


def test_plain_numbers_stay_and_options_settle(read):
    assert read("amount", ["1.234", "0", "-"]) == [1.234, 0, None]
    assert read("amount", ["1.234"], decimal=",") == read("amount", ["1,234"], decimal=".")
    assert read("time", ["01/02/2024"], day_first=True) == read("time", ["2024-02-01"])
    assert read("time", ["01-02-24"], day_first=False) == read("time", ["2024-01-02"])


@pytest.mark.parametrize(
    ("field", "cells", "options", "message"),
    [
        ("amount", ["5", "1,234"], {}, 'line 3.*"1,234".*--decimal'),
        ("amount", ["1.234 €"], {}, "line 2.*--decimal"),
        ("amount", ["1.5", "2,5"], {}, 'line 2.*"1.5".*line 3.*"2,5"'),
        ("amount", ["1.5", "2,5"], {"decimal": ","}, 'line 2.*"1.5" is not a number with'),
        ("amount", ["$5", "€5"], {}, "another currency"),
        ("time", ["01/02/2024"], {}, 'line 2.*"01/02/2024".*--day-first'),
        ("time", ["24-01-15"], {}, "--time-format"),
        ("time", ["13/02/2024", "02/13/2024"], {}, "line 2.*day first.*line 3.*month first"),
        ("time", ["13/02/2024"], {"day_first": False}, '"13/02/2024" is not a date with'),
        ("time", ["5000"], {"time_format": "excel"}, '"5000" is not a date'),
        *(
            ("amount", ["$1.5", cell], {}, f'line 3.*"{cell}" is not a number')
            for cell in ["NaN", "1,23,4", "12 34", "-5-", "5 MIO", "5%", "12.-", "1€234", "5 CR"]
        ),
        *(
            ("time", ["7-Jan-14", cell], {}, f'line 3.*"{cell}" is not a date')
            for cell in ["30-Feb-24", "2010Q5", "2010Q0", "2010-13", "1-Jan-14 13:00 PM", "7-Jan"]
        ),
    ],
)
def test_refusals(read, field, cells, options, message):
    with pytest.raises(InputError, match=message):
        read(field, cells, **options)


def test_a_deciding_value_in_a_late_block(read, monkeypatch):
    monkeypatch.setattr(TUNING, "block_bytes", 256)
    assert read("amount", ["1,234"] * 200 + ["0,5"])[0] == 1.234
    assert read("amount", ["1,234"] * 200 + ["0.5"])[0] == 1234
    assert read("time", ["1/2/2024"] * 200 + ["1/13/2024"])[0] == read("time", ["2024-01-02"])[0]
    assert read("amount", ["1.234"] * 200 + ["0,5"], delimiter=";")[0] == 1234
    for cells in (["1.234"] * 200 + ["0,5"], ["1.5"] * 200 + ["0,5"]):
        with pytest.raises(InputError, match="--decimal"):
            read("amount", cells)


@pytest.mark.parametrize(
    ("field", "early", "late", "message"),
    [
        ("amount", "1.5", "2,5", 'line 2, .*"1.5" has .*, but line 14, .*"2,5"'),
        ("amount", "1.234", "0,5", 'line 2, .*"1.234" may have'),
        ("amount", "$5", "€5", "line 14, .* another currency than line 2, "),
        ("time", "13/2/24", "2/13/24", "line 2, .* day first, but line 14, "),
        ("time", "1/2/24", "3/4/24", 'line 2, .*"1/2/24" may have'),
    ],
)
def test_an_error_does_not_depend_on_which_thread_is_first(
    read, monkeypatch, field, early, late, message
):
    def slow_at_first(self, block, *rest, rows=Delimited._rows):
        time.sleep(0.2 * (block.line == 2))
        return rows(self, block, *rest)

    monkeypatch.setattr(TUNING, "block_bytes", 256)
    monkeypatch.setattr("stream_cred.system.read_ahead._WORKERS", 4)
    monkeypatch.setattr(Delimited, "_rows", slow_at_first)
    with pytest.raises(InputError, match=message):
        read(field, [early] * 12 + [late] * 40)


def test_serials(read):
    clean = read("time", ["2024-01-01T08:00", ""])
    assert read("time", ["45292.333333333", ""], time_format="excel") == clean
    assert read("time", ["43830.333333333", ""], time_format="excel-1904") == clean


def test_a_date_that_is_also_an_id(read):
    both = read("time", ["31/01/2024", "1/2/2024"], columns={"event_id": ["time"]})
    assert both == read("time", ["2024-01-31", "2024-02-01"])


def test_typed_numbers_beside_text(tmp_path):
    lines = (json.dumps({"contract_id": "A", "amount": a}) for a in (1.234, "1.234,5", None, "-"))
    (path := tmp_path / "log.jsonl").write_text("\n".join(lines))
    with open_log([path], Naming()) as log:
        (batch,) = log.batches(0)
    np.testing.assert_array_equal(batch.records["amount"], [1.234, 1234.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("name", "delimiter", "contract", "amount", "more"),
    [
        ("tsa-claims-2014.csv", ",", "Airport Code", "Close Amount", ["--time", "Incident Date"]),
        ("spanish-motor-claims.csv", ";", "ID", "Cost_claims_by_type", []),
    ],
)
def test_real_files(cli, data, name, delimiter, contract, amount, more):
    with Path(data / name).open(encoding="utf-8-sig", newline="") as file:
        cells = [row[amount].strip("$ ") for row in csv.DictReader(file, delimiter=delimiter)]
    paid = [Decimal(cell.replace(",", "")) for cell in cells if cell not in ("", "-")]
    options = ["--contract", contract, "--amount", amount, *more, "--out", "-"]
    done = cli("replay", str(data / name), *options)
    assert done.status == 0, done.err
    weighed = [(float(r["weight"]), float(r["observed"] or 0)) for r in done.table]
    assert sum(weight for weight, _ in weighed) == len(paid)
    assert sum(weight * mean for weight, mean in weighed) == pytest.approx(float(sum(paid)))
