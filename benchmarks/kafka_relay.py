"""An empty transactional relay: python -m benchmarks.kafka_relay BROKERS TOPIC

It passes each message on as it is, and commits at once. Its client waits no longer than a worker's.
"""

import sys

from confluent_kafka import Consumer, Producer


def relay(brokers: str, topic: str) -> None:
    common = {"bootstrap.servers": brokers, "retry.backoff.ms": 20}
    producer = Producer(common | {"transactional.id": topic, "linger.ms": 0})
    producer.init_transactions()
    reading = {"group.id": topic, "enable.auto.commit": False, "auto.offset.reset": "earliest"}
    consumer = Consumer(common | reading | {"fetch.wait.max.ms": 100, "fetch.queue.backoff.ms": 10})
    consumer.subscribe([topic])
    while True:
        if first := consumer.consume(1, 0.1):
            producer.begin_transaction()
            for message in first + consumer.consume(20_000, 0):
                key, partition = message.key(), message.partition()
                producer.produce(f"{topic}.premiums", message.value(), key, partition)
            offsets = consumer.position(consumer.assignment())
            producer.send_offsets_to_transaction(offsets, consumer.consumer_group_metadata())
            producer.commit_transaction()


if __name__ == "__main__":
    relay(*sys.argv[1:])
