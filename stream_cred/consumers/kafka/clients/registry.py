"""A schema registry, through the interface that Confluent has published."""

from typing import Any
from urllib.parse import unquote, urlsplit

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.web import Endpoint

_NOT_THERE = (40401, 40402, 40403)  # a subject, a version, a schema. A bare 404 may be a proxy's


class Registry:
    def __init__(self, settings: Settings) -> None:
        self._endpoints: dict[str, Endpoint] = {}
        seconds = int(settings["request.timeout.ms"]) / 1000
        for address in map(urlsplit, map(str.strip, settings["schema.registry.url"].split(","))):
            login, _, host = address.netloc.rpartition("@")
            login = settings.get("basic.auth.user.info") or unquote(login)
            authority = settings.get("schema.registry.ssl.ca.location")
            endpoint = Endpoint("the schema registry", login, authority, seconds)
            self._endpoints[f"{address.scheme}://{host}{address.path.rstrip('/')}"] = endpoint

    def fetch(self, path: str) -> dict[str, Any] | None:
        """None if the registry says that it has no such schema."""
        for address, endpoint in self._endpoints.items():
            try:
                status, answer = endpoint.ask(f"{address}/{path}")
            except SetbackError as error:
                failure = error
                continue
            if status == 200 and isinstance(answer.get("schema"), str):
                return answer
            if status == 404 and answer.get("error_code") in _NOT_THERE:
                return None
            failure = SetbackError(f"the schema registry gives no schema (status {status})")
        raise failure
