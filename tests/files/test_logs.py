import contextlib
import gzip
import json

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_cred import InputError
from stream_cred.files.tuning import TUNING
from stream_cred.system.atomic_file import replacing
from tests.files.support import read

HEAD = b"contract_id,amount\n"


@pytest.fixture
def log(tmp_path):
    return tmp_path / "log"


@pytest.mark.parametrize("block", [5, 16, 41, 2**21])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("quoted", [False, True])
def test_line_numbers(log, monkeypatch, block, end, quoted):
    monkeypatch.setattr(TUNING, "block_bytes", block)
    lines, good, bad = ["", "contract_id,amount"], [], []
    for i in range(30):
        if i % 4 == 0:
            lines.append("")
        if i % 7 == 0:
            lines.append("B,x" if i % 2 else "B,1,2")
            bad.append(len(lines))
        lines += ['"a,""', f'b",{i}'] if quoted else [f"a,{i}"]
        good.append((f'a,"{end}b' if quoted else "a", i))
    found, refused, _ = read(log, end.join(lines).encode())
    assert (found, list(refused)) == (good, bad)


@pytest.mark.parametrize("block", [16, 2**21])
def test_json_line_numbers_and_late_keys(log, monkeypatch, block):
    monkeypatch.setattr(TUNING, "block_bytes", block)
    deep = '{"contract_id":"A","x":' + "[" * 32 + "]" * 32 + "}"
    lines = ['{"exposure":1}', "", "{", "[1]", deep, '{"contract_id":"A","amount":NaN}']
    good, bad, _ = read(log, "\r\n".join([*lines, '{"contract_id":7,"amount":2}']).encode())
    assert good == [("7", 2)]
    words = {1: "needs a contract", 3: "valid JSON", 4: "object", 5: "limit of 32", 6: "NaN"}
    assert bad.keys() == words.keys()
    assert all(words[line] in bad[line] for line in bad)


@pytest.mark.parametrize(
    ("row", "words", "kept"),
    [
        (b'"B,2', "quote", "A"),
        (b'"B"x,2', "quote", "AC"),
        (b"B", "the row has 1", "AC"),
        (b"B,1,200", "the row has 3", "AC"),
        (b"M\x81ller,2", "UTF-8", "AC"),
        (b"B,5x", "not a number", "AC"),
    ],
)
def test_broken_row(log, row, words, kept):
    good, bad, _ = read(log, HEAD + b"A,1\n" + row + b"\nC,3\n")
    assert "".join(id_ for id_, _ in good) == kept
    assert list(bad) == [3]
    assert words in bad[3]


def test_bad_bytes_do_not_spoil_the_empty_cells_beside_them(log):
    _, bad, _ = read(log, b"contract_id,amount,exposure\nA,,1\nB,\x815,1\nC, ,1\nD,2,1\n")
    assert list(bad) == [3]


def test_byte_order_mark_and_a_quote_inside_a_value(log):
    assert read(log, b"\xef\xbb\xbf" + HEAD + b'5" pipe,1') == ([('5" pipe', 1)], {}, 0)


@pytest.mark.parametrize("first", [b"A", b'"A"'])
def test_a_header_put_on_top_of_a_file_with_a_byte_order_mark(log, first):
    good, bad, _ = read(log, HEAD + b"\xef\xbb\xbf" + first + b",1\nA,x\nA,2\n")
    assert (good, list(bad)) == ([("A", 1), ("A", 2)], [3])


REFUSALS = {
    "is empty": b" \n",
    "no column for the contract_id": b"Claims report\nid,amount\nA,1\n",
    "could each be": b"contract_id,amount,amount\nA,1,2\n",
    "workbook": b"PK\3\4\0\0",
    "not JSON Lines": json.dumps({"contract_id": "A", "amount": 1}, indent=1).encode(),
    "one way": b'{"contract_id":"A","amount":1}\n{"contract_id":"A","Amount":1}',
    "cut short": gzip.compress(HEAD + b"A,1\n")[:-9],
    "whole Parquet": b"PAR1\0\0",
    "line 2: .*1 MiB": HEAD + b"A" * 2**20 + b",1\n",
    "line 3: .*1 MiB": HEAD + b'A,1\n"' + b"A,1\n" * 2**20,
}


@pytest.mark.parametrize("words", REFUSALS)
def test_refused_file(log, words):
    with pytest.raises(InputError, match=words):
        read(log, REFUSALS[words])


def test_parquet_rows_count_from_one(log):
    pq.write_table(pa.table({"contract_id": ["A", None], "amount": [1, 2]}), log)
    good, bad, _ = read(log)
    assert (good, list(bad)) == ([("A", 1)], [2])


PIECES = [b'"', b",", b"\n", b"\r", b"'", b"=", b"1", b"A", b"\xef\xbb\xbf", b"{", b"}", b"\0"]


@settings(max_examples=300)
@given(
    start=st.sampled_from(
        [b"", HEAD, HEAD, b'{"contract_id":1,"amount":1}\n', b"\x1f\x8b", b"PAR1"]
    ),
    pieces=st.lists(st.sampled_from(PIECES) | st.binary(max_size=4), max_size=30),
)
def test_any_bytes_are_read_or_refused(log, start, pieces):
    with contextlib.suppress(InputError):
        read(log, start + b"".join(pieces))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / ("n" * 250)
    path.write_text("old")
    with pytest.raises(KeyError), replacing(path) as draft:
        draft.write_text("new")
        raise KeyError
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
