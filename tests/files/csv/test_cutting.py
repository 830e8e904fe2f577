"""CSV cells against Python's own reader, in text long enough for the wide comparisons."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_cred.files.csv.cutting import plain_columns, record_columns
from stream_cred.files.csv.records import find_records
from stream_cred.files.lines import count_lines

PLACES = [2, 0, 2]
ENDS = st.sampled_from(["\n", "\r\n"])


def tables(alphabet):
    cell = st.text(alphabet, max_size=20)
    return st.lists(st.tuples(cell, cell, cell), min_size=1, max_size=25)


def written(rows, end, closed):
    lines = []
    for row in rows:
        csv.writer(text := io.StringIO(), lineterminator="\r\n").writerow(row)
        lines.append(text.getvalue()[:-2])
    return (end.join(lines) + end * closed).encode()


def assert_columns(columns, rows):
    assert [column.to_pylist() for column in columns] == [
        [row[place].encode() for row in rows] for place in PLACES
    ]


def plain(text):
    view = np.frombuffer(text, np.uint8)
    return plain_columns(view, count_lines(view), ord(","), 3, PLACES)


@settings(max_examples=200)
@given(tables("a1é;"), ENDS, st.booleans())
def test_plain_lines(rows, end, closed):
    assert_columns(plain(written(rows, end, closed)), rows)


@settings(max_examples=200)
@given(tables('a1é,"\r\n'), ENDS, st.booleans())
def test_quoted_records(rows, end, closed):
    text = written(rows, end, closed)
    records = find_records(text, ord(","))
    assert_columns(record_columns(np.frombuffer(text, np.uint8), ord(","), records, PLACES), rows)


@pytest.mark.parametrize("odd", [b"a,b\nc,d,e,f\n", b"\n", b"a,b\r,c\n", b"a,b,c\r", b"a,b\n\n"])
@pytest.mark.parametrize("before", [0, 10, 11, 40])
def test_lines_that_do_not_fit_are_not_cut_as_plain(odd, before):
    assert plain(b"1,2,3\n" * before + odd + b"1,2,3\n" * (40 - before)) is None


@given(st.lists(st.sampled_from([b"\r", b"\n", b"a", b"b" * 31]), max_size=60).map(b"".join))
def test_line_breaks_are_counted(text):
    assert count_lines(np.frombuffer(text, np.uint8)) == len((text + b"x").splitlines()) - 1
