"""Messages that are read by their likeness to a sample, against the standard JSON parser."""

import json

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_cred.messages import json_columns
from stream_cred.messages.tuning import TUNING

NUMBERS = "0 7 -7 0.0 -0.0 -0.5 994.88 0.1234567890123456789012 999999999999999 9007199254740993"
NUMBERS += " -0 01 -01 1. .5 - +1 1e3 1E-2 1.5e 1.2.3 0x1 1_0 true null [1]"
NUMBERS += " false nul 1234567890123456789012"
TEXTS = ['""', '"A"', '"a b"', '"1.5"', '"é"', r'"\u00e9"', r'"\""', r'"\\"', '"\t"', '"\x7f"']
TEXTS += [
    "null",
    r'"\n\/"',
    r'"\x"',
    '"',
    r'"\"',
    '"A": 1, "z": "B"',
    '"x\\": 5"',
    '"A", "id": "B"',
]
FORMS = [
    '{"id": %s, "amount": %s}',
    '{"id":%s,"void":false,"amount":%s}\n',
    r' { "a\": 1" : %s , "é" : %s } ',
    '{"id": %s, "id": %s}',
    '{"loss": {"id": %s, "paid": [%s, {"x": 1}], "none": {}}, "schema": {"v": [1]}}',
    '{"a": {}, "b": %s, "a": %s}',
    '{"id": %s, "amount": %s}}',
    '{"id": %s, "amount": %s',
]
text = st.sampled_from(TEXTS[:4]) | st.sampled_from(TEXTS)
number = st.sampled_from(NUMBERS.split()) | st.floats(-1e15, 1e15).map(repr)
form = st.just(FORMS[0]) | st.sampled_from(FORMS)
message = st.builds(lambda form, *values: (form % values).encode(), form, text, number)


def objects(texts):
    """By row, with the rows whose values came as Arrow columns."""
    found, reasons = json_columns.read_shapes(texts)
    rows, quick = dict.fromkeys(reasons), set()
    for shape in found:
        columns = [shape.column((key,)) for key in shape.sample]
        if any(isinstance(column, pa.Array) for column in columns):
            quick.update(shape.rows.tolist())
        columns = [c.to_pylist() if isinstance(c, pa.Array) else c for c in columns]
        for row, *values in zip(shape.rows.tolist(), *columns, strict=True):
            assert row not in rows
            rows[row] = dict(zip(shape.sample, values, strict=True))
    return [rows[row] for row in range(len(texts))], quick


def parsed(text):
    try:
        return json.loads(text)
    except ValueError:
        return None


@pytest.mark.slow
@settings(max_examples=300)
@given(st.lists(message, min_size=1, max_size=30))
def test_every_text_means_what_it_does_alone(texts):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TUNING, "few_texts", 0)
        assert repr(objects(texts)[0]) == repr([parsed(text) for text in texts])  # 5 is not 5.0


def test_odd_messages_leave_the_rest_to_the_kernel():
    claims = [b'{"id": "P-%d", "amount": %d.5}' % (i, i) for i in range(200)]
    years = [b'{"id":"P-%d","exposure":%d,"void":false}' % (i, i) for i in range(200)]
    odd = [b"", b'{"group": ["N"]}', b'{"id": "%b", "amount": 1}' % (b"x" * 2**20)]
    found, quick = objects(odd + claims + years)
    assert found == [None, {"group": ["N"]}, None, *map(json.loads, claims + years)]
    assert quick == set(range(3, 403))
