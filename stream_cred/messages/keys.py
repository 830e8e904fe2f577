"""What a message's key says. It is plain text, or a value that JSON or Avro wraps."""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from stream_cred.events.event import read_id
from stream_cred.events.json_objects import read_object
from stream_cred.messages import logical_types
from stream_cred.messages.framing import FRAME, SET_REGISTRY, Schemas, is_framed
from stream_cred.messages.records import is_connect
from stream_cred.messages.shapes import SCHEMA, as_list

_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f]")  # bytes that no text holds
_LAST_VALUE = re.compile(rb'(?:"(?:[^"\\]|\\.)*+"|-?[\d.]++)(?=[\s}]*+$)')  # of a JSON text
_LONGEST_JSON = 2**12  # in bytes. A longer key is not parsed.
# Most keys come again and again, so short ones are cached.
_LONGEST_CACHED = 511
_MOST_CACHED = 2**16


class Key(NamedTuple):
    """A message's key, unwrapped."""

    content: Any = None
    form: str = ""  # what all keys that are wrapped alike have in common; nothing for plain text
    fault: str | None = None

    @property
    def text(self) -> str | None:
        """The key as an id, if it holds just one value and that is a valid id."""
        value = self.content
        if isinstance(value, dict):
            if len(value) != 1:
                return None
            [value] = value.values()
        try:
            return read_id(value)
        except ValueError:
            return None


class Keys:
    """Reads the keys of messages."""

    def __init__(self, schemas: Schemas | None) -> None:
        self._schemas = schemas
        self._read_cached = lru_cache(maxsize=_MOST_CACHED)(self._read)

    def read(self, key: bytes | None) -> Key:
        if not key:
            return Key()
        try:
            if len(key) <= _LONGEST_CACHED:
                return self._read_cached(key)
            return self._read(key)
        except ValueError as error:
            return Key(fault=f"the key {error}")

    def _read(self, key: bytes) -> Key:
        frame = key[:FRAME] if is_framed(key) else b""
        body = key[len(frame) :]
        return self._from_avro(frame, body) or _from_json(frame, body) or _from_text(key)

    def _from_avro(self, frame: bytes, body: bytes) -> Key | None:
        if not (frame and body and self._schemas):
            return None
        reader = self._schemas.reader(frame)
        if reader is None:
            return None
        return Key(_typed(reader.read(body), reader.types), form=f"schema {frame.hex()}")


def _from_json(frame: bytes, body: bytes) -> Key | None:
    """The key, if it is a JSON object or string."""
    if not body.startswith((b"{", b'"')) or len(body) > _LONGEST_JSON:
        return None
    try:
        [content] = read_object(b'{"key":%b}' % body).values()
    except ValueError:  # it only looks like JSON
        return None
    if isinstance(content, dict) and is_connect(content):
        content = _typed(content["payload"], logical_types.from_connect(content[SCHEMA]))
    return Key(content, form=frame.hex() + _LAST_VALUE.sub(b"?", body).decode())


def _from_text(key: bytes) -> Key:
    if _CONTROL.search(key):
        return Key(
            fault="the key is not text, so it cannot stand for the contract. Put the contract in "
            f"the message, or if the key is Avro, {SET_REGISTRY}"
        )
    try:
        return Key(key.decode())
    except UnicodeError:
        return Key(key)  # the check of contract ids will refuse it


def _typed(content: Any, types: Any) -> Any:
    [value] = as_list(logical_types.typed([content], types, ()))
    return value
