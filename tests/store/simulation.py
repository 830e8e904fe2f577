"""A seeded simulation of a store in a careless host: python -m tests.store.simulation 10000

The driver gives orders to a writer in another process, and keeps a list of what was acknowledged.
Events have no ids, and each has its own amount, so one that is lost or doubled shows. The seed
fixes the orders, though not the instruction at which a timed kill lands.
"""

import os
import random
import resource
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from itertools import count
from multiprocessing import Pipe
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.store import segments, sqlite
from tests.forks import KILLED, die, fork, in_child, status_of
from tests.store.support import MODEL, events, fill, send, sql

CONTRACTS, ORDERS = ("P0", "P1", "P2"), 100
FAULTS = ("kill at a statement", "kill at any moment", "write error", "forked child", "lost locks")


class Writer:
    """Lives in a child, and answers each order with None or the text of a StoreError."""

    def __init__(self, path, pipe):
        self.path = path
        with sc.Engine.open(path, MODEL) as self.engine:
            while order := pipe.recv():
                pipe.send(self.obey(*order))

    def obey(self, name, *arguments):
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        try:
            getattr(self, name)(*arguments)
        except sc.StoreError as error:
            return str(error)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        return None

    def change(self, what, last_statement, largest_file):
        journal, statements = self.engine._journaled.journal, count()
        journal.check()
        journal._connection.set_trace_callback(
            lambda _: next(statements) == last_statement and die()
        )
        if largest_file is not None:  # the system then fails each write beyond it
            hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
            resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, hard))
        try:
            self.engine.erase(what) if what in CONTRACTS else send(self.engine, events(*what))
        finally:
            last_statement = None

    def wait(self):
        """Its answer says that the store is open."""

    def read_files(self):
        for file in self.path.parent.glob(f"{self.path.name}*"):
            file.read_bytes()

    def fork(self):
        def misuse():
            with pytest.raises(sc.StoreError, match="forked"):
                send(self.engine, events(0, 1))
            self.engine.close()

        in_child(misuse)

    def back_up(self, copy):
        sql(self.path, f"VACUUM INTO '{copy}'")


def amounts_in(engine):
    return sorted(int(a) for c in CONTRACTS for a in engine.explain(c)["amount"].to_pylist())


def stored(path):
    with sc.Engine.open(path, readonly=True) as reader:
        return amounts_in(reader)


class Driver:
    def __init__(self, folder, seed, done):
        self.path, self.draw, self.done = folder / "book.db", random.Random(seed), done
        self.held, self.next, self.follower = [], 0, None
        self.start()
        time.sleep(self.draw.uniform(0, 0.02))  # the first writer dies about as it makes the store
        self.kill()
        self.ask("wait")

    def start(self):
        self.pipe, theirs = Pipe()
        self.child = fork(lambda: Writer(self.path, theirs))
        theirs.close()

    def stop(self, status):
        assert status_of(self.child) == status
        self.pipe.close()

    def kill(self):
        os.kill(self.child, signal.SIGKILL)
        self.stop(KILLED)
        self.done["kill at any moment"] += 1
        self.start()

    def ask(self, *order):
        self.pipe.send(order)
        assert (error := self.pipe.recv()) is None, error

    def change(self, what, after):
        draw = self.draw
        fault = draw.choice([None, None, None, *FAULTS[:3]])
        last = draw.randrange(6 if len(after) == len(self.held) + 1 else 14)
        log = Path(f"{self.path}-wal")
        room = (log.stat().st_size if log.exists() else 0) + draw.randrange(20_000)
        limits = (last if fault == FAULTS[0] else None, room if fault == FAULTS[2] else None)
        self.ask("wait")
        self.pipe.send(("change", what, *limits))
        if fault == FAULTS[1]:
            time.sleep(draw.uniform(0, 0.002))
            os.kill(self.child, signal.SIGKILL)
        try:
            error = self.pipe.recv()
            possible = [after if error is None or "Erase it again" in error else self.held]
        except (EOFError, ConnectionResetError):
            error, possible = "died", [self.held, after]
        if error:
            assert fault, error
        if error or fault == FAULTS[1]:
            self.done[fault] += 1
        if error == "died" or fault == FAULTS[1]:
            self.stop(KILLED)
            self.start()
        self.held = possible[0] if len(possible) == 1 else stored(self.path)
        assert self.held in possible

    def update(self):
        span = self.next, self.next + self.draw.choice([1, 1, 1, 1, 2, 3, 20])
        self.next = span[1]
        self.change(span, [*self.held, *range(*span)])

    def erase(self):
        which = self.draw.randrange(3)
        self.change(CONTRACTS[which], [n for n in self.held if n % 3 != which])

    def lose_locks(self):
        self.ask("read_files")
        self.done["lost locks"] += 1
        self.read()

    def fork(self):
        self.ask("fork")
        self.done["forked child"] += 1

    def read(self):
        assert stored(self.path) == self.held

    def follow(self):
        self.follower = self.follower or sc.Engine.open(self.path, readonly=True)
        assert amounts_in(self.follower) == self.held
        if self.draw.random() < 0.5:
            self.follower = self.follower.close()

    def back_up(self):
        """From the writer's own process, or from another."""
        copy = self.path.with_name("copy.db")
        if self.draw.random() < 0.5:
            self.ask("back_up", copy)
        else:
            sql(self.path, f"VACUUM INTO '{copy}'")
        assert stored(copy) == self.held
        copy.unlink()

    def close(self):
        self.pipe.send(None)
        self.stop(0)

    def restart(self):
        self.close()
        self.start()

    def run(self):
        others = [self.erase, self.lose_locks, self.fork, self.read, self.follow, self.back_up]
        try:
            for order in self.draw.choices([self.update] * 8 + [*others, self.restart], k=ORDERS):
                order()
                self.done[order.__name__] += 1
            self.close()
        except BaseException:
            with suppress(ChildProcessError):
                if not os.waitpid(self.child, os.WNOHANG)[0]:
                    os.kill(self.child, signal.SIGKILL)
            raise
        finally:
            if self.follower:
                self.follower.close()
        self.read()


def simulate(faults):
    """Returns how often each thing was done."""
    done = Counter()
    with tempfile.TemporaryDirectory() as folder:
        fill(path := Path(folder, "warm.db"), [1, 3, 1])  # the writers inherit the loaded kernels
        with sc.Engine.open(path) as engine:
            engine.erase("P1")
            amounts_in(engine)
    while sum(done[fault] for fault in FAULTS) < faults:
        with tempfile.TemporaryDirectory() as folder:
            Driver(Path(folder), done["stores"], done).run()
        done["stores"] += 1
    return done


if __name__ == "__main__":
    segments.EVENTS, sqlite._MOST_SMALL = 16, 6  # so that short lives see merges
    print(*(f"{name}: {times:,}" for name, times in simulate(int(sys.argv[1])).items()), sep="\n")
