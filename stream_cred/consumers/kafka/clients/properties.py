"""Turn a stock client.properties, in Java's or librdkafka's spelling, into this package's settings.

No message quotes a value, or a key that does not look like one: either may be a secret.
"""

import difflib
import logging
import re
from collections.abc import Collection
from pathlib import Path

from stream_cred.errors import InputError

_LINE = re.compile(r"([^\s=:]+)\s*(?:[=:]|\s)\s*(.*)")
_KEY = re.compile(r"[a-z][a-z0-9_]*(\.[a-z0-9_-]+)+|acks|retries|debug|partitioner")
_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s;]+))""")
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
_IN_JAAS = {
    "username": "sasl.username",
    "password": "sasl.password",
    "clientId": f"{_OAUTH}client.id",
    "clientSecret": f"{_OAUTH}client.secret",
    "scope": f"{_OAUTH}scope",
}
_STORES = {
    "ssl.truststore": "ssl.ca.location",
    "ssl.keystore": "ssl.certificate.location",
    "schema.registry.ssl.truststore": "schema.registry.ssl.ca.location",
}
# What is done in any case. A file may say so, and may not say otherwise.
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
_HARMLESS = re.compile(
    r"sasl\.(login\.(refresh|retry|connect|read)|kerberos)\..*|.*store\.(type|password)"
)


def read_file(path: Path, literal: Collection[str]) -> dict[str, str]:
    """A backslash is Java's escape, except in the values of the `literal` keys."""
    try:
        lines = enumerate(map(str.strip, path.read_text(encoding="utf-8-sig").splitlines()), 1)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "it is not UTF-8 text")
        raise InputError(f"Cannot read the Kafka settings in {path}: {cause}.") from None
    settings = {}
    for number, line in lines:
        if not line or line[0] in "#!":
            continue
        if not ((found := _LINE.fullmatch(line)) and _KEY.fullmatch(found[1])):
            raise InputError(f"{path}, line {number}: write KEY=VALUE, as in client.id=rating.")
        key, value = found.groups()
        while key not in literal and (len(value) - len(value.rstrip("\\"))) % 2:
            value = value[:-1] + next(lines, (0, ""))[1]
        settings[key] = value if key in literal else _unescaped(value)
    return settings


def _unescaped(text: str) -> str:
    def meant(found: re.Match[str]) -> str:
        return chr(int(found[1], 16)) if found[1] else found[2]

    return re.sub(r"\\(?:u([0-9a-fA-F]{4})|(.))", meant, text)


def translated(given: dict[str, str], used: Collection[str]) -> dict[str, str]:
    """The `used` settings that these amount to. The rest are warned of, or refused."""
    given = {_ALIASES.get(key, key): value for key, value in given.items()}
    settings = _from_jaas(given.pop("sasl.jaas.config", ""))
    for store, key in _STORES.items():
        if location := given.pop(f"{store}.location", None):
            if given.pop(f"{store}.type", "").upper() != "PEM" and not location.endswith(".pem"):
                raise InputError(
                    f"{store}.location is one of Java's stores, which cannot be read here. Export "
                    f"it as PEM, with keytool or openssl, and give that file as {key}."
                )
            settings[key] = location
    if unused := [key for key in given if key not in used and _is_unused(key, given[key], used)]:
        logging.getLogger("stream_cred").warning(
            "These Kafka settings do not apply, and are left unused: %s.", ", ".join(unused)
        )
    return settings | {key: value for key, value in given.items() if key in used}


def _from_jaas(text: str) -> dict[str, str]:
    if text and not re.match(r"\S*\.(Plain|Scram|OAuthBearer)LoginModule\s", text):
        raise InputError("sasl.jaas.config must name the PLAIN, SCRAM or OAUTHBEARER login module.")
    options = {name: _unescaped(a) + b + c for name, a, b, c in _OPTION.findall(text)}
    settings = {key: options.pop(name) for name, key in _IN_JAAS.items() if name in options}
    if any(not name.startswith("extension_") for name in options):
        raise InputError(
            f"sasl.jaas.config may have only {', '.join(_IN_JAAS)} and extension_NAME."
        )
    extensions = ",".join(f"{k.removeprefix('extension_')}={v}" for k, v in options.items())
    return settings | ({f"{_OAUTH}extensions": extensions} if extensions else {})


def _is_unused(key: str, value: str, used: Collection[str]) -> bool:
    """False for one that says what is done anyway. Raises if to leave it out could do harm."""
    if key in _FIXED:
        if re.fullmatch(_FIXED[key], value, re.IGNORECASE):
            return False
        raise InputError(
            f"{key} cannot have this value: it would weaken security or exactly-once, or cannot be "
            "honoured. Take it out."
        )
    if not _KEY.fullmatch(key):
        raise InputError(
            f"A Kafka setting has a name that none has. They include {', '.join(used)}."
        )
    if _HARMLESS.fullmatch(key):
        return True
    for meant in difflib.get_close_matches(key, [*used, "sasl.jaas.config"], 1, 0.88):
        raise InputError(f"{key} is not a Kafka setting. Did you mean {meant}?")
    if _SECURITY.search(key):
        raise InputError(
            f"{key} is not supported, and to ignore it could weaken security. Take it out."
        )
    return True
