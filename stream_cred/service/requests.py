"""Read a request's query and body, strictly: a misread id would be another contract's."""

import asyncio
from collections.abc import Collection
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from pydantic_core import from_json
from starlette.requests import Request

from stream_cred.errors import InputError, quoted
from stream_cred.events.event import Event
from stream_cred.events.json_objects import read_object
from stream_cred.service import limits
from stream_cred.service.answers import RefusalError

_FIELDS = frozenset(Event._fields)
_CONTENT_FIELDS = ("amount", "count", "exposure", "until", "void")  # an event needs one of them
_MOST_DIGITS = 15  # more than any limit has, and few enough for int() to take


class Query:
    """A request's query, which may have only the parameters that are named."""

    def __init__(self, request: Request, names: Collection[str]) -> None:
        try:
            text = request.scope["query_string"].decode()
            self._pairs = parse_qsl(text, keep_blank_values=True, errors="strict")
        except UnicodeError:
            raise RefusalError(422, "The query is not UTF-8. Encode each value as that.") from None
        for name, _ in self._pairs:
            if name not in names:
                known = ", ".join(names) or "none"
                detail = f"{quoted(name)} is not a parameter here. It takes {known}."
                raise RefusalError(422, detail)

    def all(self, name: str) -> list[str]:
        return [value for key, value in self._pairs if key == name]

    def get(self, name: str) -> str | None:
        values = self.all(name)
        if len(values) > 1:
            raise RefusalError(422, f"{name}: it is given twice. Give it once.", name)
        return values[0] if values else None

    @property
    def contract_id(self) -> str:
        contract_id = self.get("contract_id")
        if contract_id is None:
            raise RefusalError(422, "contract_id: it is missing from the query.", "contract_id")
        return contract_id

    def whole_number(self, name: str, *, default: int, least: int, most: int) -> int:
        text = self.get(name)
        if text is None:
            return default
        is_number = text.isascii() and text.isdecimal() and len(text) <= _MOST_DIGITS
        if not (is_number and least <= int(text) <= most):
            detail = f"{name}: {quoted(text)} is not a whole number from {least} to {most:,}."
            raise RefusalError(422, detail, name)
        return int(text)

    def json_object(self, name: str) -> dict[str, Any] | None:
        text = self.get(name)
        if text is None:
            return None
        return object_in(text.encode(), f"{name}: it")


class SentEvents(NamedTuple):
    events: list[dict[str, Any]]
    is_list: bool  # or else the body was one event


def object_in(text: bytes, subject: str) -> dict[str, Any]:
    """The JSON object in a text. `subject` starts the sentence of an error."""
    try:
        return read_object(text, unique_keys=True)
    except ValueError as error:
        raise InputError(f"{subject} {error}.") from None


async def body_of(request: Request) -> bytes:
    stated_length = request.headers.get("content-length", "")
    if stated_length.isdecimal():
        _check_length(int(stated_length))
    try:
        async with asyncio.timeout(limits.SENDING_SECONDS):
            return await _receive_body(request)
    except TimeoutError:
        detail = f"The body did not arrive within {limits.SENDING_SECONDS} seconds. Send it again."
        raise RefusalError(408, detail) from None


async def _receive_body(request: Request) -> bytes:
    pieces = []
    length = 0
    while True:
        message = await request.receive()
        if message["type"] != "http.request":  # the client has gone, so the rest will never come
            raise TimeoutError
        pieces.append(message["body"])
        length += len(message["body"])
        _check_length(length)
        if not message.get("more_body"):
            return b"".join(pieces)


def _check_length(length: int) -> None:
    if length > limits.BODY_BYTES:
        raise RefusalError(413, "The body is longer than the limit of 1 MiB. Send fewer at a time.")


async def events_in(request: Request) -> SentEvents:
    try:
        content = from_json(await body_of(request))
    except ValueError as error:
        raise RefusalError(422, f"The body is not valid JSON: {error}.") from None
    is_list = isinstance(content, list)
    events = content if is_list else [content]
    if len(events) > limits.LIST_EVENTS:
        detail = f"The list has more than the limit of {limits.LIST_EVENTS:,} events. Split it."
        raise RefusalError(413, detail)
    for item, event in enumerate(events):
        fault = _fault_of(event)
        if fault:
            raise RefusalError.of(InputError(fault), item if is_list else None)
    return SentEvents(events, is_list)


def _fault_of(event: Any) -> str | None:
    """The fault of an event that has no contract, or no content.

    The engine would word the first for Python. It would take the second, which no sender means.
    """
    if not (isinstance(event, dict) and event.keys() <= _FIELDS):
        return None  # the engine says what is wrong with it
    if event.get("contract_id") is None:
        return "contract_id: it is missing, and every event needs a contract."
    if all(event.get(name) is None for name in _CONTENT_FIELDS):
        return f"amount: the event has none of {', '.join(_CONTENT_FIELDS)}. Give one at least."
    return None
