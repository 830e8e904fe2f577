"""A real PostgreSQL table, streamed through Kafka Connect and Debezium."""

import csv
import json
import random
from contextlib import ExitStack
from datetime import date, timedelta
from decimal import Decimal
from pathlib import Path

import psycopg
import pyarrow.parquet as pq
import pytest

from scripts import postgres
from scripts.broker import HOST, connect
from tests.consumers.kafka.streams import wait_for
from tests.consumers.kafka.support import create, premiums, read
from tests.support import MODELS, assert_same

pytestmark = pytest.mark.exhaustive
COLUMNS = [
    "--contract",
    "policy",
    "--event-id",
    "id",
    "--time",
    "loss_date",
    "--amount",
    "incurred",
]
KEYS = {"by_id": {}, "by_policy": {"message.key.columns": "public.claims:policy"}}


@pytest.fixture
def database(need):
    need(postgres.lacks())
    login = {"user": "claims", "dbname": "postgres", "autocommit": True}
    with postgres.server() as port, psycopg.connect(host=HOST, port=port, **login) as connection:
        yield connection


def work(database, draw, ids):
    """As claim handlers would: new claims, new reserves, wrong policies, and withdrawals."""
    for id_ in ids:
        day, policy = date(2020, 1, 1) + timedelta(draw.randrange(1500)), f"P{draw.randrange(12)}"
        amount, other = Decimal(draw.randrange(1, 10**6)) / 100, draw.randrange(id_ + 1)
        database.execute("INSERT INTO claims VALUES (%s, %s, %s, %s)", [id_, policy, day, amount])
        statement, *values = draw.choice(
            [
                ("UPDATE claims SET incurred = %s", amount),
                ("UPDATE claims SET incurred = incurred + 1, loss_date = %s", day),
                ("UPDATE claims SET policy = %s", policy),
                ("DELETE FROM claims",),
            ]
        )
        database.execute(f"{statement} WHERE id = %s", [*values, other])
    database.execute("INSERT INTO claims VALUES (%s, 'last', '2024-01-01', 1)", [-ids[-1]])
    return -ids[-1]


def test_a_claims_table_ends_on_the_premiums_of_its_replay(database, broker, topic, cli, tmp_path):
    database.execute(
        "CREATE TABLE claims (id int PRIMARY KEY, policy text NOT NULL, loss_date date,"
        " incurred numeric(12, 2), noted timestamp DEFAULT now());"
        " ALTER TABLE claims REPLICA IDENTITY FULL"
    )
    common = {"connector.class": "io.debezium.connector.postgresql.PostgresConnector"}
    common |= {"database.hostname": HOST, "database.port": database.info.port}
    common |= {"database.user": "claims", "database.dbname": "postgres", "plugin.name": "pgoutput"}
    topics = {name: f"{topic}-{name}.public.claims" for name in KEYS}
    connectors = [
        common
        | keys
        | {"topic.prefix": f"{topic}-{name}"}
        | dict.fromkeys(("name", "slot.name", "publication.name"), name)
        for name, keys in KEYS.items()
    ]
    for name in topics.values():
        create(broker, name)

    def wait(last):
        mark = json.dumps({"id": last}, separators=(",", ":"))[:-1].encode() + b","
        for name in topics.values():
            wait_for(
                lambda name=name: any(mark in (m.value or b"") for m in read(broker, name)), 180
            )

    def consume():
        said = ""
        for name, mode in (("by_id", "--store=book.db"), ("by_policy", f"--group-id={topic}")):
            where = ("--brokers", broker.address, "--topic", topics[name], "--until-idle", 0, mode)
            done = cli(
                "consume", *where, "--model", "model.json", "--envelope", "debezium", *COLUMNS
            )
            assert done.status == 0 and "rejected" not in done.err, done.err
            said += done.err
        return said

    MODELS["severity"]._with(half_life=2).save("model.json")
    draw = random.Random(1)
    with ExitStack() as stack:

        def start():
            worker = stack.enter_context(connect.start(tmp_path, broker.address, *connectors))
            stack.callback(worker.kill)
            return worker

        last, worker = work(database, draw, range(60)), start()
        wait(last)  # the snapshot
        wait(work(database, draw, range(60, 120)))
        worker.terminate()  # which saves its offsets
        worker.wait(120)
        last, worker = work(database, draw, range(120, 180)), start()
        wait(last)
        consume()
        worker.kill()  # which does not, so it sends those changes again
        worker.wait()
        last, worker = work(database, draw, range(180, 240)), start()
        wait(last)
    said = consume()
    assert all(status in said for status in ("applied", "revised", "voided", "duplicate"))

    with Path("claims.csv").open("w", newline="") as file:
        rows = database.execute("SELECT id, policy, loss_date, incurred FROM claims")
        csv.writer(file).writerows([("id", "policy", "loss_date", "incurred"), *rows])
    assert (
        cli("replay", "claims.csv", *COLUMNS, "--model", "model.json", "--out", "p.parquet").status
        == 0
    )
    for name in topics.values():
        assert_same(
            [quote for quote in premiums(broker, name) if quote["events"]],
            pq.read_table("p.parquet"),
        )
