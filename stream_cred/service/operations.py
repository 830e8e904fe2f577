"""What each route takes and gives, with examples, in the terms of OpenAPI."""

import json
from dataclasses import dataclass, field
from typing import Any

from stream_cred.service import limits
from stream_cred.service.schemas import (
    INTEGER,
    INTEGER_OR_NULL,
    TEXT,
    TEXT_OR_NULL,
    Schema,
    list_of,
    object_of,
    ref,
)

PASTS = {
    "as_of": "Leave out the events of a later time.",
    "known_at": "The table as it stood at this instant.",
    "valued_at": "The book as it was known at the end of this day.",
}
DOWNLOADS = {"csv": "text/csv", "parquet": "application/vnd.apache.parquet"}


@dataclass(frozen=True, kw_only=True)
class Operation:
    name: str
    description: str  # its first sentence serves as the summary
    parameters: dict[str, Any] = field(default_factory=dict)  # of the query, by name
    takes: dict[str, Any] | None = None  # the body, by media type
    gives: dict[str, Any]  # the answer, by media type


def json_content(schema: Schema, **examples: Any) -> dict[str, Any]:
    named = {name: {"value": example} for name, example in examples.items()}
    return {"application/json": {"schema": schema, "examples": named}}


def _parameter(description: str, schema: Schema = TEXT, **details: Any) -> dict[str, Any]:
    return {"in": "query", "description": description, "schema": schema, **details}


def _limit(default: int, most: int) -> dict[str, Any]:
    schema = INTEGER | {"minimum": 1, "maximum": most, "default": default}
    return _parameter("How many, at most.", schema)


# Parameters that several routes have.
_CONTRACT_ID = _parameter(
    "The contract.", TEXT | {"minLength": 1, "maxLength": 256}, required=True, example="POL-1"
)
_PAGE_SIZE = _limit(limits.USUAL_PAGE_ROWS, limits.PAGE_ROWS)

# The examples follow one contract, with one cover and one claim.
_MODEL = {"model": "buhlmann-straub", "collective": 100, "within": 400, "between": 100}
_COVER = {"contract_id": "POL-1", "time": "2026-01-01", "exposure": 6, "event_id": "2026"}
_CLAIM = {"contract_id": "POL-1", "time": "2026-03-01", "amount": 900, "event_id": "C-17"}
_ROW = {
    "contract_id": "POL-1",
    "weight": 6,
    "observed": 150,
    "credibility": 0.6,
    "premium": 130,
    "std_error": 6.32,
    "events": 2,
}
_QUOTE = _ROW | {"status": "applied", "class_rate": None, "relativity": None, "valued_at": None}
_VERSION = _CLAIM | {
    "time": "2026-03-01T00:00:00Z",
    "accepted_at": "2026-03-02T09:30:00Z",
    "premium_before": 40,
    "premium_after": 130,
    "revision": 0,
    "count": 1,
}
_STEP = _VERSION | {"status": "live", "gain": 0.1}

OPERATIONS = {
    ("POST", "/v1/events"): Operation(
        name="update",
        description="Take one event, or a list of which all or none are taken. A 200 means that "
        "they are on disk. Each quote is as it stands after the commit, which other requests may "
        "share.",
        takes=json_content(
            {"oneOf": [ref("Event"), list_of("Event", maxItems=limits.LIST_EVENTS)]},
            one=_CLAIM,
            several=[_COVER, _CLAIM],
        ),
        gives=json_content(
            {"oneOf": [ref("Quote"), list_of("Quote")]},
            one=_QUOTE,
            several=[_QUOTE, _QUOTE],
        ),
    ),
    ("GET", "/v1/events"): Operation(
        name="latest",
        description="The events that arrived last, newest first, each with its contract's premium "
        "before and after its commit.",
        parameters={"limit": _limit(limits.USUAL_LATEST_EVENTS, limits.LATEST_EVENTS)},
        gives=json_content(
            object_of({"events": list_of("Version"), "valued_at": TEXT_OR_NULL}),
            one={"events": [_VERSION], "valued_at": None},
        ),
    ),
    ("POST", "/v1/preview"): Operation(
        name="preview",
        description="The quote that one event would give. Nothing is stored.",
        takes=json_content(ref("Event"), one=_CLAIM),
        gives=json_content(ref("Quote"), one=_QUOTE),
    ),
    ("GET", "/v1/premium"): Operation(
        name="premium",
        description="A contract's quote. One without events gets the collective premium.",
        parameters={
            "contract_id": _CONTRACT_ID,
            "group": _parameter(
                "In a hierarchy, the group that a new contract would join, top level first.",
                {"type": "array", "items": TEXT, "maxItems": 8},
            ),
            "factors": _parameter("Under a tariff, the class to quote, as a JSON object."),
        },
        gives=json_content(ref("Quote"), one=_QUOTE | {"status": None}),
    ),
    ("GET", "/v1/explain"): Operation(
        name="explain",
        description="Each version of each event of a contract, in the order of the fold. `next` is "
        "the `offset` of the next page.",
        parameters={
            "contract_id": _CONTRACT_ID,
            "offset": _parameter(
                "Steps to pass over.", INTEGER | {"minimum": 0, "maximum": limits.OFFSET}
            ),
            "limit": _PAGE_SIZE,
        },
        gives=json_content(
            object_of({"steps": list_of("Version"), "total": INTEGER, "next": INTEGER_OR_NULL}),
            one={"steps": [_STEP], "total": 1, "next": None},
        ),
    ),
    ("GET", "/v1/premiums"): Operation(
        name="premiums",
        description="The premium table in order of id, a page at a time or as a download. `next` "
        "is the `after` of the next page.",
        parameters={
            "after": _parameter("Start after this contract."),
            "limit": _PAGE_SIZE,
            "search": _parameter("Only the ids that hold this text, in any case."),
            "format": _parameter("The others are the whole table.", {"enum": ["json", *DOWNLOADS]}),
            **{name: _parameter(description) for name, description in PASTS.items()},
        },
        gives={
            **json_content(
                object_of({"premiums": list_of("Quote"), "total": INTEGER, "next": TEXT_OR_NULL}),
                one={"premiums": [_ROW], "total": 1, "next": None},
            ),
            **{media_type: {} for media_type in DOWNLOADS.values()},
        },
    ),
    ("GET", "/v1/changes"): Operation(
        name="changes",
        description="Changed quotes as server-sent events, a quote in each. The event `reset` says "
        "that the whole table follows, in place of all that you had. Resume with the last `id`, as "
        "Last-Event-ID or as `since`.",
        parameters={
            "since": _parameter("An `id`, or `now`. Without it, the whole table comes first.")
        },
        gives={"text/event-stream": {"example": f"id: CURSOR\ndata: {json.dumps(_ROW)}\n\n"}},
    ),
    ("GET", "/v1/model"): Operation(
        name="model",
        description="The model in force, as in a model file.",
        gives=json_content(ref("Model"), one=_MODEL),
    ),
    ("PUT", "/v1/model"): Operation(
        name="setModel",
        description="Put another model in force, and fold every event again.",
        takes=json_content(ref("Model"), one=_MODEL),
        gives=json_content(ref("Model"), one=_MODEL),
    ),
    ("DELETE", "/v1/contract"): Operation(
        name="erase",
        description="Remove a contract's events for good, from the store's bytes too. It gives "
        "their number.",
        parameters={"contract_id": _CONTRACT_ID},
        gives=json_content(object_of({"erased": INTEGER}), one={"erased": 2}),
    ),
    ("GET", "/"): Operation(
        name="page",
        description="The live page.",
        gives={"text/html": {}},
    ),
    ("GET", "/health"): Operation(
        name="health",
        description="It is 200 once the kernels are warm, and for as long as the store can be "
        "used.",
        gives=json_content(ref("Health"), one={"status": "ok"}),
    ),
    ("GET", "/metrics"): Operation(
        name="metrics",
        description="Metrics for Prometheus.",
        gives={"text/plain": {}},
    ),
    ("GET", "/openapi.json"): Operation(
        name="document",
        description="This document.",
        gives={"application/json": {}},
    ),
}
