"""Consuming exactly once from a broker on this machine, which shares its cores with the workers."""

import json
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import confluent_kafka
import numpy as np
from kafka import KafkaAdminClient
from kafka.errors import CoordinatorNotAvailableError, NotCoordinatorError

from benchmarks.support import COMMAND, MODEL, SCALE, Result, book, faster, model_file, race, span
from scripts.broker import Broker, lacks
from stream_cred.consumers import connection
from stream_cred.consumers.group import GroupMode

EVENTS, CONTRACTS, PARTITIONS = int(400_000 * SCALE), int(20_000 * SCALE), 4
RATE, SECONDS = 1000, 10  # of the steady stream
Command = Callable[[str, str], Sequence[object]]


def ours(brokers: str, topic: str) -> Sequence[object]:
    where = ("--brokers", brokers, "--topic", topic, "--group-id", topic)
    return COMMAND, "consume", *where, "--model", model_file()


def peer(name: str) -> Command:
    return lambda *where: (sys.executable, "-m", "benchmarks.kafka_peers", name, *where)


def _until(done: Callable[[], bool], seconds: float = 300) -> None:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(CoordinatorNotAvailableError, NotCoordinatorError):  # on a new broker
            if done():
                return
        time.sleep(0.05)
    raise TimeoutError("the workers did not get there")


class Bench:
    def __init__(self, broker: Broker, admin: KafkaAdminClient) -> None:
        self.brokers, self.admin, self.topic = broker.address, admin, ""

    def producer(self, **settings: object) -> confluent_kafka.Producer:
        common = {"bootstrap.servers": self.brokers, "partitioner": "murmur2"}
        return confluent_kafka.Producer(common | {"queue.buffering.max.messages": 0} | settings)

    @contextmanager
    def working(self, command: Command, workers: int = 1) -> Iterator[str]:
        """Workers on a new topic, which have joined their group and committed a first event."""
        self.topic = topic = f"bench-{uuid.uuid4().hex[:8]}"
        topics = {name: {"num_partitions": PARTITIONS} for name in (topic, f"{topic}.premiums")}
        self.admin.create_topics(topics, wait_for_metadata=True)
        with ExitStack() as stack:
            for _ in range(workers):
                arguments = list(map(str, command(self.brokers, topic)))
                worker = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))
                stack.callback(worker.kill)
            _until(lambda: self._is_stable(workers))
            warm_up = book(100, 50, with_ids=True).to_pylist()
            self._send(
                self.producer(), [event | {"event_id": f"w{i}"} for i, event in enumerate(warm_up)]
            )
            _until(lambda: self._consumed() >= len(warm_up))
            yield topic

    def _is_stable(self, workers: int) -> bool:
        group = self.admin.describe_groups([self.topic])[self.topic]
        return group["group_state"] == "Stable" and len(group["members"]) == workers

    def _consumed(self) -> int:
        offsets = self.admin.list_group_offsets(self.topic)[self.topic]
        return sum(max(committed.offset, 0) for committed in offsets.values())

    def _send(self, producer: confluent_kafka.Producer, events: list[dict[str, object]]) -> None:
        for event in events:
            producer.produce(self.topic, json.dumps(event, default=str), event["contract_id"])
        producer.flush()

    def backlog(self, command: Command, workers: int = 1) -> float:
        """Seconds an event. The events are written in one transaction, to appear all at once."""
        with self.working(command, workers) as topic:
            producer = self.producer(**{"transactional.id": f"{topic}-load"})
            producer.init_transactions()
            producer.begin_transaction()
            self._send(producer, book(EVENTS, CONTRACTS, with_ids=True).to_pylist())
            before = self._consumed()
            producer.commit_transaction()
            start = time.perf_counter()
            _until(lambda: self._consumed() >= before + EVENTS)
            return (time.perf_counter() - start) / EVENTS

    def restore(self) -> float:
        """Seconds an event, for the books of the last topic."""
        with closing(connection.connect(self.brokers, None)) as client:
            topics = connection.prepare(client, self.topic)

            def restore() -> None:
                with closing(GroupMode(client, topics, self.topic, MODEL, "murmur2")) as mode:
                    mode.restore(range(PARTITIONS), threading.Event())

            return race(restore, per=EVENTS)[0]

    def latencies(self) -> list[float]:
        """From sending a claim to reading its committed premium. Each is a contract's first."""
        with self.working(ours) as topic:
            settings = {"bootstrap.servers": self.brokers, "group.id": "latency"}
            reader = confluent_kafka.Consumer(settings | {"fetch.wait.max.ms": 10})
            places = (
                confluent_kafka.TopicPartition(f"{topic}.premiums", p, 0) for p in range(PARTITIONS)
            )
            reader.assign(list(places))
            producer, sent, found = self.producer(**{"linger.ms": 0}), dict[bytes, float](), []
            start, total = time.perf_counter(), RATE * SECONDS
            while len(found) < total and (now := time.perf_counter()) < start + SECONDS + 30:
                if len(sent) < min((now - start) * RATE, total):
                    sent[key := b"L%d" % len(sent)] = now
                    producer.produce(topic, b'{"time":"2026-01-01","amount":900}', key)
                for message in reader.consume(1000, 0.0005):
                    if message.key() in sent:
                        found.append(time.perf_counter() - sent[message.key()])
            producer.flush()
            reader.close()
            assert len(found) == total
            return found


def run() -> Iterator[Result]:
    if lack := lacks():
        yield Result(f"Kafka: skipped, as {lack}", "", "", "", "", None)
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin,
    ):
        bench = Bench(broker, admin)
        bare, one = map(
            min, zip(*([bench.backlog(c) for c in (peer("bare"), ours)] for _ in "12"), strict=True)
        )
        yield faster("`consume` in a group, an event", one, "bare kafka-python loop", bare, 0.7)
        yield faster("restoring its partitions", bench.restore(), "consuming them", one, 20)
        two = bench.backlog(ours, workers=2)
        rates = f"{1 / one:,.0f}; {1 / two:,.0f} events a second"
        yield Result("one worker; two workers", "", "", rates, "", None)
        delays = "; ".join(map(span, np.percentile(bench.latencies(), [50, 99])))
        yield Result(f"latency at {RATE:,} a second: median; 99%", "", "", delays, "", None)
