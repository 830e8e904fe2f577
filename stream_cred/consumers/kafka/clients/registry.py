"""A schema registry, through the interface that Confluent has published."""

from http import HTTPStatus
from typing import Any
from urllib.parse import unquote, urlsplit

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.settings import Settings, seconds_of
from stream_cred.consumers.kafka.clients.web import Endpoint

# The registry's codes for an unknown subject, version and schema. A bare 404 may be a proxy's.
_NOT_THERE = (40401, 40402, 40403)


class Registry:
    def __init__(self, settings: Settings) -> None:
        self._endpoints: dict[str, Endpoint] = {}
        seconds = seconds_of(settings, "request.timeout.ms")
        authority = settings.get("schema.registry.ssl.ca.location")
        for text in settings["schema.registry.url"].split(","):
            url = urlsplit(text.strip())
            url_login, _, host = url.netloc.rpartition("@")
            login = settings.get("basic.auth.user.info") or unquote(url_login)
            address = f"{url.scheme}://{host}{url.path.rstrip('/')}"
            self._endpoints[address] = Endpoint("the schema registry", login, authority, seconds)

    def fetch(self, path: str) -> dict[str, Any] | None:
        """The answer of the first address that gives one. None if there is no such schema."""
        for address, endpoint in self._endpoints.items():
            try:
                status, answer = endpoint.ask(f"{address}/{path}")
            except SetbackError as error:
                failure = error
                continue
            if status == HTTPStatus.OK and isinstance(answer.get("schema"), str):
                return answer
            if status == HTTPStatus.NOT_FOUND and answer.get("error_code") in _NOT_THERE:
                return None
            failure = SetbackError(f"the schema registry gives no schema (status {status})")
        raise failure
