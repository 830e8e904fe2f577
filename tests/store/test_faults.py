"""Kills, write errors and interruptions: a change is whole or absent, in memory and on disk."""

import inspect
import sqlite3
import subprocess
import sys
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.engine.book import Book
from stream_cred.engine.fast.update import FastUpdate
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import StoreError
from stream_cred.projection.projection import Projection
from tests.forks import needs_fork
from tests.store.support import MODEL, OTHER, assert_holds, events, expected, fill, send
from tests.support import assert_same

pytestmark = pytest.mark.usefixtures("short_segments")
HELD = events(0, 6)
CHANGES = {  # each with the events and the model that it leaves
    "single": (lambda engine: send(engine, events(6, 7)), events(0, 7), MODEL),
    "batch": (lambda engine: send(engine, events(6, 26)), events(0, 26), MODEL),
    "set_model": (lambda engine: engine.set_model(OTHER), HELD, OTHER),
    "erase": (lambda engine: engine.erase("P1"), [HELD[n] for n in (0, 2, 3, 5)], MODEL),
}
every_change = pytest.mark.parametrize(("change", "after", "model"), CHANGES.values(), ids=CHANGES)


@pytest.mark.exhaustive
@needs_fork
def test_a_seeded_simulation_loses_and_doubles_nothing():
    done = subprocess.run(
        [sys.executable, "-m", "tests.store.simulation", "300"],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    for kind in ("at a statement", "any moment", "write error", "child", "locks", "erase", "back"):
        assert kind in done.stdout


def fail_at(journal, step, error, after_it):
    execute, steps = journal._execute, count()

    def failing(*arguments):
        if next(steps) != step:
            return execute(*arguments)
        if after_it:
            execute(*arguments).close()
        raise error

    journal._execute = failing


def write_error():
    error = sqlite3.OperationalError("disk I/O error")
    error.sqlite_errorcode = sqlite3.SQLITE_IOERR_WRITE
    return error


def check_whole_and_usable(engine, after, model):
    """Returns the events and the model that the engine has after one more update."""
    send(engine, more := events(99, 100))
    size = sum(engine.premiums()["events"].to_pylist()) - 1
    held, model = (after, model) if (size, engine.model) == (len(after), model) else (HELD, MODEL)
    assert_same(engine.premiums(), expected(held + more, model))
    assert_same(engine.premiums(known_at="2999-01-01"), expected(held + more, model))
    return held + more, model


@pytest.mark.slow
@every_change
@pytest.mark.parametrize("fault", ["write error", "interrupt"])
def test_a_fault_at_each_statement(tmp_path, change, after, model, fault):
    fill(seed := tmp_path / "seed.db", [1] * 6)  # the next event brings a merge
    for step in count():
        (path := tmp_path / f"{step}.db").write_bytes(seed.read_bytes())
        with sc.Engine.open(path) as engine:
            journal, interrupts = engine._journaled.journal, fault == "interrupt"
            fail_at(journal, step, KeyboardInterrupt() if interrupts else write_error(), interrupts)
            try:
                change(engine)
                break
            except (StoreError, KeyboardInterrupt) as error:
                message = str(error)
            if not interrupts:
                assert str(path) in message
                held = after if "Erase it again" in message else HELD
                assert_same(engine.premiums(), expected(held))
                assert_holds(path, held)
            outcome = check_whole_and_usable(engine, after, model)
        assert_holds(path, *outcome)
    assert step >= 4
    assert_holds(path, after, model)


ORDERS_A_CHANGE = {
    inspect.getfile(each) for each in (sc.Engine, JournaledBook, Book, Projection, FastUpdate)
}


@contextmanager
def interrupt_at(line):
    """Ctrl-C on the way to the nth line that is run of the code that orders a change."""
    lines = count()

    def trace(frame, event, _):
        if frame.f_code.co_filename not in ORDERS_A_CHANGE:
            return None
        if event == "line" and next(lines) == line:
            raise KeyboardInterrupt
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(before)


@pytest.mark.exhaustive
@every_change
def test_an_interruption_at_each_line_in_memory(change, after, model):
    for line in count():
        send(engine := sc.Engine(MODEL), HELD)
        try:
            with interrupt_at(line):
                change(engine)
            break
        except KeyboardInterrupt:
            check_whole_and_usable(engine, after, model)
    assert line > 10


def test_an_interrupted_update_that_is_sent_again_counts_once(path):
    sent = []
    with sc.Engine.open(path, MODEL) as engine:
        for line in count():
            sent.append(events(line, line + 1)[0] | {"event_id": f"{line}"})
            try:
                with interrupt_at(line):
                    engine.update(**sent[-1])
                break
            except KeyboardInterrupt:
                engine.update(**sent[-1])
        assert_same(engine.premiums(), expected(sent))
    assert_holds(path, sent)


def test_an_interrupted_reader_still_hears_of_later_events(path, monkeypatch):
    with sc.Engine.open(path, MODEL) as writer, sc.Engine.open(path, readonly=True) as reader:
        send(writer, events(0, 400))
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as kept:
            patch.setattr("stream_cred.store.segments.StoredBatch.enter", interrupt)
            reader.premiums()
        send(writer, events(400, 401))
        assert_same(reader.premiums(), expected(events(0, 401)))
        assert kept.traceback  # alive all along, as at a prompt


def interrupt(*_):
    raise KeyboardInterrupt


def test_positions_are_stored_with_their_events_or_not_at_all(path):
    with sc.Engine.open(path, MODEL) as engine:
        journaled = engine._journaled
        journaled.commit({"a.csv": "1"})
        execute = journaled.journal._execute
        for step in range(5):
            fail_at(journaled.journal, step, write_error(), False)
            with pytest.raises(StoreError):
                journaled.commit({"a.csv": "2"})
            journaled.journal._execute = execute
        journaled.commit({"b.csv": "3"})
        assert journaled.positions == {"a.csv": "1", "b.csv": "3"}
    with sc.Engine.open(path) as engine:
        assert engine._journaled.positions == {"a.csv": "1", "b.csv": "3"}


@pytest.mark.parametrize("size", [1, 40])
def test_a_full_disk_fails_the_update_and_no_more(path, size):
    sent = fill(path, [3])
    with sc.Engine.open(path) as engine:
        engine._journaled.journal._execute("PRAGMA max_page_count = 8")
        with pytest.raises(StoreError, match=r"book\.db.*full.*Nothing was changed"):
            while len(sent) < 5000:
                send(engine, some := events(len(sent), len(sent) + size))
                sent += some
        assert_same(engine.premiums(), expected(sent))
        assert_holds(path, sent)
        engine._journaled.journal._execute("PRAGMA max_page_count = 100000")
        send(engine, some)
    assert_holds(path, sent + some)
