"""Read Avro with fastavro, within the limits that hold for JSON.

A schema is untrusted, and is rewritten before fastavro sees it. Each level of a recursive type
becomes a type of its own, so that depth is bounded. Values that take no bytes are dropped, so that
a message's length bounds the work. Logical types are left to `logical_types`, so that an odd value
in a column that is not read does no harm.
"""

from collections.abc import Mapping
from io import BytesIO
from typing import Any

import fastavro

from stream_cred.events.event import MAX_DEPTH, MAX_LINE_BYTES
from stream_cred.messages.logical_types import Clock, reader_named

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_MOST_TYPES = 50_000
_NOTHING: list[Any] = []  # a union without branches, which no bytes can be read as
_FASTAVRO_READS = {"date": "int", "timestamp-millis": "long", "timestamp-micros": "long"}


class AvroReader:
    """`named` holds the schemas that this one refers to. Raises ValueError for a bad schema."""

    def __init__(self, schema: Any, named: list[Any]) -> None:
        self._named: dict[str, Any] = {}
        self._made: dict[tuple[str, int], tuple[Any, Any]] = {}
        self._count = 0
        try:
            for each in named:
                fastavro.parse_schema(each, self._named, _force=True, _ignore_default_error=True)
            whole = fastavro.parse_schema(
                schema, self._named, _force=True, _ignore_default_error=True
            )
            safe, self.types = self._rewritten(whole, 0)
            self._schema = fastavro.parse_schema(safe)
        except Exception as error:  # fastavro has no one error for a bad schema
            raise ValueError(f"is not usable Avro ({str(error)[:200]})") from None

    def read(self, body: bytes) -> Any:
        if len(body) > MAX_LINE_BYTES:
            raise ValueError("is longer than the limit of 1 MiB")
        try:
            content = fastavro.schemaless_reader(source := BytesIO(body), self._schema, None)
        except Exception:  # nor for bad bytes
            source = BytesIO(b"")
        if source.tell() != len(body) or not body:
            raise ValueError(
                f"does not match its Avro schema, or is nested deeper than the limit of {MAX_DEPTH}"
            )
        return content

    def _rewritten(self, schema: Any, depth: int) -> tuple[Any, Any]:
        """The safe schema, and its tree of logical types."""
        self._count += 1
        if self._count > _MOST_TYPES:
            raise ValueError(f"it has over {_MOST_TYPES:,} types")
        if isinstance(schema, list):
            return self._union(schema, depth)
        if isinstance(schema, str):
            return (schema, None) if schema in _PRIMITIVES else self._named_type(schema, depth)
        if "name" in schema and schema["name"] in self._named:
            return self._named_type(schema["name"], depth)
        kind = schema["type"]
        if kind not in ("array", "map"):
            return self._rewritten(kind, depth)[0], _reader_of(schema)
        if depth >= MAX_DEPTH:
            return _NOTHING, None
        key = "items" if kind == "array" else "values"
        inner, _ = self._rewritten(schema[key], depth + 1)
        return {"type": kind, key: _NOTHING if inner == "null" and kind == "array" else inner}, None

    def _union(self, branches: list[Any], depth: int) -> tuple[Any, Any]:
        safe, records, readers = [], dict[str, Any](), list[Any]()
        is_mixed = sum(branch != "null" for branch in branches) > 1
        for branch in branches:
            own, types = self._rewritten(branch, depth)
            if is_mixed and isinstance(types, Clock):  # later on, its branch is not known
                own, types = _for_fastavro(types), None
            safe.append(own)
            if isinstance(types, dict):
                records |= types
            elif types:
                readers.append(types)
        return safe, records or [*readers, None][0]

    def _named_type(self, name: str, depth: int) -> tuple[Any, Any]:
        if (name, depth) in self._made:
            return self._made[name, depth]
        schema, own_name = self._named[name], f"type{self._count}"
        types: Any = _reader_of(schema)
        if schema["type"] in ("enum", "fixed"):
            safe: Any = {key: schema[key] for key in ("type", "symbols", "size") if key in schema}
            is_empty = not safe.get("size", 1) > 0
        elif depth >= MAX_DEPTH:
            return _NOTHING, None
        else:
            parts = {f["name"]: self._rewritten(f["type"], depth + 1) for f in schema["fields"]}
            if len(parts) < len(schema["fields"]):
                raise ValueError(f"{name} has a field twice")
            fields = [{"name": n, "type": own} for n, (own, _) in parts.items() if own != "null"]
            safe, is_empty = {"type": "record", "fields": fields}, not fields
            types = types or {field: inner for field, (_, inner) in parts.items()}
        self._made[name, depth] = "null" if is_empty else own_name, types
        return "null" if is_empty else safe | {"name": own_name}, types


def _reader_of(schema: Mapping[str, Any]) -> Any:
    """Kafka Connect's converter names the types that Avro lacks, such as Debezium's."""
    scale = schema.get("scale", schema.get("connect.parameters", {}).get("scale", 0))
    readers = (
        reader_named(schema.get(key), scale, False) for key in ("logicalType", "connect.name")
    )
    return next(filter(None, readers), None)


def _for_fastavro(clock: Clock) -> dict[str, str]:
    for name, kind in _FASTAVRO_READS.items():
        if reader_named(name, 0, False) == clock:
            return {"type": kind, "logicalType": name}
    raise ValueError("it has nanoseconds in a union with another type")
