"""A topic of premiums belongs to one book, and always ends up with all of its quotes."""

import json
import shutil

import pytest

import stream_cred as sc
from stream_cred.consumers.kafka.tuning import TUNING
from tests.consumers.kafka.streams import MODEL, Stream, expected, wait_for
from tests.consumers.kafka.support import create, premiums, read, send
from tests.support import MODELS, assert_same

pytestmark = pytest.mark.exhaustive
TRIAL = MODELS["severity"]


@pytest.fixture(params=["store", "group"])
def stream(request, broker, topic, tmp_path, client):
    return Stream(
        broker, topic, tmp_path / "book.db" if request.param == "store" else None, client=client
    )


def labels(stream, name=None):
    quotes = (
        json.loads(m.value)
        for m in read(stream.broker, name or f"{stream.topic}.premiums")
        if m.value
    )
    return {(quote["model"], quote["book"]) for quote in quotes}


def test_a_trial_runs_beside_the_live_book_and_then_takes_over(stream, tmp_path):
    trial = {"store": tmp_path / "trial.db"} if "store" in stream.mode else {"group_id": "trial"}
    stream.send(40)
    stream.run()
    with pytest.raises(sc.InputError, match=r"premiums of another book.*`premiums_topic`"):
        stream.run(TRIAL, **trial)
    stream.run(TRIAL, **trial, premiums_topic=(own := f"{stream.topic}.trial"))
    stream.check()
    assert_same(premiums(stream.broker, None, own), expected(stream.events, TRIAL))
    [(live_model, live_book)], [(model, book)] = labels(stream), labels(stream, own)
    assert (live_model.split()[0], model.split()[0]) == ("sequential", "buhlmann-straub")
    assert book != live_book

    for _ in range(2):  # there and back again
        stream.run(TRIAL, **trial, take_over=True)
        stream.check(TRIAL)
        assert stream.run(TRIAL, **trial)["applied"] == 0
        with pytest.raises(sc.InputError, match=book):
            stream.run()
        stream.run(take_over=True)
        stream.check()
        if stream.client != "kafka-python":
            break


def test_a_copy_of_a_store_is_another_book(broker, topic, tmp_path):
    (stream := Stream(broker, topic, tmp_path / "book.db")).send(5)
    stream.run()
    with pytest.raises(sc.InputError, match="another book"):
        stream.run(store=shutil.copy(tmp_path / "book.db", tmp_path / "copy.db"))


def test_a_running_worker_notices_a_rival(stream, monkeypatch):
    monkeypatch.setattr(TUNING, "check_output_every", 0.2)
    stream.send(20)
    with stream.running() as outcome:
        stream.wait()
        send(stream.broker, f"{stream.topic}.premiums", [{"contract_id": "X", "book": "a rival"}])
        with pytest.raises(sc.InputError, match="a rival"):
            outcome.result(60)


def test_quotes_of_the_last_release_are_its_own_books_alone(broker, topic):
    (stream := Stream(broker, topic)).send(20)
    stream.run()
    send(broker, f"{topic}.premiums", premiums(broker, topic))
    stream.run()
    with pytest.raises(sc.InputError, match="another book"):
        stream.run(group_id="new")


@pytest.mark.parametrize("is_running", [False, True])
def test_a_deleted_topic_is_made_and_filled_again(stream, is_running):
    def delete():
        with stream.admin() as admin:
            admin.delete_topics([name := f"{stream.topic}.premiums"])
            wait_for(lambda: is_running or name not in admin.list_topics())

    stream.send(40)
    with stream.running(config={"transaction.timeout.ms": 5000}) as outcome:
        stream.wait()
        if is_running:
            with stream.admin() as admin:
                identity = admin.describe_topics([f"{stream.topic}.premiums"])[0]["topic_id"]
                delete()
                stream.send(1)
                wait_for(
                    lambda: (
                        (t := admin.describe_topics([f"{stream.topic}.premiums"])[0])["partitions"]
                        and t["topic_id"] != identity
                    )
                )
            stream.wait()
    outcome.result()
    if not is_running:
        delete()
        stream.run()
    stream.check()


def test_a_topic_that_expires_is_refused(broker, topic, client):
    create(broker, f"{topic}.premiums", cleanup_policy="compact,delete")
    with pytest.raises(sc.InputError, match="lets messages expire"):
        Stream(broker, topic, client=client).run()


@pytest.mark.parametrize("is_visible", [True, False], ids=["by its settings", "by trying"])
def test_a_topic_that_takes_only_small_batches(stream, is_visible, monkeypatch):
    if not is_visible:
        monkeypatch.setattr("stream_cred.consumers.kafka.topics._check_premiums", lambda *_: 2**18)
    create(
        stream.broker,
        f"{stream.topic}.premiums",
        1,
        cleanup_policy="compact",
        max_message_bytes=65536,
    )
    stream.send(3000, contracts=3000)
    stream.run(config={"transaction.timeout.ms": 8000})
    stream.check()


@pytest.mark.parametrize("codec", ["lz4", "zstd"])
def test_output_can_be_compressed(broker, topic, client, codec):
    (stream := Stream(broker, topic, client=client)).send(200, contracts=200)
    stream.run(config={"compression.type": codec})
    stream.check()
    stored = b"".join(
        path.read_bytes() for path in broker.folder.glob(f"data/{topic}.premiums-*/*.log")
    )
    assert {"lz4": b"\x04\x22\x4d\x18", "zstd": b"\x28\xb5\x2f"}[codec] in stored


def test_an_output_cannot_be_an_input():
    with pytest.raises(sc.InputError, match="two purposes"):
        sc.Consumer("127.0.0.1:1", ["T", "T.rejects"], MODEL, group_id="g")
