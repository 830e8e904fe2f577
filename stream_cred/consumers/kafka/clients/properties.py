"""Turn a stock client.properties, in Java's or librdkafka's spelling, into this package's settings.

No message quotes a value, or a key that does not look like one: either may be a secret.
"""

import difflib
import logging
import re
from collections.abc import Collection
from pathlib import Path

from stream_cred.errors import InputError

log = logging.getLogger("stream_cred")
_LINE = re.compile(r"(?P<key>[^\s=:]+)\s*(?:[=:]|\s)\s*(?P<value>.*)")
_KEY = re.compile(r"[a-z][a-z0-9_]*(\.[a-z0-9_-]+)+|acks|retries|debug|partitioner")
_ESCAPE = re.compile(r"\\(?:u(?P<code>[0-9a-fA-F]{4})|(?P<character>.))")
_JAAS_MODULE = re.compile(r"\S*\.(Plain|Scram|OAuthBearer)LoginModule\s")
_JAAS_OPTION = re.compile(
    r"(?P<name>\w+)\s*=\s*"
    r"""(?:"(?P<double_quoted>(?:[^"\\]|\\.)*)"|'(?P<single_quoted>[^']*)'|(?P<bare>[^\s;]+))"""
)
_MISSPELLING = 0.88  # a likeness of keys. It is high, since many real ones differ by a word
_OAUTH = "sasl.oauthbearer."
_ALIASES = {
    "metadata.broker.list": "bootstrap.servers",
    "sasl.mechanisms": "sasl.mechanism",
    "compression.codec": "compression.type",
    "schema.registry.basic.auth.user.info": "basic.auth.user.info",
    "schema.registry.basic.auth.credentials.source": "basic.auth.credentials.source",
    f"{_OAUTH}client.credentials.client.id": f"{_OAUTH}client.id",
    f"{_OAUTH}client.credentials.client.secret": f"{_OAUTH}client.secret",
}
# The options of sasl.jaas.config, and the setting that each stands for.
_IN_JAAS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": f"{_OAUTH}client.id",
    "clientSecret": f"{_OAUTH}client.secret",
    "scope": f"{_OAUTH}scope",
}
# Java's stores of certificates, and the setting that takes each as a PEM file.
_STORES = {
    "ssl.truststore": "ssl.ca.location",
    "ssl.keystore": "ssl.certificate.location",
    "schema.registry.ssl.truststore": "schema.registry.ssl.ca.location",
}
# What is done in any case, as a pattern for each key. A file may say so, but not otherwise.
_FIXED = {
    "acks": "all|-1",
    "request.required.acks": "all|-1",
    "enable.idempotence": "true",
    "enable.auto.commit": "false",
    "isolation.level": "read_committed",
    "check.crcs": "true",
    "transactional.id": "",
    "ssl.endpoint.identification.algorithm": "https",
    "enable.ssl.certificate.verification": "true",
    "ssl.protocol": r"TLS(v1\.[23])?",
    "ssl.enabled.protocols": r"TLSv1\.2(, *TLSv1\.3)?|TLSv1\.3, *TLSv1\.2",
    f"{_OAUTH}method": "oidc",
    "sasl.login.callback.handler.class": r"org\.apache\.kafka\..*OAuthBearerLoginCallbackHandler",
    f"{_OAUTH}jwt.retriever.class": r"org\.apache\..*\.(ClientCredentials|Default)JwtRetriever",
}
_SECURITY = re.compile(r"(^|\.)(ssl|sasl|security|auth)\.")
# Keys that look like those of security, and can be left unused without weakening it.
_HARMLESS = re.compile(
    r"sasl\.(login\.(refresh|retry|connect|read)|kerberos)\..*|.*store\.(type|password)"
)


def read_file(path: Path, literal_keys: Collection[str]) -> dict[str, str]:
    """The file's settings. A backslash is Java's escape, except in the values of `literal_keys`."""
    try:
        text = path.read_text(encoding="utf-8-sig")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"Cannot read the Kafka settings in {path}: {cause}.") from None
    settings = {}
    lines = enumerate(map(str.strip, text.splitlines()), 1)
    for number, line in lines:
        if not line or line.startswith(("#", "!")):
            continue
        match = _LINE.fullmatch(line)
        if not (match and _KEY.fullmatch(match["key"])):
            raise InputError(f"{path}, line {number}: write KEY=VALUE, as in client.id=rating.")
        value = match["value"]
        if match["key"] not in literal_keys:
            while _is_continued(value):
                _, next_line = next(lines, (number, ""))
                value = value.removesuffix("\\") + next_line
            value = _unescaped(value)
        settings[match["key"]] = value
    return settings


def _is_continued(value: str) -> bool:
    """Whether a value goes on in the next line: its last backslash is not itself escaped."""
    backslashes = len(value) - len(value.rstrip("\\"))
    return backslashes % 2 == 1


def _unescaped(text: str) -> str:
    def character(escape: re.Match[str]) -> str:
        return chr(int(escape["code"], 16)) if escape["code"] else escape["character"]

    return _ESCAPE.sub(character, text)


def translated(stock: dict[str, str], used: Collection[str]) -> dict[str, str]:
    """The `used` settings that these stock ones amount to. The rest are warned of, or refused."""
    stock = {_ALIASES.get(key, key): value for key, value in stock.items()}
    settings = _from_jaas(stock.pop("sasl.jaas.config", ""))
    settings |= _take_stores(stock)
    unused = []
    for key, value in stock.items():
        if key in used:
            settings[key] = value
        elif key in _FIXED:
            _check_fixed(key, value)
        else:
            _check_can_be_left(key, used)
            unused.append(key)
    if unused:
        log.warning(
            "These Kafka settings do not apply, and are left unused: %s.", ", ".join(unused)
        )
    return settings


def _take_stores(stock: dict[str, str]) -> dict[str, str]:
    """Remove the keys of Java's stores, and return the settings that they amount to."""
    settings = {}
    for store, key in _STORES.items():
        location = stock.pop(f"{store}.location", None)
        if not location:
            continue
        store_type = stock.pop(f"{store}.type", "")
        if store_type.upper() != "PEM" and not location.endswith(".pem"):
            raise InputError(
                f"{store}.location is one of Java's stores, which cannot be read here. Export "
                f"it as PEM, with keytool or openssl, and give that file as {key}."
            )
        settings[key] = location
    return settings


def _from_jaas(text: str) -> dict[str, str]:
    if text and not _JAAS_MODULE.match(text):
        raise InputError("sasl.jaas.config must name the PLAIN, SCRAM or OAUTHBEARER login module.")
    options = {option["name"]: _jaas_value(option) for option in _JAAS_OPTION.finditer(text)}
    settings = {}
    for name, key in _IN_JAAS.items():
        if name in options:
            settings[key] = options.pop(name)
    extensions = []
    for name, value in options.items():
        if not name.startswith("extension_"):
            raise InputError(
                f"sasl.jaas.config may have only {', '.join(_IN_JAAS)} and extension_NAME."
            )
        extensions.append(f"{name.removeprefix('extension_')}={value}")
    if extensions:
        settings[f"{_OAUTH}extensions"] = ",".join(extensions)
    return settings


def _jaas_value(option: re.Match[str]) -> str:
    if option["double_quoted"]:
        return _unescaped(option["double_quoted"])
    return option["single_quoted"] or option["bare"] or ""


def _check_fixed(key: str, value: str) -> None:
    if not re.fullmatch(_FIXED[key], value, re.IGNORECASE):
        raise InputError(
            f"{key} cannot have this value: it would weaken security or exactly-once, or cannot be "
            "honoured. Take it out."
        )


def _check_can_be_left(key: str, used: Collection[str]) -> None:
    """Refuse an unknown key if it looks like a mistake, or if to leave it out could do harm."""
    if not _KEY.fullmatch(key):
        raise InputError(
            f"A Kafka setting has a name that none has. They include {', '.join(used)}."
        )
    if _HARMLESS.fullmatch(key):
        return
    alike = difflib.get_close_matches(key, [*used, "sasl.jaas.config"], n=1, cutoff=_MISSPELLING)
    if alike:
        raise InputError(f"{key} is not a Kafka setting. Did you mean {alike[0]}?")
    if _SECURITY.search(key):
        raise InputError(
            f"{key} is not supported, and to ignore it could weaken security. Take it out."
        )
