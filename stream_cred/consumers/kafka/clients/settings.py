"""How to reach the brokers: settings from a file and the environment, under librdkafka's names."""

import os
import ssl
from collections.abc import Mapping
from os import PathLike
from pathlib import Path

from stream_cred.errors import InputError, quoted

_PREFIX = "STREAM_CRED_KAFKA_"
_CHOICES = {
    "security.protocol": ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL"),
    "sasl.mechanism": ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"),
}
_FILES = ("ssl.ca.location", "ssl.certificate.location", "ssl.key.location")
DEFAULTS = {
    "client.id": "stream-cred",
    "security.protocol": "PLAINTEXT",
    "sasl.mechanism": "PLAIN",
    "request.timeout.ms": "15000",
    "session.timeout.ms": "30000",
    "transaction.timeout.ms": "30000",
}
_KEYS = (*DEFAULTS, "sasl.username", "sasl.password", *_FILES, "ssl.key.password")
Settings = Mapping[str, str]
Config = str | PathLike[str] | Mapping[str, object] | None


def read_settings(config: Config) -> Settings:
    """The environment overrides the file. No message quotes a value that may be a secret."""
    given = config if isinstance(config, Mapping) else _read_file(Path(config)) if config else {}
    settings = DEFAULTS | {key: str(value) for key, value in given.items() if value is not None}
    for name, value in os.environ.items():
        if name.startswith(_PREFIX) and value:  # a deployment may pass on an unset one as empty
            settings[name.removeprefix(_PREFIX).lower().replace("_", ".")] = value
    for key, value in settings.items():
        if key not in _KEYS:
            raise InputError(f"{quoted(key)} is not a Kafka setting. They are {', '.join(_KEYS)}.")
        if key in _CHOICES:
            settings[key] = value.upper()
            if settings[key] not in _CHOICES[key]:
                raise InputError(f"{key} must be one of {', '.join(_CHOICES[key])}.")
        if key.endswith(".ms") and not (value.isdecimal() and 1000 <= int(value) <= 900_000):
            raise InputError(f"{key} must be a whole number from 1000 to 900000.")
        if key in _FILES and not (os.access(value, os.R_OK) and Path(value).is_file()):
            raise InputError(f"{key} must be the path of a file that can be read.")
    _check_security(settings)
    _check_certificates(settings)
    return settings


def heartbeat_ms(settings: Settings) -> int:
    """A short interval, since it is by a heartbeat that a worker learns of a rebalance."""
    return min(int(settings["session.timeout.ms"]) // 4, 1000)


def _check_security(settings: Settings) -> None:
    protocol = settings["security.protocol"]
    if "SASL" in protocol and not {"sasl.username", "sasl.password"} <= settings.keys():
        raise InputError(f"security.protocol {protocol} needs sasl.username and sasl.password.")
    for key in settings.keys() - DEFAULTS.keys():
        if (layer := key.partition(".")[0].upper()) not in protocol:
            raise InputError(f"{key} is set, but security.protocol {protocol} uses no {layer}.")


def _check_certificates(settings: Settings) -> None:
    """Load the files now. A library would report a bad one as an absent broker, or would prompt
    for a key's password.
    """
    authority, certificate, key = map(settings.get, _FILES)
    if key and not certificate:
        raise InputError("ssl.key.location needs ssl.certificate.location.")
    try:
        if authority:
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(authority)
    except OSError:
        raise InputError(f"ssl.ca.location: {authority} holds no PEM certificate.") from None
    try:
        if certificate:
            password = settings.get("ssl.key.password", "")
            ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_cert_chain(certificate, key, password)
    except (OSError, ValueError):
        raise InputError(
            "ssl.certificate.location and ssl.key.location must be a PEM certificate and its key, "
            "with ssl.key.password if the key is encrypted."
        ) from None


def _read_file(path: Path) -> dict[str, str]:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"Cannot read the Kafka settings in {path}: {cause}.") from None
    settings = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if line and not line.startswith("#"):
            key, equals, value = map(str.strip, line.partition("="))
            if not equals or key not in _KEYS:
                raise InputError(
                    f"{path}, line {number}: write KEY=VALUE, with one of {', '.join(_KEYS)}."
                )
            settings[key] = value
    return settings
