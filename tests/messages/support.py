"""Put messages through a decoder and a book, without a broker."""

import json
from base64 import b64encode

import stream_cred as sc
from stream_cred.consumers.kafka import staging
from stream_cred.events.naming import Naming
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.raw import Messages, Place

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
# Logical types of Avro.
MONEY = {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2}
DATE = {"type": "int", "logicalType": "date"}


def as_bytes(content):
    return content if isinstance(content, bytes | None) else json.dumps(content).encode()


class Reader:
    def __init__(self, model=MODEL, envelope=None, schemas=None, time_format=None, **columns):
        naming = Naming.of(columns, {"time_format": time_format})
        self._decoder = Decoder(naming.for_model(None, bool(model.valuation)), envelope, schemas)
        self.engine, self._offset = sc.Engine(model), 0

    def take(self, *values, key=None):
        """Returns the reasons of those that are refused."""
        size, journaled = len(values), self.engine._journaled
        offsets = [*range(self._offset, self._offset + size)]
        self._offset += size
        sent = [Place("T", 0)] * size, offsets, [as_bytes(key)] * size, [*map(as_bytes, values)]
        book = journaled.to_write()
        batch = staging.decode(self._decoder, book, Messages(*sent, [1_750_000_000_000] * size))
        staging.stage(book, batch)
        reasons = [refusal.reason for refusal in batch.refusals()]
        journaled.commit()
        return reasons

    def live(self, contract, *names):
        steps = self.engine.explain(contract).to_pylist()
        return [tuple(step[name] for name in names) for step in steps if step["status"] == "live"]

    def premiums(self):
        return {row["contract_id"]: row["premium"] for row in self.engine.premiums().to_pylist()}


def cents(amount):
    return b64encode(round(amount * 100).to_bytes(5, signed=True)).decode()


def struct(**fields):
    """A schema of Kafka Connect's."""
    return {"type": "struct", "fields": [kind | {"field": name} for name, kind in fields.items()]}


DAYS = {"type": "int32", "name": "io.debezium.time.Date"}
CENTS = {
    "type": "bytes",
    "name": "org.apache.kafka.connect.data.Decimal",
    "parameters": {"scale": "2"},
}
ROW = struct(id={"type": "int32"}, policy={"type": "string"}, loss=DAYS, paid=CENTS, ends=DAYS)
CLAIMS = {"contract_id": "policy", "event_id": "id", "time": "loss", "amount": "paid"}


def row(id_=1, policy="A", paid=900, loss=19723):
    return {"id": id_, "policy": policy, "loss": loss, "paid": cents(paid)}


def change(op, lsn, before=None, after=None, **source):
    """As Debezium's connector for PostgreSQL writes it, less some of the source."""
    source = {
        "table": "claims",
        "lsn": lsn,
        "ts_ms": 1_710_000_000_000,
        "snapshot": str(op == "r").lower(),
    } | source
    payload = {"before": before, "after": after, "source": source, "op": op}
    return {"schema": struct(before=ROW, after=ROW), "payload": payload}
