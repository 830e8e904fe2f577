"""A live book on a real broker: whole terms, a date that moves, and the premiums that follow."""

import base64
import json
from collections import Counter
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from time import time_ns

import pytest

import stream_cred as sc
from stream_cred.consumers.kafka import output
from stream_cred.consumers.kafka.clients.failures import SetbackError
from stream_cred.consumers.kafka.tuning import TUNING
from stream_cred.engine.journaled_book import JournaledBook
from tests.consumers.kafka.streams import Stream, wait_for
from tests.consumers.kafka.support import KEPT, LEDGER, create, fail_after, premiums, read, send
from tests.consumers.live_log import KINDS, as_json, live_book, replayed
from tests.support import assert_same

pytestmark = pytest.mark.exhaustive
PLAIN = sc.BuhlmannStraub(collective=100, within=400, between=100)
EARNED = PLAIN._with(valuation={})
TRENDED = PLAIN._with(valuation={"trend": 0.1, "base": "2024-12-31", "development": [0.5]})
TERMS = [
    {"contract_id": f"P{n}", "time": "2025-01-01", "until": "2025-12-31", "exposure": n + 1}
    for n in range(10)
]


def claim(reported, **more):
    return {"contract_id": "P0", "time": "2025-01-02", "amount": 50, "reported": reported} | more


class Live(Stream):
    def add(self, events):
        self.events += events
        keys = [event.get("group", [event["contract_id"]])[0].encode() for event in events]
        values = [as_json(event).encode() for event in events]
        messages = [{"key": k, "value": v} for k, v in zip(keys, values, strict=True)]
        send(self.broker, self.topic, messages)

    def quotes(self):
        return premiums(self.broker, self.topic)

    def times_quoted(self):
        quotes = (json.loads(m.value) for m in read(self.broker, f"{self.topic}.premiums"))
        return Counter((quote["contract_id"], quote.get("valued_at")) for quote in quotes)

    def wait_until(self, day):
        wanted = dict.fromkeys((event["contract_id"] for event in self.events), str(day))
        wait_for(self.published)
        wait_for(lambda: {q["contract_id"]: q["valued_at"] for q in self.quotes()} == wanted)


@pytest.fixture(params=["store", "group"])
def live(request, broker, topic, tmp_path):
    return Live(broker, topic, tmp_path / "book.db" if request.param == "store" else None, 1)


@pytest.fixture
def clock(monkeypatch):
    """Today, which a test moves on by appending a later day."""
    days = [datetime.now(UTC).date() + timedelta(2)]

    def now():
        return (days[-1] - date(1970, 1, 1)).days * 86_400 * 10**9 + time_ns() % 10**13

    monkeypatch.setattr("stream_cred.ledger.ledger.time_ns", now)
    monkeypatch.setattr(TUNING, "check_every", 0.1)
    return days


@pytest.mark.parametrize("name", KINDS)
def test_every_model_gives_the_premiums_of_replay(name, broker, topic, cli, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 12)
    model, events = live_book(KINDS[name])
    group, store = Live(broker, topic, partitions=3), Live(broker, f"{topic}-s", "book.db")
    for some in (events[:100], events[100:]):
        for live in (group, store):
            live.add(some)
            assert live.run(model)["rejected"] == 0
    assert_same(store.quotes(), replayed(cli, model, events))

    quotes = group.quotes()
    days = {quote["valued_at"] for quote in quotes}
    assert len(quotes) == 15 and len(days) > 1 and max(days) == store.quotes()[0]["valued_at"]
    for day in days:
        expected = replayed(cli, model, events, "--valued-at", day)
        own = [quote for quote in quotes if quote["valued_at"] == day]
        ids = {quote["contract_id"] for quote in own}
        assert_same(own, [row for row in expected if row["contract_id"] in ids])


def test_a_backlog_is_published_once_and_so_is_each_later_date(live, client, cli, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 4)
    live.add([claim("2025-02-01"), *TERMS, *(claim(f"2025-03-{day:02}") for day in range(1, 31))])
    with live.running(TRENDED, client=client) as outcome:
        live.wait_until("2025-03-30")
        live.add([claim("2025-04-01")])
        live.wait_until("2025-04-01")
        live.add([claim("2025-02-01", contract_id="P1")])  # which leaves the date where it is
        live.wait()
    outcome.result()
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events))
    once = Counter((t["contract_id"], day) for t in TERMS for day in ("2025-03-30", "2025-04-01"))
    assert live.times_quoted() == once + Counter([("P1", "2025-04-01")])


def test_a_long_backlog_does_not_hold_premiums_back_for_ever(live, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 4)
    monkeypatch.setattr(TUNING, "hold_limit", 0)
    live.add([*TERMS, *(claim(f"2025-03-{day:02}") for day in range(1, 31))])
    live.run(TRENDED)
    assert len({day for contract, day in live.times_quoted() if contract == "P9"}) > 1


@pytest.mark.parametrize("error", [RuntimeError, SetbackError])
def test_a_failure_while_a_new_date_is_published_loses_nothing(live, error, cli, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 4)
    live.add([*TERMS, claim("2025-03-01")])
    live.run(TRENDED)
    live.add([claim("2025-04-01")])
    send_premiums, sizes = output.send_premiums, []

    def fail_in_the_second(*arguments):
        send_premiums(*arguments)
        sizes.extend(filter(None, [len(arguments[-1])]))
        if len(sizes) == 2 and len(arguments[-1]):
            raise error("a fault for the test")

    monkeypatch.setattr(output, "send_premiums", fail_in_the_second)
    if error is RuntimeError:
        with pytest.raises(RuntimeError):
            live.run(TRENDED)
    live.run(TRENDED)
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events))
    assert max(sizes) == 4
    if "group_id" in live.mode:
        assert set(live.times_quoted().values()) == {1}


def test_a_resend_that_takes_the_date_back_leaves_no_premium_behind(live, cli, monkeypatch):
    live.add([*TERMS, claim("2025-03-01")])
    live.run(TRENDED)
    monkeypatch.setattr(TUNING, "batch", 1)
    monkeypatch.setattr(TUNING, "batch_growth", 1)
    late = claim("2025-04-01", event_id="late")
    live.add([late, claim("2025-02-01", contract_id="P5"), late | {"reported": "2025-02-01"}])
    live.run(TRENDED)
    assert {quote["valued_at"] for quote in live.quotes()} == {"2025-03-01"}
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events))


def test_today_follows_the_clock_and_outlives_the_worker(live, client, clock, cli, monkeypatch):
    live.add([*TERMS, claim("2025-03-01")])
    with live.running(TRENDED, valued_at="today", client=client) as outcome:
        live.wait_until(clock[0])
        clock.append(clock[-1] + timedelta(1))
        live.wait_until(clock[1])
        fail_after(monkeypatch, JournaledBook, "revalue", SetbackError, ["as the date moves"])
        clock.append(clock[-1] + timedelta(1))
        live.wait_until(clock[2])
        fail_after(monkeypatch, output, "send_premiums", RuntimeError, ["after it has"])
        clock.append(clock[-1] + timedelta(1))
        with pytest.raises(RuntimeError, match="after it has"):
            outcome.result(60)
    clock.append(clock[-1] + timedelta(1))
    live.add([claim("2025-05-01")])
    assert live.run(TRENDED)["applied"] == 1  # without "today", so the date stays
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events, "--valued-at", clock[3]))
    assert {day for _, day in live.times_quoted()} == set(map(str, clock[:4]))


def test_a_store_that_was_revalued_between_runs_is_published(broker, topic, cli):
    live = Live(broker, topic, "book.db")
    live.add([*TERMS, claim("2025-03-01")])
    live.run(TRENDED)
    with sc.Engine.open("book.db") as engine:
        engine.revalue("2025-06-30")
    live.run(None)
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events, "--valued-at", "2025-06-30"))


def test_two_workers_share_the_dates_of_a_group(broker, topic, clock, cli):
    live = Live(broker, topic, partitions=4)
    live.add([*TERMS, claim("2025-03-01")])
    quick = {"config": {"session.timeout.ms": 3000}}
    with live.running(TRENDED, valued_at="today", **quick):
        live.wait_until(clock[0])
        with live.running(TRENDED, valued_at="today", **quick):
            wait_for(lambda: live.members() == 2)
            clock.append(clock[0] + timedelta(1))
            live.wait_until(clock[1])
        clock.append(clock[1] + timedelta(1))
        live.wait_until(clock[2])
    assert_same(live.quotes(), replayed(cli, TRENDED, live.events, "--valued-at", clock[2]))
    assert set(live.times_quoted().values()) == {1}


def test_a_policy_file_is_published_as_whole_terms(broker, topic, cli):
    Path("policies.csv").write_text(
        "contract_id,time,Ends\nA,2024-07-01,2025-06-30\nB,2024-10-01,\nC,2025-03-01,2026-02-28\n"
    )
    Path("claims.csv").write_text("contract_id,time,amount,reported\nA,2025-01-05,70,2025-03-31\n")
    TRENDED.save("model.json")
    logs = ("policies.csv", "claims.csv", "--until", "Ends")
    kafka = ("--brokers", broker.address, "--topic", topic)
    assert "not sent" not in cli("publish", *logs, *kafka).err
    assert len(read(broker, topic)) == 4
    cli("consume", *kafka, "--model", "model.json", "--store", "book.db", "--until-idle", 0)
    cli("replay", *logs, "--model", "model.json", "--out", "out.jsonl")
    expected = list(map(json.loads, Path("out.jsonl").read_text().splitlines()))
    assert [row["valued_at"] for row in expected] == ["2025-03-31"] * 3
    assert_same(premiums(broker, topic), expected)


def test_days_are_neither_sent_nor_read_by_name_without_a_valuation(broker, topic, cli):
    Path("log.csv").write_text("contract_id,exposure,until,Reported\nA,6,further notice,by phone\n")
    kafka = ("--brokers", broker.address, "--topic", topic)
    said = " ".join(cli("publish", "log.csv", "--ignore", "until", *kafka).err.split())
    assert '"Reported" is not sent' in said and '"until" is not sent' not in said
    assert json.loads(read(broker, topic)[0].value) == {"contract_id": "A", "exposure": 6}
    send(broker, topic, [{"contract_id": "A", "amount": 900, "until": "x", "reported": "y"}])
    sc.Consumer(broker.address, topic, PLAIN, store="book.db").run(until_idle=0)
    [quote] = premiums(broker, topic)
    assert quote["premium"] == pytest.approx(130) and "valued_at" not in quote


def test_last_days_that_are_named_are_kept_for_a_later_valuation(broker, topic, cli):
    live = Live(broker, topic)
    term = {"contract_id": "P0", "time": "2025-01-01", "ends": "2025-01-10", "exposure": 6}
    live.add([term, claim(None, time="2025-01-05")])
    options = ("--brokers", broker.address, "--topic", topic, "--group-id", "g", "--until-idle", 0)
    PLAIN.save("plain.json")
    EARNED.save("earned.json")
    said = cli("consume", *options, "--model", "plain.json", "--until", "ends").err
    assert "whole exposure counts from its first day" in said and live.quotes()[0]["weight"] == 6
    said = cli("consume", *options, "--model", "earned.json", "--set-model").err
    assert "whole exposure" not in said and live.quotes()[0]["weight"] == pytest.approx(3)


def test_valued_at_takes_only_today_and_needs_a_valuation(broker, topic, cli):
    create(broker, topic, 1)
    PLAIN.save("plain.json")
    sc.Engine.open("old.db", PLAIN).close()
    for options, words in {
        "--store old.db --valued-at 2025-06-30": 'can only be "today"',
        "--store old.db --valued-at today": "needs a model with a valuation",
        "--store new.db --model plain.json --valued-at today": "needs a model with a valuation",
    }.items():
        done = cli("consume", "--brokers", broker.address, "--topic", topic, *options.split())
        assert done.status == 2 and words in " ".join(done.err.split())
    assert not Path("new.db").exists()


def test_a_ledger_of_format_1_gains_a_valuation(broker, topic, client):
    """In the fixture, A has 800 on 6 units of past years, and 600 on 1 March 2025."""
    live = Live(broker, topic, partitions=1, client=client)
    create(broker, live.ledger, 1, **KEPT)
    old = [{"value": base64.b64decode(text)} for text in json.loads(LEDGER.read_text())]
    send(broker, live.ledger, old)

    def formats():
        return {
            json.loads(m.value.partition(b"\n")[0])["version"] for m in read(broker, live.ledger)
        }

    live.add([{"contract_id": "A", "time": "2025-06-01", "amount": 100}])
    live.run(PLAIN)
    assert live.quotes()[0]["premium"] == pytest.approx(1900 / 10) and formats() == {1}

    term = {"contract_id": "A", "time": "2026-01-01", "until": "2026-01-20", "exposure": 4}
    live.add([term, claim("2026-01-10", contract_id="A", amount=20)])
    live.run(EARNED, set_model=True)
    live.add([claim("2026-01-15", contract_id="A", amount=30)])
    live.run(EARNED)
    found = [(q["premium"], q["events"], q["valued_at"]) for q in live.quotes()]
    assert found == [(pytest.approx(1950 / 13), 7, "2026-01-15"), (80, 1, "2026-01-15")]
    assert formats() == {1, 2}
