"""The decoder, the schema and the partitioners, without a broker."""

import json
import subprocess
import sys
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jsonschema import Draft202012Validator
from kafka.partitioner.default import murmur2

import stream_cred as sc
from stream_cred.consumers.kafka import output
from stream_cred.consumers.kafka.clients.protocol import Topic
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.consumers.kafka.topics import Topics
from stream_cred.events.batch import REFUSED
from stream_cred.events.event import Event
from stream_cred.events.naming import FIELDS, Naming
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.raw import Messages, Place
from stream_cred.messages.tuning import TUNING
from tests.support import MODELS


class Message(NamedTuple):
    value: bytes | None
    key: bytes | None = b"K"
    timestamp: int = 1_700_000_000_000
    offset: int = 0


def message(event, **more):
    return Message(json.dumps(event).encode(), **more)


def polled(messages):
    values, keys, timestamps, offsets = map(list, zip(*messages, strict=True))
    return Messages(
        [Place("T", 0)] * len(messages), [*range(len(offsets))], keys, values, timestamps
    )


def decode(messages, columns=None):
    naming = Naming.of(columns).for_model(None, valued=True)
    return Decoder(naming).batch(polled(messages), "contract_id", True)


SENDER = output.Sender("murmur2", {"book": "100%"})


class Outbox(list):
    def send(self, topic, partition, key, value, headers=None):
        self.append((key, value, dict(headers or ())))


odd = st.sampled_from(["", " ", "A", "2024-02-03", "\ud800", "\0", 0, 1, 2024, 10**400, 2**63])
scalars = odd | st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
values = st.recursive(
    scalars,
    lambda v: st.lists(v, max_size=3) | st.dictionaries(st.text(max_size=2), v),
    max_leaves=4,
)
names = st.sampled_from([*FIELDS, "infer_count", "Amount", "AMOUNT", ""])
events = st.builds(lambda more: {"amount": 5} | more, st.dictionaries(names, values, max_size=3))
bodies = events.map(lambda event: json.dumps(event).encode())
messages = st.builds(
    Message,
    st.one_of(bodies, bodies, st.binary(), st.none(), bodies.map(lambda body: body[:-1])),
    st.sampled_from([b"K", b"K", None, b"\xff"]) | st.binary(max_size=4),
    st.sampled_from([-1, 0, 1_700_000_000_000, 2**63 - 1]),
)


@pytest.mark.slow
@pytest.mark.parametrize("few", [0, 100])
@settings(max_examples=200)
@given(some=st.lists(messages, min_size=1, max_size=6))
@example(some=[message({"contract_id": "", "amount": 1}), message({"amount": 1})])
def test_a_message_fares_the_same_in_any_batch(few, some):
    alone = [decode([one]) for one in some]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(TUNING, "few_texts", few)
        batch = decode(some)
    assert batch.verdict.tolist() == [one.verdict[0] for one in alone]
    for row in np.flatnonzero(batch.verdict != REFUSED):
        assert batch.contract_id[row] == alone[row].contract_id[0]
        for name in ("time", "amount", "count", "exposure"):
            np.testing.assert_equal(batch.records[name][row], alone[row].records[name][0])


@pytest.mark.slow
@settings(max_examples=200)
@given(st.lists(messages, min_size=1, max_size=6), st.sampled_from(["buhlmann-straub", "log"]))
def test_any_message_is_taken_or_rejected(some, model):
    batch, outbox, topic = decode(some), Outbox(), Topic("T", 1, "")
    partitions_of(batch.contract_id, "murmur2", 3)
    sc.Engine(MODELS[model])._journaled.book.stage(batch)
    topics = Topics((topic,), topic, topic, 2**20)
    output.send_rejects(outbox, topics, batch)
    refused = [one for one, verdict in zip(some, batch.verdict, strict=True) if verdict == REFUSED]
    assert [sent[:2] for sent in outbox] == [(one.key, one.value or b"") for one in refused]
    assert all(headers["reason"] for *_, headers in outbox)


def test_a_batch_of_several_shapes():
    events = [
        {"contract_id": "A", "time": "2026-03-01", "amount": 1.5, "event_id": "E"},
        {"time": "1970-01-02", "exposure": 2, "event_id": 7},
        {"contract_id": "", "amount": 3, "infer_count": False},
    ]
    batch = decode([message(event) for event in events * 150])
    assert not batch.verdict.any()
    assert batch.contract_id.to_pylist() == ["A", "K", "K"] * 150
    assert batch.event_id.to_pylist() == ["E", "7", None] * 150
    numbers = {"amount": [1.5, np.nan, 3], "exposure": [np.nan, 2, np.nan]}
    numbers |= {"count": [1, np.nan, np.nan], "time": [20_513 * 864e8, 864e8, 17e14]}
    for name, values in numbers.items():
        np.testing.assert_equal(batch.records[name], values * 150)


def test_a_quote_is_compact_json():
    engine = sc.Engine(sc.BuhlmannStraub(collective=10, within=12, between=4))
    engine.update(name := 'é,"%b', amount=6, exposure=1)
    engine.update("B", exposure=0)
    outbox, topic = Outbox(), Topic("T", 1, "")
    output.send_premiums(
        outbox, Topics(*[topic] * 3, 0), SENDER, engine._journaled.book, np.arange(2)
    )
    first = {
        "contract_id": name,
        "book": "100%",
        "weight": 1.0,
        "observed": 6.0,
        "credibility": 0.25,
    }
    first |= {"premium": 9.0, "std_error": 3**0.5, "events": 1}
    text = json.dumps(first, separators=(",", ":"), ensure_ascii=False)
    assert outbox[0][:2] == (name.encode(), text.encode())
    assert json.loads(outbox[1][1])["observed"] is None


def test_a_valued_quote_ends_with_its_date_once_it_has_one():
    engine = sc.Engine(sc.BuhlmannStraub(collective=10, within=12, between=4, valuation={}))
    outbox, topics = Outbox(), Topics(*[Topic("T", 1, "")] * 3, 0)
    for numbers in ({"exposure": 1}, {"amount": 6}):
        engine.update("A", time="2025-03-01", **numbers)
        output.send_premiums(outbox, topics, SENDER, engine._journaled.book, np.arange(1))
    assert outbox[0][1].endswith(b',"valued_at":null}')
    assert outbox[1][1].endswith(b',"valued_at":"2025-03-01"}')


def test_a_group_with_every_level_empty_is_absent():
    paths = [{"a": "N", "b": 1}, {"a": None, "b": ""}, {"a": "N", "b": None}]
    batch = decode([message({"amount": 1} | path) for path in paths], {"group": ["a", "b"]})
    assert batch.group.to_pylist()[:2] == ['["N","1"]', None]
    assert batch.verdict.tolist() == [0, 0, REFUSED]


GOOD = {
    "contract_id": ["007", 7, None, "x" * 256],
    "time": ["2026-03-01", "2026-03-01T10:00:00.5+02:00", 3, 2.5, 2026, 20260301, 1.7e9, 17e11],
    "amount": [-1.5, 1e15, None],
    "ratio": [2, None],
    "count": [0, 2],
    "exposure": [0.5, None],
    "event_id": ["C-1", 1, None],
    "revision": [0, 2, "2026-03-31", None],
    "void": [True, False, None],
    "group": ["N", ["N", 1], [], None],
    "factors": [{"age": 3, "use": "van", "new": True, "area": None}, None],
    "until": ["2026-03-01", "9999-12-31", None],
    "reported": ["2026-03-01", None],
    "infer_count": [True, False, None],
}
BAD = {
    "contract_id": [" ", 1.5, True, "x" * 257, []],
    "time": ["soon", "2026-13-01", 123456, 2026.5, True],
    **{name: ["many", 2e15, True, []] for name in ("amount", "ratio", "count", "exposure")},
    "event_id": [1.5, "x" * 257, {}],
    "revision": [1.5, "first", 10**16],
    "void": ["maybe", 2],
    "group": [["N"] * 9, [None], [["N"]], 1.5],
    "factors": [[], {"age": []}, {" ": 1}, {"age": 2e15}],
    **{name: ["soon", "2026-13-01", 3, True] for name in ("until", "reported")},
    "infer_count": ["false", 0],
}


def test_the_schema_agrees_with_the_rules(cli):
    schema = json.loads(cli("schema").out)
    Draft202012Validator.check_schema(schema)
    assert schema["properties"].keys() == {*Event._fields, "ratio", "infer_count"} == GOOD.keys()
    singles = [{name: v} for table in (GOOD, BAD) for name, some in table.items() for v in some]
    bases = [{}, {"exposure": 1}, {"amount": 1, "event_id": "E"}, {"ratio": 1}, {"void": True}]
    bases += [{"until": "2026-12-31"}, {"until": "2026-12-31", "time": "2026-01-01"}]
    cases = [base | single for base in bases for single in singles]
    taken = decode([message(case) for case in cases]).verdict != REFUSED
    is_valid = Draft202012Validator(schema).is_valid
    assert [case for case, ok in zip(cases, taken, strict=True) if is_valid(case) != ok] == []
    assert 50 < taken.sum() < len(cases) - 50


def bitwise_crc32(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xEDB88320 * (crc & 1)
    return crc ^ 0xFFFFFFFF


@given(st.lists(st.text(max_size=20), min_size=1), st.integers(1, 1000))
def test_partitioners(keys, count):
    column = pa.array(["sliced off", *keys])[1:]
    references = {"murmur2": lambda key: murmur2(key) & 0x7FFFFFFF, "crc32": bitwise_crc32}
    for name, hashed in references.items():
        expected = [hashed(key.encode()) % count for key in keys]
        assert partitions_of(column, name, count).tolist() == expected


@pytest.mark.slow
@pytest.mark.parametrize("module", ["stream_cred", "stream_cred.cli"])
def test_importing_loads_no_kafka(module):
    heavy = {"kafka", "confluent_kafka", "prometheus_client"}
    code = f"import sys, {module}; assert not {heavy} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("command", [("consume", "--store", "b.db"), ("publish", "log.csv")])
def test_a_client_that_is_unknown_or_missing(cli, monkeypatch, command):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    for name, words in (("fast", "or confluent-kafka"), ("confluent-kafka", 'install ".[fast]"')):
        done = cli(*command, "--brokers", "127.0.0.1:1", "--topic", "T", "--client", name)
        assert done.status == 2
        assert words in " ".join(done.err.split())
