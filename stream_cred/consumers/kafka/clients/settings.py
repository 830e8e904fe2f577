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
_AUTHORITIES = (_FILES[0], "schema.registry.ssl.ca.location", "https.ca.location")
DEFAULTS = {
    "client.id": "stream-cred",
    "security.protocol": "PLAINTEXT",
    "sasl.mechanism": "PLAIN",
    "request.timeout.ms": "15000",
    "session.timeout.ms": "30000",
    "transaction.timeout.ms": "30000",
}
_LOGIN = ("sasl.username", "sasl.password")
_OAUTH = [f"sasl.oauthbearer.{key}" for key in ("token.endpoint.url", "client.id", "client.secret")]
CONNECTION = (*DEFAULTS, *_LOGIN, *_FILES, "ssl.key.password")  # which librdkafka takes as they are
_KEYS = (
    *dict.fromkeys((*CONNECTION, *_CHOICES, *_AUTHORITIES, *_OAUTH)),
    *("sasl.oauthbearer.scope", "sasl.oauthbearer.extensions"),
    *("bootstrap.servers", "schema.registry.url", "basic.auth.user.info"),
)
Settings = Mapping[str, str]
Config = str | PathLike[str] | Mapping[str, object] | None


def read_settings(config: Config) -> Settings:
    """The environment overrides the file. No message quotes a value that may be a secret."""
    if not isinstance(config, Mapping):
        literal = (*CONNECTION, _OAUTH[2], "basic.auth.user.info")
        config = properties.read_file(Path(config), literal) if config else {}
    given = {key: str(value) for key, value in config.items() if value is not None}
    overrides = {
        name.removeprefix(_PREFIX).lower().replace("_", "."): value
        for name, value in os.environ.items()
        if name.startswith(_PREFIX) and value  # a deployment may pass on an unset one as empty
    }
    settings = DEFAULTS | properties.translated(given, _KEYS)
    settings |= properties.translated(overrides, _KEYS)
    for key, value in settings.items():
        settings[key] = _checked(key, value)
    _check_security(settings)
    _check_certificates(settings)
    if settings.get("basic.auth.credentials.source") == "SASL_INHERIT":
        settings["basic.auth.user.info"] = ":".join(settings.get(key, "") for key in _LOGIN)
    return settings


def _checked(key: str, value: str) -> str:
    if key in _CHOICES:
        for choice in _CHOICES[key]:
            if choice.upper() == value.upper():
                return choice
        raise InputError(f"{key} must be one of {', '.join(_CHOICES[key])}.")
    if key.endswith(".ms") and not (value.isdecimal() and 1000 <= int(value) <= 900_000):
        raise InputError(f"{key} must be a whole number from 1000 to 900000.")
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


def heartbeat_ms(settings: Settings) -> int:
    """A short interval, since it is by a heartbeat that a worker learns of a rebalance."""
    return min(int(settings["session.timeout.ms"]) // 4, 1000)


def _check_security(settings: Settings) -> None:
    protocol = settings["security.protocol"]
    needed = _OAUTH if settings["sasl.mechanism"] == "OAUTHBEARER" else _LOGIN
    if "SASL" in protocol and not {*needed} <= settings.keys():
        raise InputError(f"security.protocol {protocol} needs {' and '.join(needed)}.")
    for key in settings.keys() - DEFAULTS.keys():
        if (layer := key.partition(".")[0].upper()) in ("SSL", "SASL") and layer not in protocol:
            raise InputError(f"{key} is set, but security.protocol {protocol} uses no {layer}.")


def _check_certificates(settings: Settings) -> None:
    """Load the files now. A library would report a bad one as an absent broker, or would prompt
    for a key's password.
    """
    _, certificate, key = map(settings.get, _FILES)
    if key and not certificate:
        raise InputError("ssl.key.location needs ssl.certificate.location.")
    for name in settings.keys() & _AUTHORITIES:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(settings[name])
        except OSError:
            raise InputError(f"{name}: {settings[name]} holds no PEM certificate.") from None
    try:
        if certificate:
            password = settings.get("ssl.key.password", "")
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(certificate, key, password)
    except (OSError, ValueError):
        raise InputError(
            "ssl.certificate.location and ssl.key.location must be a PEM certificate and its key, "
            "with ssl.key.password if the key is encrypted."
        ) from None
