"""What a host does to a store's files while it is open."""

import os
import shutil
import subprocess
import sys
from multiprocessing import Pipe
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.store import guards
from stream_cred.store.tuning import TUNING
from tests.forks import KILLED, die, fork, needs_fork, status_of
from tests.store.support import MODEL, assert_holds, events, expected, fill, send, sql
from tests.support import assert_same

needs_guards = pytest.mark.skipif(not guards.AVAILABLE, reason="needs the locks of Linux")


@needs_fork
@pytest.mark.parametrize(
    "visit",
    [
        lambda path: sc.Engine.open(path, readonly=True).close(),
        pytest.param(lambda path: sql(path, "SELECT * FROM head"), marks=needs_guards),
    ],
    ids=["a reader", "another program"],
)
def test_a_writer_that_reads_its_own_files_keeps_all_that_it_acknowledges(path, visit):
    """Closing any descriptor of a file drops the process's POSIX locks on it."""
    ours, theirs = Pipe()

    def writer():
        engine = sc.Engine.open(path, MODEL)
        for number, event in enumerate(events(0, 110)):
            engine.update(**event)
            if number == 9:
                for file in path.parent.iterdir():
                    file.read_bytes()
                theirs.send("read")
                theirs.recv()
        die()

    child = fork(writer)
    theirs.close()
    ours.recv()
    visit(path)
    ours.send("visited")
    assert status_of(child) == KILLED
    assert_holds(path, events(0, 110))


def other_store(path):
    with sc.Engine.open(other := path.with_name("other.db"), MODEL) as engine:
        send(engine, events(50, 57))
    return other


def delete_all(path):
    for file in path.parent.glob("book.db*"):
        file.unlink()


REPLACEMENTS = {
    "renamed over": lambda path: other_store(path).replace(path),
    "deleted, then restored": lambda path: (delete_all(path), shutil.copy(other_store(path), path)),
}
REMOVALS = {
    "deleted": Path.unlink,
    "deleted with its side files": delete_all,
    "moved": lambda path: path.rename(path.with_name("moved.db")),
    "folder moved": lambda path: path.parent.rename(f"{path.parent}-moved"),
}
CALLS = {
    "update": lambda engine: send(engine, events(5, 6)),
    "batch": lambda engine: send(engine, events(5, 9)),
    "duplicate": lambda engine: engine.update(**events(0, 1)[0], event_id="first"),
    "erase": lambda engine: engine.erase("P0"),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("harm", REMOVALS | REPLACEMENTS)
def test_a_writer_whose_file_is_gone_acknowledges_nothing(path, harm, call):
    with sc.Engine.open(path, MODEL) as engine:
        CALLS["duplicate"](engine)
        (REMOVALS | REPLACEMENTS)[harm](path)
        for _ in range(2):
            with pytest.raises(sc.StoreError, match=r"book\.db was moved, deleted or") as error:
                CALLS[call](engine)
            assert not isinstance(error.value, sc.InputError)
    if harm in REPLACEMENTS:
        assert_holds(path, events(50, 57))
    if harm == "moved":
        assert_holds(path.with_name("moved.db"), events(0, 1))


@pytest.mark.parametrize("harm", REPLACEMENTS)
def test_the_log_of_a_replaced_file_is_not_applied_to_the_new_one(path, harm, monkeypatch):
    monkeypatch.setattr(TUNING, "settling_seconds", 0.05)
    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 3))
        REPLACEMENTS[harm](path)
        try:
            assert_holds(path, events(50, 57))
        except sc.StoreError as error:
            assert harm == "renamed over" and "Close every engine" in str(error)
    assert_holds(path, events(50, 57))


def copy_over(path):
    subprocess.run(["cp", other_store(path), path], check=True)


@pytest.mark.parametrize("harm", [*REPLACEMENTS.values(), copy_over])
def test_a_reader_serves_the_book_that_is_at_the_path(path, harm):
    fill(path, [3, 1])
    with sc.Engine.open(path, readonly=True) as reader:
        harm(path)
        assert_same(reader.premiums(), expected(events(50, 57)))


@pytest.mark.parametrize("harm", REMOVALS)
def test_a_reader_says_that_its_file_is_gone(path, harm):
    fill(path, [3])
    with sc.Engine.open(path, readonly=True) as reader:
        REMOVALS[harm](path)
        with pytest.raises(sc.StoreError, match="moved or deleted"):
            reader.premium("P0")
        path.parent.mkdir(exist_ok=True)
        other_store(path).replace(path)
        assert_same(reader.premiums(), expected(events(50, 57)))


def test_a_writer_notices_a_copy_over_its_file(path):
    fill(path, [3])
    with sc.Engine.open(path) as engine:
        copy_over(path)
        with pytest.raises(sc.StoreError, match="changed by another writer"):
            send(engine, events(3, 4))
    assert_holds(path, events(50, 57))


@pytest.mark.parametrize("side", ["wal", "shm"])
def test_a_deleted_side_file_loses_nothing_that_was_acknowledged(path, side):
    with sc.Engine.open(path, MODEL) as engine:
        os.utime(path.parent, (0, 0))  # as in a folder that has long been left alone
        send(engine, events(0, 3))
        Path(f"{path}-{side}").unlink()
        Path(f"{path}-{side}").touch()  # as the next connection would
        with pytest.raises(sc.StoreError, match=r"side file.*resend"):
            engine.update(**events(3, 4)[0], event_id="in doubt")
    with sc.Engine.open(path) as engine:
        engine.update(**events(3, 4)[0], event_id="in doubt")
    assert_holds(path, events(0, 4))


@needs_guards
@pytest.mark.parametrize("readonly", [False, True])
def test_a_second_name_for_an_open_store_is_refused(path, readonly, monkeypatch):
    """SQLite would give each name a log of its own."""
    monkeypatch.setattr(TUNING, "settling_seconds", 0.05)
    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 3))
        os.link(path, link := path.with_name("link.db"))
        with pytest.raises(sc.StoreError, match="linked"):
            sc.Engine.open(link, readonly=readonly)
        send(engine, events(3, 4))
    assert_holds(link, events(0, 4))


@pytest.mark.parametrize(
    "chore", ["PRAGMA wal_checkpoint(TRUNCATE)", "VACUUM", "PRAGMA integrity_check", "touch"]
)
def test_harmless_chores_do_not_stop_a_writer(path, chore):
    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 3))
        os.utime(path, (0, 0)) if chore == "touch" else sql(path, chore)
        send(engine, events(3, 4))
    assert_holds(path, events(0, 4))


def test_the_host_may_change_its_working_folder(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with (
        sc.Engine.open("book.db", MODEL) as engine,
        sc.Engine.open("book.db", readonly=True) as own,
    ):
        monkeypatch.chdir(path.parent.parent)
        send(engine, events(0, 3))
        assert_same(own.premiums(), expected(events(0, 3)))


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_lock_file_that_cannot_be_opened_is_named(path):
    fill(path, [1])
    (lock := Path(f"{path}-lock")).unlink(missing_ok=True)
    lock.mkdir() if os.geteuid() == 0 else lock.touch(0)  # no mode keeps root out
    with pytest.raises(sc.StoreError, match=r"book\.db-lock cannot be opened.*delete the file"):
        sc.Engine.open(path)
