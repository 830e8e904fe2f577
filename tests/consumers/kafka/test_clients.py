"""What both libraries must do alike behind the client interface."""

import time
from contextlib import closing

import pytest

from stream_cred.consumers.kafka.clients.connection import client_named, connect
from stream_cred.consumers.kafka.clients.failures import SetbackError, TooLargeError
from stream_cred.consumers.kafka.clients.settings import read_settings
from tests.consumers.kafka.support import create, read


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
