"""Each rule holds for one event and for a column."""

import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_cred as sc
from stream_cred.events.event import Event, check_event
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.events.times import DATES, PERIODS
from stream_cred.hints import NO_OPTIONS, worded_for

BASE = {"contract_id": "A", "amount": 1.0, "exposure": 1.0, "event_id": "e", "revision": 0}
REFUSED = "refused"


def engine(target="loss"):
    return sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100, target=target))


def alone(field, value):
    event = dict.fromkeys(Event._fields) | BASE | {field: value}
    try:
        return check_event(tuple(event.values()))[Event._fields.index(field)]
    except sc.InputError:
        return REFUSED


def in_column(field, values):
    frame = {name: [value] * len(values) for name, value in BASE.items()} | {field: values}
    (batch,) = Log([Frame(frame)], Naming(valued=True)).batches(0)
    if field == "time":
        read = list(zip(batch.time_kind.tolist(), batch.records["time"].tolist(), strict=True))
    elif field in ("amount", "count", "exposure"):
        read = batch.records[field].tolist()
    else:
        column = getattr(batch, field)
        read = column.tolist() if isinstance(column, np.ndarray) else column.to_pylist()
    refused = {refusal.row for refusal in batch.refusals()}
    return [REFUSED if row in refused else value for row, value in enumerate(read)]


def at(*parts):
    return DATES, round(datetime(*parts, tzinfo=UTC).timestamp() * 1e6)


def day(*parts):
    return date(*parts).toordinal()


GOOD = {
    "contract_id": [("007", "007"), (" a ", " a "), (7, "7"), (7.0, "7"), (np.float32(7), "7"),
                    (2**70, "1180591620717411303424"), ("é" * 128, "é" * 128)],
    "amount": [(1e15, 1e15), (-3, -3), (" 1.5e2 ", 150), (Decimal("0.1"), 0.1),
               (np.int8(-128), -128), (np.float16(2), 2)],
    "revision": [(3, 3), ("4", 4), ("2026-03-31", 20260331), (date(2026, 3, 31), 20260331)],
    "void": [(True, True), ("Yes", True), ("FALSE", False), (0, False), (1.0, True)],
    "group": [("N", '["N"]'), (["N", 7], '["N","7"]'), ([1] * 8, "[" + '"1",' * 7 + '"1"]')],
    "factors": [({"b": 1.0, "a": "x", "c": None}, '{"a":"x","b":1}')],
    "until": [("2024-02-29", day(2024, 2, 29)), ("9999-12-31", day(9999, 12, 31))],
    "reported": [(2024, day(2024, 12, 31)), ("2024-02", day(2024, 2, 29)),
                 ("2023Q3", day(2023, 9, 30)), ("2024-03-01T00:30+01:00", day(2024, 2, 29))],
    "time": [
        (999, (PERIODS, 999)), ("2.5", (PERIODS, 2.5)), (2024, at(2024, 1, 1)),
        ("2024", at(2024, 1, 1)), (20240229, at(2024, 2, 29)), (20241231, at(2024, 12, 31)),
        (1709251200, at(2024, 3, 1)), (1709251200500, at(2024, 3, 1, 0, 0, 0, 500_000)),
        ("2024-03-01", at(2024, 3, 1)), ("2024-03-01 10:30", at(2024, 3, 1, 10, 30)),
        ("2024-03-01T00:30:00+01:00", at(2024, 2, 29, 23, 30)), (date(1960, 5, 6), at(1960, 5, 6)),
        (datetime(2024, 3, 1, 5, tzinfo=timezone(timedelta(hours=5))), at(2024, 3, 1)),
        (np.datetime64("2024-03-01"), at(2024, 3, 1)), (pd.Timestamp(2024, 3, 1), at(2024, 3, 1)),
    ],
}  # fmt: skip
NOT_NUMBERS = [math.nan, "NaN", "12,5O0", "$5", "1_0", True, np.True_, Decimal("sNaN"), 1j, [1]]
BAD = {
    "contract_id": [(" ", "blank"), ("é" * 129, "256 bytes"), (1.5, "not text"), (True, "not text"),
                    ("\ud800", "UTF-8")],
    "event_id": [("x" * 257, "256 bytes")],
    "amount": [*((value, "not a number") for value in NOT_NUMBERS), (math.inf, "1e15"),
               (10**400, "1e15")],
    "count": [(1.1e15, "1e15")],
    "exposure": [(-1.1e15, "1e15")],
    "revision": [(1.5, "whole"), ("soon", "whole")],
    "void": [(2, "true or false"), ("maybe", "true or false")],
    "group": [(["a"] * 9, "8 levels"), (["a", ""], "blank")],
    "factors": [("a", "mapping"), ({"a": math.nan}, "not a number")],
    "time": [(202403, "not a period"), (20230229, "not a period"), (2024.5, "not a period"),
             ("01/02/2024", "not a date like"), ("2024-02-30", "not a date"), (True, "not a date"),
             (date(999, 1, 1), "1000 to 9999"), (math.nan, "not a period")],
}  # fmt: skip


def cases(table):
    pairs = [(field, *case) for field, found in table.items() for case in found]
    return [pytest.param(*case, id=f"{case[0]}-{ascii(case[1])[:24]}") for case in pairs]


@pytest.mark.parametrize(("field", "value", "expected"), cases(GOOD))
def test_good_value(field, value, expected):
    assert alone(field, value) == expected
    assert in_column(field, [value]) == [expected]


@pytest.mark.parametrize(("field", "value", "words"), cases(BAD))
def test_bad_value_is_named_and_changes_nothing(field, value, words):
    book, event = engine(), BASE | {field: value}
    with pytest.raises(sc.InputError, match=f"{field}: .*{words}"):
        book.update(**event)
    with pytest.raises(sc.InputError, match=f'row 0, column "{field}": .*{words}'):
        book.update_many({name: [value] for name, value in event.items()})
    assert len(book.premiums()) == 0


@pytest.mark.parametrize("time", [202403, 20230229, 2024.5, "01/02/2024"])
def test_an_odd_time_gets_the_advice_that_its_door_can_follow(time):
    event = dict.fromkeys(Event._fields) | BASE | {"time": time}
    with pytest.raises(sc.InputError, match="name its form with --time-format"):
        check_event(tuple(event.values()))
    with pytest.raises(sc.InputError, match="name its form with `time_format`"):
        engine().update_many([BASE | {"time": time}])
    with worded_for(NO_OPTIONS), pytest.raises(sc.InputError, match="; write it in such a form"):
        check_event(tuple(event.values()))


KINDS = [
    st.integers(),
    st.integers(10**7, 3 * 10**7),
    st.floats(),
    st.booleans(),
    st.decimals(),
    st.dates(),
    st.dates().map(str),
    st.datetimes(),
    st.datetimes().map(str),
    st.floats().map(str),
    st.text(min_size=1).filter(str.strip),
    st.text("0123456789+-.eExT:Z ", min_size=1).filter(str.strip),
    st.lists(st.text(max_size=2), max_size=9),
]
COLUMNS = st.one_of(st.lists(kind, min_size=1, max_size=5) for kind in [*KINDS, st.one_of(KINDS)])


@pytest.mark.slow
@pytest.mark.parametrize("field", [name for name in Event._fields if name != "exposure"])
@settings(max_examples=80)
@given(values=COLUMNS)
def test_one_event_and_a_column_agree(field, values):
    assert in_column(field, values) == [alone(field, value) for value in values]


@pytest.mark.parametrize("mark", [{"revision": 1}, {"void": True}])
def test_revision_or_void_needs_an_id(mark):
    event = {"contract_id": "A", "amount": 1, **mark}
    with pytest.raises(sc.InputError, match="needs an event_id"):
        engine().update(**event)
    with pytest.raises(sc.InputError, match="needs an event_id"):
        engine().update_many({name: [value] for name, value in event.items()})


@pytest.mark.parametrize(
    ("amount", "exposure", "claims"), [(5, None, 1), (0, None, 1), (5, 0, 1), (0, 0, 0), (5, 2, 0)]
)
def test_count_inference(amount, exposure, claims):
    one, many = engine("severity"), engine("severity")
    one.update("A", amount=amount, exposure=exposure)
    many.update_many({"contract_id": ["A"], "amount": [amount], "exposure": [exposure]})
    assert one.premiums()["weight"].to_pylist() == many.premiums()["weight"].to_pylist() == [claims]


COLUMNAR = {
    "contract_id": ["A", "B", "A"],
    "time": [date(2024, 1, 1), date(2024, 1, 1), date(2025, 1, 1)],
    "amount": [300, 50, 500],
    "exposure": [1.0, 1.0, 3.0],
}
FRAMES = {
    "lists": dict,
    "arrays": lambda columns: {name: np.array(values) for name, values in columns.items()},
    "big-endian": lambda columns: columns | {"amount": np.array(columns["amount"], ">f8")},
    "pandas": pd.DataFrame,
    "pandas categories": lambda columns: pd.DataFrame(columns).astype("category"),
    "pandas sparse": lambda columns: pd.DataFrame(columns).astype({"amount": "Sparse[int]"}),
    "polars": pl.DataFrame,
    "polars categories": lambda c: pl.DataFrame(c).cast({"contract_id": pl.Categorical}),
    "arrow": pa.table,
    "arrow chunks": lambda c: pa.concat_tables([pa.table(c)[:1], pa.table(c)[1:]]),
}


@pytest.mark.parametrize("make", FRAMES.values(), ids=FRAMES)
def test_frames(make):
    book = engine()
    with pytest.raises(sc.InputError, match=r'(?s)row 1, column "amount".*2 bad rows'):
        book.update_many(make(COLUMNAR | {"amount": [1, 10**16, -(10**16)]}))
    assert book.update_many(make(COLUMNAR))["applied"] == 3
    assert book.premiums()["premium"].to_pylist() == pytest.approx([1200 / 8, 450 / 5])


def test_nan_is_absent_in_pandas_alone():
    columns = {"contract_id": ["A", "A"], "amount": [math.nan, 5.0], "exposure": [1, 1]}
    assert engine().update_many(pd.DataFrame(columns))["applied"] == 2
    with pytest.raises(sc.InputError, match="NaN"):
        engine().update_many(pl.DataFrame(columns))


@pytest.mark.parametrize(
    ("frame", "words"),
    [
        ([1], "Row 0 of the list"),
        (pl.Series([1]), "as a table"),
        ({}, "no columns"),
        ({"contract_id": ["A"]}, "amount, count or exposure"),
        ({"contract_id": [None], "amount": [1]}, "needs a contract"),
        ({"contract_id": "A", "amount": [1]}, "column of values"),
        ({"contract_id": {"A", "B"}, "amount": [1, 2]}, "column of values"),
        ({"contract_id": ["A"], "amount": [1, 2]}, "same number of rows"),
        ({"contract_id": ["A"], "ratio": [1], "exposure": [None]}, "needs an exposure"),
        ({"contract_id": ["A"], "ratio": [1e9], "exposure": [1e9]}, "1e15"),
        ({"contract_id": ["A", "A"], "amount": [1, 1], "time": [1, 2024]}, "row 1"),
    ],
)
def test_bad_frames(frame, words):
    with pytest.raises(sc.InputError, match=words):
        engine().update_many(frame)


def test_columns_may_have_numbers_for_names():
    book = engine()
    columns = {"contract_id": 0, "ratio": 1, "exposure": 2}
    book.update_many(pd.DataFrame([["A", 200, 4]]), columns=columns)
    assert book.premium("A").premium == pytest.approx(150)
