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
from stream_cred.hints import Hint, Option
from stream_cred.messages.json_columns import read_shapes
from stream_cred.messages.shapes import Shape, shapes_of

if TYPE_CHECKING:
    from stream_cred.messages.avro import AvroReader

FRAME = 5  # bytes
Fetch: TypeAlias = Callable[[str], dict[str, Any] | None]  # a registry's answer, or None for none
SET_REGISTRY = Hint(
    "set schema.registry.url in {}", Option("config"), otherwise="set schema.registry.url"
)
_MOST_REFERENCES = 100  # that are followed from one schema, since each is a request
_MOST_CACHED = 1000  # schemas


def is_framed(content: bytes) -> bool:
    return content.startswith(b"\0")


class Schemas:
    """The schemas of a registry, each fetched when a message first needs it.

    What `fetch` raises passes through, so a registry that is down refuses no message.
    """

    def __init__(self, fetch: Fetch) -> None:
        self._fetch = fetch
        self._load_cached = lru_cache(maxsize=_MOST_CACHED)(self._load)

    def reader(self, frame: bytes) -> "AvroReader | None":
        """The reader of messages with this frame, or None for JSON.

        Raises ValueError if such messages cannot be read.
        """
        number = int.from_bytes(frame[1:])
        if len(frame) != FRAME:
            raise ValueError(f"has the schema {number}, which is cut short")
        reader_or_reason = self._load_cached(number)
        if isinstance(reader_or_reason, str):
            raise ValueError(f"has the schema {number}, which {reader_or_reason}")
        return reader_or_reason

    def _load(self, number: int) -> "AvroReader | str | None":
        """A schema's reader, None for JSON, or the reason why the schema can never be read."""
        from stream_cred.messages.avro import AvroReader

        entry = self._fetch(f"schemas/ids/{number}")
        if entry is None:  # raised, and so not cached, since the schema may yet be registered
            raise ValueError(f"has the schema {number}, which the registry does not know")
        kind = entry.get("schemaType", "AVRO")
        if kind == "JSON":
            return None
        if kind != "AVRO":
            name = "Protobuf" if kind == "PROTOBUF" else quoted(kind)
            return f"is {name}. That is not supported: send Avro or JSON"
        try:
            return AvroReader(_parsed(entry), self._referred_to(entry, set()))
        except ValueError as error:
            return str(error)

    def _referred_to(self, entry: dict[str, Any], seen: set[str]) -> list[Any]:
        """The schemas that an entry refers to, each after those that it needs."""
        schemas = []
        for reference in entry.get("references") or ():
            path = _path_of(reference)
            if path in seen:
                continue
            seen.add(path)
            other = self._fetch(path) if len(seen) <= _MOST_REFERENCES else None
            if other is None:
                raise ValueError(f"refers to too many schemas, or to one that is gone: {path}")
            schemas += self._referred_to(other, seen)
            schemas.append(_parsed(other))
        return schemas


def _path_of(reference: dict[str, Any]) -> str:
    """The registry's path for a reference. It is quoted, so that it can name no other address."""
    subject = quote(str(reference.get("subject")), safe="")
    version = quote(str(reference.get("version")), safe="")
    return f"subjects/{subject}/versions/{version}"


def _parsed(entry: dict[str, Any]) -> Any:
    text = str(entry.get("schema"))
    read_object(b'{"schema":%b}' % text.encode())  # for its limits of size and depth
    return json.loads(text)


def read_values(
    values: Sequence[bytes | None], schemas: Schemas | None
) -> tuple[list[Shape], dict[int, str]]:
    """The values in groups of one shape, and for each row that is not a record, the reason."""
    if schemas is None:
        return _read_json(values, has_registry=False)

    rows_by_frame: dict[bytes, list[int]] = defaultdict(list)
    json_rows = []
    for row, value in enumerate(values):
        if value and value[0] == 0:  # `is_framed`, without a call for each message
            rows_by_frame[value[:FRAME]].append(row)
        else:
            json_rows.append(row)

    shapes: list[Shape] = []
    reasons: dict[int, str] = {}
    for frame, rows in rows_by_frame.items():
        try:
            reader = schemas.reader(frame)
        except ValueError as error:
            reasons |= dict.fromkeys(rows, f"the message {error}")
            continue
        if reader is None:
            json_rows += rows
        else:
            shapes += _read_avro(reader, {row: values[row] for row in rows}, reasons)

    # What `_read_json` calls a row is a place in `json_rows`.
    json_shapes, json_reasons = _read_json([values[row] for row in json_rows], has_registry=True)
    for shape in json_shapes:
        shapes.append(shape._replace(rows=np.array(json_rows)[shape.rows]))
    for place, reason in json_reasons.items():
        reasons[json_rows[place]] = reason
    return shapes, reasons


def _read_json(
    values: Sequence[bytes | None], has_registry: bool
) -> tuple[list[Shape], dict[int, str]]:
    texts = [value or b"" for value in values]
    texts = [text[FRAME:] if text and text[0] == 0 else text for text in texts]
    shapes, reasons = read_shapes(texts)
    for row in reasons:
        value = values[row]
        if value is None:
            reasons[row] = (
                'the message is a tombstone; to remove an event, send its id with "void": true'
            )
        elif not value:
            reasons[row] = "the message is empty"
        elif is_framed(value) and not has_registry:
            reasons[row] += f". If it is Avro, {SET_REGISTRY}. Protobuf is not supported"
    return shapes, reasons


def _read_avro(
    reader: "AvroReader", values: dict[int, Any], reasons: dict[int, str]
) -> list[Shape]:
    """The shapes of Avro values, given by row. The rows that are refused go into `reasons`."""
    records = {}
    for row, value in values.items():
        try:
            content = reader.read(value[FRAME:])
        except ValueError as error:
            reasons[row] = f"the message {error}"
            continue
        if type(content) is dict:
            records[row] = content
        else:
            reasons[row] = "the message is not a record"
    return shapes_of(records, reader.types)
