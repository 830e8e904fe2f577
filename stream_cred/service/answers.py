"""Answers in JSON, and refusals with their statuses."""

import re
from typing import Any

from pydantic_core import to_json
from starlette.responses import Response

from stream_cred.errors import ConflictError, InputError, StoreError
from stream_cred.events.event import Event

# The ways in which the engine's messages begin with the field at fault.
_FIELD_AT_FAULT = (
    re.compile(rf"(?P<field>{'|'.join(Event._fields)}):"),
    re.compile(r'"(?P<field>\w+)" is not a field'),
    re.compile(r"A (?P<field>void|revision) needs"),
)
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
}


class RefusalError(Exception):
    """A request that is answered with this status. Nothing of it was stored.

    `field` is the one at fault, and `item` the place of its event in a list.
    """

    def __init__(
        self, status: int, detail: str, field: str | None = None, item: int | None = None
    ) -> None:
        super().__init__(detail)
        self.status = status
        self.field = field
        self.item = item

    @classmethod
    def of(cls, error: InputError | StoreError, item: int | None = None) -> "RefusalError":
        if isinstance(error, StoreError):
            return cls(503, f"The store cannot be used now, so send it again. {error}")
        status = 409 if isinstance(error, ConflictError) else 422
        detail = str(error)
        field = _field_at_fault(detail)
        if item is not None:
            detail = f"Item {item}: {detail}"
        return cls(status, detail, field, item)

    def response(self) -> Response:
        content = {"detail": str(self), "field": self.field, "item": self.item}
        return answer(content, self.status, _HEADERS.get(self.status))


def _field_at_fault(message: str) -> str | None:
    for pattern in _FIELD_AT_FAULT:
        if found := pattern.match(message):
            return found["field"]
    return None


def as_json(content: Any) -> bytes:
    return to_json(content, inf_nan_mode="null")


def answer(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(as_json(content), status, headers, "application/json")
