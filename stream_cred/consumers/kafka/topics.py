"""Check the settings of a worker's topics, and create those that are missing."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.clients.protocol import (
    MAX_MESSAGE_BYTES,
    WRITE_BYTES,
    Client,
    Topic,
)
from stream_cred.errors import BrokerError, InputError, counted, quoted

_SIZE = {"max.message.bytes": str(MAX_MESSAGE_BYTES)}
_LEAST_MESSAGE_LIMIT = 2 * WRITE_BYTES  # a topic must take a writer's whole batch
_COMPACT = {"cleanup.policy": "compact"}
_REJECTS = {"cleanup.policy": "delete", **_SIZE}
_LEDGER = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1", **_SIZE}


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
    largest_reject: int  # in bytes


def prepare(client: Client, name: str, group: str | None = None) -> Topics:
    """Check the topic of events, and make sure of the topics that the worker writes to."""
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
    if largest < _LEAST_MESSAGE_LIMIT or "compact" in config["cleanup.policy"]:
        raise InputError(
            f"The topic {rejects.name} needs cleanup.policy=delete, and max.message.bytes of "
            f"{_LEAST_MESSAGE_LIMIT} or more: a reject that it refused would stall a partition."
        )
    return Topics(events, premiums, rejects, min(largest, MAX_MESSAGE_BYTES))


def check_not_compacted(client: Client, name: str) -> None:
    """It passes if this user may not see the topic's settings."""
    if "compact" in client.config(name).get("cleanup.policy", ""):
        raise InputError(
            f"The topic {name} is compacted, so Kafka would keep only the last event of each "
            "contract. Set cleanup.policy=delete on it."
        )


def prepare_ledger(client: Client, events: Topic, group: str) -> Topic:
    ledger = ensure(client, f"{events.name}.{group}.ledger", events.partitions, _LEDGER)
    config = _config(client, ledger.name)
    for key, needed in _LEDGER.items():
        if int(config[key]) < MAX_MESSAGE_BYTES if key in _SIZE else config[key] != needed:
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
    """Create the missing topics. If this user may not, raise one error that lists them all."""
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
