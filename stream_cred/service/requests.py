"""Read a request's query and body, strictly: a misread id would be another contract's."""

import asyncio
from collections.abc import Collection
from typing import Any
from urllib.parse import parse_qsl

from pydantic_core import from_json
from starlette.requests import Request

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import Event
from stream_cred.events.json_objects import read_object
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError

_CONTENT = ("amount", "count", "exposure", "until", "void")
_FIELDS = frozenset(Event._fields)


class Query:
    def __init__(self, request: Request, names: Collection[str]) -> None:
        try:
            text = request.scope["query_string"].decode()
            self._pairs = parse_qsl(text, keep_blank_values=True, errors="strict")
        except UnicodeError:
            raise RefusalError(422, "The query is not UTF-8. Encode each value as that.") from None
        for name, _ in self._pairs:
            if name not in names:
                known = ", ".join(names) or "none"
                raise RefusalError(
                    422, f"{quoted(name)} is not a parameter here. It takes {known}."
                )

    def all(self, name: str) -> list[str]:
        return [value for key, value in self._pairs if key == name]

    def get(self, name: str) -> str | None:
        if len(values := self.all(name)) > 1:
            raise RefusalError(422, f"{name}: it is given twice. Give it once.", name)
        return values[0] if values else None

    @property
    def contract_id(self) -> str:
        if (found := self.get("contract_id")) is None:
            raise RefusalError(422, "contract_id: it is missing from the query.", "contract_id")
        return found

    def whole(self, name: str, usual: int, least: int, most: int) -> int:
        if (text := self.get(name)) is None:
            return usual
        if not (
            text.isascii() and text.isdecimal() and len(text) < 16 and least <= int(text) <= most
        ):
            words = f"{name}: {quoted(text)} is not a whole number from {least} to {most:,}."
            raise RefusalError(422, words, name)
        return int(text)

    def object(self, name: str) -> dict[str, Any] | None:
        text = self.get(name)
        return None if text is None else object_in(text.encode(), f"{name}: it")


def object_in(text: bytes, subject: str) -> dict[str, Any]:
    try:
        return read_object(text, unique_keys=True)
    except ValueError as error:
        raise InputError(f"{subject} {error}.") from None


async def body_of(request: Request) -> bytes:
    pieces, size = [], 0
    stated = request.headers.get("content-length", "")
    is_too_long = stated.isdecimal() and int(stated) > limits.BODY_BYTES
    try:
        async with asyncio.timeout(limits.SENDING_SECONDS):
            while not is_too_long:
                message = await request.receive()
                if message["type"] != "http.request":
                    raise TimeoutError
                pieces.append(message["body"])
                is_too_long = (size := size + len(pieces[-1])) > limits.BODY_BYTES
                if not (is_too_long or message.get("more_body")):
                    return b"".join(pieces)
    except TimeoutError:
        words = f"The body did not arrive within {limits.SENDING_SECONDS} seconds. Send it again."
        raise RefusalError(408, words) from None
    raise RefusalError(413, "The body is longer than the limit of 1 MiB. Send fewer at a time.")


async def events_in(request: Request) -> tuple[list[dict[str, Any]], bool]:
    """Also whether they came as a list."""
    try:
        content = from_json(await body_of(request))
    except ValueError as error:
        raise RefusalError(422, f"The body is not valid JSON: {error}.") from None
    events = content if (is_list := isinstance(content, list)) else [content]
    if len(events) > limits.LIST_EVENTS:
        words = f"The list has more than the limit of {limits.LIST_EVENTS:,} events. Split it."
        raise RefusalError(413, words)
    for item, event in enumerate(events):
        if fault := _fault_of(event):
            raise RefusalError.of(InputError(fault), item if is_list else None)
    return events, is_list


def _fault_of(event: Any) -> str | None:
    """What an engine would take, or word for Python, but a sender cannot have meant."""
    if not (isinstance(event, dict) and event.keys() <= _FIELDS):
        return None  # the engine says what is wrong with it
    if event.get("contract_id") is None:
        return "contract_id: it is missing, and every event needs a contract."
    if all(event.get(name) is None for name in _CONTENT):
        return f"amount: the event has none of {', '.join(_CONTENT)}. Give one at least."
    return None
