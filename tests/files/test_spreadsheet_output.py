import codecs
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pytest

from stream_cred import InputError
from stream_cred.events.naming import Naming
from stream_cred.files import open_log
from stream_cred.files.output import table_writer, write_table
from stream_cred.files.workbooks import writer

IDS = ["007", "=1+1", "'=1+1", "@A", "-5", "Müller 株", "1e5", "<r>&</r>", "a\r\nb", " x", "#N/A"]
IDS += ["{=1}", "_x0041_", "mailto:a"]
TABLE = pa.table({"contract_id": IDS, "amount": [(0.1 + 0.2) * 10**n for n in range(-7, 7)]})


@pytest.mark.parametrize("name", ["out.csv", "out.xlsx"])
def test_round_trip(tmp_path, name):
    write_table(TABLE, tmp_path / name)
    with open_log([tmp_path / name], Naming()) as log:
        (batch,) = log.batches(0)
    assert batch.contract_id.to_pylist() == IDS
    assert batch.records["amount"].tolist() == TABLE["amount"].to_pylist()


def test_spaces_around_an_id_come_back(tmp_path):
    write_table(pa.table({"contract_id": ["x", "x "], "amount": [1, 2]}), tmp_path / "out.csv")
    with open_log([tmp_path / "out.csv"], Naming()) as log:
        assert next(log.batches(0)).contract_id.to_pylist() == ["x", "x "]


def test_cells_have_their_types(tmp_path):
    when = datetime(2020, 1, 2, 3, 4, 5)
    more = TABLE.append_column("time", pa.array([when.replace(tzinfo=UTC)] * len(IDS)))
    write_table(more.append_column("none", pa.array([np.nan] * len(IDS))), tmp_path / "out.xlsx")
    rows = list(openpyxl.load_workbook(tmp_path / "out.xlsx").active)[1:]
    assert {(row[0].data_type, row[1].data_type) for row in rows} == {("s", "n")}
    assert [cell.value for cell in rows[0][::2]] == ["007", when]
    assert rows[0][3].value is None


def test_only_a_file_beyond_ascii_is_marked(tmp_path, capsysbinary):
    plain, path = pa.table({"id": [f"{n:040}" for n in range(60_000)]}), tmp_path / "out.csv"
    write_table(plain, path)
    ascii_ = path.read_bytes()
    assert ascii_.isascii()
    with table_writer(path, plain.schema) as write:
        for table in (plain, pa.table({"id": ["é"]}), pa.table({"id": ["ü"]})):
            write(table)
    assert path.read_bytes() == codecs.BOM_UTF8 + ascii_ + "é\nü\n".encode()
    write_table(pa.table({"id": ["é"]}), Path("-"))
    assert capsysbinary.readouterr().out == "id\né\n".encode()


def test_a_sheets_limits(tmp_path):
    rows = pa.table({"n": np.arange(writer.MAX_ROWS + 1)})
    for table, words in ((rows, "1,048,575 rows"), (pa.table({"a": ["x" * 2**15]}), "32,767")):
        with pytest.raises(InputError, match=words):
            write_table(table, tmp_path / "out.xlsx")
    assert not list(tmp_path.iterdir())
