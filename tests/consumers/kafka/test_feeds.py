"""Feeds as insurers have them, and mistakes that must not publish a wrong premium in silence."""

import json
import random
import struct
from contextlib import closing
from datetime import date, timedelta
from decimal import Decimal

import pytest
from kafka import KafkaProducer

import stream_cred as sc
from stream_cred.consumers.kafka.tuning import TUNING
from tests.consumers.kafka.streams import Stream, expected, wait_for
from tests.consumers.kafka.support import create, premiums, read, send
from tests.messages.registry import record, running_registry
from tests.messages.support import DATE, MODEL, MONEY
from tests.support import assert_same

pytestmark = pytest.mark.exhaustive


@pytest.fixture(params=["store", "group"])
def stream(request, broker, topic, tmp_path):
    return Stream(broker, topic, tmp_path / "book.db" if request.param == "store" else None, 4)


def keyed(events, key="policy"):
    return [{"key": str(e[key]).encode(), "value": json.dumps(e).encode()} for e in events]


def claims(count):
    return [
        {"policy": f"P{n % 20}", "no": n, "on": "2024-03-01", "incurred": 500} for n in range(count)
    ]


def cover(count):
    return [{"policy": f"P{n % 20}", "from": "2024-01-01", "years": 1} for n in range(count)]


CLAIMS = {"contract_id": "policy", "event_id": "no", "time": "on", "amount": "incurred"}
BOTH = CLAIMS | {"time": ["on", "from"], "exposure": "years"}


@pytest.mark.parametrize("field", CLAIMS)
def test_a_named_key_that_the_feed_lacks_stops_it_before_any_commit(stream, field):
    send(stream.broker, stream.topic, keyed(claims(150)))
    with pytest.raises(
        sc.InputError, match=r'No message has the key "typo".*"incurred".*accept_feed=True'
    ):
        stream.run(MODEL, columns=CLAIMS | {field: "typo"})
    assert (stream.published(), stream.rejects()) == (0, [])
    assert stream.run(MODEL, columns=CLAIMS)["applied"] == 150


@pytest.mark.parametrize(
    ("count", "field", "options"),
    [(99, "time", {}), (150, "amount", {}), (150, "time", {"accept_feed": True})],
    ids=["few", "cover alone", "accepted"],
)
def test_or_only_warns(stream, caplog, count, field, options):
    send(stream.broker, stream.topic, keyed(cover(count)))
    columns = {"contract_id": "policy", "exposure": "years", field: "typo"}
    assert stream.run(MODEL, columns=columns, **options)["applied"] == count
    assert caplog.text.count('No message so far has the key "typo"') == 1


def test_a_rejects_reason_is_worded_for_python_or_for_the_command(broker, topic, cli):
    stream = Stream(broker, topic, partitions=1)
    odd_time = {"contract_id": "A", "time": "01/02/2024", "amount": 5}
    send(broker, topic, [odd_time])
    stream.run(MODEL)
    send(broker, topic, [odd_time])
    MODEL.save("model.json")
    where = ("--brokers", broker.address, "--topic", topic, "--group-id", stream.group)
    assert cli("consume", *where, "--model", "model.json", "--until-idle", 0).status == 0
    rejects = read(broker, f"{topic}.rejects")
    from_python, from_command = (dict(reject.headers)["reason"] for reject in rejects)
    assert from_python.endswith(b"name its form with `time_format`")
    assert from_command.endswith(b"name its form with --time-format")


def test_a_rare_key_that_has_been_seen_does_not_stop_a_restart(stream):
    columns = CLAIMS | {"void": "withdrawn"}
    send(stream.broker, stream.topic, keyed([*claims(150), claims(1)[0] | {"withdrawn": True}]))
    stream.run(MODEL, columns=columns)
    stream.empty()
    send(stream.broker, stream.topic, keyed(claims(300)[150:]))
    assert stream.run(MODEL, columns=columns)["applied"] == 150


def test_policies_and_claims_on_two_topics(stream, client, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 120)  # so that one comes first
    create(stream.broker, policies := f"{stream.topic}-policies", 4)
    send(stream.broker, policies, [*keyed(cover(400)), {"key": b"P1", "value": b"?"}])
    send(stream.broker, stream.topic, keyed(claims(400)))
    config = {"request.timeout.ms": 120_000}
    options = {
        "topic": [stream.topic, policies],
        "columns": BOTH,
        "client": client,
        "config": config,
    }
    assert stream.run(MODEL, **options)["applied"] == 800
    send(stream.broker, policies, keyed(cover(20)))
    assert stream.run(MODEL, **options)["applied"] == 20
    found = [quote["premium"] for quote in premiums(stream.broker, stream.topic)]
    assert found == [pytest.approx((400 + 20 * 500) / (4 + 21))] * 20
    [reject] = read(stream.broker, f"{stream.topic}.rejects")
    assert dict(reject.headers)["topic"].decode() == policies


def test_a_group_needs_its_topics_alike_and_its_workers_on_the_same(broker, topic, client):
    stream = Stream(broker, topic, partitions=4, client=client)
    create(broker, odd := f"{topic}-odd", 3)
    create(broker, alike := f"{topic}-alike", 4)
    with pytest.raises(sc.InputError, match="same number of partitions"):
        stream.run(topic=[topic, odd])
    stream.send(20)
    with stream.running():
        stream.wait()
        with pytest.raises(sc.InputError, match="read different topics"):
            stream.run(topic=[topic, alike])


@pytest.mark.parametrize("count", [40, 400])
def test_keys_by_claim_number(broker, topic, client, caplog, count):
    stream = Stream(broker, topic, partitions=4, client=client)
    send(broker, topic, keyed(claims(count), "no"))
    if count < 100:
        stream.run(MODEL, columns=CLAIMS)
        assert "were refused" in caplog.text and "key each message by its contract" in caplog.text
        return
    with pytest.raises(sc.InputError, match=r"were refused.*key each message by its contract"):
        stream.run(MODEL, columns=CLAIMS)
    assert (stream.published(), stream.rejects()) == (0, [])
    assert stream.run(MODEL, columns=CLAIMS, accept_feed=True)["rejected"] > 200


def test_a_small_topic_that_is_all_refused_is_not_hidden_by_a_large_one(stream):
    create(stream.broker, other := f"{stream.topic}-other", 4)
    stream.send(1000)
    send(stream.broker, other, [{"key": b"%d" % n, "value": b"<claim/>"} for n in range(100)])
    with pytest.raises(sc.InputError, match="not valid JSON"):
        stream.run(topic=[stream.topic, other])


def test_wrapped_keys_serve_a_group_if_all_are_alike(broker, topic):
    def wrapped(events, form):
        return [m | {"key": form % m["key"]} for m in keyed(events)]

    stream = Stream(broker, topic, partitions=4)
    send(broker, topic, wrapped(claims(60), b'{"policy":"%b"}'))
    assert stream.run(MODEL, columns=CLAIMS)["applied"] == 60
    later = claims(100)[60:]
    send(
        broker,
        topic,
        wrapped(later[:20], b'{"policy":"%b"}')
        + wrapped(later[20:30], b'"%b"')
        + keyed(later[30:]),
    )
    counts = stream.run(MODEL, columns=CLAIMS)
    assert (counts["applied"], counts["rejected"]) == (20, 20)


def test_a_header_whose_name_is_not_text(broker, topic, client):
    class Name(str):
        def encode(self, *_):
            return struct.pack("2B", 0xFF, 0xFE)

    stream = Stream(broker, topic, partitions=1, client=client)
    stream.send(5)
    with closing(KafkaProducer(bootstrap_servers=broker.address)) as producer:
        stream.events.append(event := {"contract_id": "A", "amount": 5})
        producer.send(topic, json.dumps(event).encode(), headers=[(Name("xx"), b"1")]).get(30)
    stream.send(5)
    assert stream.run()["applied"] == 11
    stream.check()


def test_avro_gives_the_premiums_of_its_json_twin_once_the_registry_is_back(stream, client, caplog):
    draw = random.Random(1)
    events = [
        {
            "contract_id": f"P{draw.randrange(20)}",
            "time": date(2024, 1, 1) + timedelta(n),
            "amount": Decimal(draw.randrange(10**6)) / 100,
            "exposure": draw.choice([None, 1.5]),
        }
        for n in range(300)
    ]
    loss = record("Loss", time=DATE, amount=MONEY)
    with running_registry() as registry:
        write = registry.serializer(record(loss=loss, exposure=["null", "double"]))
        key = registry.serializer(record("Key", policy="string"), "key")
        sent = [
            {"key": key({"policy": e["contract_id"]}), "value": write(e | {"loss": e})}
            for e in events
        ]
        send(stream.broker, stream.topic, sent)
        options = {"config": {"schema.registry.url": registry.address}, "client": client}
        options["columns"] = {"time": "loss.time", "amount": "loss.amount"}
        registry.outage = 503
        with stream.running(MODEL, until_idle=0, **options) as outcome:
            wait_for(lambda: caplog.text.count("the schema registry gives no schema") > 1)
            registry.outage = None
            assert outcome.result(60)["rejected"] == 0
    twin = Stream(stream.broker, f"{stream.topic}-twin")
    as_json = [
        {"key": e["contract_id"].encode(), "value": json.dumps(e, default=str).encode()}
        for e in events
    ]
    send(stream.broker, twin.topic, as_json)
    twin.run(MODEL)
    assert_same(premiums(stream.broker, stream.topic), premiums(stream.broker, twin.topic))
    assert_same(premiums(stream.broker, stream.topic), expected(events, MODEL))
