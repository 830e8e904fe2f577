"""Keep premiums in step with a claim system's PostgreSQL database, whatever fails or rolls back.

The claim system never calls the engine. It writes each event to an outbox table, in the transaction
that changes the claim. A relay carries what has been committed to the store, and the premiums back.

Run: python examples/outbox.py book.db
It needs psycopg and PostgreSQL 13 or later, which it finds by PGHOST, PGUSER and the like.
"""

import sys

import psycopg
from psycopg.types.json import Jsonb

import stream_cred as sc

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
TABLES = """
    CREATE TABLE IF NOT EXISTS outbox (
        xid xid8 DEFAULT pg_current_xact_id(), id bigserial, event jsonb, PRIMARY KEY (xid, id));
    CREATE TABLE IF NOT EXISTS dead_letters (id bigint PRIMARY KEY, event jsonb, reason text);
    CREATE TABLE IF NOT EXISTS premiums (contract_id text PRIMARY KEY, premium float8);
    CREATE TABLE IF NOT EXISTS premiums_cursor AS SELECT NULL::text AS since
"""
# Ids are drawn before the commit, so a lower one can appear after a higher, and "id > the last"
# would skip it. Go by transaction, and stop short of the oldest that is still running.
UNREAD = """
    SELECT xid::text, id, event FROM outbox
    WHERE (xid, id) > (%s::xid8, %s::bigint) AND xid < pg_snapshot_xmin(pg_current_snapshot())
    ORDER BY outbox.xid, id LIMIT 1000
"""


def record(database: psycopg.Connection, **event: object) -> None:
    """The claim system's part. Give a revision its `time` too, as it may be relayed first."""
    database.execute("INSERT INTO outbox (event) VALUES (%s)", [Jsonb(event)])


def relay(database: psycopg.Connection, engine: sc.Engine) -> None:
    """Call it every second or so, from one process. After any failure, just call it again."""
    while rows := database.execute(
        UNREAD, engine.positions.get("outbox", "0 0").split()
    ).fetchall():
        take(database, engine, rows)
    write_back(database, engine)


def take(database: psycopg.Connection, engine: sc.Engine, rows: list) -> None:
    """The position is stored in the same commit as the events, so none is lost or taken twice."""
    xid, number, event = rows[-1]
    position = ("outbox", f"{xid} {number}")
    try:
        engine.update_many([row[2] for row in rows], position=position)
    except sc.InputError as error:  # an event is at fault; a StoreError must stop the relay
        if len(rows) > 1:
            for row in rows:
                take(database, engine, [row])
            return
        letter = [number, Jsonb(event), str(error)]
        database.execute(
            "INSERT INTO dead_letters VALUES (%s, %s, %s) ON CONFLICT DO NOTHING", letter
        )
        engine.update_many([], position=position)


def write_back(database: psycopg.Connection, engine: sc.Engine) -> None:
    """The same idea the other way: the cursor is stored in the same commit as the premiums."""
    with database.transaction(), database.cursor() as cursor:
        [(since,)] = cursor.execute("SELECT since FROM premiums_cursor FOR UPDATE")
        changes = engine.changes(since)
        if changes.is_whole:
            cursor.execute("DELETE FROM premiums")
        cursor.executemany(
            "INSERT INTO premiums VALUES (%(contract_id)s, %(premium)s)"
            " ON CONFLICT (contract_id) DO UPDATE SET premium = excluded.premium",
            changes.quotes.to_pylist(),
        )
        cursor.execute("UPDATE premiums_cursor SET since = %s", [changes.cursor])


def main(store: str) -> None:
    with psycopg.connect(autocommit=True) as database, sc.Engine.open(store, MODEL) as engine:
        database.execute(TABLES)
        claim = {"contract_id": "POL-1", "event_id": "C-1", "time": "2026-03-01"}
        with database.transaction():
            record(database, contract_id="POL-1", event_id="Y-2026", time="2026-01-01", exposure=6)
            record(database, **claim, amount=1200)
        with database.transaction(force_rollback=True):
            record(database, **claim, revision=1, amount=9000)
        relay(database, engine)
        for contract, premium in database.execute("SELECT * FROM premiums"):
            print(f"{contract} {premium:.0f}")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
