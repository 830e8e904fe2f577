"""Read Avro with fastavro, within the limits that hold for JSON.

A schema is untrusted, and is rewritten before fastavro sees it. Each level of a recursive type
becomes a type of its own, so that depth is bounded. Values that take no bytes are dropped, so that
a message's length bounds the work. Logical types are left to `logical_types`, so that an odd value
in a column that is not read does no harm.
"""

from collections.abc import Mapping
from io import BytesIO
from typing import Any, NamedTuple

import fastavro

from stream_cred.events.event import MAX_DEPTH, MAX_LINE_BYTES
from stream_cred.messages.logical_types import Clock, reader_named

_PRIMITIVES = ("null", "boolean", "int", "long", "float", "double", "bytes", "string")
_MOST_TYPES = 50_000  # after rewriting, which can multiply those of a recursive schema
_LONGEST_DETAIL = 200  # characters of fastavro's error, which may quote the whole schema
_NOTHING: list[Any] = []  # a union without branches, which no bytes can be read as
_FASTAVRO_READS = {"date": "int", "timestamp-millis": "long", "timestamp-micros": "long"}


class AvroReader:
    """Reads the messages of one schema. Raises ValueError for a bad schema.

    `named` holds the schemas that this one refers to.
    """

    def __init__(self, schema: Any, named: list[Any]) -> None:
        definitions: dict[str, Any] = {}
        try:
            for other in named:
                _parse(other, definitions)
            parsed = _parse(schema, definitions)
            rewritten = _Rewriter(definitions).rewrite(parsed, depth=0)
            self._schema = fastavro.parse_schema(rewritten.schema)
        except Exception as error:  # fastavro has no one error for a bad schema
            raise ValueError(f"is not usable Avro ({str(error)[:_LONGEST_DETAIL]})") from None
        self.types = rewritten.types

    def read(self, body: bytes) -> Any:
        if len(body) > MAX_LINE_BYTES:
            raise ValueError("is longer than the limit of 1 MiB")
        source = BytesIO(body)
        try:
            content = fastavro.schemaless_reader(source, self._schema, None)
        except Exception:  # nor has it one for bad bytes
            raise _mismatch() from None
        if not body or source.tell() != len(body):
            raise _mismatch()
        return content


def _mismatch() -> ValueError:
    return ValueError(
        f"does not match its Avro schema, or is nested deeper than the limit of {MAX_DEPTH}"
    )


def _parse(schema: Any, definitions: dict[str, Any]) -> Any:
    """Parse a schema, and add the types that it names to the definitions."""
    return fastavro.parse_schema(schema, definitions, _force=True, _ignore_default_error=True)


class _Rewritten(NamedTuple):
    schema: Any  # safe for fastavro. It is "null" for a type that takes no bytes.
    types: Any = None  # its tree of logical types


class _Rewriter:
    """Rewrites one schema, given the definitions of its named types."""

    def __init__(self, definitions: dict[str, Any]) -> None:
        self._definitions = definitions
        self._references: dict[tuple[str, int], _Rewritten] = {}  # by a type's name and depth
        self._count = 0

    def rewrite(self, schema: Any, depth: int) -> _Rewritten:
        self._count += 1
        if self._count > _MOST_TYPES:
            raise ValueError(f"it has over {_MOST_TYPES:,} types")
        if isinstance(schema, list):
            return self._union(schema, depth)
        if schema in _PRIMITIVES:
            return _Rewritten(schema)
        if isinstance(schema, str):
            return self._named_type(schema, depth)
        if "name" in schema and schema["name"] in self._definitions:
            return self._named_type(schema["name"], depth)
        if schema["type"] in ("array", "map"):
            return self._collection(schema, depth)
        underlying = self.rewrite(schema["type"], depth)
        return _Rewritten(underlying.schema, _reader_of(schema))

    def _collection(self, schema: Any, depth: int) -> _Rewritten:
        if depth >= MAX_DEPTH:
            return _Rewritten(_NOTHING)
        if schema["type"] == "map":
            values = self.rewrite(schema["values"], depth + 1).schema
            return _Rewritten({"type": "map", "values": values})
        items = self.rewrite(schema["items"], depth + 1).schema
        if items == "null":  # a few bytes could claim billions of these
            items = _NOTHING
        return _Rewritten({"type": "array", "items": items})

    def _union(self, branches: list[Any], depth: int) -> _Rewritten:
        is_mixed = len(branches) - branches.count("null") > 1
        schemas = []
        field_types: dict[str, Any] = {}  # of all the branches that are records
        first_reader = None
        for branch in branches:
            schema, types = self.rewrite(branch, depth)
            if is_mixed and isinstance(types, Clock):
                # Once a value is read, its branch is not known. So fastavro must convert this one.
                schema = _for_fastavro(types)
            elif isinstance(types, dict):
                field_types |= types
            elif first_reader is None:
                first_reader = types
            schemas.append(schema)
        return _Rewritten(schemas, field_types or first_reader)

    def _named_type(self, name: str, depth: int) -> _Rewritten:
        """A definition under a new name, or a reference if this depth has defined it before."""
        if (name, depth) in self._references:
            return self._references[name, depth]
        definition = self._definitions[name]
        new_name = f"type{self._count}"
        types: Any = _reader_of(definition)
        if definition["type"] in ("enum", "fixed"):
            kept = definition.keys() & {"type", "symbols", "size"}
            schema = {key: definition[key] for key in kept}
            takes_bytes = schema.get("size", 1) > 0
        elif depth >= MAX_DEPTH:
            return _Rewritten(_NOTHING)
        else:
            schema, field_types = self._record(name, definition["fields"], depth)
            types = types or field_types
            takes_bytes = bool(schema["fields"])

        if not takes_bytes:
            self._references[name, depth] = _Rewritten("null", types)
            return _Rewritten("null", types)
        self._references[name, depth] = _Rewritten(new_name, types)
        return _Rewritten(schema | {"name": new_name}, types)

    def _record(self, name: str, fields: list[Any], depth: int) -> _Rewritten:
        kept_fields = []
        types = {}
        for field in fields:
            rewritten = self.rewrite(field["type"], depth + 1)
            types[field["name"]] = rewritten.types
            if rewritten.schema != "null":
                kept_fields.append({"name": field["name"], "type": rewritten.schema})
        if len(types) < len(fields):
            raise ValueError(f"{name} has a field twice")
        return _Rewritten({"type": "record", "fields": kept_fields}, types)


def _reader_of(schema: Mapping[str, Any]) -> Any:
    """The reader of a schema's logical type, if it has one."""
    connect_scale = schema.get("connect.parameters", {}).get("scale", 0)
    scale = schema.get("scale", connect_scale)
    reader = reader_named(schema.get("logicalType"), scale, in_json=False)
    # Kafka Connect's converter names the types that Avro lacks, such as Debezium's.
    return reader or reader_named(schema.get("connect.name"), scale, in_json=False)


def _for_fastavro(clock: Clock) -> dict[str, str]:
    """The schema by which fastavro itself reads a time as this clock would."""
    for name, underlying in _FASTAVRO_READS.items():
        if reader_named(name, 0, in_json=False) == clock:
            return {"type": underlying, "logicalType": name}
    raise ValueError("it has nanoseconds in a union with another type")
