"""Answers in JSON, and refusals with their statuses."""

import re
from typing import Any

from pydantic_core import to_json
from starlette.responses import Response

from stream_cred.errors import ConflictError, InputError, StoreError
from stream_cred.events.event import Event
from stream_cred.events.keywords import in_keywords

_FIELD = re.compile(
    rf"({'|'.join(Event._fields)}):|\"(\w+)\" is not a field|A (void|revision) needs"
)
_HEADERS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
}


class RefusalError(Exception):
    """A request that is answered with this status. Nothing of it was stored."""

    def __init__(
        self, status: int, detail: str, field: str | None = None, item: int | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.field, self.item = status, field, item

    @classmethod
    def of(cls, error: InputError | StoreError, item: int | None = None) -> "RefusalError":
        if isinstance(error, StoreError):
            return cls(503, f"The store cannot be used now, so send it again. {error}")
        words = str(error).replace("; name its form with --time-format", "")
        field = next(filter(None, found.groups())) if (found := _FIELD.match(words)) else None
        words = words if item is None else f"Item {item}: {words}"
        return cls(
            409 if isinstance(error, ConflictError) else 422, in_keywords(words), field, item
        )

    def response(self) -> Response:
        content = {"detail": str(self), "field": self.field, "item": self.item}
        return answer(content, self.status, _HEADERS.get(self.status))


def as_json(content: Any) -> bytes:
    return to_json(content, inf_nan_mode="null")


def answer(content: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(as_json(content), status, headers, "application/json")
