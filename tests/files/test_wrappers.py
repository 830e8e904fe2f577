"""Logs inside a zip archive or a JSON object, and files of formats that are not read."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sqlite3
import tarfile
import zipfile
from contextlib import closing

import fastavro
import pandas as pd
import pyarrow as pa
import pytest

from stream_cred import InputError
from stream_cred.files.tuning import TUNING
from tests.files.support import read

CSV = b"contract_id,amount\nA,5\nB,7\n"
OBJECTS = [{"contract_id": "A", "amount": 5}, {"contract_id": "B", "amount": 7}]
LINES = "\n".join(map(json.dumps, OBJECTS))
EVENTS = ([("A", 5), ("B", 7)], {}, 0)


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


def zipped(files, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in files.items():
            archive.writestr(name, data)
    return content.getvalue()


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize(
    "data",
    [CSV, CSV.decode().encode("utf-16"), LINES, json.dumps(OBJECTS), json.dumps({"a": OBJECTS})],
)
def test_zipped_log(log, data, method):
    files = {"d/": "", "__MACOSX/d/._log": "x", "d/.DS_Store": "x", "d/log": data}
    assert read(log, zipped(files, method)) == EVENTS


def with_password(archive):
    """Only the flag is set, as nothing is to be decrypted."""
    place = archive.index(b"PK\1\2") + 8
    return archive[:place] + b"\1" + archive[place + 1 :]


ARCHIVES = {
    '2 files: "a.csv", "b.csv"': zipped({"a.csv": CSV, "b.csv": CSV}),
    "no file": zipped({}),
    "password": with_password(zipped({"a.csv": CSV})),
    "packed with bzip2": zipped({"a.csv": CSV}, zipfile.ZIP_BZIP2),
    "packed twice": zipped({"a.csv.gz": gzip.compress(CSV)}),
    "as a whole": zipped({"a.zip": zipped({"a.csv": CSV})}),
    "no workbook": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "cut short": zipped({"a.csv": CSV})[:-9],
    "CRC": zipped({"a.csv": CSV}, zipfile.ZIP_STORED).replace(b"A,5", b"A,6"),
    "500 times": zipped({"a.json": b"[" + (b" " * 2**19 + b"{},") * 80}),
}


@pytest.mark.parametrize("words", ARCHIVES)
def test_refused_archive(log, words):
    with pytest.raises(InputError, match=words):
        read(log, ARCHIVES[words])


ENVELOPES = [
    {"claims": OBJECTS},
    {"count": 2, "time": "now", "claims": OBJECTS, "next": None, "note": '"[{\\'},
    {"response": {"status": [200], "data": {"items": OBJECTS}}, "errors": []},
    {"links": [{"rel": "self"}], "rows": [each | {"tags": [{"a": ["]"]}]} for each in OBJECTS]},
    json.loads(pd.DataFrame(OBJECTS).to_json(orient="table")),
]


@pytest.mark.parametrize("block", [3, 2**21])
@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize("envelope", ENVELOPES)
def test_an_object_around_the_events(log, monkeypatch, envelope, indent, block):
    monkeypatch.setattr(TUNING, "json_piece_bytes", block)
    assert read(log, json.dumps(envelope, indent=indent)) == EVENTS


def test_an_object_on_one_long_line(log):
    claims = [{"contract_id": "A" * 200, "amount": 1}] * 12_000 + [5]
    good, bad, _ = read(log, json.dumps({"claims": claims, "count": 1}))
    assert (len(good), list(bad)) == (12_000, [12_001])


def test_refused_objects(log):
    with pytest.raises(InputError, match=r'2 arrays .* "open", "old\.closed"'):
        read(log, json.dumps({"open": OBJECTS, "old": {"closed": OBJECTS}}))
    with pytest.raises(InputError, match="2 arrays"):
        read(log, f'{{"a": {json.dumps(OBJECTS)}, "a": {json.dumps(OBJECTS)}}}')
    for end in (-1, -9):
        with pytest.raises(InputError, match="cut short"):
            read(log, json.dumps({"claims": OBJECTS}, indent=1)[:end])
    with pytest.raises(InputError, match="--contract"):
        read(log, json.dumps({"claims": [{"Policy": "A", "Paid": 1}]}))


def test_lines_whose_events_hold_arrays(log):
    line = json.dumps({"payments": OBJECTS, "contract_id": "C", "amount": 12})
    assert read(log, line) == ([("C", 12)], {}, 0)
    assert read(log, f"{line}\n{line}\n")[0] == [("C", 12)] * 2
    for lines, wrong in (([line[:40], line, line], 1), ([line, line, "end"], 3)):
        good, bad, _ = read(log, "\n".join(lines))
        assert (good, list(bad)) == ([("C", 12)] * 2, [wrong])
    assert read(log, f"{line}\nend")[0] == [("C", 12)]


def sqlite(path):
    with closing(sqlite3.connect(path)) as database:
        database.execute("create table claims (amount)")


def avro(path):
    with path.open("wb") as file:
        fastavro.writer(file, "int", [1])


def tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("a.csv"))


def orc(path):
    pytest.importorskip("pyarrow.orc").write_table(pa.Table.from_pylist(OBJECTS), path)


# Bytes are how a file from R 4, SAS or SPSS starts.
FOREIGN = [
    ("Stata", lambda path: pd.DataFrame(OBJECTS).to_stata(path, version=114)),
    ("Stata", lambda path: pd.DataFrame(OBJECTS).to_stata(path, version=118)),
    ("R data", gzip.compress(b"X\n\0\0\0\3\0\4\2\2\0\3\5\0")),
    ("R data", b"RDX3\nX\n\0\0\0\3"),
    ("R data", b"A\n3\n262658\n197888\n"),
    ("SAS", bytes(12) + b"\xc2\xea\x81\x60\xb3\x14\x11\xcf"),
    ("SAS", b"HEADER RECORD*******LIBRARY HEADER RECORD!!!!!!!"),
    ("SPSS", b"$FL2@(#) IBM SPSS STATISTICS"),
    ("PDF", b"%PDF-1.7\n%\xe2\xe3\xcf\xd3\n"),
    ("HTML", b"<html><table><tr><td>contract_id"),
    ("SQLite", sqlite),
    ("Avro", avro),
    ("ORC", orc),
    ("tar", tar),
    ("pickle", pickle.dumps(OBJECTS)),
    ("bzip2", bz2.compress(CSV)),
    ("xz", lzma.compress(CSV)),
    ("7z", b"7z\xbc\xaf\x27\x1c\0\4"),
]


@pytest.mark.parametrize("encoding", [None, "cp1252"])
@pytest.mark.parametrize(("kind", "content"), FOREIGN, ids=[kind for kind, _ in FOREIGN])
def test_other_formats_are_named(log, kind, content, encoding):
    content(log) if callable(content) else log.write_bytes(content)
    with pytest.raises(InputError, match=f"log is .*{kind}.*which is not read"):
        read(log, encoding=encoding)


@pytest.mark.parametrize("title", ["ORC", "PARE", "Obj", "X", "A", "BZh9", "RDX2", "<b>", "PK"])
def test_a_title_is_not_taken_for_a_format(log, title):
    assert read(log, title.encode() + b"\n" + CSV)[0] == EVENTS[0]
