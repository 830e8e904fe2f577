"""Consuming exactly once from a broker on this machine, which shares its cores with the workers."""

import json
import logging
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache
from pathlib import Path

import confluent_kafka
import numpy as np
import pyarrow as pa
from kafka import KafkaAdminClient
from kafka.errors import CoordinatorNotAvailableError, NotCoordinatorError

from benchmarks.kafka_formats import AVRO_SCHEMA, DEBEZIUM, FLAT, NESTED, WITH_SCHEMAS, Format, avro
from benchmarks.support import (
    COMMAND,
    MODEL,
    SCALE,
    WORK,
    Result,
    book,
    model_file,
    process,
    race,
    skipped,
    span,
    speed_ratio,
    time_ratio,
)
from scripts.broker import Broker, lacks
from stream_cred.consumers.kafka import topics
from stream_cred.consumers.kafka.clients import connection
from stream_cred.consumers.kafka.clients.settings import read_settings
from stream_cred.consumers.kafka.group_mode import GroupMode
from tests.messages.registry import running_registry

EVENTS, CONTRACTS, PARTITIONS = int(400_000 * SCALE), int(20_000 * SCALE), 4
RATE, SECONDS = 1000, 5  # of the steady stream
WARM_UP = 2000, 50  # events and contracts: enough to load every kernel
QUIX = "3.28.1"
Command = Callable[[str, str], Sequence[object]]  # given the brokers and the topic


def ours(client: str, *options: object) -> Command:
    def command(brokers: str, topic: str) -> Sequence[object]:
        where = ("--brokers", brokers, "--topic", topic, "--group-id", topic)
        return COMMAND, "consume", *where, "--model", model_file(), "--client", client, *options

    return command


def quix(folder: Path) -> Command:
    """It needs older releases of pydantic and confluent-kafka, so it has its own environment."""
    home = WORK.parent / f"quix-{QUIX}"
    python, installed = home / "bin" / "python", home / "installed"
    if not installed.exists():
        process(sys.executable, "-m", "venv", home)()
        process(python, "-m", "pip", "install", f"quixstreams=={QUIX}")()
        installed.touch()
    module = (python, "-m", "benchmarks.kafka_quix")
    return lambda *where: (*module, *where, model_file(), folder)


def bare(brokers: str, topic: str) -> Sequence[object]:
    return sys.executable, "-m", "benchmarks.kafka_bare", brokers, topic


def relay(brokers: str, topic: str) -> Sequence[object]:
    return sys.executable, "-m", "benchmarks.kafka_relay", brokers, topic


@lru_cache(2)
def _messages(events: int, contracts: int, prefix: str, form: Format) -> list[tuple[bytes, str]]:
    rows = book(events, contracts, with_ids=True).to_pylist()
    rows = (row | {"event_id": prefix + row["event_id"]} for row in rows)
    return [(form.write(row), row["contract_id"]) for row in rows]


class Bench:
    def __init__(self, broker: Broker, admin: KafkaAdminClient) -> None:
        self.brokers, self.admin, self.topic = broker.address, admin, ""
        self.workers: list[subprocess.Popen[bytes]] = []

    def producer(self, **settings: object) -> confluent_kafka.Producer:
        common = {"bootstrap.servers": self.brokers, "partitioner": "murmur2"}
        return confluent_kafka.Producer(
            common
            | {"queue.buffering.max.messages": 0, "queue.buffering.max.kbytes": 2**21}
            | settings
        )

    @contextmanager
    def working(self, command: Command, workers: int = 1, form: Format = FLAT) -> Iterator[str]:
        """Workers on a new topic, which have joined their group and committed some events."""
        self.topic = topic = f"bench-{uuid.uuid4().hex[:8]}"
        size = {"num_partitions": PARTITIONS}
        wanted = {
            topic: size,
            f"{topic}.premiums": size | {"configs": {"cleanup.policy": "compact"}},
        }
        self.admin.create_topics(wanted, wait_for_metadata=True)
        arguments, self.workers = list(map(str, command(self.brokers, topic))), []
        with ExitStack() as stack:
            for _ in range(workers):
                worker = stack.enter_context(subprocess.Popen(arguments, stderr=subprocess.DEVNULL))
                stack.callback(worker.kill)
                self.workers.append(worker)
            self._until(lambda: self._is_stable(workers))
            self._send(self.producer(), warm_up := _messages(*WARM_UP, "w", form))
            self._until(lambda: self._consumed() >= len(warm_up))
            yield topic

    def _until(self, done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + 300
        while time.monotonic() < deadline and all(w.poll() is None for w in self.workers):
            with suppress(CoordinatorNotAvailableError, NotCoordinatorError):  # on a new broker
                if done():
                    return
            time.sleep(0.025)
        raise RuntimeError(f"This worker failed or stalled: {self.workers[0].args}")

    def _is_stable(self, workers: int) -> bool:
        group = self.admin.describe_groups([self.topic])[self.topic]
        return group["group_state"] == "Stable" and len(group["members"]) == workers

    def _consumed(self) -> int:
        offsets = self.admin.list_group_offsets(self.topic)[self.topic]
        return sum(max(committed.offset, 0) for committed in offsets.values())

    def _send(self, producer: confluent_kafka.Producer, messages: list[tuple[bytes, str]]) -> None:
        for value, key in messages:
            producer.produce(self.topic, value, key)
        producer.flush()

    def backlog(
        self, command: Command, workers: int = 1, check: bool = True, form: Format = FLAT
    ) -> float:
        """Seconds an event. The events are written in one transaction, to appear all at once."""
        with self.working(command, workers, form) as topic:
            producer = self.producer(**{"transactional.id": f"{topic}-load"})
            producer.init_transactions()
            producer.begin_transaction()
            self._send(producer, _messages(EVENTS, CONTRACTS, "", form))
            pace = self._pace(producer.commit_transaction)
        if check:
            self._check_premiums()
        return pace

    def _pace(self, release: Callable[[], None]) -> float:
        """Up to the last commit or the one before, whichever gives the better figure: a worker
        that commits by the clock sits idle before its last.
        """
        before, times = self._consumed(), dict[int, float]()
        release()
        start = time.perf_counter()

        def finished() -> bool:
            times.setdefault(done := self._consumed() - before, time.perf_counter() - start)
            return done >= EVENTS

        self._until(finished)
        return min(seconds / done for done, seconds in list(times.items())[-2:] if done)

    def _premiums(self) -> confluent_kafka.Consumer:
        settings = {"bootstrap.servers": self.brokers, "group.id": "bench", "fetch.wait.max.ms": 10}
        reader = confluent_kafka.Consumer(settings | {"fetch.queue.backoff.ms": 10})
        topic = f"{self.topic}.premiums"
        reader.assign([confluent_kafka.TopicPartition(topic, p, 0) for p in range(PARTITIONS)])
        return reader

    def _check_premiums(self) -> None:
        """Every side must end at the textbook's premiums."""
        events = pa.concat_tables([book(*WARM_UP, True), book(EVENTS, CONTRACTS, True)])
        sums = events.group_by("contract_id").aggregate([("amount", "sum"), ("exposure", "sum")])
        latest, k = dict[bytes, bytes](), MODEL.within / MODEL.between
        with closing(self._premiums()) as reader:
            while messages := reader.consume(50_000, 1):
                latest |= {message.key(): message.value() for message in messages}
        found = [json.loads(latest[id_.encode()]) for id_ in sums["contract_id"].to_pylist()]
        total, weight = sums["amount_sum"].to_numpy(), sums["exposure_sum"].to_numpy()
        expected = (k * MODEL.collective + total) / (k + weight)
        np.testing.assert_allclose([quote["premium"] for quote in found], expected, rtol=1e-9)

    def restore(self) -> float:
        """Seconds an event, for the books of the last topic."""
        kind = connection.client_named("kafka-python")
        with closing(connection.connect(kind, self.brokers, read_settings(None))) as client:
            group = (
                client,
                topics.Names.of([self.topic], self.topic),
                self.topic,
                MODEL,
                "murmur2",
            )

            def restore() -> None:
                with closing(GroupMode(*group, note_progress=lambda: None)) as mode:
                    mode.restore(mode.topics.places, threading.Event())

            return race(restore, per=EVENTS)[0]

    def latencies(self, command: Command) -> list[float]:
        """From sending a claim to reading its committed premium. Each is a contract's first."""
        with self.working(command) as topic, closing(self._premiums()) as reader:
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
            assert len(found) == total
            return found


def _formats(bench: Bench, folder: Path, flat: dict[str, float]) -> Iterator[Result]:
    with running_registry() as registry:
        registry.add(AVRO_SCHEMA)
        (config := folder / "client.properties").write_text(
            f"schema.registry.url={registry.address}"
        )
        forms = {
            "nested JSON": NESTED,
            "Debezium": DEBEZIUM,
            "Debezium with schemas": WITH_SCHEMAS,
            "Avro": Format(avro, ("--config", config)),
        }
        for name, form in forms.items():
            for client, peer in flat.items():
                pace = bench.backlog(ours(client, *form.options), form=form)
                yield time_ratio(f"{name}, an event, with {client}", pace, "flat JSON", peer)


def _results(bench: Bench, folder: Path) -> Iterator[Result]:
    plain, fast = ours("kafka-python"), ours("confluent-kafka")
    bench.backlog(fast)  # which warms the broker up
    loop = bench.backlog(bare, check=False)
    peer = bench.backlog(quix(folder))
    quick, one = bench.backlog(fast), bench.backlog(plain)
    yield speed_ratio("`consume` in a group, an event", one, "Quix Streams", peer)
    yield speed_ratio("the same with `fast`", quick, "Quix Streams", peer)
    yield speed_ratio("`consume` against its client alone", one, "bare kafka-python loop", loop)
    yield speed_ratio("restoring its partitions", bench.restore(), "consuming them", one)
    rates = f"{1 / one:,.0f}; {1 / bench.backlog(plain, 2):,.0f}; {1 / quick:,.0f} events a second"
    yield Result("one worker; two workers; one with `fast`", rates)
    yield from _formats(bench, folder.parent, {"kafka-python": one, "confluent-kafka": quick})
    yield from _latencies(bench)


def _latencies(bench: Bench) -> Iterator[Result]:
    commands = ours("kafka-python"), ours("confluent-kafka"), relay
    rounds = [[np.percentile(bench.latencies(c), [50, 99]) for c in commands] for _ in range(3)]
    *own, floor = (min(each, key=lambda pair: pair[0]) for each in zip(*rounds, strict=True))
    works = f"latency at {RATE:,} a second: median; 99%", "the same with `fast`"
    for work, delays in zip(works, own, strict=True):
        shown, peer = ("; ".join(map(span, each)) for each in (delays, floor))
        ratio = f"{delays[0] / floor[0]:.2f}× its median"
        yield Result(work, shown, f"an empty relay: {peer}", ratio)


def run() -> Iterator[Result]:
    logging.getLogger("stream_cred").setLevel(logging.ERROR)
    if lack := lacks():
        yield skipped("Kafka", lack)
        return
    with (
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder)) as broker,
        closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin,
    ):
        yield from _results(Bench(broker, admin), Path(folder) / "quix")
