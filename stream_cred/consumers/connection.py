"""Reach the brokers, and see that the topics are as the worker needs them."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from stream_cred.consumers.client import Client, SetbackError, Topic
from stream_cred.consumers.settings import Config, read_settings
from stream_cred.errors import BrokerError, InputError, counted
from stream_cred.events.event import quoted

LARGEST = 2**22  # bytes of a message that the worker writes
_SIZE = {"max.message.bytes": str(LARGEST)}
_LEDGER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1", **_SIZE}


def connect(brokers: str, config: Config) -> Client:
    from stream_cred.consumers.kafka_python import KafkaPython

    addresses = [address.strip() for address in brokers.split(",")]
    for address in addresses:
        found = re.fullmatch(r"(\[[0-9A-Fa-f:.]+\]|[\w.-]+):(\d{1,5})", address)
        if not found or not 0 < int(found[2]) < 2**16:
            raise InputError("--brokers must be HOST:PORT, or several with commas between them.")
    settings = read_settings(config)
    try:
        return KafkaPython(addresses, settings)
    except SetbackError as error:
        raise BrokerError(
            f"Cannot reach Kafka at {brokers} with {settings['security.protocol']} ({error}). "
            "Check the address, that the broker is running, and the security settings."
        ) from None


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


def prepare(client: Client, name: str) -> Topics:
    events = client.topic(name)
    if events is None:
        raise InputError(
            f"There is no topic {quoted(name)}. Check the name, or create it: "
            "stream-cred publish does so too."
        )
    premiums = ensure(client, f"{name}.premiums", events.partitions, {"cleanup.policy": "compact"})
    rejects = ensure(client, f"{name}.rejects", events.partitions, _SIZE)
    largest = int(_config(client, rejects.name)["max.message.bytes"])
    return Topics(events, premiums, rejects, min(largest, LARGEST))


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
    check_name("topic", name)
    if client.topic(name) is None:
        client.create(name, partitions, config)
    if (topic := client.topic(name)) is None:
        needs = [counted(partitions, "partition")] if partitions else []
        needs += [f"{key}={value}" for key, value in config.items()]
        raise BrokerError(
            f"The topic {name} is missing, and Kafka does not let this user create it. "
            f"Create it{' with ' * bool(needs)}{', '.join(needs)}."
        )
    return topic


def _config(client: Client, topic: str) -> dict[str, str]:
    if not (config := client.config(topic)):
        raise BrokerError(f"Cannot read the settings of {topic}. Allow DescribeConfigs on it.")
    return config
