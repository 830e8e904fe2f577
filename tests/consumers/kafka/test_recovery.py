"""What both modes do after a failure, and when the topic is not as they left it."""

import json
from contextlib import closing

import pytest
from kafka import KafkaProducer, TopicPartition

import stream_cred as sc
from stream_cred.consumers.kafka import output, staging
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.group_mode import GroupMode
from stream_cred.consumers.kafka.store_mode import StoreMode
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.engine.book import Book
from stream_cred.errors import BrokerError
from tests.consumers.kafka.streams import MODEL, Stream, bad, claims, wait_for
from tests.consumers.kafka.support import create, fail_after, send
from tests.support import MODELS, frame

pytestmark = pytest.mark.exhaustive


@pytest.fixture(params=["store", "group"])
def stream(request, broker, topic, tmp_path, client):
    store = tmp_path / "book.db" if request.param == "store" else None
    return Stream(broker, topic, store, client=client)


@pytest.fixture
def stored(broker, topic, tmp_path):
    return Stream(broker, topic, tmp_path / "book.db")


def steps(stream):
    mode = StoreMode if "store" in stream.mode else GroupMode
    owners = (Book, mode, output, mode, output, mode)
    names = ("stage", "begin", "send_rejects", "save", "send_premiums", "end")
    return enumerate(zip(owners, names, strict=True), 1)


def check_rejects(stream):
    found = stream.rejects()
    found = sorted(set(found)) if "store" in stream.mode else found
    assert found == [bad(number)["value"] for number in range(1, 7)]


def test_a_setback_at_each_step_loses_and_doubles_nothing(stream, monkeypatch):
    stream.send(20)
    with stream.running() as outcome:
        stream.wait()
        for number, (owner, name) in steps(stream):
            with monkeypatch.context() as patch:
                fail_after(patch, owner, name, SetbackError, armed := [f"step {number}"])
                stream.send(20, bad(number))
                wait_for(lambda: not armed)
                stream.wait()
    outcome.result()
    stream.send(40)
    stream.run()  # from the journal alone
    stream.check()
    check_rejects(stream)


def test_a_crash_at_each_step_loses_and_doubles_nothing(stream, monkeypatch):
    stream.send(20)
    stream.run()
    for number, (owner, name) in steps(stream):
        with monkeypatch.context() as patch, stream.running() as outcome:
            stream.send(5)
            stream.wait()  # so that the crash comes in a batch, not in the start
            fail_after(patch, owner, name, RuntimeError, [f"step {number}"])
            stream.send(20, bad(number))
            with pytest.raises(RuntimeError, match=f"step {number}"):
                outcome.result(60)
    stream.run()
    stream.check()
    check_rejects(stream)


def test_a_replayed_store_carries_on_live(stored):
    stored.events = claims(200, seed=1, contracts=30)
    with sc.Engine.open(stored.mode["store"], MODEL) as engine:
        engine.update_many(frame(stored.events))
    stored.send(20)
    assert stored.run(None)["applied"] == 20
    stored.check()
    with sc.Engine.open(stored.mode["store"]) as engine:
        engine.update(**(event := {"contract_id": "POL-29", "amount": 7.0}))
    stored.events.append(event)
    stored.run()
    stored.check()
    with sc.Engine.open(stored.mode["store"]) as engine:
        engine.set_model(MODELS["severity"])
    stored.run(None)
    stored.check(MODELS["severity"])


def test_premiums_that_a_crash_left_owing_are_published(stored, monkeypatch):
    def crash(writer, topics, sender, book, rows):
        if len(rows):
            raise RuntimeError

    stored.send(50)
    with monkeypatch.context() as patch, pytest.raises(RuntimeError):
        patch.setattr(output, "send_premiums", crash)
        stored.run()
    assert stored.published() == 0
    assert stored.run()["applied"] < 50
    stored.check()


def test_more_partitions_stop_a_group_and_are_taken_up_by_a_store(stream):
    stream.send(20)
    with stream.running() as outcome:
        stream.wait()
        with stream.admin() as admin:
            admin.create_partitions({stream.topic: 5})
            wait_for(lambda: len(admin.describe_topics([stream.topic])[0]["partitions"]) == 5)
        assert max(sent.partition for sent in stream.send(40)) > 1
        if "store" in stream.mode:
            stream.wait()
            stream.check()
            return
        with pytest.raises(BrokerError, match="has 5 partitions"):
            outcome.result(60)
    assert stream.rejects() == []
    with pytest.raises(BrokerError, match="has 5 partitions"):
        stream.run()


def test_offsets_lost_to_retention_are_reported(stream):
    stream.send(20)
    stream.run()
    lost = send(stream.broker, stream.topic, claims(3, contracts=1))[-1]
    with stream.admin() as admin:
        admin.delete_records({TopicPartition(stream.topic, lost.partition): lost.offset + 1})
    stream.send(20)
    with pytest.raises(BrokerError, match=f"offsets {lost.offset - 2} to {lost.offset} were del"):
        stream.run()
    assert stream.run(accept_loss=True)["applied"] == 20
    assert stream.run()["applied"] == 0
    stream.check()


def test_a_topic_made_again_is_reported(stream):
    stream.send(20)
    with stream.running(accept_loss=True) as outcome, stream.admin() as admin:
        stream.wait()
        admin.delete_topics([stream.topic])
        wait_for(lambda: stream.topic not in admin.list_topics())
        create(stream.broker, stream.topic, 2)
        with pytest.raises(BrokerError, match="deleted while it was being read"):
            outcome.result(60)
    stream.send(60)  # past the old offsets
    with pytest.raises(BrokerError, match="deleted and made again"):
        stream.run()
    assert stream.run(accept_loss=True)["applied"] == 60
    stream.check()


def test_aborted_events_and_trailing_markers_are_passed(stream):
    options = {"bootstrap_servers": stream.broker.address, "transactional_id": stream.topic}
    with closing(KafkaProducer(**options)) as producer:
        producer.init_transactions()

        def begin(events):
            producer.begin_transaction()
            for event in events:
                producer.send(
                    stream.topic, json.dumps(event).encode(), event["contract_id"].encode()
                )
            producer.flush()

        begin(claims(20, seed=1))
        producer.abort_transaction()
        begin(committed := claims(20, seed=2))
        producer.commit_transaction()
        stream.events += committed
        begin(claims(20, seed=3))
        with stream.running(until_idle=0) as outcome:
            stream.wait()
            with pytest.raises(TimeoutError):  # an open transaction may yet bring events
                outcome.result(1)
            producer.abort_transaction()
            assert outcome.result(60)["applied"] == 20
    stream.check()


def test_a_backlog_is_read_to_its_end_in_bounded_batches(stream, monkeypatch):
    sizes = []
    stage = staging.stage

    def note_size(book, batch):
        sizes.append(len(batch))
        stage(book, batch)

    stream.send(1000)
    with monkeypatch.context() as patch:
        patch.setattr(TUNING, "batch", 100)
        patch.setattr(staging, "stage", note_size)
        assert stream.run()["applied"] == 1000
    assert sum(sizes) == 1000 and sizes[0] <= 100 and max(sizes) <= 500
    stream.check()
