"""Encodings, packing and separators, each against the clean file."""

import codecs
import gzip
import io
from pathlib import Path

import pytest
import zstandard

from stream_cred import InputError
from stream_cred.files import stream, western
from stream_cred.files.lines import whole_lines
from stream_cred.files.tuning import TUNING
from tests.files.support import read

CLEAN = "contract_id,amount\nMüller,1\nB,2\n"
EVENTS = [("Müller", 1), ("B", 2)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, monkeypatch, encoding, pack):
    monkeypatch.setattr(TUNING, "block_bytes", 7)
    assert read(tmp_path / "log", pack(CLEAN.encode(encoding))) == (EVENTS, {}, 0)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_separators(tmp_path, separator, end):
    text = CLEAN.replace(",", separator).replace("\n", end)
    assert read(tmp_path / "log", text) == (EVENTS, {}, 0)
    assert read(tmp_path / "log", f"sep={separator}{end}{text}") == (EVENTS, {}, 1)


def table(*ids):
    return "contract_id,amount\n" + "".join(f"{each},1\n" for each in ids)


def assumed(path):
    with stream.Stream(path) as source:
        list(source.blocks(whole_lines))
        return source.assumed_encoding


@pytest.mark.slow
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("block", [5, 2**21])
@pytest.mark.parametrize(
    "name", ["Müller", "Conceição", "Þórður", "„Fuß“", "NESTLÉ® é", "«\xa0Été\xa0»", "a€", "ö ————"]
)
def test_western_text_is_windows_1252(tmp_path, monkeypatch, name, block, pack):
    monkeypatch.setattr(TUNING, "block_bytes", block)
    log, ids = tmp_path / "log", ["A"] * 300 + [name]
    assert read(log, pack(table(*ids).encode("cp1252"))) == ([(i, 1) for i in ids], {}, 0)
    assert assumed(log) == "Windows-1252"
    assert read(log, pack(table(*ids).encode())) == ([(i, 1) for i in ids], {}, 0)
    assert assumed(log) is None


@pytest.mark.parametrize("block", [5, 2**21])
@pytest.mark.parametrize("name", ["é", "頻", "ɠ"])
def test_utf8_is_never_taken_for_a_code_page(tmp_path, monkeypatch, name, block):
    monkeypatch.setattr(TUNING, "block_bytes", block)
    assert read(tmp_path / "log", table(name)) == ([(name, 1)], {}, 0)


def test_utf8_is_not_read_through_to_choose(tmp_path, monkeypatch):
    monkeypatch.setattr(western, "is_western", None)
    assert read(tmp_path / "log", CLEAN)[0] == EVENTS


@pytest.mark.parametrize("block", [5, 2**21])
@pytest.mark.parametrize("encodings", [("utf-8", "cp1252"), ("cp1252", "utf-8")])
def test_a_mix_of_encodings_is_not_guessed(tmp_path, monkeypatch, encodings, block):
    monkeypatch.setattr(TUNING, "block_bytes", block)
    rows = b"".join("Müller,1\n".encode(encoding) for encoding in encodings)
    good, bad, _ = read(tmp_path / "log", table().encode() + rows)
    assert (good, list(bad)) == ([("Müller", 1)], [2 + encodings.index("cp1252")])


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Иванов", "cp1251"), ("トヨタ", "shift_jis"), ("佐藤", "shift_jis"), ("Παπάς", "cp1253"),
     ("保险公司", "gbk"), ("Müller", "cp850"), ("Société", "cp850")],
)  # fmt: skip
def test_other_code_pages_are_not_guessed(tmp_path, name, encoding):
    log = tmp_path / "log"
    assert "--encoding" in read(log, table(name).encode(encoding))[1][2]
    assert read(log, encoding=encoding)[0] == [(name, 1)]


def test_json_in_windows_1252(tmp_path):
    event = '{"contract_id": "Müller", "amount": 1}'
    for text in (event, f"[{event}]", f'{{"Schäden": [{event}]}}'):
        assert read(tmp_path / "log", text.encode("cp1252"))[0] == EVENTS[:1]


def test_a_stated_encoding_holds(tmp_path):
    log = tmp_path / "log"
    assert list(read(log, codecs.BOM_UTF8 + CLEAN.encode("cp1252"))[1]) == [2]
    assert list(read(log, CLEAN.encode("cp1252"), encoding="utf-8")[1]) == [2]
    assert read(log, encoding="cp1252")[0] == EVENTS
    assert read(log, b"contract_id,amount,n\xe9\nB,2,\xe9\n") == ([("B", 2)], {}, 0)
    with pytest.raises(InputError, match="not known"):
        read(log, encoding="hex")


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert read(Path("-"))[0] == EVENTS


def test_readers_keep_their_own_places(tmp_path, monkeypatch):
    monkeypatch.setattr(TUNING, "block_bytes", 5)
    (tmp_path / "log").write_bytes(gzip.compress(CLEAN.encode()))
    with stream.Stream(tmp_path / "log") as source:
        pairs = list(zip(*(source.blocks(whole_lines) for _ in "ab"), strict=True))
    assert all(a == b for a, b in pairs)
    assert b"".join(a.text for a, _ in pairs).decode() == CLEAN


def test_bombs_and_damage(tmp_path):
    log = tmp_path / "log"
    with pytest.raises(InputError, match="cut short"):
        read(log, zstandard.compress(CLEAN.encode())[:-3])
    with pytest.raises(InputError, match="1 MiB"):
        read(log, zstandard.compress(b"a" * 2**23))
    log.write_bytes(zstandard.compress(b"\n" * 2**20) * 99)
    with stream.Stream(log) as source, pytest.raises(InputError, match="times its size"):
        sum(1 for _ in source.blocks(whole_lines))
