"""The JSON Schemas of what the routes take and give, and the pieces that they are made of."""

import json
from importlib.resources import files
from typing import Any

from stream_cred.events.batch import STATUSES
from stream_cred.events.event import Event
from stream_cred.models.registry import MODELS

Schema = dict[str, Any]

TEXT: Schema = {"type": "string"}
TEXT_OR_NULL: Schema = {"type": ["string", "null"]}
INTEGER: Schema = {"type": "integer"}
INTEGER_OR_NULL: Schema = {"type": ["integer", "null"]}
_NUMBER_OR_NULL: Schema = {"type": ["number", "null"]}


def ref(name: str) -> Schema:
    """A reference to one of the `named_schemas`."""
    return {"$ref": f"#/components/schemas/{name}"}


def list_of(name: str, **constraints: Any) -> Schema:
    return {"type": "array", "items": ref(name), **constraints}


def object_of(required: dict[str, Schema], optional: dict[str, Schema] | None = None) -> Schema:
    properties = required | (optional or {})
    return {"type": "object", "properties": properties, "required": list(required)}


def named_schemas() -> dict[str, Schema]:
    model = object_of({"model": {"enum": list(MODELS)}})
    model["description"] = "Its other keys are the model's parameters."
    return {
        "Event": _event(),
        "Quote": _quote(),
        "Version": _version(),
        "Model": model,
        "Health": object_of({"status": {"enum": ["ok", "warming", "failing"]}}),
        "Refusal": object_of({"detail": TEXT, "field": TEXT_OR_NULL, "item": INTEGER_OR_NULL}),
    }


def _event() -> Schema:
    """A Kafka message's fields, but here the contract is required: there is no key to give it."""
    message = json.loads(files("stream_cred").joinpath("event.schema.json").read_text("utf-8"))
    fields = {name: message["properties"][name] for name in Event._fields}
    contract_id = fields.pop("contract_id")
    contract_id["description"] = "Whose event it is."
    contract_id["type"] = ["string", "integer"]

    event = object_of({"contract_id": contract_id}, optional=fields)
    event["description"] = (
        "It needs an amount, a count, an exposure, `until` or `void`. Give it an `event_id`, and "
        "it can be sent again safely."
    )
    event["additionalProperties"] = False
    return event


def _quote() -> Schema:
    required = {
        "contract_id": TEXT,
        "weight": _NUMBER_OR_NULL,
        "observed": _NUMBER_OR_NULL,
        "credibility": _NUMBER_OR_NULL,
        "premium": _NUMBER_OR_NULL,
        "std_error": _NUMBER_OR_NULL,
        "events": INTEGER,
    }
    optional = {
        "status": {"enum": [*STATUSES, None]},
        "valued_at": TEXT_OR_NULL,
        "class_rate": _NUMBER_OR_NULL,
        "relativity": _NUMBER_OR_NULL,
    }
    return object_of(required, optional)


def _version() -> Schema:
    """One version of an event, among the latest events or a contract's steps."""
    required = {
        "time": {"type": ["string", "number", "null"]},
        "event_id": TEXT_OR_NULL,
        "revision": INTEGER,
        "accepted_at": TEXT,
        "premium_before": _NUMBER_OR_NULL,
        "premium_after": _NUMBER_OR_NULL,
    }
    optional = {
        "contract_id": TEXT,
        "void": {"type": "boolean"},
        "status": {"enum": ["live", "replaced", "void", "future"]},
        "amount": _NUMBER_OR_NULL,
        "count": _NUMBER_OR_NULL,
        "exposure": _NUMBER_OR_NULL,
        "gain": _NUMBER_OR_NULL,
        "std_error": _NUMBER_OR_NULL,
        "group": TEXT_OR_NULL,
        "factors": TEXT_OR_NULL,
        "until": TEXT_OR_NULL,
        "reported": TEXT_OR_NULL,
        "revised_at": TEXT_OR_NULL,
    }
    return object_of(required, optional)
