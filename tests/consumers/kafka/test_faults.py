"""Real worker processes under a seeded schedule of faults, on a broker of their own."""

import csv
import gc
import json
import os
import random
import re
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from itertools import cycle

import pytest
from kafka import KafkaProducer
from kafka.protocol.admin.client_quotas import AlterClientQuotasRequest

from scripts.broker import Broker, free_port, lacks
from stream_cred.consumers.kafka.clients import connection
from stream_cred.consumers.kafka.tuning import TUNING
from tests.consumers.kafka.streams import MODEL, Stream, bad, claims, wait_for
from tests.consumers.kafka.support import CLIENTS, get, premiums, read
from tests.support import assert_same

SEED = int(os.environ.get("STREAM_CRED_FAULT_SEED", "1"))
WAITS = {"session.timeout.ms": 2000, "transaction.timeout.ms": 4000, "request.timeout.ms": 4000}
pytestmark = [
    pytest.mark.filterwarnings("ignore:unclosed <socket:ResourceWarning"),
    pytest.mark.exhaustive,
]


@pytest.fixture(autouse=True)
def collect_sockets():
    """kafka-python leaves the socket of each refused connection to the garbage collector."""
    yield
    gc.collect()


@pytest.fixture(scope="module")
def broker(need, tmp_path_factory):
    need(lacks())
    # Kafka 4.3.0 and 4.4.0 can lose a transaction's markers as they restart, and then hold up every
    # reader for good (KAFKA-20734). That was seen here in one trial of nine.
    with Broker(tmp_path_factory.mktemp("faulty-kafka"), version="4.1.2") as running:
        yield running


class Trial:
    """Each fault is a method."""

    def __init__(self, stream, folder, clients=None):
        self.clients = cycle(clients or [stream.client])
        self.stream, self.folder, self.draw = stream, folder, random.Random(SEED)
        self.workers, self.started, self.bad = [], [], []
        MODEL.save(folder / "model.json")

    def add(self):
        stream, [(mode, place)] = self.stream, self.stream.mode.items()
        command = [sys.executable, "-m", "stream_cred", "consume", "--topic", stream.topic]
        command += ["--brokers", stream.broker.address, "--model", self.folder / "model.json"]
        command += [f"--{mode.replace('_', '-')}", place, "--client", next(self.clients)]
        waits = {
            f"STREAM_CRED_KAFKA_{k.upper().replace('.', '_')}": str(v) for k, v in WAITS.items()
        }
        log = self.folder / f"worker-{len(self.started)}.log"
        with log.open("w") as file:
            worker = subprocess.Popen(command, env=os.environ | waits, stdout=file, stderr=file)
        self.started.append(worker)
        self.workers.append(worker)
        wait_for(lambda: "Consuming" in log.read_text() or worker.poll() is not None)
        assert "Consuming" in log.read_text(), log.read_text()

    def _pick(self):
        time.sleep(self.draw.uniform(0, 0.3))
        return self.workers.pop(self.draw.randrange(len(self.workers)))

    def kill(self):
        (worker := self._pick()).kill()
        assert worker.wait(60) == -signal.SIGKILL
        self.add()

    def freeze(self):
        (worker := self._pick()).send_signal(signal.SIGSTOP)
        wait_for(lambda: self.stream.members() == len(self.workers))
        self.progress()
        worker.send_signal(signal.SIGCONT)
        self.workers.append(worker)
        wait_for(lambda: self.stream.members() == len(self.workers))

    def replace(self):
        self.add()
        (worker := self._pick()).terminate()
        assert worker.wait(60) == 0

    def restart_broker(self, seconds=0):
        time.sleep(self.draw.uniform(0, 0.3))
        self.stream.broker.stop()
        time.sleep(seconds)
        self.stream.broker.start()

    def lose_broker(self):
        """For longer than every timeout."""
        self.restart_broker(10)

    def progress(self):
        """Wait until every event sent so far has its premium, and so have some later ones."""
        stream = self.stream
        sent = Counter(event["contract_id"] for event in stream.events.copy())

        def passed():
            quotes = premiums(stream.broker, stream.topic)
            return Counter({quote["contract_id"]: quote["events"] for quote in quotes}) > sent

        wait_for(passed)

    def _feed(self, done):
        stream, options = self.stream, {"enable_idempotence": True, "reconnect_backoff_max_ms": 500}
        with closing(KafkaProducer(bootstrap_servers=stream.broker.address, **options)) as producer:
            for turn in range(30_000):
                for event in claims(4, seed=SEED * 100_000 + turn, contracts=40):
                    key = event["contract_id"].encode()
                    producer.send(stream.topic, json.dumps(event).encode(), key)
                    stream.events.append(event)
                if turn % 10 == 0:
                    producer.send(stream.topic, **bad(turn))
                    self.bad.append(bad(turn)["value"])
                if done.wait(0.03):
                    break
            producer.flush(60)

    @contextmanager
    def _feeding(self):
        with ThreadPoolExecutor(1) as pool:
            feed = pool.submit(self._feed, done := threading.Event())
            try:
                yield
            finally:
                done.set()
        feed.result()

    def run(self, workers, faults):
        self.draw.shuffle(faults)
        for _ in range(workers):
            self.add()
        with self._feeding():
            for fault in faults:
                self.progress()  # so that each fault has events flowing before it, and after it
                fault()
            self.progress()
        stream = self.stream
        assert len(read(stream.broker, stream.topic)) == len(stream.events) + len(self.bad)
        stream.wait()
        wait_for(lambda: set(stream.rejects()) == set(self.bad))
        for worker in self.workers:
            worker.terminate()
        assert [worker.wait(60) for worker in self.workers] == [0] * workers

    def check(self, cli):
        with (self.folder / "claims.csv").open("w", newline="") as file:
            writer = csv.DictWriter(file, ["contract_id", "amount"])
            writer.writeheader()
            writer.writerows(self.stream.events)
        replay = cli("replay", "claims.csv", "--model", "model.json", "--out", "premiums.jsonl")
        assert replay.status == 0, replay.err
        rows = map(json.loads, (self.folder / "premiums.jsonl").read_text().splitlines())
        assert_same(premiums(self.stream.broker, self.stream.topic), list(rows))

    def close(self):
        for worker in self.started:
            worker.kill()
            worker.wait()


@pytest.mark.parametrize("clients", [CLIENTS[:1], CLIENTS[1:], CLIENTS], ids="+".join)
def test_a_group_under_faults(broker, topic, tmp_path, cli, clients):
    with closing(Trial(Stream(broker, topic, partitions=4), tmp_path, clients)) as trial:
        trial.run(
            2, [trial.kill, trial.freeze, trial.replace, trial.restart_broker, trial.lose_broker]
        )
    trial.check(cli)
    assert trial.stream.rejects() == sorted(trial.bad)


def test_a_store_under_faults(broker, topic, tmp_path, cli, client):
    stream = Stream(broker, topic, tmp_path / "book.db", client=client)
    with closing(Trial(stream, tmp_path)) as trial:
        trial.run(1, [trial.kill, trial.kill, trial.restart_broker, trial.lose_broker])
    trial.check(cli)


def test_a_join_that_is_never_answered_is_made_anew(broker, topic, client, monkeypatch, caplog):
    kind = connection.client_named(client)
    make, made = kind.reader, []

    def first_is_deaf(self, group=None, topics=()):
        reader = make(self, group, topics)
        if group and not made:
            reader.assignment = lambda: None
            made.append(reader)
        return reader

    monkeypatch.setattr(kind, "reader", first_is_deaf)
    (stream := Stream(broker, topic, client=client)).send(20)
    assert stream.run(config=WAITS)["applied"] == 20
    assert "joins anew" in caplog.text
    stream.check()


def test_sigterm_leaves_the_group(broker, topic, tmp_path, monkeypatch, client):
    monkeypatch.setitem(WAITS, "session.timeout.ms", 120_000)
    with closing(Trial(stream := Stream(broker, topic, client=client), tmp_path)) as trial:
        trial.add()
        assert stream.members() == 1
        trial.workers[0].terminate()
        assert trial.workers[0].wait(60) == 0
        assert stream.members() == 0


def test_sigterm_ends_workers_whose_broker_is_gone(broker, topic, tmp_path, monkeypatch):
    for key in WAITS:
        monkeypatch.setitem(WAITS, key, 300_000)
    with closing(Trial(Stream(broker, topic, partitions=4), tmp_path, CLIENTS)) as trial:
        trial.add(), trial.add()
        trial.stream.send(2000)
        broker.stop()
        try:
            time.sleep(3)  # so that each is waiting for an answer
            for worker in trial.workers:
                worker.terminate()
            assert [worker.wait(60) for worker in trial.workers] == [0, 0]
        finally:
            broker.start()


def set_quota(admin, client_id, rate):
    """kafka-python has the request, and no method for it."""
    entry = AlterClientQuotasRequest.EntryData
    who = entry.EntityData(entity_type="client-id", entity_name=client_id)
    what = entry.OpData(key="producer_byte_rate", value=float(rate), remove=False)
    request = AlterClientQuotasRequest(
        entries=[entry(entity=[who], ops=[what])], validate_only=False
    )
    assert admin._manager.run(admin._manager.send, request).entries[0].error_code == 0


def test_under_a_quota_batches_shrink_and_health_follows_commits(
    broker, topic, client, monkeypatch
):
    monkeypatch.setattr(TUNING, "stalled_after", 2)
    (stream := Stream(broker, topic, client=client)).send(6000, contracts=10**6)
    with stream.admin() as admin:
        set_quota(admin, topic, 65536)
    config, port, seen = WAITS | {"client.id": topic}, free_port(), set()
    with stream.running(until_idle=0, config=config, metrics=port) as outcome:
        deadline = time.monotonic() + 240
        while not outcome.done() and time.monotonic() < deadline:
            with suppress(ConnectionError):
                page = get(port, "/metrics")[1]
                lag = sum(map(float, re.findall(r"^stream_cred_lag\S* (.*)", page, re.M)))
                seen.add((get(port, "/health")[0], lag > 0))
            time.sleep(0.1)
        assert outcome.result(0)["applied"] == 6000
    assert (503, True) in seen
    stream.check()


def test_a_worker_is_not_idle_while_the_broker_is_away(broker, topic, tmp_path, client):
    stream = Stream(broker, topic, tmp_path / "book.db", client=client)
    stream.send(20)
    with stream.running(until_idle=3, config=WAITS) as outcome:
        stream.wait()
        broker.stop()
        try:
            with pytest.raises(TimeoutError):
                outcome.result(4)
        finally:
            broker.start()
        assert outcome.result(60)["applied"] == 20
