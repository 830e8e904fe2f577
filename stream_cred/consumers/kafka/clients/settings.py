"""How to reach the brokers: settings from a file and the environment, under librdkafka's names."""

import os
import ssl
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from urllib.parse import urlsplit

from stream_cred.consumers.kafka.clients import properties
from stream_cred.errors import InputError

_PREFIX = "STREAM_CRED_KAFKA_"
_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512", "OAUTHBEARER"),
    "compression.type": ("none", "gzip", "snappy", "lz4", "zstd"),
    "basic.auth.credentials.source": ("USER_INFO", "URL", "SASL_INHERIT"),
}
_FILES = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location")
# The files of trusted certificates for the brokers, the schema registry and the token endpoint.
_AUTHORITIES = ("ssl.ca.location", "schema.registry.ssl.ca.location", "https.ca.location")
DEFAULTS = {
    "client.id": "stream-cred",
    "security.protocol": "PLAINTEXT",
    "sasl.mechanism": "PLAIN",
    "request.timeout.ms": "15000",
    "session.timeout.ms": "30000",
    "transaction.timeout.ms": "30000",
}
_LOGIN = ("sasl.username", "sasl.password")
_OAUTH = (
    "sasl.oauthbearer.token.endpoint.url",
    "sasl.oauthbearer.client.id",
    "sasl.oauthbearer.client.secret",
)
CONNECTION = (*DEFAULTS, *_LOGIN, *_FILES, "ssl.key.password")  # which librdkafka takes as they are
_OTHER_KEYS = (
    "sasl.oauthbearer.scope",
    "sasl.oauthbearer.extensions",
    "bootstrap.servers",
    "schema.registry.url",
    "basic.auth.user.info",
)
_KEYS = tuple(dict.fromkeys((*CONNECTION, *_CHOICES, *_AUTHORITIES, *_OAUTH, *_OTHER_KEYS)))
# In a file, these keep their backslashes, as librdkafka's do: a secret or a path may hold one.
_LITERAL_KEYS = (*CONNECTION, "sasl.oauthbearer.client.secret", "basic.auth.user.info")
# A timeout under a second is likely meant in seconds, and by default no broker takes a longer
# transaction than 15 minutes.
_SHORTEST_MS = 1000
_LONGEST_MS = 900_000
# It is by a heartbeat that a worker learns of a rebalance, so they come often.
_LONGEST_HEARTBEAT_MS = 1000
_HEARTBEATS_A_SESSION = 4

Settings = Mapping[str, str]
Config = str | PathLike[str] | Mapping[str, object] | None


def read_settings(config: Config) -> Settings:
    """The checked settings. The environment overrides `config`, and that the defaults.

    No message quotes a value that may be a secret.
    """
    settings = DEFAULTS | properties.translated(_from_config(config), _KEYS)
    settings |= properties.translated(_from_environment(), _KEYS)
    settings = {key: _checked(key, value) for key, value in settings.items()}
    _check_security(settings)
    _check_certificates(settings)
    if settings.get("basic.auth.credentials.source") == "SASL_INHERIT":
        settings["basic.auth.user.info"] = ":".join(settings.get(key, "") for key in _LOGIN)
    return settings


def seconds_of(settings: Settings, key: str) -> float:
    """A setting that is in milliseconds, in seconds."""
    return int(settings[key]) / 1000


def heartbeat_ms(settings: Settings) -> int:
    return min(int(settings["session.timeout.ms"]) // _HEARTBEATS_A_SESSION, _LONGEST_HEARTBEAT_MS)


def _from_config(config: Config) -> dict[str, str]:
    if isinstance(config, Mapping):
        return {key: str(value) for key, value in config.items() if value is not None}
    if not config:
        return {}
    return properties.read_file(Path(config), _LITERAL_KEYS)


def _from_environment() -> dict[str, str]:
    settings = {}
    for name, value in os.environ.items():
        if name.startswith(_PREFIX) and value:  # a deployment may pass on an unset one as empty
            key = name.removeprefix(_PREFIX).lower().replace("_", ".")
            settings[key] = value
    return settings


def _checked(key: str, value: str) -> str:
    """The value if it suits its key. A choice comes back in its usual case."""
    if key in _CHOICES:
        for choice in _CHOICES[key]:
            if choice.upper() == value.upper():
                return choice
        raise InputError(f"{key} must be one of {', '.join(_CHOICES[key])}.")
    if key.endswith(".ms") and not (
        value.isdecimal() and _SHORTEST_MS <= int(value) <= _LONGEST_MS
    ):
        raise InputError(f"{key} must be a whole number from {_SHORTEST_MS} to {_LONGEST_MS}.")
    if key.endswith(".location") and not (os.access(value, os.R_OK) and Path(value).is_file()):
        raise InputError(f"{key} must be the path of a file that can be read.")
    if key.endswith(".url") and not all(map(_is_web_address, value.split(","))):
        raise InputError(f"{key} must be an address that starts with https:// or http://.")
    return value


def _is_web_address(text: str) -> bool:
    try:
        address = urlsplit(text.strip())
        return address.scheme in ("http", "https") and bool(address.hostname) and address.port != 0
    except ValueError:
        return False


def _check_security(settings: Settings) -> None:
    protocol = settings["security.protocol"]
    needed = _OAUTH if settings["sasl.mechanism"] == "OAUTHBEARER" else _LOGIN
    if "SASL" in protocol and not all(key in settings for key in needed):
        raise InputError(f"security.protocol {protocol} needs {' and '.join(needed)}.")
    for key in settings.keys() - DEFAULTS.keys():
        layer = key.split(".")[0].upper()
        if layer in ("SSL", "SASL") and layer not in protocol:
            raise InputError(f"{key} is set, but security.protocol {protocol} uses no {layer}.")


def _check_certificates(settings: Settings) -> None:
    """Load the certificates and the key, to see that they can be.

    A library would report a bad one as an absent broker, or would prompt for a key's password.
    """
    certificate = settings.get("ssl.certificate.location")
    key = settings.get("ssl.key.location")
    if key and not certificate:
        raise InputError("ssl.key.location needs ssl.certificate.location.")
    for name in settings.keys() & _AUTHORITIES:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(settings[name])
        except OSError:
            raise InputError(f"{name}: {settings[name]} holds no PEM certificate.") from None
    if not certificate:
        return
    password = settings.get("ssl.key.password", "")
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(certificate, key, password)
    except (OSError, ValueError):
        raise InputError(
            "ssl.certificate.location and ssl.key.location must be a PEM certificate and its key, "
            "with ssl.key.password if the key is encrypted."
        ) from None
