"""examples/outbox.py, on a real PostgreSQL."""

import json
import os
import runpy
import subprocess
import sys
from itertools import count
from pathlib import Path
from types import SimpleNamespace

import psycopg
import pytest

import stream_cred as sc
from scripts import postgres
from tests.forks import KILLED, die, fork, needs_fork, status_of

PROGRAM = str(Path(__file__).parents[1] / "examples" / "outbox.py")
outbox = SimpleNamespace(**runpy.run_path(PROGRAM))
pytestmark = [needs_fork, pytest.mark.slow]


@pytest.fixture(scope="module")
def server(need):
    need(postgres.lacks())
    with postgres.server() as port, pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("PG")]:
            patch.delenv(name)
        where = {"HOST": "127.0.0.1", "PORT": f"{port}", "USER": "claims", "DATABASE": "postgres"}
        for name, value in where.items():
            patch.setenv(f"PG{name}", value)
        yield


@pytest.fixture
def database(server):
    with psycopg.connect(autocommit=True) as connection:
        connection.execute("DROP SCHEMA public CASCADE; CREATE SCHEMA public")
        yield connection


def relay(path):
    with psycopg.connect(autocommit=True) as own, sc.Engine.open(path, outbox.MODEL) as engine:
        outbox.relay(own, engine)


def premiums(database):
    return dict(database.execute("SELECT * FROM premiums"))


def test_a_revision_that_was_rolled_back_never_counts(database, tmp_path):
    for _ in range(2):
        done = subprocess.run([sys.executable, PROGRAM, tmp_path / "book.db"], capture_output=True)
        assert done.stdout == b"POL-1 160\n", done.stderr  # (4 · 100 + 1200) / (4 + 6), not 940


def test_a_transaction_that_commits_late_is_not_skipped(database, tmp_path):
    database.execute(outbox.TABLES)
    with psycopg.connect() as slow:
        outbox.record(slow, contract_id="A", amount=900)
        outbox.record(database, contract_id="A", exposure=6)
        relay(tmp_path / "book.db")
    relay(tmp_path / "book.db")
    assert premiums(database) == {"A": 130}


FIRST = [  # most have no ids, so one that was taken twice would show
    {"contract_id": "A", "exposure": 6},
    {"contract_id": "A", "amount": 900, "event_id": "C-1"},
    {"contract_id": "B", "exposure": 1, "amount": 30},
]
BAD = [{"contract_id": "B", "amount": "much"}, FIRST[1] | {"amount": 1}, "no event"]
SECOND = [
    {"contract_id": "B", "amount": 70},
    {"contract_id": "A", "amount": 1200, "event_id": "C-1", "revision": 1},
    {"contract_id": "C", "exposure": 2},
]


def relay_until(line, path):
    """Die on the way to the nth line that is run of the example."""
    lines = count()

    def trace(frame, event, _):
        if frame.f_code.co_filename != PROGRAM:
            return None
        if event == "line" and next(lines) == line:
            die()
        return trace

    sys.settrace(trace)
    relay(path)


def host(database, events):
    for event in events:
        database.execute("INSERT INTO outbox (event) VALUES (%s)", [json.dumps(event)])
        with database.transaction(force_rollback=True):
            outbox.record(database, contract_id="A", amount=9000)


@pytest.mark.exhaustive
@pytest.mark.parametrize("bad", [[], BAD], ids=["clean", "with bad events"])
def test_a_kill_at_each_step_ends_on_a_clean_replays_premiums(database, cli, bad):
    Path("log.jsonl").write_text("\n".join(map(json.dumps, FIRST + SECOND)))
    outbox.MODEL.save("model.json")
    table = cli("replay", "log.jsonl", "--model", "model.json", "--out", "-").table
    clean = {row["contract_id"]: pytest.approx(float(row["premium"])) for row in table}
    assert clean["A"] == 160
    database.execute(outbox.TABLES)
    for line in count():
        database.execute("DELETE FROM outbox; DELETE FROM dead_letters")
        host(database, FIRST)
        relay(path := f"{line}.db")
        host(database, [SECOND[0], *bad, *SECOND[1:]])
        status = status_of(fork(lambda line=line, path=path: relay_until(line, path)))
        relay(path)
        assert premiums(database) == clean
        letters = database.execute("SELECT event FROM dead_letters ORDER BY id")
        assert [event for (event,) in letters] == bad
        if status != KILLED:
            break
    assert status == 0 and line > 15
