"""Who may ask what: tokens, and without them only this machine's own programs and pages."""

import ipaddress
import os
from collections.abc import Mapping
from hashlib import sha256
from hmac import compare_digest

from stream_cred.errors import InputError
from stream_cred.service.answers import RefusalError

TOKEN, ADMIN_TOKEN = "STREAM_CRED_TOKEN", "STREAM_CRED_ADMIN_TOKEN"
OPEN_PATHS = ("/", "/health", "/openapi.json")  # which hold nothing of the book
ADMIN_METHODS = ("PUT", "DELETE")


def is_loopback(host: str) -> bool:
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _digest(name: str) -> bytes | None:
    """Digests are compared, so that the time it takes does not even tell a token's length."""
    token = os.environ.get(name, "").strip()
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"{name} must be ASCII without spaces, since it travels in a header.")
    return sha256(token.encode()).digest() if token else None


class Access:
    def __init__(self, host: str) -> None:
        self._token, self._admin_token = _digest(TOKEN), _digest(ADMIN_TOKEN)
        self.needs_token = self._token is not None
        if not (self._token or is_loopback(host)):
            raise InputError(
                f"Other machines could reach {host}, so set {TOKEN} to a long random text. "
                "Or listen on 127.0.0.1."
            )
        if self._token and self._token == self._admin_token:
            raise InputError(f"{ADMIN_TOKEN} must differ from {TOKEN}, or any client could erase.")

    def check(self, method: str, path: str, headers: Mapping[bytes, bytes]) -> None:
        if not self._token:
            _check_site(path, headers)
        if method in ADMIN_METHODS and not self._admin_token:
            raise RefusalError(403, f"This needs the admin token. Start with {ADMIN_TOKEN} set.")
        if method in ADMIN_METHODS and not _bears(headers, self._admin_token):
            raise RefusalError(401, "This needs the admin token, as Authorization: Bearer TOKEN.")
        is_guarded = self._token and path not in OPEN_PATHS
        if is_guarded and not (_bears(headers, self._token) | _bears(headers, self._admin_token)):
            raise RefusalError(401, "This needs the token, as Authorization: Bearer TOKEN.")


def _bears(headers: Mapping[bytes, bytes], digest: bytes | None) -> bool:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    is_same = compare_digest(sha256(token.strip()).digest(), digest or b"")
    return is_same and scheme.lower() == b"bearer"


def _check_site(path: str, headers: Mapping[bytes, bytes]) -> None:
    """A browser on this machine would otherwise let any site's page through."""
    host = headers.get(b"host", b"")
    name, colon, port = host.decode("latin-1").rpartition(":")
    name = name if colon and port.isdecimal() else name + colon + port
    is_own = headers.get(b"origin", own := b"http://" + host) == own
    is_led_here = headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin")
    if (
        not (name == "127.0.0.1" or is_loopback(name))
        or not is_own
        or (is_led_here and path != "/")
    ):
        raise RefusalError(
            403,
            "Without a token, this answers only to localhost, and to no other site's page. "
            f"Set {TOKEN} to reach it by another name.",
        )
