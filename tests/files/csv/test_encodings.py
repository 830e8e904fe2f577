"""Encodings, packing and separators, each against the clean file."""

import gzip
import io
from pathlib import Path

import pytest
import zstandard

from stream_cred import InputError
from stream_cred.files import stream
from tests.files.support import read

CLEAN = "contract_id,amount\nMüller,1\nB,2\n"
EVENTS = [("Müller", 1), ("B", 2)]


@pytest.mark.parametrize("pack", [bytes, gzip.compress, zstandard.compress])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(tmp_path, monkeypatch, encoding, pack):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 7)
    assert read(tmp_path / "log", pack(CLEAN.encode(encoding))) == (EVENTS, {}, 0)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_separators(tmp_path, separator, end):
    text = CLEAN.replace(",", separator).replace("\n", end)
    assert read(tmp_path / "log", text) == (EVENTS, {}, 0)
    assert read(tmp_path / "log", f"sep={separator}{end}{text}") == (EVENTS, {}, 1)


def test_a_code_page_is_not_guessed(tmp_path):
    log = tmp_path / "log"
    assert "--encoding cp1252" in read(log, CLEAN.encode("cp1252"))[1][2]
    assert read(log, encoding="cp1252")[0] == EVENTS
    assert read(log, b"contract_id,amount,n\xe9\nB,2,\xe9\n") == ([("B", 2)], {}, 0)
    with pytest.raises(InputError, match="not known"):
        read(log, encoding="hex")


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert read(Path("-"))[0] == EVENTS


def test_readers_keep_their_own_places(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "BLOCK_BYTES", 5)
    (tmp_path / "log").write_bytes(gzip.compress(CLEAN.encode()))
    with stream.Stream(tmp_path / "log") as source:
        pairs = list(zip(*(source.blocks(stream.whole_lines) for _ in "ab"), strict=True))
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
        sum(1 for _ in source.blocks(stream.whole_lines))
