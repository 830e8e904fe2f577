"""What the file holds, and the files that are refused."""

import json
import random
import shutil
import sqlite3
import subprocess
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from zlib import crc32

import numpy as np
import pyarrow as pa
import pytest

import stream_cred as sc
from stream_cred.errors import StoreError
from stream_cred.store import segments
from tests.store.support import MODEL, OTHER, assert_holds, events, expected, fill, send, sql
from tests.support import assert_same


def stored(path):
    """The events, read as the manual describes the format."""
    found = []
    for first, size, checksum, body in sql(path, "SELECT * FROM segments ORDER BY first"):
        single = body.startswith(b"{")
        rows = [json.loads(body)] if single else pa.ipc.open_stream(body).read_all().to_pylist()
        assert (first, size, checksum) == (len(found), len(rows), crc32(body))
        found += rows
    assert sql(path, "SELECT events FROM head") == [(len(found),)]
    return found


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize("followers", [0, 8], ids=["single", "merged"])
def test_every_field_is_kept(path, followers):
    event = {
        "time": datetime(1969, 3, 1, 2, 3, 4, 567891, UTC),
        "amount": 0.1 + 0.2,
        "count": 0.0,
        "exposure": -1e15,
        "event_id": 'C"\\ 17é',
        "revision": 20260301,
    }
    with sc.Engine.open(path, MODEL) as engine:
        engine.update("007", **event, group=["North", "Å"], factors={"age": 31, "use": "taxi"})
        engine.update("007", event_id="early", void=True)
        accepted = engine.explain("007")["accepted_at"]
        for _ in range(followers):
            engine.update("7", time="2020-01-01", amount=1)
    with sc.Engine.open(path) as engine:
        live, void = engine.explain("007").to_pylist()
        assert engine.explain("007")["accepted_at"] == accepted
    assert {name: live[name] for name in event} == event
    assert json.loads(live["group"]) == ["North", "Å"]
    assert json.loads(live["factors"]) == {"age": 31, "use": "taxi"}
    assert (void["status"], void["time"], void["amount"]) == ("void", None, None)


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize("sizes", [[1], [1, 2], [15], [1, 1, 1, 7, 15, 16, 17, 40]], ids=str)
def test_merging_keeps_every_event_in_order(path, sizes):
    chance, size = random.Random(1), 0
    sc.Engine.open(path, MODEL).close()
    with sc.Engine.open(path, readonly=True) as reader:
        for _ in range(4):
            with sc.Engine.open(path) as writer:
                for step in chance.choices(sizes, k=20):
                    send(writer, events(size, size := size + step))
                    if chance.random() < 0.3:
                        assert_same(reader.premiums(), expected(events(0, size)))
    assert [event["amount"] for event in stored(path)] == list(range(size))
    assert len(sql(path, "SELECT first FROM segments")) <= 7 * (size // 16 + 1)


@pytest.mark.slow
@pytest.mark.parametrize("sizes", [[1] * 2000, [9000] * 150], ids=["singles", "batches"])
def test_the_log_stays_short_and_the_book_is_not_read_again(path, sizes, monkeypatch):
    monkeypatch.delattr("stream_cred.store.sqlite.SqliteJournal._holds_this_book")
    amounts = np.random.default_rng(0).random(sizes[0])  # which do not compress
    with sc.Engine.open(path, MODEL) as engine:
        for size in sizes:
            engine.update_many({"contract_id": np.zeros(size, int), "amount": amounts})
            assert Path(f"{path}-wal").stat().st_size < 8e6


def test_single_updates_leave_few_segments(path):
    assert_holds(path, fill(path, [1] * 600))
    assert len(sql(path, "SELECT first FROM segments")) < 100


@pytest.mark.usefixtures("short_segments")
def test_an_update_after_an_erasure_does_not_write_the_whole_book_again(path):
    fill(path, [800])
    with sc.Engine.open(path) as engine:
        engine.erase("P1")
        early = sql(path, "SELECT * FROM segments WHERE first < 300")
        send(engine, events(0, 1))
    assert sql(path, "SELECT * FROM segments WHERE first < 300") == early


@pytest.mark.slow
def test_changed_bytes_are_refused_or_harmless(path):
    premiums, sound = expected(fill(path, [1, 30, 1, 1, 200, 1])), path.read_bytes()
    chance, refused = random.Random(2), 0
    used = [place for place, byte in enumerate(sound) if byte]
    cases = [sound[:size] for size in (1, 50, 100, *chance.sample(range(101, len(sound)), 25))]
    for place in [*range(16, 112, 3), *chance.sample(used, 200)]:
        cases.append(flipped := bytearray(sound))
        flipped[place] ^= 1 << chance.randrange(8)
    for number, content in enumerate(cases):
        (copy := path.with_name(f"{number}.db")).write_bytes(content)
        try:
            with sc.Engine.open(copy, MODEL, readonly=number % 2 == 1) as engine:
                assert_same(engine.premiums(), premiums)
        except (sc.InputError, StoreError) as error:
            assert str(copy) in str(error)
            refused += 1
    assert refused > len(cases) / 2


@pytest.mark.parametrize(
    "loss",
    [
        *(f"DELETE FROM segments WHERE first = {first}" for first in (0, 1, 4, 5)),
        *(f"DELETE FROM {table}" for table in ("segments", "models", "head")),
        "DROP TABLE positions",
        "UPDATE head SET events = 5",
        "UPDATE head SET erasures = NULL",
        "UPDATE segments SET body = NULL",
        "UPDATE models SET model = replace(model, '40', '41')",
    ],
)
def test_lost_rows_are_noticed(path, loss):
    fill(path, [1, 3, 1, 1])
    sql(path, loss)
    with pytest.raises(sc.InputError, match=r"book\.db is damaged"):
        sc.Engine.open(path, MODEL)


def test_erasure_does_not_hide_a_lost_segment(path):
    fill(path, [1, 3, 1, 1])
    with sc.Engine.open(path) as engine:
        sql(path, "DELETE FROM segments WHERE first = 1")
        with pytest.raises(sc.InputError, match="damaged"):
            engine.erase("P0")


@pytest.mark.parametrize("kind", ["text", "one byte", "database", "database with a log"])
def test_a_foreign_file_is_left_as_it_was(path, kind):
    if kind == "database":
        sql(path, "CREATE TABLE claims (paid)")
    elif kind == "database with a log":
        with closing(sqlite3.connect(source := path.with_name("source"))) as connection:
            connection.executescript("PRAGMA journal_mode = WAL; CREATE TABLE claims (paid)")
            for suffix in ("", "-wal"):
                shutil.copy(f"{source}{suffix}", f"{path}{suffix}")
    else:
        path.write_text("contract_id,amount\nA,1\n" * 50 if kind == "text" else "\n")
    before = {file: file.read_bytes() for file in path.parent.iterdir()}
    for readonly in (False, True):
        with pytest.raises(sc.InputError, match=r"book\.db is not a stream-cred store"):
            sc.Engine.open(path, MODEL, readonly=readonly)
    assert {file: file.read_bytes() for file in before} == before


def test_a_newer_format_or_model_is_refused_by_name(path):
    fill(path, [1])
    text = '{"model": "later"}'
    checksum = crc32(f"1 {text}".encode())
    sql(path, f"UPDATE models SET accepted_at = 1, checksum = {checksum}, model = '{text}'")
    with pytest.raises(sc.InputError, match=r"book\.db cannot be read by this release.*later"):
        sc.Engine.open(path)
    sql(path, "PRAGMA user_version = 3")
    with pytest.raises(sc.InputError, match=r"book\.db has store format 3.*Upgrade"):
        sc.Engine.open(path)


def test_a_different_model_points_to_set_model(path):
    sent = fill(path, [4])
    with pytest.raises(sc.InputError, match=r"different model.*set_model"):
        sc.Engine.open(path, OTHER)
    with sc.Engine.open(path) as engine:
        engine.set_model(OTHER)
    sc.Engine.open(path, OTHER).close()
    assert_holds(path, sent, OTHER)


@pytest.mark.usefixtures("short_segments")
def test_erasure_leaves_no_trace_in_any_file(path, monkeypatch):
    monkeypatch.setattr(segments, "_OPTIONS", pa.ipc.IpcWriteOptions())  # nothing hides in LZ4

    def traces():
        content = b"".join(file.read_bytes() for file in copies())
        return [word for word in (b"SECRET", b"HIDDEN", b"PRIVATE") if word in content]

    def copies():  # by another process: closing a file here would drop SQLite's locks on it
        subprocess.run(["cp", *path.parent.glob("book.db*"), folder], check=True)
        return folder.iterdir()

    (folder := path.with_name("copies")).mkdir()
    model = MODEL.model_copy(update={"evidence": {"findings": ['Contract "SECRET" is large.']}})
    with sc.Engine.open(path, model) as engine, sc.Engine.open(path, readonly=True) as reader:
        for n in range(40):
            own = {"contract_id": "SECRET", "event_id": f"HIDDEN-{n // 2}", "revision": n}
            own |= {"time": 1, "amount": 5.0, "group": "PRIVATE"}
            send(engine, [own, *events(n, n + 1)] if n % 3 else [own])
        assert len(traces()) == 3 and reader.premium("SECRET").events == 20
        assert engine.erase("SECRET") == 40
        assert traces() == []
        others = [event for n, event in enumerate(events(0, 40)) if n % 3]
        assert_same(reader.premiums(), expected(others))
    assert [event["amount"] for event in stored(path)] == [event["amount"] for event in others]
