"""Writers, readers and threads on one store."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.errors import StoreError
from tests.store.support import MODEL, OTHER, assert_holds, events, expected, fill, send
from tests.support import assert_same


@pytest.mark.slow
def test_a_second_writer_is_refused_until_the_first_closes(path):
    (link := path.with_name("link.db")).symlink_to(path)
    with sc.Engine.open(path, MODEL) as first:
        for name in (path, link):
            with pytest.raises(StoreError, match="in use by another writer"):
                sc.Engine.open(name)
        code = "import sys, stream_cred; stream_cred.Engine.open(sys.argv[1])"
        other = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
        assert "in use by another writer" in other.stderr
        send(first, events(0, 1))
    with sc.Engine.open(path) as second:
        send(second, events(1, 2))
    assert_holds(path, events(0, 2))


@pytest.mark.usefixtures("short_segments")
@pytest.mark.parametrize("held", [2, 6], ids=["appending", "merging"])
def test_a_writer_that_lost_its_lock_overwrites_nothing(path, held):
    fill(path, [1] * held)
    with sc.Engine.open(path) as first:
        Path(f"{path}-lock").unlink()
        with sc.Engine.open(path) as second:
            send(second, events(held, held + 2))
        with pytest.raises(StoreError, match="changed by another writer"):
            send(first, events(50, 51))
        with pytest.raises(StoreError, match="changed by another writer"):
            first.set_model(OTHER)
    assert_holds(path, events(0, held + 2))


@pytest.mark.usefixtures("short_segments")
def test_threads_share_an_engine_and_a_reader_sees_whole_batches(path):
    with sc.Engine.open(path, MODEL) as writer, sc.Engine.open(path, readonly=True) as reader:

        def work(start):
            send(writer, events(start, start + 3))
            assert len(set(reader.premiums()["events"].to_pylist())) == 1

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(0, 150, 3)))
            list(pool.map(lambda event: writer.update(**event), events(150, 300)))
        for engine in (writer, reader):
            assert_same(engine.premiums(), expected(events(0, 300)))


def test_a_reader_without_write_permission_follows_later_writers(path, monkeypatch):
    fill(path, [3])
    monkeypatch.setattr("os.access", lambda *_, **__: permitted)  # chmod does not bind root
    permitted = False
    with sc.Engine.open(path, readonly=True) as reader:
        permitted = True
        with sc.Engine.open(path) as writer:
            permitted = False
            for size in (4, 5):
                send(writer, events(size - 1, size))
                assert_same(reader.premiums(), expected(events(0, size)))


def test_a_reader_and_a_closed_engine_refuse_changes(path):
    fill(path, [3])
    with sc.Engine.open(path, readonly=True) as reader:
        for change in (reader.erase, lambda _: reader.set_model(OTHER)):
            with pytest.raises(sc.InputError, match="read-only"):
                change("P1")
    with pytest.raises(sc.InputError, match="closed"):
        reader.premiums()
