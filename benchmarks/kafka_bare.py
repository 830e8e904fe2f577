"""What kafka-python costs by itself: python -m benchmarks.kafka_bare BROKERS TOPIC"""

import sys

from kafka import KafkaConsumer, KafkaProducer
from kafka.structs import OffsetAndMetadata

_QUOTE = (
    b'{"contract_id":"POL-0000001","weight":5.512,"observed":1814.2235123367199,"credibility":'
    b'0.40793368857312,"premium":1805.8022498519835,"std_error":384.72922789244947,"events":10}'
)


def bare(brokers: str, topic: str) -> None:
    """The same messages in and out, in transactions. It decodes, computes and stores nothing."""
    common = {"bootstrap_servers": brokers, "metrics_enabled": False}
    producer = KafkaProducer(**common, transactional_id=topic, batch_size=2**18, linger_ms=50)
    producer.init_transactions()
    consumer = KafkaConsumer(
        topic,
        **common,
        group_id=topic,
        enable_auto_commit=False,
        isolation_level="read_committed",
        auto_offset_reset="earliest",
        fetch_max_wait_ms=100,
    )
    while True:
        if polled := consumer.poll(1000, 20_000):
            producer.begin_transaction()
            for place, messages in polled.items():
                for key in {message.key for message in messages}:
                    producer.send(f"{topic}.premiums", _QUOTE, key, partition=place.partition)
            producer.flush()
            offsets = {place: OffsetAndMetadata(m[-1].offset + 1) for place, m in polled.items()}
            producer.send_offsets_to_transaction(offsets, consumer.group_metadata())
            producer.commit_transaction()


if __name__ == "__main__":
    bare(*sys.argv[1:])
