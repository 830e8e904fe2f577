"""The consumer and the publisher, as a user meets them, on a real broker."""

import json
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import stream_cred as sc
from scripts.broker import free_port
from stream_cred.consumers.kafka.tuning import TUNING
from tests.consumers.kafka.support import CLIENTS, create, get, premiums, read, send
from tests.support import MODELS, assert_same, frame

MODEL = MODELS["severity"]
each_mode = pytest.mark.parametrize("mode", ["store", "group"])
each_client = pytest.mark.parametrize("client", CLIENTS)


@pytest.fixture
def client():
    return CLIENTS[0]


@pytest.fixture
def kafka(cli, broker, topic, client):
    """Run a command on the test's topic. The first argument of `consume` is the mode."""
    MODEL.save("model.json")

    def run(command, *arguments, status=0):
        if command == "consume":
            more = ("--store", "book.db") if arguments[0] == "store" else ("--group-id", topic)
            arguments = ("--model", "model.json", "--until-idle", 0, *more, *arguments[1:])
        where = ("--brokers", broker.address, "--topic", topic, "--client", client)
        outcome = cli(command, *where, *arguments)
        assert outcome.status == status, outcome.err
        return outcome

    return run


def expected(events):
    engine = sc.Engine(MODEL)
    engine.update_many(frame(events))
    return engine.premiums()


def replayed(cli, *log):
    outcome = cli("replay", *log, "--model", "model.json", "--out", "replayed.parquet")
    assert outcome.status == 0, outcome.err
    return pq.read_table("replayed.parquet")


BOTH = "policies claims", "--exposure BCcov"
WISCONSIN = {
    "sequential": ("claims", "", "--model sequential --set scale=log"),
    "buhlmann-straub": (*BOTH, "--set cap=auto"),
    "counted": (BOTH[0], f"{BOTH[1]} --count Freq", "--target frequency"),
}


@pytest.mark.exhaustive
@each_mode
@pytest.mark.parametrize("case", WISCONSIN)
def test_wisconsin(data, cli, kafka, broker, topic, case, mode):
    files, columns, fit = map(str.split, WISCONSIN[case])
    log = [data / f"wisconsin-{name}.csv" for name in files]
    log += ["--contract", "PolicyNum", "--time", "Year", "--amount", "Claim", *columns]
    assert cli("fit", *log, *fit, "--out", "model.json").status == 0
    assert "cannot be sent twice safely" in " ".join(kafka("publish", *log).err.split())
    kafka("consume", mode)
    table = replayed(cli, *log)
    assert len(set(table["premium"].to_pylist())) > 100
    assert_same(premiums(broker, topic), table)


def test_claims_that_a_policy_file_counts_are_not_counted_again(cli, kafka, broker, topic):
    Path("policies.csv").write_text("contract_id,exposure,count\nA,1,2\n")
    Path("claims.csv").write_text("contract_id,amount\nA,10\nA,30\n")
    kafka("publish", "policies.csv", "claims.csv")
    kafka("consume", "store")
    assert [(row["weight"], row["observed"]) for row in premiums(broker, topic)] == [(2, 20)]


@each_client
def test_kcat_with_every_codec(need, kafka, broker, topic):
    need(None if shutil.which("kcat") else "kcat not found")
    create(broker, topic)
    events = []
    for codec in ("none", "gzip", "snappy", "lz4", "zstd"):
        some = [{"contract_id": f"P-{i % 9}", "amount": i + len(codec)} for i in range(200)]
        lines = "".join(f"{e['contract_id']}|{json.dumps({'amount': e['amount']})}\n" for e in some)
        command = ["kcat", "-P", "-b", broker.address, "-t", topic, "-K|"]
        command += ["-X", f"compression.codec={codec}"]
        subprocess.run(command, input=lines, text=True, check=True, timeout=60)
        events += some
    stored = b"".join(path.read_bytes() for path in broker.folder.glob(f"data/{topic}-*/*.log"))
    assert all(magic in stored for magic in (b"\x1f\x8b\x08", b"\x04\x22\x4d\x18", b"\x28\xb5\x2f"))
    kafka("consume", "group", "--partitioner", "crc32")
    assert_same(premiums(broker, topic), expected(events))


BAD = [
    (b"{not json", "not valid JSON"),
    (b'{"amount": 1}{"amount": 2}', "not valid JSON"),
    (b'{"amount": "\xff"}', "not valid JSON"),
    (b"[1]", "not a JSON object"),
    (b"", "empty"),
    (None, "tombstone"),
    (b"\0\0\0", "not valid JSON"),
    (b'{"amount": "a lot"}', "not a number"),
    (b'{"amount": true}', "not a number"),
    (b'{"amount": NaN}', "not a number"),
    (b'{"amount": 1e999}', "limit of 1e15"),
    (b'{"paid": 1}', "no amount, count or exposure"),
    (b'{"amount": 1, "infer_count": "no"}', "true or false"),
    (b'{"amount": 1, "revision": 1}', "needs an event_id"),
    (b'{"amount": 1, "time": "soon"}', "not a date"),
    (b'{"amount": 1, "time": 3}', "date"),
    (b'{"amount": 2, "event_id": "first", "time": "2026-01-01"}', "revision"),
    (b'{"amount": 1, "x": ' + b"[" * 99 + b"]" * 99 + b"}", "limit of 32"),
    (b'{"amount": 1, "x": "' + b"x" * 2**20 + b'"}', "limit of 1 MiB"),
]


@each_mode
@each_client
def test_bad_messages_are_rejected_and_passed(kafka, broker, topic, mode):
    create(broker, topic, 1, max_message_bytes=2**23)
    first = {"contract_id": "A", "amount": 1, "event_id": "first", "time": "2026-01-01"}
    bad = [({"key": b"A", "value": value}, reason) for value, reason in BAD]
    bad += [({"key": None, "value": b'{"amount": 1}'}, "needs a contract")]
    bad += [({"key": b"\xff", "value": b'{"amount": 1}'}, "UTF-8")]
    huge, last = {"key": b"A", "value": b"x" * 5_000_000}, first | {"event_id": "last"}
    send(broker, topic, [first, *(message for message, _ in bad), huge, last])
    assert f"2 applied, {len(bad) + 1} rejected" in kafka("consume", mode).err
    *rejects, cut = read(broker, f"{topic}.rejects")
    for offset, (reject, (message, reason)) in enumerate(zip(rejects, bad, strict=True), 1):
        notes = {name: note.decode() for name, note in reject.headers}
        assert (reject.key, reject.value) == (message["key"], message["value"] or b"")
        assert reason in notes.pop("reason")
        assert notes == {"topic": topic, "partition": "0", "offset": str(offset)}
    assert dict(cut.headers)["cut_from"] == b"5000000"
    assert set(cut.value) == set(b"x")
    assert_same(premiums(broker, topic), expected([first, last]))


@each_client
def test_key_timestamp_and_frame(kafka, broker, topic):
    MODEL.model_copy(update={"time_kind": "dates"}).save("model.json")
    create(broker, topic)
    value, moment = b'{"amount": 70, "event_id": "E"}', datetime(2026, 3, 1, 12, tzinfo=UTC)
    stamp = int(moment.timestamp() * 1000)
    again = {"key": b"A", "value": b"\0\0\0\0\x07" + value, "timestamp_ms": stamp + 5000}
    send(broker, topic, [{"key": b"A", "value": value, "timestamp_ms": stamp}, again])
    assert "1 applied, 1 duplicate." in kafka("consume", "store").err
    send(broker, topic, [again])
    assert "Events: 1 duplicate." in kafka("consume", "store").err
    with sc.Engine.open("book.db", readonly=True) as engine:
        assert engine.explain("A")["time"].to_pylist() == [moment]


def test_column_options(kafka, broker, topic):
    create(broker, topic)
    event = {"Policy": "A", "Paid": 70, "On": "01/03/2026", "count": "ignored"}
    send(broker, topic, [{"key": b"other", "value": json.dumps(event).encode()}])
    options = "--contract Policy --amount Paid --time On --time-format %d/%m/%Y --ignore count"
    kafka("consume", "store", *options.split())
    assert_same(premiums(broker, topic), expected([{"contract_id": "A", "amount": 70}]))


@each_client
def test_publish_keeps_every_field(cli, kafka, broker, topic):
    events = [
        {"amount": 0.1, "event_id": "1", "group": ["N", "7"], "factors": {"age": 3, "use": "van"}},
        {"amount": 80, "event_id": "1", "revision": 2, "time": "2026-03-02T10:00:00.000001"},
        {"amount": 5, "count": 2, "exposure": 0.5, "event_id": "2"},
        {"void": True, "event_id": "2", "revision": 1},
    ]
    events = [{"contract_id": "Å-007", "time": "2026-03-01"} | event for event in events]
    Path("log.jsonl").write_text("".join(json.dumps(event) + "\n" for event in events))
    for _ in range(2):
        assert (
            "twice" not in kafka("publish", "log.jsonl", "--partitions", 2, "--key", "contract").err
        )
    for event in events[:2]:  # as the log has a count column
        event["infer_count"] = False
    sent = read(broker, topic)
    assert [(m.key.decode(), json.loads(m.value)) for m in sent] == [
        ("Å-007", e) for e in events
    ] * 2
    kafka("consume", "group")
    assert_same(premiums(broker, topic), replayed(cli, "log.jsonl"))


def test_a_bad_log_sends_nothing_unless_set_aside(kafka, broker, topic):
    create(broker, topic)
    Path("log.csv").write_text("contract_id,amount\nA,1\nB,oops\n")
    assert "line 3" in kafka("publish", "log.csv", status=2).err
    assert read(broker, topic) == []
    assert "Sent 1 event" in kafka("publish", "log.csv", "--rejects", "bad.csv").err
    assert [message.key for message in read(broker, topic)] == [b"A"]
    assert "oops" in Path("bad.csv").read_text()


@each_client
def test_topics_that_would_lose_events_are_refused(kafka, broker, topic):
    assert "There is no topic" in kafka("consume", "store", status=2).err
    create(broker, topic, cleanup_policy="compact")
    Path("log.csv").write_text("contract_id,amount\nA,1\n")
    assert "is compacted" in kafka("publish", "log.csv", status=2).err
    assert "is compacted" in kafka("consume", "store", status=2).err


@pytest.mark.parametrize("config", [{"cleanup_policy": "compact"}, {"max_message_bytes": 20_000}])
def test_a_rejects_topic_that_could_stall_is_refused(kafka, broker, topic, config):
    create(broker, topic)
    create(broker, f"{topic}.rejects", **config)
    assert "needs cleanup.policy=delete" in kafka("consume", "store", status=2).err


def test_metrics_and_health(broker, topic, tmp_path, monkeypatch):
    create(broker, topic, 1)
    event = {"contract_id": "A", "amount": 1, "event_id": "E"}
    send(broker, topic, [event, event, {"key": b"A", "value": b"?"}])
    port = free_port()
    consumer = sc.Consumer(broker.address, topic, MODEL, store=tmp_path / "book.db", metrics=port)
    wanted = ['events_total{status="applied"} 1', "rejects_total 1", "duplicates_total 1"]
    wanted += ['lag{partition="0"} 0', "commit_seconds_count"]
    with ThreadPoolExecutor(1) as pool:
        running, page = pool.submit(consumer.run), ""
        try:
            for _ in range(1200):
                if running.done() or all(f"stream_cred_{line}" in page for line in wanted):
                    break
                time.sleep(0.1)
                with suppress(ConnectionError):
                    page = get(port, "/metrics")[1]
            assert [line for line in wanted if f"stream_cred_{line}" not in page] == []
            assert (get(port, "/health"), get(port, "/")[0]) == ((200, "ok\n"), 404)
            monkeypatch.setattr(TUNING, "stalled_after", 0)
            assert get(port, "/health")[0] == 503
        finally:
            consumer.stop()
    assert {name for name, n in running.result().items() if n} == {
        "applied",
        "duplicate",
        "rejected",
    }


@pytest.mark.exhaustive
def test_the_walk_through(broker, tmp_path):
    script = Path(__file__).parents[3] / "consumers" / "kafka.sh"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    options = {"env": os.environ | {"PATH": path}, "capture_output": True, "text": True}
    done = subprocess.run(["sh", script, broker.address], cwd=tmp_path, timeout=600, **options)
    assert done.returncode == 0, done.stderr
    assert "Events: 60 applied." in done.stderr
    assert "Events: 1 applied, 1 duplicate." in done.stderr


@each_mode
def test_a_far_time_is_rejected_and_a_revisions_time_of_day_counts(kafka, broker, topic, mode):
    MODELS["decayed"].save("model.json")
    claim = {"contract_id": "A", "time": "2024-01-01", "event_id": "C", "amount": 9, "exposure": 1}
    void = claim | {"revision": "2024-03-01T10:00:00", "void": True}
    reopened = claim | {"revision": "2024-03-01T15:00:00"}
    create(broker, topic, 1)
    send(broker, topic, [claim | {"time": "2206-01-01", "event_id": "D"}])
    Path("log.jsonl").write_text("\n".join(map(json.dumps, (void, reopened))))
    kafka("publish", "log.jsonl")
    kafka("consume", mode)
    assert [quote["observed"] for quote in premiums(broker, topic)] == [pytest.approx(9)]
    [reject] = read(broker, f"{topic}.rejects")
    assert "cannot be meant" in str(reject)
