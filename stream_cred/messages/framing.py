"""Read messages that may be framed for a schema registry, by a zero and four bytes of id."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Any, TypeAlias
from urllib.parse import quote

import numpy as np

from stream_cred.errors import quoted
from stream_cred.events.json_objects import read_object
from stream_cred.messages.json_columns import read_shapes
from stream_cred.messages.shapes import Shape, shapes_of

if TYPE_CHECKING:
    from stream_cred.messages.avro import AvroReader

FRAME = 5
Fetch: TypeAlias = Callable[[str], dict[str, Any] | None]  # a registry's answer, or None for none
_MOST_REFERENCES = 100
_NO_REGISTRY = ". If it is Avro, set schema.registry.url in --config. Protobuf is not supported"


class Schemas:
    """What `fetch` raises passes through, so a registry that is down refuses no message."""

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._known = lru_cache(maxsize=1000)(self._load)

    def reader(self, frame: bytes) -> "AvroReader | None":
        """None for JSON. Raises ValueError if such messages cannot be read."""
        number = int.from_bytes(frame[1:])
        found = self._known(number) if len(frame) == FRAME else "is cut short"
        if isinstance(found, str):
            raise ValueError(f"has the schema {number}, which {found}")
        return found

    def _load(self, number: int) -> "AvroReader | str | None":
        from stream_cred.messages.avro import AvroReader

        if (entry := self._fetch(f"schemas/ids/{number}")) is None:  # not cached: it may come
            raise ValueError(f"has the schema {number}, which the registry does not know")
        if (kind := entry.get("schemaType", "AVRO")) != "AVRO":
            name = "Protobuf" if kind == "PROTOBUF" else quoted(kind)
            return (
                None if kind == "JSON" else f"is {name}. That is not supported: send Avro or JSON"
            )
        try:
            return AvroReader(_parsed(entry), self._referred_to(entry, set()))
        except ValueError as error:
            return str(error)

    def _referred_to(self, entry: dict[str, Any], seen: set[str]) -> list[Any]:
        """Each schema after those that it needs. A reference is a name, and never an address."""
        schemas = []
        for reference in entry.get("references") or ():
            names = (quote(str(reference.get(key)), safe="") for key in ("subject", "version"))
            if (path := "subjects/{}/versions/{}".format(*names)) not in seen:
                seen.add(path)
                if len(seen) > _MOST_REFERENCES or (other := self._fetch(path)) is None:
                    raise ValueError(f"refers to too many schemas, or to one that is gone: {path}")
                schemas += [*self._referred_to(other, seen), _parsed(other)]
        return schemas


def _parsed(entry: dict[str, Any]) -> Any:
    text = str(entry.get("schema"))
    read_object(b'{"schema":%b}' % text.encode())  # for its limits of size and depth
    return json.loads(text)


def read_values(
    values: Sequence[bytes | None], schemas: Schemas | None
) -> tuple[list[Shape], dict[int, str]]:
    """The values in groups of one shape, and for each row that is not a record, the reason."""
    by_frame = defaultdict[bytes, list[int]](list)
    if schemas:
        for row, value in enumerate(values):
            by_frame[value[:FRAME] if value and not value[0] else b""].append(row)
    shapes, reasons, plain = list[Shape](), dict[int, str](), by_frame.pop(b"", [])
    for frame, rows in by_frame.items():
        assert schemas
        try:
            reader = schemas.reader(frame)
        except ValueError as error:
            reasons |= dict.fromkeys(rows, f"the message {error}")
            continue
        if reader:
            shapes += _read_avro(reader, {row: values[row] for row in rows}, reasons)
        else:
            plain += rows
    texts = [values[row] for row in plain] if schemas else values
    found, faults = read_shapes([v[FRAME:] if v and not v[0] else v or b"" for v in texts])
    for row in faults:
        if not (value := texts[row]):
            faults[row] = _why_empty(value)
        elif not (value[0] or schemas):
            faults[row] += _NO_REGISTRY
    if not schemas:
        return found, faults
    shapes += [shape._replace(rows=np.array(plain)[shape.rows]) for shape in found]
    return shapes, reasons | {plain[row]: reason for row, reason in faults.items()}


def _read_avro(
    reader: "AvroReader", values: dict[int, Any], reasons: dict[int, str]
) -> list[Shape]:
    records = {}
    for row, value in values.items():
        try:
            if type(content := reader.read(value[FRAME:])) is not dict:
                raise ValueError("is not a record")
            records[row] = content
        except ValueError as error:
            reasons[row] = f"the message {error}"
    return shapes_of(records, reader.types)


def _why_empty(value: bytes | None) -> str:
    if value is None:
        return 'the message is a tombstone; to remove an event, send its id with "void": true'
    return "the message is empty"
