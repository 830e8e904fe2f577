"""What a message's key says. It is plain text, or a value that JSON or Avro wraps."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from stream_cred.events.event import read_id
from stream_cred.events.json_objects import read_object
from stream_cred.messages import logical_types
from stream_cred.messages.framing import FRAME, Schemas
from stream_cred.messages.records import is_connect
from stream_cred.messages.shapes import SCHEMA, as_list

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")
_LAST_VALUE = re.compile(rb'(?:"(?:[^"\\]|\\.)*+"|-?[\d.]++)(?=[\s}]*+$)')
_LONGEST = 2**12  # of a key that is unwrapped
_BINARY = (
    "the key is not text, so it cannot stand for the contract. Put the contract in the message, "
    "or if the key is Avro, set schema.registry.url in --config"
)


class Key(NamedTuple):
    content: Any = None
    form: str = ""  # what all keys that are wrapped alike have in common; nothing for plain text
    fault: str | None = None

    @property
    def text(self) -> str | None:
        """Its one value, as an id."""
        values = [*self.content.values()] if isinstance(self.content, dict) else [self.content]
        try:
            return read_id(values[0]) if len(values) == 1 else None
        except ValueError:
            return None


class Keys:
    def __init__(self, schemas: Schemas | None) -> None:
        self._schemas = schemas
        self._known = lru_cache(maxsize=2**16)(self._read)

    def read(self, key: bytes | None) -> Key:
        if not key:
            return Key()
        try:
            return self._known(key) if len(key) < 512 else self._read(key)
        except ValueError as error:
            return Key(fault=f"the key {error}")

    def _read(self, key: bytes) -> Key:
        frame, body = (b"", key) if key[0] else (key[:FRAME], key[FRAME:])
        if frame and body and self._schemas and (reader := self._schemas.reader(frame)):
            return Key(_typed(reader.read(body), reader.types), f"schema {frame.hex()}")
        if body[:1] in b'{"' and 0 < len(body) <= _LONGEST and (found := _from_json(body)):
            return Key(found[0], frame.hex() + _LAST_VALUE.sub(b"?", body).decode())
        if _CONTROL.search(key):
            return Key(fault=_BINARY)
        try:
            return Key(key.decode())
        except UnicodeError:
            return Key(key)  # the check of contract ids will refuse it


def _from_json(text: bytes) -> list[Any]:
    """Its content, or nothing if it only looks like JSON."""
    try:
        [content] = read_object(b'{"key":%b}' % text).values()
    except ValueError:
        return []
    if isinstance(content, dict) and is_connect(content):
        return [_typed(content["payload"], logical_types.from_connect(content[SCHEMA]))]
    return [content]


def _typed(content: Any, types: Any) -> Any:
    return as_list(logical_types.typed([content], types, ()))[0]
