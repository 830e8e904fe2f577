"""The OpenAPI document. The routes read their requests themselves, so it is put together here."""

from importlib.metadata import version
from typing import Any

from stream_cred.service import limits
from stream_cred.service.access import ADMIN_METHODS, ADMIN_TOKEN, OPEN_PATHS, TOKEN
from stream_cred.service.operations import OPERATIONS, Operation, json_content
from stream_cred.service.schemas import named_schemas, ref

_REFUSALS = {
    401: "The token is wrong or missing.",
    403: "Another site's page is asking, or this service does not allow the change.",
    408: f"The body took more than {limits.SENDING_SECONDS} seconds to arrive.",
    409: "An event contradicts one that the book has. Nothing was stored.",
    413: f"The body is over 1 MiB, or the list over {limits.LIST_EVENTS} events.",
    422: "The request is at fault, and sending it again will not help. Nothing was stored.",
    503: "Not now, and nothing was stored. Send it again.",
}


def document() -> dict[str, Any]:
    paths: dict[str, Any] = {}
    for (method, path), operation in OPERATIONS.items():
        methods = paths.setdefault(path, {})
        methods[method.lower()] = _describe(method, path, operation)
    bearer = {"type": "http", "scheme": "bearer"}
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "stream-cred",
            "version": version("stream-cred"),
            "description": "Credibility premiums that update as each claim arrives.",
        },
        "paths": paths,
        "components": {
            "schemas": named_schemas(),
            "responses": _refusal_responses(),
            "securitySchemes": {
                "token": bearer | {"description": f"{TOKEN}, if the service has one."},
                "adminToken": bearer | {"description": f"{ADMIN_TOKEN}."},
            },
        },
    }


def _describe(method: str, path: str, operation: Operation) -> dict[str, Any]:
    first_sentence, _, _ = operation.description.partition(". ")
    described: dict[str, Any] = {
        "operationId": operation.name,
        "summary": first_sentence.rstrip("."),
        "description": operation.description,
        "parameters": [{"name": name, **details} for name, details in operation.parameters.items()],
    }
    if operation.takes:
        described["requestBody"] = {"required": True, "content": operation.takes}
    described["responses"] = _responses(method, path, operation)
    described["security"] = _security(method, path)
    return described


def _responses(method: str, path: str, operation: Operation) -> dict[str, Any]:
    refusals = [403]
    if path not in OPEN_PATHS:
        refusals += [401, 503]
    if operation.takes:
        refusals += [408, 413]
    if operation.takes or operation.parameters:
        refusals.append(422)
    if method == "POST":  # of events, which may contradict the book's
        refusals.append(409)

    responses: dict[str, Any] = {"200": {"description": "Done.", "content": operation.gives}}
    for status in sorted(refusals):
        responses[str(status)] = {"$ref": f"#/components/responses/{status}"}
    if path == "/health":
        responses["503"] = {"description": "Not ready.", "content": json_content(ref("Health"))}
    return responses


def _security(method: str, path: str) -> list[dict[str, Any]]:
    """The ways in which a request may be let in."""
    if path in OPEN_PATHS:
        return []
    if method in ADMIN_METHODS:
        return [{"adminToken": []}]
    return [{"token": []}, {}]  # the empty one is for a service without a token


def _refusal_responses() -> dict[str, Any]:
    example = {"detail": 'Item 1: amount: "x" is not a number.', "field": "amount", "item": 1}
    content = json_content(ref("Refusal"), one=example)
    return {
        str(status): {"description": description, "content": content}
        for status, description in _REFUSALS.items()
    }
