"""Each format of workbook, as real programs write it."""

import contextlib
import random
import zipfile
from datetime import UTC, datetime
from pathlib import Path

import pytest
import xlsxwriter
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from odf.text import P

from stream_cred import InputError
from stream_cred.events.naming import Naming
from stream_cred.files import open_log
from stream_cred.files.tuning import TUNING
from tests.files.support import read, read_logs

SAVED = Path(__file__).parents[2] / "fixtures" / "workbooks"
FORMATS = pytest.mark.parametrize("suffix", ["xlsx", "xlsb", "xls", "ods"])
HEAD = ["contract_id", "amount"]


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@FORMATS
def test_titles_totals_padding_and_formulas(log, suffix):
    good = [("007", 1.25), ("Müller  保", 900), ("C", 0)]
    assert read(SAVED / f"claims.{suffix}", sheet="schäden") == (good, {}, 3)


@FORMATS
def test_dates(log, suffix):
    times = [(2020, 3, 4), (2021, 4, 3, 12, 30), (2020, 3, 4)]
    lines = (f"A,{datetime(*time, tzinfo=UTC).isoformat()},1\n" for time in times)
    log.write_text("contract_id,time,amount\n" + "".join(lines))
    found = read_logs([SAVED / f"claims.{suffix}"], "time", sheet="Schäden")[0]
    assert [time for _, time in found] == [time for _, time in read_logs([log], "time")[0]]


@FORMATS
def test_errors_and_merged_cells(suffix):
    good, bad, _ = read(SAVED / f"claims.{suffix}", sheet="Faults")
    assert (good, list(bad)) == ([("C", 3)], [2, 3, 5])
    assert ("#DIV/0!" in bad[2], "#N/A" in bad[3], "merged" in bad[5]) == (True, True, True)


@FORMATS
def test_a_sheet_must_be_chosen(suffix):
    with pytest.raises(InputError, match=r'sheets "Schäden", "Faults"\. .*--sheet'):
        read(SAVED / f"claims.{suffix}")


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "ods"])
def test_password(suffix):
    with pytest.raises(InputError, match="workbook with a password"):
        read(SAVED / f"locked.{suffix}")


def damaged(content, draw):
    content = bytearray(content)
    for _ in range(2 * bool(content)):
        content[draw.randrange(len(content))] = draw.randrange(256)
    return bytes(content)


@FORMATS
def test_damage(log, suffix):
    path, draw = SAVED / f"claims.{suffix}", random.Random(1)
    for _ in range(60):
        if suffix == "xls":
            log.write_bytes(damaged(path.read_bytes(), draw))
        else:  # inside the archive, whose checksums would otherwise give it away
            with zipfile.ZipFile(path) as old, zipfile.ZipFile(log, "w") as new:
                chosen = draw.choice([n for n in old.namelist() if "xl/" in n or "content" in n])
                for name in old.namelist():
                    data = old.read(name)
                    new.writestr(name, damaged(data, draw) if name == chosen else data)
        with contextlib.suppress(InputError):
            read(log, sheet="Faults")


@pytest.mark.parametrize("mode", ["auto", "manual"])
def test_formulas_that_xlsxwriter_did_not_calculate(log, mode):
    with xlsxwriter.Workbook(log) as book:
        book.set_calc_mode(mode)
        sheet = book.add_worksheet()
        for place, row in enumerate([HEAD, ["A", "=100+800"], ["B", 0], ["C"], ["D"], ["E"]]):
            sheet.write_row(place, 0, row)
        sheet.write_formula("B4", "=2+3", None, 5)
        sheet.write_array_formula("B5:B6", "{=B3:B4+1}")
    good, bad, _ = read(log)
    assert (good, list(bad)) == ([("B", 0), ("C", 5)], [2, 5, 6])
    assert "no saved result" in bad[2]


@pytest.mark.parametrize("where", [["line=motor", "state=NY"], ["state=NY", "line=motor"]])
def test_where_does_not_hide_an_error_in_any_of_its_columns(log, where):
    with xlsxwriter.Workbook(log) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, [*HEAD, "line", "state"])
        sheet.write_row(1, 0, ["A", 900, "", "NY"])
        sheet.write_formula("C2", "=NA()", None, "#N/A")
    with open_log([log], Naming(where=where)) as opened:
        [refusal] = [refusal for batch in opened.batches(0) for refusal in batch.refusals()]
    assert "#N/A" in refusal.reason


def test_a_zero_that_excel_calculated(log):
    with xlsxwriter.Workbook(log) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, HEAD)
        sheet.write_row(1, 0, ["A", "=5-5"])
    with zipfile.ZipFile(log, "a") as archive:
        archive.writestr("xl/calcChain.xml", '<calcChain><c r="B2" i="1"/></calcChain>')
    assert read(log) == ([("A", 0)], {}, 0)


def xls(path, rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Claims")
    for row, values in rows.items() if isinstance(rows, dict) else enumerate(rows):
        for column, value in enumerate(values):
            sheet.write(row, column, value)
    book.save(path)
    return path


def test_formulas_that_xlwt_did_not_calculate(log):
    total, name = xlwt.Formula("100+800"), xlwt.Formula('"C"')
    good, bad, _ = read(xls(log, [HEAD, ["A", total], ["B", 0], [name, total]]))
    assert (good, list(bad)) == ([("B", 0)], [2, 4])


def test_xls_texts_that_span_records(log, monkeypatch):
    notes = [letter * length for letter in "aé保" for length in (9, 4000, 8213, 30_000)]
    xls(log, [[*HEAD, "note"], *(["A", 1, note] for note in notes * 10)])
    assert read(log)[0] == [("A", 1)] * 120
    monkeypatch.setattr(TUNING, "max_workbook_bytes", 2**21)
    with pytest.raises(InputError, match="limit of 2 MiB"):
        read(log)


def cell(text=None, **attributes):
    made = TableCell(**attributes)
    if text is not None:
        made.addElement(P(text=text))
    return made


def ods(path, *rows):
    """Each row is how often it is repeated, and then its cells."""
    book, table = OpenDocumentSpreadsheet(), Table(name="Claims")
    for repeats, *cells in [(1, *(cell(name, valuetype="string") for name in HEAD)), *rows]:
        table.addElement(row := TableRow(numberrowsrepeated=repeats))
        for each in cells:
            row.addElement(each)
    book.spreadsheet.addElement(table)
    book.save(str(path))
    return path


def test_ods_repeats_and_untyped_cells(log):
    ods(
        log,
        (2, cell(valuetype="float", value=5, numbercolumnsrepeated=2)),
        (3, cell(numbercolumnsrepeated=1024)),
        (2, cell("B"), cell(formula="of:=100+800")),
        (1, cell("C"), cell("7")),
        (1, cell("D"), cell("Err:502", formula="of:=SQRT(-1)", valuetype="float", value=0)),
        (1_048_000, cell(numbercolumnsrepeated=1024)),
    )
    good, bad, _ = read(log)
    assert (good, list(bad)) == ([("5", 5), ("5", 5), ("C", 7)], [7, 8, 10])


def test_limits_on_cells(log):
    one = {"valuetype": "float", "value": 1}
    for rows, words in [
        ((10**6, cell(**one, numbercolumnsrepeated=1000)), "16,000,000 cells"),
        ((2**20, cell(**one)), "1,048,576 rows"),
        ((10**5, cell("x" * 30_000, valuetype="string")), "512 MiB"),
    ]:
        with pytest.raises(InputError, match=words):
            read(ods(log, rows))
    with pytest.raises(InputError, match="16,000,000 cells"):
        read(xls(log, {0: HEAD, 65_535: [None] * 255 + [1]}))


def test_a_far_cell_in_xlsb(log):
    # The record of row 1,048,576, and that of a true in its column 16,384.
    far = b"\0\x11\xff\xff\x0f\0" + bytes(13) + b"\4\x09\xff\x3f\0\0\0\0\0\0\1"
    with zipfile.ZipFile(SAVED / "claims.xlsb") as old, zipfile.ZipFile(log, "w") as new:
        for name in old.namelist():
            end = b"\x92\x01\0"  # of the sheet's data
            data = old.read(name)
            new.writestr(name, data.replace(end, far + end) if "sheet3" in name else data)
    with pytest.raises(InputError, match="row 1,048,576 and column 16,384"):
        read(log, sheet="Faults")
