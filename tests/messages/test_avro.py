"""Avro from confluent-kafka's own serializer, and schemas that are out to do harm."""

import io
from datetime import UTC, date, datetime
from decimal import Decimal
from uuid import UUID

import fastavro
import pytest

import stream_cred as sc
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.registry import Registry
from stream_cred.consumers.kafka.clients.settings import read_settings
from stream_cred.messages.framing import Schemas
from tests.messages.registry import record, running_registry
from tests.messages.support import CLAIMS, DATE, MONEY, Reader

MOMENT = datetime(2024, 1, 1, 10, tzinfo=UTC)
MILLIS = {"type": "long", "logicalType": "timestamp-millis"}
SIMPLE = record(contract_id="string", amount="double")


@pytest.fixture
def registry():
    with running_registry() as running:
        yield running


def reader_of(registry, config=None, **options):
    settings = read_settings({"schema.registry.url": registry.address} | (config or {}))
    return Reader(schemas=Schemas(Registry(settings).fetch), **options)


def body(schema, content):
    fastavro.schemaless_writer(out := io.BytesIO(), schema, content)
    return out.getvalue()


@pytest.mark.parametrize(
    ("kind", "value", "expected"),
    [
        (DATE, date(1995, 1, 1), datetime(1995, 1, 1, tzinfo=UTC)),
        (["null", MILLIS], MOMENT, MOMENT),
        ({"type": "long", "logicalType": "timestamp-micros"}, MOMENT, MOMENT),
        ({"type": "long", "logicalType": "local-timestamp-millis"}, 1704103200000, MOMENT),
        ({"type": "long", "logicalType": "timestamp-nanos"}, 1704103200 * 10**9, MOMENT),
        (
            {"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
            1704103200 * 10**6,
            MOMENT,
        ),
        (["null", "string", MILLIS, DATE], MOMENT, MOMENT),
        (["null", "string", DATE], date(2024, 1, 1), MOMENT.replace(hour=0)),
    ],
)
def test_times(registry, kind, value, expected):
    write = registry.serializer(record(contract_id="string", time=kind, amount="int"))
    assert not (reader := reader_of(registry)).take(
        write({"contract_id": "A", "time": value, "amount": 1})
    )
    assert reader.live("A", "time") == [(expected,)]


def test_unions_decimals_keys_and_a_schema_that_evolves(registry):
    fixed = {"type": "fixed", "name": "Money", "size": 6} | {k: MONEY[k] for k in [*MONEY][1:]}
    loss = record("Loss", paid=["null", "string", MONEY])
    first = record(loss=["null", loss], id={"type": "string", "logicalType": "uuid"})
    second = record(loss=record("Loss", paid=fixed), exposure=["null", "double"], note="null")
    old, new = registry.serializer(first), registry.serializer(second)
    key = registry.serializer(record("Key", policy_id="string"), "key")({"policy_id": "A"})
    reader = reader_of(registry, amount="loss.paid", event_id="id")
    assert not reader.take(
        old({"loss": {"paid": Decimal("500.25")}, "id": UUID(int=1)}),
        old({"loss": {"paid": "1200"}, "id": UUID(int=2)}),
        new({"loss": {"paid": Decimal("-800.25")}, "exposure": 6.0, "note": None}),
        old({"loss": None, "id": UUID(int=3)}),
        key=key,
    )
    assert not reader.take({"exposure": 1}, key=registry.serializer("string", "key")("B"))
    assert reader.premiums() == {"A": 130, "B": 80}


def test_debezium_in_avro(registry):
    days = {"type": "int", "connect.name": "io.debezium.time.Date"}
    value = record("Value", id="int", policy="string", loss=days, paid=MONEY)
    source = record("Source", lsn=["null", "long"], ts_ms="long")
    schema = record(
        "Envelope", before=["null", value], after=["null", "Value"], source=source, op="string"
    )
    write, reader = registry.serializer(schema), reader_of(registry, envelope="debezium", **CLAIMS)
    one, two = ({"id": n, "policy": "A", "loss": 19723, "paid": Decimal(n)} for n in (1, 2))
    for lsn, (op, before, after) in enumerate(
        [("c", None, one), ("c", None, two), ("d", one, None)]
    ):
        assert not reader.take(
            write({"before": before, "after": after, "op": op, "source": {"lsn": lsn, "ts_ms": 0}})
        )
    assert reader.live("A", "amount", "time") == [(2, MOMENT.replace(hour=0))]


def test_a_reference_is_looked_up_in_the_same_registry(registry):
    registry.add(loss := record("Loss", paid="double"), "loss")
    known, gone = ([{"name": "Loss", "subject": s, "version": 1}] for s in ("loss", "http://x/../"))
    frames = [
        registry.add(record(contract_id="string", loss="Loss"), references=r) for r in (known, gone)
    ]
    sent = body(record(contract_id="string", loss=loss), {"contract_id": "A", "loss": {"paid": 1}})
    [reason] = reader_of(registry, amount="loss.paid").take(*(frame + sent for frame in frames))
    assert "one that is gone" in reason
    assert registry.asked[-1] == "/subjects/http%3A%2F%2Fx%2F..%2F/versions/1"


def wide(depth):
    return (
        "null"
        if not depth
        else record(f"R{depth}", a=wide(depth - 1), b=f"R{depth - 1}" if depth > 1 else "null")
    )


ENDLESS = b"\xfe\xff\xff\xff\xff\xff\xff\xff\x7f"  # a count of 2 ** 62


@pytest.mark.parametrize(
    ("schema", "sent", "words"),
    [
        (SIMPLE, b"\2A", "does not match"),
        (SIMPLE, b"\2A" + bytes(9), "does not match"),
        (SIMPLE, b"\2A" + bytes(2**20), "limit of 1 MiB"),
        ("string", b"\2A", "not a record"),
        ({"type": "nonsense"}, b"\0", "not usable Avro"),
        (record(x={"type": "array", "items": "null"}), ENDLESS, "does not match"),
        (record(x={"type": "array", "items": record("Empty")}), ENDLESS, "does not match"),
        (record(x={"type": "array", "items": "boolean"}), ENDLESS, "does not match"),
        (record(x={"type": "array", "items": "double"}), ENDLESS, "does not match"),
        (
            record(x={"type": "array", "items": {"type": "fixed", "name": "F", "size": 1}}),
            ENDLESS,
            "does not match",
        ),
        (record(parent=["null", "Claim"]), b"\2" * 500_000 + b"\0", "limit of 32"),
        (record(a=wide(9), amount="int"), b"\2", "needs a contract"),
        (
            record(contract_id="string", amount=MONEY),
            b"\2A\x80\x89\x7a" + b"\1" * 10**6,
            "limit of 1e15",
        ),
    ],
    ids=range(13),
)
def test_a_bad_message_or_schema_is_refused_at_once(registry, schema, sent, words):
    assert words in reader_of(registry).take(registry.add(schema) + sent)[0]


def test_a_recursive_schema_is_fine_within_the_limit(registry):
    write = registry.serializer(
        record(contract_id="string", amount="int", parent=["null", "Claim"])
    )
    claim = {"contract_id": "A", "amount": 1, "parent": None}
    assert not reader_of(registry).take(write(claim | {"parent": claim | {"parent": claim}}))


def test_other_kinds_of_schema(registry):
    json, proto = (registry.add({}, schemaType=kind) for kind in ("JSON", "PROTOBUF"))
    sent = b'{"contract_id": "A", "exposure": 1}'
    reasons = (reader := reader_of(registry)).take(
        json + sent, proto + b"\0", b"\0\0\0\0\x63" + sent, sent
    )
    assert "Protobuf" in reasons[0] and "does not know" in reasons[1]
    assert reader.premiums() == {"A": pytest.approx(400 / 6)}
    assert "set schema.registry.url" in Reader().take(proto + b"\2A")[0]


@pytest.mark.parametrize("status", [200, 302, 404, 429, 500, 503])
def test_a_registry_that_is_unwell_refuses_no_message(registry, status):
    sent, reader = registry.add(SIMPLE) + b"\2A" + bytes(8), reader_of(registry)
    registry.outage = status
    with pytest.raises(SetbackError):
        reader.take(sent)
    registry.outage = None
    assert not reader.take(sent)
    assert set(registry.asked) == {"/schemas/ids/1"}


def test_a_login(registry):
    sent, registry.login = registry.add(SIMPLE) + b"\2A" + bytes(8), "Basic YW5uOnMzY3JldA=="
    in_address = {"schema.registry.url": registry.address.replace("//", "//ann:s3cret@")}
    for config in ({"basic.auth.user.info": "ann:s3cret"}, in_address):
        assert not reader_of(registry, config).take(sent)
    with pytest.raises(sc.BrokerError, match="login was refused") as error:
        reader_of(registry, {"schema.registry.basic.auth.user.info": "ann:s3cret-not"}).take(sent)
    assert "s3cret" not in str(error.value) and not isinstance(error.value, SetbackError)
