"""The OpenAPI document. The routes read their requests themselves, so it is written out here."""

import json
from importlib.metadata import version
from importlib.resources import files
from typing import Any, NamedTuple

from stream_cred.events.batch import STATUSES
from stream_cred.events.event import Event
from stream_cred.models.registry import MODELS
from stream_cred.service import limits
from stream_cred.service.access import ADMIN_METHODS, OPEN_PATHS

PASTS = {
    "as_of": "Leave out the events of a later time.",
    "known_at": "The table as it stood at this instant.",
    "valued_at": "The book as it was known at the end of this day.",
}
DOWNLOADS = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}
_JSON = "application/json"
_TEXT, _NUMBER, _WHOLE = {"type": "string"}, {"type": ["number", "null"]}, {"type": "integer"}
_ANY_TEXT = {"type": ["string", "null"]}
_REFUSALS = {
    401: "The token is wrong or missing.",
    403: "Another site's page is asking, or this service does not allow the change.",
    408: f"The body took more than {limits.SENDING_SECONDS} seconds to arrive.",
    409: "An event contradicts one that the book has. Nothing was stored.",
    413: f"The body is over 1 MiB, or the list over {limits.LIST_EVENTS} events.",
    422: "The request is at fault, and sending it again will not help. Nothing was stored.",
    503: "Not now, and nothing was stored. Send it again.",
}
_EVENT = {"contract_id": "POL-1", "time": "2026-03-01", "amount": 900, "event_id": "C-17"}
_COVER = {"contract_id": "POL-1", "time": "2026-01-01", "exposure": 6, "event_id": "2026"}
_ROW = {"contract_id": "POL-1", "weight": 6, "observed": 150, "credibility": 0.6, "premium": 130}
_ROW |= {"std_error": 6.32, "events": 2}
_QUOTE = _ROW | {"status": "applied", "class_rate": None, "relativity": None, "valued_at": None}
_MOVE = {"accepted_at": "2026-03-02T09:30:00Z", "premium_before": 40, "premium_after": 130}
_VERSION = _EVENT | _MOVE | {"time": "2026-03-01T00:00:00Z", "revision": 0, "count": 1}
_MODEL = {"model": "buhlmann-straub", "collective": 100, "within": 400, "between": 100}


def _ref(name: str) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{name}"}


def _list(name: str, **more: Any) -> dict[str, Any]:
    return {"type": "array", "items": _ref(name), **more}


def _object(required: dict[str, Any], optional: dict[str, Any] | None = None) -> dict[str, Any]:
    properties = required | (optional or {})
    return {"type": "object", "properties": properties, "required": [*required]}


def _json(schema: Any, **examples: Any) -> dict[str, Any]:
    return {_JSON: {"schema": schema, "examples": {k: {"value": v} for k, v in examples.items()}}}


def _parameter(words: str, schema: Any = _TEXT, **more: Any) -> dict[str, Any]:
    return {"in": "query", "description": words, "schema": schema, **more}


def _limit(usual: int, most: int) -> dict[str, Any]:
    return _parameter(
        "How many, at most.", _WHOLE | {"minimum": 1, "maximum": most, "default": usual}
    )


class _Operation(NamedTuple):
    name: str
    summary: str
    gives: dict[str, Any]
    parameters: dict[str, Any] = {}  # noqa: RUF012
    takes: dict[str, Any] | None = None


_CONTRACT = {
    "contract_id": _parameter(
        "The contract.", _TEXT | {"minLength": 1, "maxLength": 256}, required=True, example="POL-1"
    )
}
_PAGE_SIZE = _limit(limits.USUAL_PAGE_ROWS, limits.PAGE_ROWS)
_OFFSET = _parameter("Steps to pass over.", _WHOLE | {"minimum": 0, "maximum": limits.OFFSET})
_OPERATIONS = {
    ("POST", "/v1/events"): _Operation(
        "update",
        "Take one event, or a list of which all or none are taken. A 200 means that they are on "
        "disk. Each quote is as it stands after the commit, which other requests may share.",
        _json({"oneOf": [_ref("Quote"), _list("Quote")]}, one=_QUOTE, several=[_QUOTE, _QUOTE]),
        takes=_json(
            {"oneOf": [_ref("Event"), _list("Event", maxItems=limits.LIST_EVENTS)]},
            one=_EVENT,
            several=[_COVER, _EVENT],
        ),
    ),
    ("GET", "/v1/events"): _Operation(
        "latest",
        "The events that arrived last, newest first, each with its contract's premium before and "
        "after its commit.",
        _json(
            _object({"events": _list("Version"), "valued_at": _ANY_TEXT}),
            one={"events": [_VERSION], "valued_at": None},
        ),
        {"limit": _limit(limits.USUAL_LATEST_EVENTS, limits.LATEST_EVENTS)},
    ),
    ("POST", "/v1/preview"): _Operation(
        "preview",
        "The quote that one event would give. Nothing is stored.",
        _json(_ref("Quote"), one=_QUOTE),
        takes=_json(_ref("Event"), one=_EVENT),
    ),
    ("GET", "/v1/premium"): _Operation(
        "premium",
        "A contract's quote. One without events gets the collective premium.",
        _json(_ref("Quote"), one=_QUOTE | {"status": None}),
        _CONTRACT
        | {
            "group": _parameter(
                "In a hierarchy, the group that a new contract would join, top level first.",
                {"type": "array", "items": _TEXT, "maxItems": 8},
            ),
            "factors": _parameter("Under a tariff, the class to quote, as a JSON object."),
        },
    ),
    ("GET", "/v1/explain"): _Operation(
        "explain",
        "Each version of each event of a contract, in the order of the fold. `next` is the "
        "`offset` of the next page.",
        _json(
            _object(
                {"steps": _list("Version"), "total": _WHOLE, "next": {"type": ["integer", "null"]}}
            ),
            one={"steps": [_VERSION | {"status": "live", "gain": 0.1}], "total": 1, "next": None},
        ),
        _CONTRACT | {"offset": _OFFSET, "limit": _PAGE_SIZE},
    ),
    ("GET", "/v1/premiums"): _Operation(
        "premiums",
        "The premium table in order of id, a page at a time or as a download. `next` is the "
        "`after` of the next page.",
        _json(
            _object({"premiums": _list("Quote"), "total": _WHOLE, "next": _ANY_TEXT}),
            one={"premiums": [_ROW], "total": 1, "next": None},
        )
        | {kind: {} for kind in DOWNLOADS.values()},
        {
            "after": _parameter("Start after this contract."),
            "limit": _PAGE_SIZE,
            "search": _parameter("Only the ids that hold this text, in any case."),
            "format": _parameter("The others are the whole table.", {"enum": ["json", *DOWNLOADS]}),
        }
        | {name: _parameter(words) for name, words in PASTS.items()},
    ),
    ("GET", "/v1/changes"): _Operation(
        "changes",
        "Changed quotes as server-sent events, a quote in each. The event `reset` says that the "
        "whole table follows, in place of all that you had. Resume with the last `id`, as "
        "Last-Event-ID or as `since`.",
        {"text/event-stream": {"example": f"id: CURSOR\ndata: {json.dumps(_ROW)}\n\n"}},
        {"since": _parameter("An `id`, or `now`. Without it, the whole table comes first.")},
    ),
    ("GET", "/v1/model"): _Operation(
        "model", "The model in force, as in a model file.", _json(_ref("Model"), one=_MODEL)
    ),
    ("PUT", "/v1/model"): _Operation(
        "setModel",
        "Put another model in force, and fold every event again.",
        _json(_ref("Model"), one=_MODEL),
        takes=_json(_ref("Model"), one=_MODEL),
    ),
    ("DELETE", "/v1/contract"): _Operation(
        "erase",
        "Remove a contract's events for good, from the store's bytes too. It gives their number.",
        _json(_object({"erased": _WHOLE}), one={"erased": 2}),
        _CONTRACT,
    ),
    ("GET", "/"): _Operation("page", "The live page.", {"text/html": {}}),
    ("GET", "/health"): _Operation(
        "health",
        "It is 200 once the kernels are warm, and for as long as the store can be used.",
        _json(_ref("Health"), one={"status": "ok"}),
    ),
    ("GET", "/metrics"): _Operation("metrics", "Metrics for Prometheus.", {"text/plain": {}}),
    ("GET", "/openapi.json"): _Operation("document", "This document.", {_JSON: {}}),
}
PARAMETERS = {route: [*operation.parameters] for route, operation in _OPERATIONS.items()}


def _schemas() -> dict[str, Any]:
    message = json.loads(files("stream_cred").joinpath("event.schema.json").read_text("utf-8"))
    fields = {name: message["properties"][name] for name in Event._fields}
    contract = fields.pop("contract_id") | {"description": "Whose event it is."}
    figures = dict.fromkeys(("weight", "observed", "credibility", "premium", "std_error"), _NUMBER)
    numbers = ("amount", "count", "exposure", "gain", "std_error")
    return {
        "Event": _object({"contract_id": contract | {"type": ["string", "integer"]}}, fields)
        | {
            "description": "It needs an amount, a count, an exposure, `until` or `void`. Give it "
            "an `event_id`, and it can be sent again safely.",
            "additionalProperties": False,
        },
        "Quote": _object(
            {"contract_id": _TEXT, **figures, "events": _WHOLE},
            {"status": {"enum": [*STATUSES, None]}, "valued_at": _ANY_TEXT}
            | dict.fromkeys(("class_rate", "relativity"), _NUMBER),
        ),
        "Version": _object(
            {"time": {"type": ["string", "number", "null"]}, "event_id": _ANY_TEXT}
            | {"revision": _WHOLE, "accepted_at": _TEXT}
            | dict.fromkeys(("premium_before", "premium_after"), _NUMBER),
            {"contract_id": _TEXT, "void": {"type": "boolean"}}
            | {"status": {"enum": ["live", "replaced", "void", "future"]}}
            | dict.fromkeys(numbers, _NUMBER)
            | dict.fromkeys(("group", "factors", "until", "reported", "revised_at"), _ANY_TEXT),
        ),
        "Model": _object({"model": {"enum": [*MODELS]}})
        | {"description": "Its other keys are the model's parameters."},
        "Health": _object({"status": {"enum": ["ok", "warming", "failing"]}}),
        "Refusal": _object(
            {"detail": _TEXT, "field": _ANY_TEXT, "item": {"type": ["integer", "null"]}}
        ),
    }


def _described(method: str, path: str, own: _Operation) -> dict[str, Any]:
    is_open, is_admin = path in OPEN_PATHS, method in ADMIN_METHODS
    statuses = [403, *(() if is_open else (401, 503)), *((408, 413) if own.takes else ())]
    statuses += [422] * bool(own.takes or own.parameters) + [409] * (method == "POST")
    responses: dict[Any, Any] = {200: {"description": "Done.", "content": own.gives}}
    responses |= {n: {"$ref": f"#/components/responses/{n}"} for n in sorted(statuses)}
    if path == "/health":
        responses[503] = {"description": "Not ready.", "content": _json(_ref("Health"))}
    return {
        "operationId": own.name,
        "summary": own.summary.partition(". ")[0].rstrip("."),
        "description": own.summary,
        "parameters": [{"name": name, **rest} for name, rest in own.parameters.items()],
        **({"requestBody": {"required": True, "content": own.takes}} if own.takes else {}),
        "responses": {str(status): response for status, response in responses.items()},
        "security": [] if is_open else [{"adminToken": []}] if is_admin else [{"token": []}, {}],
    }


def document() -> dict[str, Any]:
    paths: dict[str, Any] = {}
    for (method, path), operation in _OPERATIONS.items():
        paths.setdefault(path, {})[method.lower()] = _described(method, path, operation)
    fault = {"detail": 'Item 1: amount: "x" is not a number.', "field": "amount", "item": 1}
    refusal, bearer = _json(_ref("Refusal"), one=fault), {"type": "http", "scheme": "bearer"}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "stream-cred",
            "version": version("stream-cred"),
            "description": "Credibility premiums that update as each claim arrives.",
        },
        "paths": paths,
        "components": {
            "schemas": _schemas(),
            "responses": {
                str(n): {"description": w, "content": refusal} for n, w in _REFUSALS.items()
            },
            "securitySchemes": {
                "token": bearer | {"description": "STREAM_CRED_TOKEN, if the service has one."},
                "adminToken": bearer | {"description": "STREAM_CRED_ADMIN_TOKEN."},
            },
        },
    }
