"""Fencing, restoring, and what a group's workers must agree on."""

import base64
import json
import re
import threading
from contextlib import ExitStack, closing

import pytest
from kafka import KafkaProducer, TopicPartition

import stream_cred as sc
from scripts.broker import free_port
from stream_cred.consumers.kafka.group_mode import GroupMode
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.engine.book import Book
from stream_cred.errors import BrokerError
from tests.consumers.kafka.streams import MODEL, Stream, bad, claims, wait_for
from tests.consumers.kafka.support import CLIENTS, KEPT, LEDGER, create, get, premiums, read, send
from tests.support import MODELS

OTHER = MODELS["severity"]


@pytest.fixture
def stream(broker, topic, client):
    return Stream(broker, topic, client=client)


def test_a_fenced_worker_commits_nothing(stream, monkeypatch, caplog):
    """It commits with the membership that it had before another worker came and went."""
    end, earlier, seen = GroupMode.end, [], []

    def remember(mode):
        earlier.append(mode._membership)
        end(mode)

    def late(mode):
        monkeypatch.setattr(GroupMode, "end", end)
        mode._membership = earlier[0]
        try:
            end(mode)
        finally:
            mode.drop_writer()
            seen.append((stream.published(), stream.rejects()))

    monkeypatch.setattr(GroupMode, "end", remember)
    stream.send(20)
    with stream.running():
        stream.wait()
        stream.run()
        monkeypatch.setattr(GroupMode, "end", late)
        stream.send(20, bad(1))
        wait_for(lambda: seen)
        stream.wait()
        wait_for(stream.rejects)
    assert seen == [(20, [])]
    assert re.search("illegal_?generation", caplog.text, re.IGNORECASE)
    stream.check()
    assert stream.rejects() == [bad(1)["value"]]


@pytest.mark.exhaustive
@pytest.mark.parametrize("commits", [True, False])
def test_a_restore_waits_for_an_open_transaction(stream, commits):
    stream.send(20)
    stream.run()
    stream.send(20)
    number = sum(message.partition == 0 for message in read(stream.broker, stream.ledger))
    change = {"version": 1, "number": number, "models": [[2**60, OTHER._to_json()]]}
    options = {"bootstrap_servers": stream.broker.address, "transactional_id": stream.topic}
    with closing(KafkaProducer(**options)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        producer.send(stream.ledger, json.dumps(change).encode(), partition=0).get(30)
        with stream.running(until_idle=0) as outcome:
            wait_for(stream.members)
            with pytest.raises(TimeoutError):
                outcome.result(1)
            assert stream.published() == 20
            if commits:
                producer.commit_transaction()
                with pytest.raises(sc.InputError, match="different model"):
                    outcome.result(60)
            else:
                producer.abort_transaction()
                outcome.result(60)
                stream.check()


@pytest.mark.exhaustive
def test_a_restore_that_is_held_up_says_where_and_is_unwell(stream, monkeypatch, caplog):
    stream.run()
    monkeypatch.setattr(TUNING, "warn_of_wait_after", 0.5)
    monkeypatch.setattr(TUNING, "stalled_after", 1.5)
    options = {"bootstrap_servers": stream.broker.address, "transactional_id": stream.topic}
    with closing(KafkaProducer(**options)) as producer:
        producer.init_transactions()
        producer.begin_transaction()
        held = producer.send(stream.ledger, b"", partition=1).get(30)
        with stream.running(metrics=(port := free_port())):
            warning = f"partition 1, is held at offset {held.offset}"
            wait_for(lambda: caplog.text.count(warning) > 4)  # each after half a second
            assert get(port, "/health")[0] == 503
            producer.abort_transaction()
            wait_for(lambda: get(port, "/health")[0] == 200)


@pytest.mark.exhaustive
def test_of_two_founders_with_different_models_one_is_refused(stream, monkeypatch):
    both, set_up, met = threading.Barrier(2), GroupMode.set_up, []

    def together(*arguments):
        if len(met) < 2:
            met.append(both.wait(60))
        set_up(*arguments)

    monkeypatch.setattr(GroupMode, "set_up", together)
    stream.send(40)
    with ExitStack() as stack:
        outcomes = [stack.enter_context(stream.running(model)) for model in (MODEL, OTHER)]
        wait_for(lambda: any(outcome.done() for outcome in outcomes))
        stream.wait()
    [(refused, winner)] = [
        (outcome.exception(), rival)
        for outcome, rival in zip(outcomes, (OTHER, MODEL), strict=True)
        if outcome.exception()
    ]
    assert "different model" in str(refused)
    stream.check(winner)


def test_another_model_or_partitioner_is_refused_until_the_model_is_set(stream):
    stream.send(40)
    with stream.running():
        stream.wait()
        with pytest.raises(sc.InputError, match="Stop every worker"):
            stream.run(OTHER, set_model=True)
    with pytest.raises(sc.InputError, match="different model"):
        stream.run(OTHER)
    for options in ({}, {"model": OTHER, "set_model": True}):
        with pytest.raises(sc.InputError, match='needs partitioner="murmur2"'):
            stream.run(partitioner="crc32", **options)
    stream.run()
    stream.check()
    assert stream.run(OTHER, set_model=True)["applied"] == 0
    stream.check(OTHER)
    with pytest.raises(sc.InputError, match="different model"):
        stream.run()


@pytest.mark.exhaustive
def test_the_model_of_a_group_that_kafka_has_forgotten_can_be_set(stream):
    stream.send(20)
    stream.run()
    with stream.admin() as admin:
        admin.delete_groups([stream.group])
    assert stream.run(OTHER, set_model=True)["applied"] == 0
    stream.check(OTHER)


def test_a_restore_words_its_advice_for_python_or_for_the_command(broker, topic, cli):
    """A restore runs on a thread of its own."""
    stream = Stream(broker, topic)
    stream.run()
    with pytest.raises(sc.InputError, match=r"start one with set_model=True\.$"):
        stream.run(OTHER)
    OTHER.save("other.json")
    where = ("--brokers", broker.address, "--topic", topic, "--group-id", stream.group)
    said = cli("consume", *where, "--model", "other.json", "--until-idle", 0).err
    assert " ".join(said.split()).endswith("start one with --set-model.")


def test_a_group_with_times_of_day_keeps_its_zone(broker, topic):
    stream = Stream(broker, topic)
    claim = {"contract_id": "A", "time": "2024-03-01T23:30:00Z", "amount": 10.0}
    stream.events.append(claim)
    send(broker, topic, [claim])
    stream.run()
    with pytest.raises(sc.InputError, match="its zone cannot become Asia/Tokyo"):
        stream.run(MODEL._with(zone="Asia/Tokyo"), set_model=True)
    stream.run()
    stream.check()


@pytest.mark.exhaustive
def test_a_last_batch_during_a_change_of_model_does_not_damage_the_ledger(stream, monkeypatch):
    stream.send(20)
    stream.run()
    check_change = Book.check_change

    def after_a_worker(book, model):
        monkeypatch.setattr(Book, "check_change", check_change)
        stream.send(20)
        stream.run()
        check_change(book, model)

    monkeypatch.setattr(Book, "check_change", after_a_worker)
    stream.run(OTHER, set_model=True)
    assert len(stream.events) == 40
    stream.check(OTHER)


@pytest.mark.parametrize("mode", ["store", "group"])
def test_a_book_goes_on_with_the_other_client(broker, topic, tmp_path, mode):
    stream = Stream(broker, topic, tmp_path / "book.db" if mode == "store" else None)
    for client in (*CLIENTS, CLIENTS[0]):
        stream.send(20)
        assert stream.run(client=client)["applied"] == 20
    stream.check()


def test_a_misplaced_event_is_rejected(stream):
    right = stream.send(1, contracts=1)[0].partition
    value = json.dumps(claims(1, contracts=1)[0]).encode()
    send(stream.broker, stream.topic, [{"value": value, "partition": 1 - right}])
    stream.run()
    stream.check()
    [reject] = read(stream.broker, f"{stream.topic}.rejects")
    assert reject.value == value
    assert f"belongs in partition {right}" in dict(reject.headers)["reason"].decode()


@pytest.mark.parametrize(
    ("key", "value"), [("cleanup_policy", "compact"), ("retention_ms", 999), ("retention_bytes", 9)]
)
def test_a_ledger_that_would_forget_is_refused(stream, key, value):
    create(stream.broker, stream.ledger, 2, **KEPT | {key: value})
    with pytest.raises(sc.InputError, match=f"has {key.replace('_', '.')}={value}"):
        stream.run()


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (b"hello", "is not a ledger"),
        (b'{"version": 1, "number": 4}', "message 4 stands where 0 should"),
        (b'{"version": 3, "number": 0}', "Upgrade"),
    ],
)
def test_a_foreign_ledger_is_refused(stream, value, words):
    create(stream.broker, stream.ledger, 2, **KEPT)
    send(stream.broker, stream.ledger, [{"value": value, "partition": 0}])
    with pytest.raises(sc.InputError, match=words):
        stream.run()


def test_a_cut_ledger_is_refused(stream):
    stream.send(20)
    stream.run()
    with stream.admin() as admin:
        admin.delete_records({TopicPartition(stream.ledger, 1): 1})
    with pytest.raises(BrokerError, match="partition 1, has lost messages"):
        stream.run()


def test_a_worker_stops_when_its_ledger_is_deleted(stream):
    stream.send(20)
    with stream.running() as outcome, stream.admin() as admin:
        stream.wait()
        admin.delete_topics([stream.ledger])
        with pytest.raises(BrokerError, match="deleted while it was in use"):
            outcome.result(60)


def test_a_ledger_of_format_1_restores(broker, topic, client):
    """The fixture holds a ledger's messages in base64, and is never made again.

    A has 300 on 2, 500 on 4, and a claim of 200 revised to 600. B has 0 on 1, and a void claim.
    It was kept for a topic of another name, so every premium is owed to this one.
    """
    stream = Stream(broker, topic, partitions=1, client=client)
    create(broker, stream.ledger, 1, **KEPT)
    values = map(base64.b64decode, json.loads(LEDGER.read_text()))
    send(broker, stream.ledger, [{"value": value} for value in values])
    stream.run(sc.BuhlmannStraub(collective=100, within=400, between=100))
    found = [(q["contract_id"], q["premium"], q["events"]) for q in premiums(broker, topic)]
    assert found == [("A", pytest.approx(1800 / 10), 3), ("B", pytest.approx(400 / 5), 1)]
