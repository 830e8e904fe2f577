"""Tokens for OAUTHBEARER, by the client credentials grant of RFC 6749."""

import threading
import time
from http import HTTPStatus
from urllib.parse import quote_plus, urlencode

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.settings import Settings, seconds_of
from stream_cred.consumers.kafka.clients.web import Endpoint
from stream_cred.errors import BrokerError

_USUAL_LIFETIME = 300  # seconds, of a token whose endpoint does not say
_RENEW_AFTER = 0.5  # of a token's lifetime, which leaves the rest to outlast a failing endpoint


class Tokens:
    """Fetches a token, and renews it in time. Any thread may use it."""

    def __init__(self, settings: Settings) -> None:
        client_id = settings["sasl.oauthbearer.client.id"]
        secret = settings["sasl.oauthbearer.client.secret"]
        self._endpoint = Endpoint(
            "the token endpoint",
            login=f"{quote_plus(client_id)}:{quote_plus(secret)}",
            authority=settings.get("https.ca.location"),
            seconds=seconds_of(settings, "request.timeout.ms"),
        )
        self._address = settings["sasl.oauthbearer.token.endpoint.url"]
        form = {"grant_type": "client_credentials"}
        if "sasl.oauthbearer.scope" in settings:
            form["scope"] = settings["sasl.oauthbearer.scope"]
        self._form = urlencode(form).encode()
        self.extensions = _read_extensions(settings.get("sasl.oauthbearer.extensions", ""))
        self._token = ""
        self._renew_at = 0.0
        self._expires_at = 0.0
        self._lock = threading.Lock()

    def current(self) -> str:
        """A valid token. If no new one comes, the last serves until it expires."""
        with self._lock:
            try:
                if time.time() >= self._renew_at:
                    self._renew()
            except SetbackError:
                if time.time() >= self._expires_at:
                    raise
            return self._token

    def _renew(self) -> None:
        asked_at = time.time()
        status, answer = self._endpoint.ask(self._address, self._form)
        if status == HTTPStatus.BAD_REQUEST:
            raise BrokerError("The token endpoint refuses this client. Check its secret and scope.")
        if status != HTTPStatus.OK or not isinstance(answer.get("access_token"), str):
            raise SetbackError(f"the token endpoint gives no token (status {status})")
        expires_in = str(answer.get("expires_in"))
        lifetime = int(expires_in) if expires_in.isdecimal() else _USUAL_LIFETIME
        self._token = answer["access_token"]
        self._expires_at = asked_at + lifetime
        self._renew_at = asked_at + lifetime * _RENEW_AFTER


def _read_extensions(text: str) -> dict[str, str]:
    """From NAME=VALUE pairs with commas between them."""
    extensions = {}
    for pair in text.split(","):
        if pair:
            name, _, value = pair.partition("=")
            extensions[name.strip()] = value.strip()
    return extensions
