"""One event in each of the forms that a consumer reads, and the options that read it."""

import json
from base64 import b64encode
from collections.abc import Callable
from datetime import date
from decimal import Decimal
from io import BytesIO
from typing import Any, NamedTuple

import fastavro

Row = dict[str, Any]


class Format(NamedTuple):
    write: Callable[[Row], bytes]
    options: tuple[object, ...] = ()


def _json(content: Any) -> bytes:
    return json.dumps(content, default=str, separators=(",", ":")).encode()


def _nested(row: Row) -> bytes:
    policy = {"id": row["contract_id"], "exposure": row["exposure"]}
    loss = {"date": row["time"], "gross": {"incurred": row["amount"]}}
    return _json({"event_id": row["event_id"], "policy": policy, "loss": loss})


def _struct(name: str, fields: dict[str, Any]) -> Row:
    kinds = ({"type": kind} if isinstance(kind, str) else kind for kind in fields.values())
    listed = [k | {"optional": True, "field": f} for f, k in zip(fields, kinds, strict=True)]
    return {"type": "struct", "fields": listed, "optional": True, "name": name}


_SOURCE = {"version": "3.7.1.Final", "connector": "postgresql", "name": "db", "ts_ms": 0}
_SOURCE |= {"snapshot": "false", "db": "claims", "sequence": "", "ts_us": 0, "ts_ns": 0}
_SOURCE |= {"schema": "public", "table": "claims", "txId": 0, "lsn": 0, "xmin": None}
_MONEY = {"name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
_ROW = _struct(
    "db.public.claims.Value",
    {
        "contract_id": "string",
        "time": {"type": "int32", "name": "io.debezium.time.Date", "version": 1},
        "amount": {"type": "bytes", **_MONEY, "version": 1},
        "exposure": "double",
        "event_id": "string",
    },
)
_TYPES = {key: "string" if isinstance(value, str) else "int64" for key, value in _SOURCE.items()}
_ENVELOPE = _struct(
    "db.public.claims.Envelope",
    {"before": _ROW, "after": _ROW, "op": "string", "ts_ms": "int64"}
    | {"source": _struct("io.debezium.connector.postgresql.Source", _TYPES)},
)


def _change(row: Row, **typed: Any) -> Row:
    lsn = 10**9 + 200 * int(row["event_id"][-9:])
    moment = 1_790_000_000_000 + lsn // 1000
    clock = {"ts_ms": moment, "ts_us": moment * 10**3, "ts_ns": moment * 10**6}
    source = _SOURCE | clock | {"sequence": f'["{lsn}","{lsn}"]', "txId": lsn // 200, "lsn": lsn}
    return {"before": None, "after": row | typed, "source": source, "op": "c", "ts_ms": moment}


def _with_schema(row: Row) -> bytes:
    """As Kafka Connect writes by default, which makes a message twenty times as long."""
    cents = b64encode(round(row["amount"] * 100).to_bytes(4)).decode()
    payload = _change(row, time=(row["time"] - date(1970, 1, 1)).days, amount=cents)
    return _json({"schema": _ENVELOPE, "payload": payload})


_FIELDS = {
    "contract_id": "string",
    "time": {"type": "int", "logicalType": "date"},
    "amount": ["null", {"type": "bytes", "logicalType": "decimal", "precision": 12, "scale": 2}],
    "exposure": ["null", "double"],
    "event_id": "string",
}
AVRO_SCHEMA = {
    "type": "record",
    "name": "Claim",
    "fields": [{"name": name, "type": kind} for name, kind in _FIELDS.items()],
}
_PARSED = fastavro.parse_schema(AVRO_SCHEMA)


def avro(row: Row) -> bytes:
    """Framed as the registry's first schema."""
    (out := BytesIO()).write(b"\0\0\0\0\1")
    fastavro.schemaless_writer(out, _PARSED, row | {"amount": Decimal(f"{row['amount']:.2f}")})
    return out.getvalue()


_PATHS = "--contract policy.id --exposure policy.exposure --time loss.date"
FLAT = Format(lambda row: json.dumps(row, default=str).encode())
NESTED = Format(_nested, (*_PATHS.split(), "--amount", "loss.gross.incurred"))
DEBEZIUM = Format(lambda row: _json(_change(row)), ("--envelope", "debezium"))
WITH_SCHEMAS = DEBEZIUM._replace(write=_with_schema)
