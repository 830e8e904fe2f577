"""A store and a Kafka ledger of format 2 stay readable, and the same events give the same bytes.

fixtures/format-2/make.py says what the two books hold. The figures are those that the release
a50eea3 gave, apart from one test that works them out.
"""

import base64
import json
import re
import shutil
import sqlite3
import subprocess
import sys
from collections import Counter
from contextlib import closing
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pytest

import stream_cred as sc
from tests.consumers.kafka.support import create, premiums, send
from tests.support import assert_same

make = import_module("tests.fixtures.format-2.make")
FIXTURES = Path(make.__file__).parent
RECORDED = json.loads((FIXTURES / "figures.json").read_text(encoding="utf-8"))
TOPIC_ID = re.compile(r"\w{8}(-\w{4}){3}-\w{12}")


def assert_recorded(book, name, rows):
    """A later release may add columns."""
    recorded = RECORDED[f"{book}: {name}"]
    assert len(rows) == len(recorded), name
    assert_same([{column: row[column] for column in recorded[0]} for row in rows], recorded)


def assert_all_recorded(book, path):
    with sc.Engine.open(path, readonly=True) as engine:
        for name, rows in make.figures(engine).items():
            assert_recorded(book, name, rows)


def stored(path, query):
    with closing(sqlite3.connect(path)) as connection:
        return connection.execute(query).fetchall()


def make_again(folder, *arguments):
    """In a process of its own, since the script sets the clock."""
    command = [sys.executable, make.__file__, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def assert_same_segment(body, released):
    """Another pyarrow may pack a table otherwise, so its packing of the release's table passes."""
    if body == released:
        return
    assert not released.startswith(b"{"), (body, released)
    table = pa.ipc.open_stream(released).read_all()
    packed = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4")
    with pa.ipc.new_stream(packed, table.schema, options=options) as writer:
        writer.write_table(table)
    assert body == packed.getvalue().to_pybytes()


@pytest.fixture
def store(tmp_path):
    return shutil.copy(FIXTURES / "book.db", tmp_path)


def test_the_store_gives_the_releases_figures(store):
    assert_all_recorded("store", store)
    with sc.Engine.open(store) as engine:
        assert engine.positions == {"claims feed": "6"}
        assert str(engine.valued_at) == "2024-12-31"


@pytest.mark.parametrize(
    ("step", "day", "first_claim", "second_claim"),
    [
        ("claims", "2024-04-20", 900, 700),
        ("late versions", "2024-03-14", 900, 700),
        ("late versions", "2024-04-20", 1200, 0),
        ("late versions", "2024-05-31", 1500, 300),
    ],
)
def test_late_versions_and_voids_count_from_their_days(store, step, day, first_claim, second_claim):
    """A earns 1 a day from 1 July 2023, and Å-1 half of that from 1 January. k is 100."""
    days_of_2024 = date.fromisoformat(day).timetuple().tm_yday
    with sc.Engine.open(store, readonly=True) as engine:
        table = engine.premiums(known_at=make.MOMENTS[step], valued_at=day, contracts=["A", "Å-1"])
    assert table["premium"].to_pylist() == pytest.approx(
        [
            (100 * 2 + first_claim) / (100 + 184 + days_of_2024),
            (100 * 2 + second_claim) / (100 + days_of_2024 / 2),
        ]
    )


def test_the_store_takes_more_events(store):
    before = stored(store, "SELECT * FROM segments")
    with sc.Engine.open(store) as engine:
        statuses = [{"status": engine.update(**fields).status} for fields in make.SEQUEL]
    assert_recorded("store", "statuses of the sequel", statuses)
    with sc.Engine.open(store, readonly=True) as engine:
        assert_recorded("store", "after the sequel", make.as_rows(engine.premiums()))
        past = engine.premiums(known_at=make.MOMENTS["last model"])
        assert_recorded("store", "now", make.as_rows(past))
    assert stored(store, "SELECT * FROM segments")[: len(before)] == before
    assert stored(store, "PRAGMA user_version") == [(2,)]


def test_its_file_is_known_and_the_erased_contract_stays_out(store, cli):
    done = cli("replay", make.POLICIES, "--store", store, "--factor", "use")
    assert "Events: 5 already in" in done.out
    assert_all_recorded("store", store)


@pytest.mark.slow
def test_the_same_steps_write_the_same_store(store, tmp_path):
    folder = tmp_path / "again"
    folder.mkdir()
    make_again(folder, "store")
    again = folder / "book.db"

    for query in (
        "PRAGMA user_version",
        "PRAGMA application_id",
        "SELECT sql FROM sqlite_master",
        "SELECT * FROM head",
        "SELECT * FROM models",
        "SELECT first, events FROM segments",
    ):
        assert stored(again, query) == stored(store, query), query

    query = "SELECT source, position FROM positions ORDER BY source"
    positions = repr(stored(again, query)).replace(str(folder.resolve()), "/tmp/example")
    assert positions == repr(stored(store, query))

    query = "SELECT body FROM segments"
    for [body], [released] in zip(stored(again, query), stored(store, query), strict=True):
        assert_same_segment(body, released)


def messages_in(path):
    return [base64.b64decode(text) for text in json.loads(path.read_text())]


@pytest.fixture
def export(broker, topic, cli):
    """Puts the release's ledger on the broker. Calling it exports the group to a new store."""
    ledger = f"{topic}.{make.GROUP}.ledger"
    create(broker, topic, 1)
    create(broker, ledger, 1, retention_ms=-1, max_message_bytes=2**22)
    send(broker, ledger, [{"value": value} for value in messages_in(FIXTURES / "ledger.json")])

    def to_store():
        group = ("--brokers", broker.address, "--topic", topic, "--group-id", make.GROUP)
        assert cli("export", *group, "--store", "exported.db").status == 0
        return "exported.db"

    return to_store


def test_the_ledger_gives_the_releases_figures(export):
    assert_all_recorded("ledger", export())


def test_the_ledger_takes_more_events(broker, topic, export):
    """It was kept for a topic of another name, so every premium is owed to this one."""
    consumer = sc.Consumer(broker.address, topic, make.model_of(make.LAST), group_id=make.GROUP)
    consumer.run(until_idle=0)
    assert_recorded("ledger", "now", premiums(broker, topic))

    send(broker, topic, make.SEQUEL)
    counts = consumer.run(until_idle=0)
    statuses = Counter(row["status"] for row in RECORDED["ledger: statuses of the sequel"])
    assert Counter(counts) == statuses
    assert_recorded("ledger", "after the sequel", premiums(broker, topic))
    with sc.Engine.open(export(), readonly=True) as engine:
        assert_recorded("ledger", "after the sequel", make.as_rows(engine.premiums()))


class Message(NamedTuple):
    version: int
    models: list | None
    segment: bytes


def contents_of(ledger_file, topic):
    """The messages that have events or models, and the positions at the end.

    How many messages hold only positions depends on how fast the worker ran. A position loses the
    name and the id of its topic, which differ from one broker to the next.
    """
    messages = []
    positions = {}
    for value in messages_in(ledger_file):
        line, _, segment = value.partition(b"\n")
        head = json.loads(line)
        if segment or "models" in head:
            messages.append(Message(head["version"], head.get("models"), segment))
        for name, position in head["positions"].items():
            positions[name.replace(topic, "TOPIC")] = TOPIC_ID.sub("ID", position)
    return messages, positions


@pytest.mark.exhaustive
def test_the_same_steps_write_the_same_ledger(broker, topic, tmp_path):
    make_again(tmp_path, "ledger", broker.address, topic)
    messages, positions = contents_of(tmp_path / "ledger.json", topic)
    released_messages, released_positions = contents_of(FIXTURES / "ledger.json", "claims")
    assert positions == released_positions
    for message, released in zip(messages, released_messages, strict=True):
        assert (message.version, message.models) == (released.version, released.models)
        assert_same_segment(message.segment, released.segment)
