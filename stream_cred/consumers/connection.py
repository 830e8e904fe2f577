"""Reach the brokers, and see that the topics are as the worker needs them."""

import logging
import re
import ssl
from collections.abc import Mapping
from typing import NamedTuple

from stream_cred.consumers.client import Client, SetbackError, Topic
from stream_cred.consumers.settings import Config, read_settings
from stream_cred.errors import BrokerError, InputError, counted
from stream_cred.events.event import quoted

LARGEST = 2**22  # bytes of a message that the worker writes
_SIZE = {"max.message.bytes": str(LARGEST)}
_SMALLEST = 2**19  # a topic must take a writer's whole batch
_COMPACT = {"cleanup.policy": "compact"}
_REJECTS = {"cleanup.policy": "delete", **_SIZE}
_LEDGER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1", **_SIZE}


class _Diagnosis(logging.Handler):
    """The client logs why each attempt to connect failed, and then raises only a timeout."""

    advice = "Check the address, that the broker is running, and the security settings."

    def emit(self, record: logging.LogRecord) -> None:
        for cause in record.args or ():
            # Only fixed words are shown, as the client's own might quote a login.
            words = repr(cause) if isinstance(cause, Exception) else ""
            if isinstance(cause, ssl.SSLCertVerificationError) or "CERTIFICATE_VERIFY" in words:
                self.advice = (
                    "The broker's certificate is not trusted. Check ssl.ca.location, and that "
                    "the certificate is in date and names this host."
                )
            elif "SaslMechanism" in words:
                self.advice = "The broker does not offer this sasl.mechanism."
            elif "SaslAuthenticationFailed" in words:
                self.advice = "The login was refused. Check sasl.username and sasl.password."
            elif "socket disconnected" in words and self.advice == _Diagnosis.advice:
                # The client loses the broker's reason when it arrives together with the hang-up.
                self.advice = (
                    "The broker hung up: either the login was refused, or it expects another "
                    "security.protocol or sasl.mechanism."
                )


def connect(brokers: str, config: Config) -> Client:
    from stream_cred.consumers.kafka_python import KafkaPython

    addresses = [address.strip() for address in brokers.split(",")]
    for address in addresses:
        found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\d{1,5})", address)
        if not found or not 0 < int(found[2]) < 2**16:
            raise InputError("--brokers must be HOST:PORT, or several with commas between them.")
    settings, diagnosis = read_settings(config), _Diagnosis(logging.WARNING)
    logging.getLogger("kafka").addHandler(diagnosis)
    try:
        return KafkaPython(addresses, settings)
    except SetbackError:
        protocol = settings["security.protocol"]
        raise BrokerError(
            f"Cannot reach Kafka at {brokers} with {protocol}. {diagnosis.advice}"
        ) from None
    finally:
        logging.getLogger("kafka").removeHandler(diagnosis)


def check_name(kind: str, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,249}", name) or name in (".", ".."):
        raise InputError(
            f"The {kind} {quoted(name)} must be up to 249 letters, digits, dots, dashes or "
            "underscores, as it is part of a topic's name."
        )


class Topics(NamedTuple):
    events: Topic
    premiums: Topic
    rejects: Topic
    largest_reject: int


def prepare(client: Client, name: str, group: str | None = None) -> Topics:
    events = client.topic(name)
    if events is None:
        raise InputError(
            f"There is no topic {quoted(name)}. Check the name, or create it: "
            "stream-cred publish does so too."
        )
    check_not_compacted(client, name)
    wanted = {f"{name}.premiums": _COMPACT, f"{name}.rejects": _REJECTS}
    if group:
        wanted[f"{name}.{group}.ledger"] = _LEDGER
    premiums, rejects, *_ = _ensure_all(client, events.partitions, wanted)
    config = _config(client, rejects.name)
    largest = int(config["max.message.bytes"])
    if largest < _SMALLEST or "compact" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {rejects.name} needs cleanup.policy=delete, and max.message.bytes of "
            f"{_SMALLEST} or more: a reject that it refused would stall a partition."
        )
    return Topics(events, premiums, rejects, min(largest, LARGEST))


def check_not_compacted(client: Client, name: str) -> None:
    """As far as this user may see the topic's settings."""
    if "compact" in client.config(name).get("cleanup.policy", ""):
        raise InputError(
            f"The topic {name} is compacted, so Kafka would keep only the last event of each "
            "contract. Set cleanup.policy=delete on it."
        )


def prepare_ledger(client: Client, events: Topic, group: str) -> Topic:
    ledger = ensure(client, f"{events.name}.{group}.ledger", events.partitions, _LEDGER)
    config = _config(client, ledger.name)
    for key, needed in _LEDGER.items():
        if int(config[key]) < LARGEST if key in _SIZE else config[key] != needed:
            raise InputError(
                f"The topic {ledger.name} has {key}={config[key]}, and needs {key}={needed}: it is "
                "the group's only record of its events, and must keep every one."
            )
    return ledger


def ensure(client: Client, name: str, partitions: int | None, config: Mapping[str, str]) -> Topic:
    return _ensure_all(client, partitions, {name: config})[0]


def _ensure_all(
    client: Client, partitions: int | None, wanted: Mapping[str, Mapping[str, str]]
) -> list[Topic]:
    """Create those that are missing, or name all that someone else must create."""
    for name in wanted:
        check_name("topic", name)
    topics, missing = [], []
    for name, config in wanted.items():
        if (topic := client.topic(name)) is None and client.create(name, partitions, config):
            topic = client.topic(name)
            if topic is None:
                raise SetbackError(f"The new topic {name} is not ready yet.")
        if topic:
            topics.append(topic)
        else:
            needs = [counted(partitions, "partition")] if partitions else []
            needs += [f"{key}={value}" for key, value in config.items()]
            missing.append(f"\n  {name}{' with ' * bool(needs)}{', '.join(needs)}")
    if missing:
        raise BrokerError(f"Kafka does not let this user create topics. Create:{''.join(missing)}")
    return topics


def _config(client: Client, topic: str) -> dict[str, str]:
    if not (config := client.config(topic)):
        raise BrokerError(f"Cannot read the settings of {topic}. Allow DescribeConfigs on it.")
    return config
