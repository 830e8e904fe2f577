"""What both libraries must do alike behind the client interface."""

import time
from contextlib import closing

import pytest

from stream_cred.consumers.kafka.clients.connection import client_named, connect
from stream_cred.consumers.kafka.clients.failures import SetbackError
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
