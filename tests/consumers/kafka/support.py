"""Plain kafka-python, apart from the code under test, to write and read topics."""

import json
import time
from contextlib import closing
from http.client import HTTPConnection
from pathlib import Path

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

from scripts.broker import HOST

CLIENTS = ("kafka-python", "confluent-kafka")
KEPT = {"retention_ms": -1, "max_message_bytes": 2**22}  # the settings that a ledger topic needs
LEDGER = Path(__file__).parents[2] / "fixtures" / "format-1" / "ledger.json"


def create(broker, topic, partitions=4, **configs):
    """Write a setting's dots as underscores."""
    configs = {name.replace("_", "."): str(value) for name, value in configs.items()}
    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        wanted = {topic: {"num_partitions": partitions, "configs": configs}}
        admin.create_topics(wanted, wait_for_metadata=True)


def send(broker, topic, messages):
    """A message is an event, which is keyed by its contract, or the keywords of a `send`."""
    options = {"bootstrap_servers": broker.address, "max_request_size": 2**24, "linger_ms": 20}
    with closing(KafkaProducer(**options)) as producer:
        futures = [producer.send(topic, **_keywords(message)) for message in messages]
        producer.flush()
        return [future.get() for future in futures]


def _keywords(message):
    if "value" in message:
        return message
    return {"key": message["contract_id"].encode(), "value": json.dumps(message).encode()}


def read(broker, topic):
    """Every committed message, in order within each partition."""
    options = {"isolation_level": "read_committed", "fetch_max_wait_ms": 20}
    with closing(KafkaConsumer(bootstrap_servers=broker.address, **options)) as consumer:
        places = [TopicPartition(topic, p) for p in consumer.partitions_for_topic(topic)]
        consumer.assign(places)
        consumer.seek_to_beginning()
        ends, messages, deadline = consumer.end_offsets(places), [], time.monotonic() + 60
        while any(consumer.position(place) < end for place, end in ends.items()):
            assert time.monotonic() < deadline, f"{topic} could not be read to its end"
            messages += [m for some in consumer.poll(50, 100_000).values() for m in some]
        return messages


def get(port, path):
    with closing(HTTPConnection(HOST, port, timeout=10)) as connection:
        connection.request("GET", path)
        response = connection.getresponse()
        return response.status, response.read().decode()


def premiums(broker, topic, name=None):
    """The latest quote of each contract, in order of id, without the labels of what made it."""
    latest = {m.key.decode(): m.value for m in read(broker, name or f"{topic}.premiums")}
    quotes = [json.loads(latest[contract]) for contract in sorted(latest) if latest[contract]]
    return [{k: v for k, v in quote.items() if k not in ("model", "book")} for quote in quotes]


def fail_after(patch, owner, name, error, armed):
    """The step is done, and then fails, once for each item in `armed`."""
    step = getattr(owner, name)

    def failing(*arguments, **options):
        result = step(*arguments, **options)
        if armed:
            raise error(armed.pop())
        return result

    patch.setattr(owner, name, failing)
