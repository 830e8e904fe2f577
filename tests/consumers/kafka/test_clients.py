"""What both libraries must do alike behind the client interface."""

import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from stream_cred.consumers.kafka.clients.connection import client_named, connect
from stream_cred.consumers.kafka.clients.failures import SetbackError, TooLargeError
from stream_cred.consumers.kafka.clients.settings import read_settings
from tests.consumers.kafka.streams import wait_for
from tests.consumers.kafka.support import create, read


@pytest.mark.exhaustive
@pytest.mark.parametrize("pause", [0, 0.5])  # in which the library hears that it is fenced
@pytest.mark.parametrize("ending", ["commit", "close"])
def test_a_fenced_writer_has_a_setback_and_closes_quietly(broker, topic, client, ending, pause):
    create(broker, topic)
    with (
        closing(connect(client_named(client), broker.address, read_settings(None))) as brokers,
        closing(brokers.writer(topic)) as fenced,
        closing(brokers.writer(topic)) as rival,
    ):
        fenced.start()
        fenced.begin()
        rival.start()
        for partition in range(4):
            fenced.send(topic, partition, None, b"late")
        time.sleep(pause)
        if ending == "commit":
            with pytest.raises(SetbackError):
                fenced.commit({}, None)
    assert read(broker, topic) == []


@pytest.mark.parametrize("pause", [0, 1])  # in which the library hears of the refusal
@pytest.mark.parametrize("queued", [1, 20_000])
def test_other_sends_do_not_hide_why_a_batch_was_refused(broker, topic, client, pause, queued):
    create(broker, topic, 2, max_message_bytes=1000)
    with (
        closing(connect(client_named(client), broker.address, read_settings(None))) as brokers,
        closing(brokers.writer(topic)) as writer,
    ):
        writer.start()
        writer.begin()

        def send_twice():
            for number in range(queued):
                writer.send(topic, number % 2, None, bytes(2000))
            time.sleep(pause)
            writer.send(topic, 0, None, bytes(2000))
            writer.commit({}, None)

        with pytest.raises(TooLargeError):
            send_twice()


def test_a_join_for_new_partitions_may_outlast_its_poll(broker, topic, monkeypatch):
    create(broker, topic, 1)
    kind = client_named("kafka-python")
    with (
        closing(connect(kind, broker.address, read_settings(None))) as brokers,
        closing(brokers.reader(f"g-{topic}", [topic])) as reader,
        closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin,
    ):

        def holds(partitions):
            reader.poll(0, 1)
            time.sleep(0.3)  # in which a join that the poll began is answered
            return len(reader.assignment() or ()) == partitions

        wait_for(lambda: holds(1), 20)
        admin.create_partitions({topic: 2})
        library = reader._consumer
        wait_for(lambda: library.topics() and len(library.partitions_for_topic(topic)) == 2)
        join = library._coordinator._do_join_and_sync_async

        async def slow_join():
            shares = await join()
            await library._net.sleep(0.2)
            return shares

        monkeypatch.setattr(library._coordinator, "_do_join_and_sync_async", slow_join)
        reader.poll(0.1, 1)
        wait_for(lambda: holds(2), 20)
