"""consumers/kafka_worker.py as a process of its own, with the sample settings, on a real broker."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

import stream_cred as sc
from tests.consumers.kafka.streams import wait_for
from tests.consumers.kafka.support import create, premiums, send

pytestmark = pytest.mark.exhaustive
PROGRAM = Path(__file__).parents[3] / "consumers" / "kafka_worker.py"
SAMPLE = dict(re.findall(r"^(\w+)=(.*)", PROGRAM.with_suffix(".env").read_text("utf-8"), re.M))


def premium(amount, exposure, collective=100):
    """Bühlmann-Straub, with within / between = 4."""
    return pytest.approx((amount + 4 * collective) / (exposure + 4))


def save_model(path, collective=100):
    sc.BuhlmannStraub(collective=collective, within=400, between=100).save(path)


@pytest.fixture
def start(broker, topic, tmp_path):
    """Start a worker. Keywords change the sample's settings, and an empty one unsets it."""
    save_model(tmp_path / "model.json")
    with ExitStack() as stack:

        def worker(*flags, **settings):
            settings = {"brokers": broker.address, "topic": topic} | settings
            changed = {f"STREAM_CRED_{name.upper()}": value for name, value in settings.items()}
            process = subprocess.Popen(
                [sys.executable, PROGRAM, *flags],
                env=os.environ | SAMPLE | changed,
                cwd=tmp_path,
                stderr=subprocess.PIPE,
                text=True,
            )
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield worker


def log_of(worker, status):
    log = worker.communicate(timeout=300)[1]
    assert worker.returncode == status and "Traceback" not in log, log
    return log


def test_a_group_works_until_sigterm_and_can_change_its_model(start, broker, topic, tmp_path):
    def published():
        return {row["contract_id"]: row["premium"] for row in premiums(broker, topic)}

    create(broker, topic, 2)
    create(broker, f"{topic}.premiums", 2, cleanup_policy="compact")
    claims = [("A", 600, 2), ("B", 0, 1), ("A", 300, 4)]
    send(broker, topic, [{"contract_id": c, "amount": a, "exposure": e} for c, a, e in claims])
    worker = start(group_id=topic)
    wait_for(lambda: len(published()) == 2 or worker.poll() is not None, 300)
    worker.terminate()
    assert "Stopped. Events: 3 applied." in log_of(worker, 0)
    assert published() == {"A": premium(900, 6), "B": premium(0, 1)}

    save_model(tmp_path / "model.json", collective=50)
    log_of(start("--set-model", group_id=topic, until_idle="0"), 0)
    assert published() == {"A": premium(900, 6, 50), "B": premium(0, 1, 50)}


def test_a_store_with_other_keys_carries_on_after_a_restart(start, broker, topic):
    settings = {"group_id": "", "store": "book.db", "until_idle": "0", "ignore": "time"}
    settings["columns"] = "contract_id=policy, amount=paid"
    create(broker, topic, 1)
    for model, paid in [("model.json", 600), ("", 300)]:  # by then the store has the model
        event = {"policy": "A", "paid": paid, "exposure": 3, "time": "not one"}
        send(broker, topic, [{"value": json.dumps(event).encode()}])
        assert "Events: 1 applied." in log_of(start(model=model, **settings), 0)
    assert [row["premium"] for row in premiums(broker, topic)] == [premium(900, 6)]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"brokers": "", "topic": ""}, "Set STREAM_CRED_BROKERS and STREAM_CRED_TOPIC."),
        ({"column": "amount=paid"}, "Did you mean STREAM_CRED_COLUMNS?"),
        ({"columns": "paid"}, "STREAM_CRED_COLUMNS must be FIELD=KEY"),
        ({"until_idle": "5s"}, "STREAM_CRED_UNTIL_IDLE must be a number"),
        ({"store": "book.db"}, "STREAM_CRED_STORE FILE for one worker, or STREAM_CRED_GROUP_ID"),
        ({}, "There is no topic"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, dict) else "",
)
def test_a_wrong_setting_is_named(start, settings, words):
    assert words in log_of(start(**settings), 2)


def test_a_failed_login_keeps_its_password_out_of_the_log(start):
    login = {"kafka_sasl_username": "ann", "kafka_sasl_password": "s3cret-word"}
    login |= {"kafka_security_protocol": "SASL_PLAINTEXT", "kafka_request_timeout_ms": "1000"}
    [line] = log_of(start(**login), 1).splitlines()  # and none of the Kafka library's own
    assert "Cannot reach Kafka" in line and "s3cret" not in line
