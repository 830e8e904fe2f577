"""The manual's recipes with `export` and `publish --store`. Old messages have always expired."""

import json
import random
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import stream_cred as sc
from tests import rated
from tests.consumers.kafka.streams import MODEL, Stream, claims, expected, wait_for
from tests.consumers.kafka.support import premiums, send
from tests.consumers.live_log import KINDS, live_book
from tests.live_books import deliveries
from tests.support import MODELS, assert_same

pytestmark = pytest.mark.exhaustive


@pytest.fixture
def stream(broker, topic, client):
    return Stream(broker, topic, client=client)


@pytest.fixture
def run(cli, broker, topic, client):
    """A command of the manual's, as it is written there."""
    MODEL.save("model.json")

    def command(line, status=0):
        name, *arguments = line.replace("claims", topic).replace("rating", f"g-{topic}").split()
        if name in ("consume", "export", "publish"):
            arguments += ["--brokers", broker.address, "--client", client]
        outcome = cli(name, *arguments)
        assert outcome.status == status, outcome.err
        return outcome

    return command


def test_a_group_starts_from_a_replayed_history(stream, run):
    stream.events = claims(200, seed=9)
    Path("history.jsonl").write_text("\n".join(map(json.dumps, stream.events)))
    run("replay history.jsonl --model model.json --store book.db")
    assert "Sent 200 events" in run("publish --store book.db --topic claims").err
    stream.send(20)
    run("consume --topic claims --group-id rating --model model.json --until-idle 0")
    stream.check()
    assert "has messages already" in run("publish --store book.db --topic claims").err


def test_a_group_is_audited(stream, run):
    for _ in range(2):
        stream.send(30)
        stream.run()
    stream.empty()
    assert "Wrote 60 events" in run("export --topic claims --group-id rating --store audit.db").err
    steps = run("explain --store audit.db POL-1 --out -").table
    amounts = [event["amount"] for event in stream.events if event["contract_id"] == "POL-1"]
    assert [float(step["amount"]) for step in steps] == amounts
    run("premiums --store audit.db --out audit.parquet")
    assert_same(premiums(stream.broker, stream.topic), pq.read_table("audit.parquet"))
    assert "there already" in run("export --topic claims --group-id rating --store audit.db", 2).err
    assert "no ledger" in run("export --topic claims --group-id other --store new.db", 2).err


def add_partitions(stream):
    with stream.admin() as admin:
        admin.create_partitions({stream.topic: 5})
        wait_for(lambda: len(admin.describe_topics([stream.topic])[0]["partitions"]) == 5)


@pytest.mark.parametrize("why", ["partitions", "erasure"])
def test_a_group_is_rebuilt(stream, run, why):
    stream.send(60)
    stream.run()
    run("export --topic claims --group-id rating --store book.db")
    if why == "partitions":
        add_partitions(stream)
    else:
        run("erase --store book.db POL-1")
        stream.events = [event for event in stream.events if event["contract_id"] != "POL-1"]
    stream.empty()
    run("publish --store book.db --topic claims")
    new = "consume --topic claims --group-id rating-2 --model model.json --until-idle 0"
    run(f"{new} --premiums-topic claims.draft")
    run(f"{new} --take-over")
    stream.check()
    stream.send(20, contracts=1)
    run(new)
    stream.check()


def test_a_group_whose_topic_gained_partitions_goes_on_as_a_store(stream, run):
    stream.send(60)
    stream.run()
    stream.empty()
    add_partitions(stream)
    stream.send(20)
    with pytest.raises(sc.BrokerError, match="stream-cred export"):
        stream.run()
    fresh = "consume --topic claims --store new.db --model model.json --until-idle 0"
    assert "another book" in " ".join(run(fresh, 2).err.split())
    run("export --topic claims --group-id rating --store book.db")
    run("consume --topic claims --store book.db --take-over --until-idle 0")
    stream.check()


def test_an_erasure_from_a_store_removes_the_quote_and_moves_the_relatives(broker, topic, run):
    stream, model = Stream(broker, topic, "book.db"), MODELS["hierarchical"]
    stream.events = [
        {"contract_id": c, "group": ["n", "1"], "amount": n * 90, "exposure": 1}
        for n, c in enumerate("ABC")
    ]
    send(broker, topic, stream.events)
    for _ in range(2):
        stream.run(model)
    stream.empty()
    run("erase --store book.db C")
    run("consume --topic claims --store book.db --until-idle 0")
    assert_same(premiums(broker, topic), expected(stream.events[:2], model))


@pytest.mark.parametrize("mode", ["store", "group"])
def test_a_book_that_a_stray_time_has_spoilt_gets_its_rejects_back(broker, topic, run, mode):
    stream = Stream(broker, topic, "book.db" if mode == "store" else None)
    send(broker, topic, [{"contract_id": "X", "time": 7, "amount": 1}])
    stream.run()
    stream.events = [event | {"time": f"2024-01-{n + 1:02}"} for n, event in enumerate(claims(20))]
    send(broker, topic, stream.events)
    assert stream.run()["rejected"] > 5
    stream.empty()
    if mode == "store":
        run("erase --store book.db X")
    else:
        export = "export --topic claims --group-id rating --store book.db"
        assert 'times of "X"' in " ".join(run(export, 2).err.split())
        run(f"{export} --without X")
    both = "--topic claims --topic claims.rejects --rejects-topic claims.rejects-2"
    run(f"consume --store book.db {both} --take-over --until-idle 0")
    stream.check()


@pytest.mark.parametrize("name", ["plain", "rated", *KINDS][:6])
def test_every_version_of_every_event_survives_the_round_trip(broker, topic, cli, name):
    model, events = MODELS["decayed"], deliveries(random.Random(1), MODELS["decayed"])
    if name != "plain":
        model, events = (rated.MODEL, rated.LOG) if name == "rated" else live_book(KINDS[name])
    with sc.Engine.open("first.db", model) as first:
        first.update_many(events)
    where = ("--brokers", broker.address, "--topic", topic)
    assert cli("publish", "--store", "first.db", *where).status == 0
    feeds_own = {"envelope": "debezium", "ignore": "count"}
    feeds_own["time_format"] = None if name == "rated" else "%d/%m/%Y"  # that one has no dates
    counts = sc.Consumer(broker.address, topic, model, group_id="g", **feeds_own).run(0)
    assert counts["rejected"] == 0
    assert cli("export", *where, "--group-id", "g", "--store", "second.db").status == 0
    with sc.Engine.open("first.db") as first, sc.Engine.open("second.db") as second:
        assert_same(second.premiums(), first.premiums())
        for contract in {event["contract_id"] for event in events}:
            assert_same(*(each.explain(contract).drop(["accepted_at"]) for each in (second, first)))
