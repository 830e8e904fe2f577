"""Ask a schema registry or a token endpoint for a JSON object."""

import ssl
from base64 import b64encode
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib import error, request

from stream_cred.consumers.kafka.clients.bounded import call_with_timeout
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.errors import BrokerError
from stream_cred.events.json_objects import read_object

_MOST_BYTES = 2**22  # of an answer: more than any schema, and a bound on memory


class _NoRedirects(request.HTTPRedirectHandler):
    """Only the settings may name an address, and a login must not follow an answer elsewhere."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Endpoint:
    """A web service with its login, and the file of certificates by which it is trusted.

    Messages call it by `name`, since an address may hold a secret.
    """

    def __init__(self, name: str, login: str | None, authority: str | None, seconds: float) -> None:
        self._name = name
        self._seconds = seconds
        self._headers = {}
        if login:
            self._headers["Authorization"] = f"Basic {b64encode(login.encode()).decode()}"
        secure = request.HTTPSHandler(context=ssl.create_default_context(cafile=authority))
        self._opener = request.build_opener(_NoRedirects, secure)

    def ask(self, address: str, form: bytes | None = None) -> tuple[int, dict[str, Any]]:
        """The status and the object, which is empty if the answer holds none."""
        try:
            status, body = call_with_timeout(self._seconds, lambda: self._open(address, form))
        except (OSError, HTTPException) as failure:
            cause = getattr(failure, "reason", failure)
            if isinstance(cause, ssl.SSLCertVerificationError):
                raise BrokerError(f"The certificate of {self._name} is not trusted.") from None
            raise SetbackError(f"{self._name} cannot be reached ({type(cause).__name__})") from None
        if status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN):
            raise BrokerError(f"The login was refused by {self._name}. Check it in the settings.")
        try:
            return status, read_object(body, limit=_MOST_BYTES)
        except ValueError:
            return status, {}

    def _open(self, address: str, form: bytes | None) -> tuple[int, bytes]:
        try:
            question = request.Request(address, form, self._headers)
            answer = self._opener.open(question, timeout=self._seconds)
        except error.HTTPError as refusal:
            answer = refusal
        with answer:
            return answer.status, answer.read(_MOST_BYTES + 1)
