"""Who may ask what: tokens, and without them only this machine's own programs and pages."""

import ipaddress
import os
from collections.abc import Mapping
from hashlib import sha256
from hmac import compare_digest

from stream_cred.errors import InputError
from stream_cred.service.answers import RefusalError

TOKEN = "STREAM_CRED_TOKEN"
ADMIN_TOKEN = "STREAM_CRED_ADMIN_TOKEN"
OPEN_PATHS = ("/", "/health", "/openapi.json")  # which hold nothing of the book
ADMIN_METHODS = ("PUT", "DELETE")

Headers = Mapping[bytes, bytes]


class Access:
    """The rules for a service that listens on `host`, with the tokens in its environment."""

    def __init__(self, host: str) -> None:
        self._token = _digest_of_variable(TOKEN)
        self._admin_token = _digest_of_variable(ADMIN_TOKEN)
        self.needs_token = self._token is not None
        if not (self.needs_token or is_loopback(host)):
            raise InputError(
                f"Other machines could reach {host}, so set {TOKEN} to a long random text. "
                "Or listen on 127.0.0.1."
            )
        if self.needs_token and self._token == self._admin_token:
            raise InputError(f"{ADMIN_TOKEN} must differ from {TOKEN}, or any client could erase.")

    def check(self, method: str, path: str, headers: Headers) -> None:
        """Raise the refusal of a request that is not allowed."""
        if not self.needs_token:
            _check_site(path, headers)
        if method in ADMIN_METHODS:
            self._check_admin_token(headers)
        if self.needs_token and path not in OPEN_PATHS:
            self._check_either_token(headers)

    def _check_admin_token(self, headers: Headers) -> None:
        if not self._admin_token:
            raise RefusalError(403, f"This needs the admin token. Start with {ADMIN_TOKEN} set.")
        if not _bears(headers, self._admin_token):
            raise RefusalError(401, "This needs the admin token, as Authorization: Bearer TOKEN.")

    def _check_either_token(self, headers: Headers) -> None:
        # Both are always compared, so that the time it takes does not tell which one matched.
        bears_token = _bears(headers, self._token)
        bears_admin_token = _bears(headers, self._admin_token)
        if not (bears_token or bears_admin_token):
            raise RefusalError(401, "This needs the token, as Authorization: Bearer TOKEN.")


def is_loopback(host: str) -> bool:
    if host == "127.0.0.1" or host.lower() == "localhost":  # the usual ones, without parsing
        return True
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return False


def _digest_of_variable(name: str) -> bytes | None:
    """The digest of the token in an environment variable, if one is set.

    Digests are compared, so that the time it takes does not even tell a token's length.
    """
    token = os.environ.get(name, "").strip()
    if not token:
        return None
    if not all("!" <= character <= "~" for character in token):
        raise InputError(f"{name} must be ASCII without spaces, since it travels in a header.")
    return sha256(token.encode()).digest()


def _bears(headers: Headers, digest: bytes | None) -> bool:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    is_same = compare_digest(sha256(token.strip()).digest(), digest or b"")
    return is_same and scheme.lower() == b"bearer"


def _check_site(path: str, headers: Headers) -> None:
    """Refuse other sites' pages, which a browser on this machine would otherwise let through."""
    host = headers.get(b"host", b"")
    # Another site can make its own name resolve to this machine.
    has_other_name = not is_loopback(_without_port(host.decode("latin-1")))
    origin = headers.get(b"origin")
    has_other_origin = origin is not None and origin != b"http://" + host
    # A link from another site may open the page, and nothing else.
    is_from_other_site = headers.get(b"sec-fetch-site", b"none") not in (b"none", b"same-origin")
    if has_other_name or has_other_origin or (is_from_other_site and path != "/"):
        raise RefusalError(
            403,
            "Without a token, this answers only to localhost, and to no other site's page. "
            f"Set {TOKEN} to reach it by another name.",
        )


def _without_port(host: str) -> str:
    name, colon, port = host.rpartition(":")
    return name if colon and port.isdecimal() else host
