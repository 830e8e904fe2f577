"""A hierarchy on Kafka, where one event moves the premiums of a whole top-level group."""

import json

import pyarrow as pa
import pytest

import stream_cred as sc
from stream_cred.consumers.kafka.partitioning import partitions_of
from tests.consumers.kafka.streams import Stream, wait_for
from tests.consumers.kafka.support import premiums, send

pytestmark = pytest.mark.exhaustive
MODEL = sc.Hierarchical(collective=100, within=900, between=[400, 100])
V1 = {"contract_id": "V1", "event_id": "1", "amount": 5000, "exposure": 5}
V2 = {"contract_id": "V2", "amount": 100, "exposure": 5}
_NAMES = [f"G{n}" for n in range(20)]
_PARTITIONS = partitions_of(pa.array(_NAMES), "murmur2", 2).tolist()
HOME, NEAR = [name for name, at in zip(_NAMES, _PARTITIONS, strict=True) if at == 0][:2]
FAR = _NAMES[_PARTITIONS.index(1)]


def add(stream, group, event):
    send(
        stream.broker,
        stream.topic,
        [{"key": group.encode(), "value": json.dumps(event | {"group": group}).encode()}],
    )


def quoted(stream):
    return {
        quote["contract_id"]: round(quote["premium"], 2)
        for quote in premiums(stream.broker, stream.topic)
    }


@pytest.mark.parametrize("mode", ["store", "group"])
@pytest.mark.parametrize(
    "change", [(HOME, {"void": True}), (NEAR, {"revision": 1})], ids=["void", "move"]
)
def test_a_contract_that_leaves_after_a_restart_moves_its_relatives(
    broker, topic, tmp_path, mode, change
):
    stream = Stream(broker, topic, tmp_path / "book.db" if mode == "store" else None)
    add(stream, HOME, V1), add(stream, HOME, V2)
    stream.run(MODEL)
    stream.run(MODEL)
    assert quoted(stream)["V2"] == 266.67
    add(stream, change[0], V1 | change[1])
    stream.run(MODEL)
    assert quoted(stream)["V2"] == 41.18  # 100 + (20 - 100) · 500 / (500 + 900 / 5)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_contract_cannot_reach_a_second_partition(broker, topic, client, workers):
    stream = Stream(broker, topic, client=client)
    add(stream, HOME, V1), add(stream, HOME, V2)
    stream.run(MODEL)
    before = quoted(stream)
    with stream.running(MODEL), stream.running(MODEL, until_idle=None if workers == 2 else 0):
        wait_for(lambda: stream.is_shared_by(workers))
        add(stream, FAR, V1 | {"revision": 1})
        add(stream, FAR, V2)
        wait_for(lambda: len(stream.rejects()) == 2)
    assert quoted(stream) == before
