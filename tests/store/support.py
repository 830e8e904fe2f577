"""Numbered events without ids, so that one lost or doubled shows in the premiums."""

import sqlite3
from contextlib import closing

import stream_cred as sc
from tests.support import MODELS, assert_same, frame
from tests.twins.engine import Twin

MODEL, OTHER = MODELS["buhlmann-straub"], MODELS["gamma"]


def events(start, stop):
    return [
        {"contract_id": f"P{n % 3}", "time": 1 + n % 5, "amount": float(n), "exposure": 1.0}
        for n in range(start, stop)
    ]


def send(engine, some):
    return engine.update(**some[0]) if len(some) == 1 else engine.update_many(frame(some))


def expected(some, model=MODEL):
    twin = Twin(model)
    twin.events = [
        event | {"count": None, "event_id": event.get("event_id"), "void": False} for event in some
    ]
    return twin.premiums()


def fill(path, sizes):
    sent = []
    with sc.Engine.open(path, MODEL) as engine:
        for size in sizes:
            send(engine, some := events(len(sent), len(sent) + size))
            sent += some
    return sent


def assert_holds(path, some, model=MODEL):
    with sc.Engine.open(path, readonly=True) as engine:
        assert_same(engine.premiums(), expected(some, model))


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()
