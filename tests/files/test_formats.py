import contextlib
import gzip
import json
import os
import random
import subprocess
import sys
import zipfile
from datetime import date
from pathlib import Path

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlsxwriter

from stream_cred import InputError
from stream_cred.events.naming import Naming
from stream_cred.files import open_log
from stream_cred.files.paths import files_behind
from stream_cred.files.tuning import TUNING
from tests.files.support import read_logs

HEAD = ["contract_id", "time", "amount"]
ROWS = [
    ["007", date(2020, 3, 4), 1.234],
    ['é,"]\\\n{', date(2021, 4, 3), 0.0],
    ["123456789012345", date(2022, 1, 2), -2.125],
]
STRUCTURE = '"collective":1,"within":1,"between":1}'
OBJECTS = [dict(zip(HEAD, row, strict=True)) for row in ROWS]
TABLE = pa.Table.from_pylist(OBJECTS)


def read(*paths, sheet=None):
    return read_logs(paths, ["time", "amount"], sheet=sheet)[:2]


@pytest.fixture(autouse=True)
def twin(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("clean.jsonl").write_text("\n".join(json.dumps(o, default=str) for o in OBJECTS))
    good, bad = read("clean.jsonl")
    assert (len(good), bad) == (3, {})
    return good, bad


def workbook(change=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()  # its first sheet stays empty
    for name, rows in (sheets or {"Claims": [HEAD, *ROWS]}).items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
        change(sheet)
    book.save("log.xlsx")
    return "log.xlsx"


def arrow(new=pa.ipc.new_file):
    with new("log.arrow", TABLE.schema) as writer:
        writer.write_table(TABLE, 2)
    return "log.arrow"


def json_array(indent=None):
    Path("log.json").write_text(json.dumps(OBJECTS, default=str, indent=indent))
    return "log.json"


FORMS = [workbook, arrow, lambda: arrow(pa.ipc.new_stream), json_array, lambda: json_array(2)]


@pytest.mark.parametrize("form", FORMS)
def test_form(twin, form):
    assert read(form()) == twin


@pytest.mark.parametrize("form", FORMS)
def test_a_pass_within_a_pass(form):
    with open_log([form()], Naming()) as log:
        source = log.sources[0]
        sizes = [(job().size, len(list(source.blocks(HEAD)))) for job in source.blocks(HEAD)]
    assert sum(size for size, _ in sizes) == 3


@pytest.mark.parametrize("form", FORMS)
def test_damage(form):
    path, draw = Path(form()), random.Random(1)
    whole = path.read_bytes()
    path.write_bytes(whole[:-9])
    with pytest.raises(InputError):
        read(path)
    for _ in range(40):
        content = bytearray(whole)
        content[draw.randrange(len(whole))] = draw.randrange(256)
        path.write_bytes(content)
        with contextlib.suppress(InputError):
            read(path)


@pytest.mark.slow
def test_workbook_on_standard_input(cli):
    command = [sys.executable, "-c", "from stream_cred.cli import run; run()", "replay"]
    Path("m.json").write_text('{"model":"buhlmann-straub","target":"severity",' + STRUCTURE)
    options = ["--model", "m.json", "--out"]
    content = Path(workbook()).read_bytes()
    subprocess.run([*command, "-", *options, "piped.csv"], input=content, check=True)
    assert (
        Path("piped.csv").read_text("utf-8-sig") == cli("replay", "clean.jsonl", *options, "-").out
    )


def test_choice_of_sheet(twin):
    path = workbook(Notes=[["Read me"]], Claims=[HEAD, *ROWS])
    assert read(path, sheet="claims") == twin
    for sheet, words in {None: "Notes.*Claims.*--sheet", "x": "no such", "Sheet": "empty"}.items():
        with pytest.raises(InputError, match=words):
            read(path, sheet=sheet)


def test_sheet_layout(twin):
    body = [["Claims report"], [], HEAD, ROWS[0], [], *ROWS[1:], ["B", ROWS[0][1], "x"]]
    good, bad = read(workbook(Claims=[[None, *row] for row in body]))
    assert (good, list(bad)) == (twin[0], [8])
    assert read(workbook(Claims=[HEAD, *ROWS, ["Total", None, -0.891]])) == twin


def test_a_numeric_cell_is_never_thousands():
    rows = [["contract_id", "amount"], ["A", 1.234], ["B", "1.234,5"], ["C", "1.234"]]
    good, bad = read(workbook(Claims=rows))
    assert ([amount for _, (_, amount) in good], bad) == ([1.234, 1234.5, 1234], {})


def test_numeric_ids_keep_their_digits(twin):
    def change(sheet):
        sheet["A2"], sheet["A4"], sheet["A2"].number_format = 7, 123456789012345, "000"

    assert read(workbook(change)) == twin


@pytest.mark.parametrize(
    ("cell", "value", "words"),
    [("C3", "#DIV/0!", "DIV/0"), ("A3", "#N/A", "N/A"), ("C3", "=1+1", "no saved result"),
     ("A3", 1234567890123456, "loses digits")],
)  # fmt: skip
def test_unreadable_cell(cell, value, words):
    def change(sheet):
        sheet[cell], sheet["D1"], sheet["D2"] = value, "note", "#REF!"

    _, bad = read(workbook(change))
    assert list(bad) == [3]
    assert words in bad[3]


def test_merged_cells():
    assert "merged" in read(workbook(lambda sheet: sheet.merge_cells("B2:B3")))[1][3]


def test_formulas_give_their_results(twin):
    with xlsxwriter.Workbook("log.xlsx") as book:
        sheet = book.add_worksheet()
        for place, row in enumerate([HEAD, *ROWS]):
            sheet.write_row(place, 0, [row[0], str(row[1]), row[2]])
        sheet.write_formula("C2", "=1+0.234", None, 1.234)
    assert read("log.xlsx") == twin


def test_workbook_limits(monkeypatch):
    with pytest.raises(InputError, match="16,000,000 cells"):
        read(workbook(lambda sheet: sheet.cell(2**20, 2**14, 1)))
    monkeypatch.setattr(TUNING, "max_workbook_bytes", 2**20)
    with zipfile.ZipFile(workbook(), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/more.xml", b" " * 2**20)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read("log.xlsx")
    with xlsxwriter.Workbook("log.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["x" * 30_000] * 40)
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read("log.xlsx")


def test_json_array_in_small_blocks(twin, monkeypatch):
    monkeypatch.setattr(TUNING, "json_piece_bytes", 7)
    Path("log.gz").write_bytes(gzip.compress(Path(json_array(1)).read_bytes()))
    assert read("log.gz") == twin


def test_json_array_on_one_long_line():
    Path("log").write_text(json.dumps([{"contract_id": "A" * 200, "amount": 1}] * 12_000 + [5]))
    good, bad = read("log")
    assert (len(good), list(bad)) == (12_000, [12_001])


JSON_FAULTS = {
    "limit of 32": "[" * 10**5,
    "item 2: .*1 MiB": '[{},{"a":"' + "x" * 2**21,
    "more follows": '[{"a":1}][{"a":1}]',
    "without objects": "[]",
}


@pytest.mark.parametrize("words", JSON_FAULTS)
def test_refused_json_array(words):
    Path("log").write_text(JSON_FAULTS[words])
    with pytest.raises(InputError, match=words):
        read("log")


def test_joined_arrow_streams():
    Path("two").write_bytes(Path(arrow(pa.ipc.new_stream)).read_bytes() * 2)
    with pytest.raises(InputError, match="more follows"):
        read("two")


def test_folder_and_glob(twin):
    Path("book").mkdir()
    Path("book/_SUCCESS").touch()
    for row, number in enumerate([1, 2, 10]):
        pq.write_table(TABLE.slice(row, 1), f"book/part-{number}.parquet")
    assert read("book") == read("book/*") == read("**/part-*.parquet") == twin
    for name in ("book", "book/*.parquet"):
        assert Path("book/part-2.parquet").resolve() in files_behind([Path(name)])
    os.link("book/part-1.parquet", "link")
    for other in ("book/*-2.parquet", "link"):
        with pytest.raises(InputError, match="twice"):
            read("book", other)
    with pytest.raises(InputError, match="No file matches"):
        read("book/*.csv")
    Path("book/more.csv").write_text("contract_id,amount\nA,1\n")
    with pytest.raises(InputError, match=r"more\.csv is not"):
        read("book")


def test_partition_columns(twin):
    pq.write_to_dataset(TABLE, "book", partition_cols=["time", "contract_id"])
    assert read("book") == read("book/*/*/*.parquet") == twin
    Path("book/_delta_log").mkdir()
    with pytest.raises(InputError, match="versioned"):
        read("book")
