"""Tokens for OAUTHBEARER, by the client credentials grant of RFC 6749."""

import threading
import time
from urllib.parse import quote_plus, urlencode

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.settings import Settings
from stream_cred.consumers.kafka.clients.web import Endpoint
from stream_cred.errors import BrokerError

_PREFIX = "sasl.oauthbearer."


class Tokens:
    def __init__(self, settings: Settings) -> None:
        own = {k.removeprefix(_PREFIX): v for k, v in settings.items() if k.startswith(_PREFIX)}
        login = f"{quote_plus(own['client.id'])}:{quote_plus(own['client.secret'])}"
        seconds = int(settings["request.timeout.ms"]) / 1000
        authority = settings.get("https.ca.location")
        self._endpoint = Endpoint("the token endpoint", login, authority, seconds)
        scope = {"scope": own["scope"]} if "scope" in own else {}
        self._request = (
            own["token.endpoint.url"],
            urlencode({"grant_type": "client_credentials"} | scope).encode(),
        )
        pairs = (pair.partition("=") for pair in own.get("extensions", "").split(",") if pair)
        self.extensions = {name.strip(): value.strip() for name, _, value in pairs}
        self._token, self._renew_at, self._expires_at, self._lock = "", 0.0, 0.0, threading.Lock()

    def current(self) -> str:
        """The last token serves while it can, if no new one comes."""
        with self._lock:
            try:
                if time.time() >= self._renew_at:
                    self._renew()
            except SetbackError:
                if time.time() >= self._expires_at:
                    raise
            return self._token

    def _renew(self) -> None:
        now, (status, answer) = time.time(), self._endpoint.ask(*self._request)
        if status == 400:
            raise BrokerError("The token endpoint refuses this client. Check its secret and scope.")
        if status != 200 or not isinstance(answer.get("access_token"), str):
            raise SetbackError(f"the token endpoint gives no token (status {status})")
        lifetime = int(text) if (text := str(answer.get("expires_in"))).isdecimal() else 300
        self._token, self._expires_at = answer["access_token"], now + lifetime
        self._renew_at = now + lifetime / 2
