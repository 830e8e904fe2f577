"""A host that forks, as a preloading web server or multiprocessing does."""

import threading
from contextlib import contextmanager
from multiprocessing import Pipe

import pytest

import stream_cred as sc
from stream_cred.store.tuning import TUNING
from tests.forks import KILLED, die, fork, in_child, needs_fork, status_of
from tests.store.support import MODEL, assert_holds, events, expected, fill, send
from tests.support import assert_same

pytestmark = needs_fork


def assert_refuses(engine):
    calls = (lambda: send(engine, events(9, 10)), lambda: send(engine, events(9, 12)))
    for call in (*calls, lambda: engine.premium("P0"), lambda: engine.erase("P0")):
        with pytest.raises(sc.StoreError, match="forked"):
            call()


def test_a_child_cannot_go_on_with_a_writer_that_its_parent_has_closed(path):
    ours, theirs = Pipe()
    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 1))
        child = fork(lambda: (theirs.recv(), assert_refuses(engine)))
    ours.send("closed")
    assert status_of(child) == 0
    assert_holds(path, events(0, 1))


def test_a_child_that_closes_the_engine_takes_nothing_from_its_parent(path):
    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 1))
        in_child(engine.close)
        with pytest.raises(sc.StoreError, match="in use by another writer"):
            sc.Engine.open(path)
        send(engine, events(1, 2))
        assert_holds(path, events(0, 2))


def test_a_child_that_outlives_its_parent_does_not_keep_the_lock(path):
    ours, theirs = Pipe()

    def parent():
        send(engine := sc.Engine.open(path, MODEL), events(0, 1))
        fork(lambda: (theirs.send("started"), theirs.recv(), engine.close()))
        die()

    assert status_of(fork(parent)) == KILLED and ours.recv() == "started"
    with sc.Engine.open(path) as engine:
        send(engine, events(1, 2))
    ours.send("end")
    assert_holds(path, events(0, 2))


def test_a_child_may_open_the_store_for_itself(path):
    ours, theirs = Pipe()

    def child():
        theirs.recv()
        with sc.Engine.open(path) as own:
            send(own, events(1, 5))

    with sc.Engine.open(path, MODEL) as engine:
        send(engine, events(0, 1))
        process = fork(child)
    ours.send("closed")
    assert status_of(process) == 0
    assert_holds(path, events(0, 5))


def test_a_reader_and_a_book_in_memory_go_on_in_a_child(path):
    ours, theirs = Pipe()
    send(memory := sc.Engine(MODEL), fill(path, [3]))

    def child():
        theirs.recv()
        send(memory, events(3, 4))
        for engine in (reader, memory):
            assert_same(engine.premiums(), expected(events(0, 4)))

    with sc.Engine.open(path, readonly=True) as reader, sc.Engine.open(path) as writer:
        process = fork(child)
        send(writer, events(3, 4))
        ours.send("written")
        assert status_of(process) == 0
        assert_same(reader.premiums(), expected(events(0, 4)))


@contextmanager
def holding(lock):
    """As a thread does that is in the middle of a call."""
    inside, leave = threading.Event(), threading.Event()

    def hold():
        with lock:
            inside.set()
            leave.wait()

    (thread := threading.Thread(target=hold)).start()
    inside.wait()
    try:
        yield
    finally:
        leave.set()
        thread.join()


@pytest.mark.parametrize("stored", [False, True])
def test_a_child_forked_while_a_thread_is_inside_does_not_hang(path, stored):
    with sc.Engine.open(path, MODEL) if stored else sc.Engine(MODEL) as engine:
        send(engine, events(0, 1))
        with holding(engine._lock):
            in_child(lambda: assert_refuses(engine))
        send(engine, events(1, 2))
        assert_same(engine.premiums(), expected(events(0, 2)))


def test_a_child_forked_during_a_long_commit_keeps_away_from_the_store(path, monkeypatch):
    def child():
        assert_refuses(engine)
        with pytest.raises(sc.StoreError, match="spawn"):
            sc.Engine.open(path, readonly=True)

    monkeypatch.setattr(TUNING, "settling_seconds", 0.05)
    with sc.Engine.open(path, MODEL) as engine:
        with holding(engine._journaled.journal._store.busy):
            in_child(child)
        send(engine, events(0, 1))
    assert_holds(path, events(0, 1))


def test_forks_beside_a_busy_thread_lose_nothing(path):
    with sc.Engine.open(path, MODEL) as engine:
        sent = events(0, 300)
        (thread := threading.Thread(target=lambda: [send(engine, [e]) for e in sent])).start()
        for _ in range(10):
            in_child(lambda: assert_refuses(engine))
        thread.join()
    assert_holds(path, sent)
