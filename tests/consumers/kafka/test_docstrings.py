"""The examples in the docstrings of `Consumer`, on a real broker."""

import stream_cred as sc
from tests.consumers.kafka.support import create, send
from tests.docstrings import run_examples


def test_the_examples_run(broker, tmp_path, monkeypatch):
    create(broker, "claims", 1)
    send(broker, "claims", [{"contract_id": "A", "amount": 900, "exposure": 6}])
    run_examples(sc.Consumer, tmp_path, monkeypatch, brokers=broker.address)
