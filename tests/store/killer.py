"""Forks writers and kills each. Keeps the files that it left, and prints what it acknowledged."""

import os
import random
import shutil
import signal
import sys
import time
import traceback
from itertools import accumulate, count, cycle, islice, pairwise
from pathlib import Path

import stream_cred as sc
from stream_cred.store import segments, sqlite
from tests.store.support import MODEL, events, fill, send

KILLS, KILLS_A_STORE = 100, 10
ENDS = [0, *accumulate(islice(cycle([1, 1, 3, 1, 1, 1, 2, 1, 1, 1, 1, 20]), 5000))]


def write(path, pipe, last_statement):
    with sc.Engine.open(path, MODEL) as engine:
        held, statements = sum(engine.premiums()["events"].to_pylist()), count()
        engine._journaled.journal._connection.set_trace_callback(
            lambda _: next(statements) == last_statement and os.kill(os.getpid(), signal.SIGKILL)
        )
        os.write(pipe, b"%d\n" % held)
        for start, stop in pairwise(ENDS[ENDS.index(held) :]):
            send(engine, events(start, stop))
            os.write(pipe, b"%d\n" % stop)


def kill_one(path, seed):
    """Half die between two statements, and half wherever they are after a pause."""
    chance, (ours, theirs) = random.Random(seed), os.pipe()
    last_statement = chance.randrange(60) if seed % 2 else None
    if not (child := os.fork()):
        try:
            write(path, theirs, last_statement)
        except BaseException:
            traceback.print_exc()
        os._exit(1)
    os.close(theirs)
    with os.fdopen(ours) as pipe:
        lines = []
        if last_statement is None:
            lines = list(islice(pipe, chance.randrange(12) if seed % KILLS_A_STORE else 0))
            time.sleep(chance.uniform(0, 0.002 if lines else 0.02))
            os.kill(child, signal.SIGKILL)
        lines += pipe
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
    return int(lines[-1]) if lines else -1


def main(folder):
    segments.EVENTS, sqlite._MOST_SMALL = 16, 6
    fill(folder / "warm.db", [1, 3, 1])  # the children inherit the loaded kernels
    with sc.Engine.open(folder / "warm.db") as engine:
        engine.premiums()
    for seed in range(KILLS):
        (home := folder / f"store-{seed // KILLS_A_STORE}").mkdir(exist_ok=True)
        print(kill_one(home / "book.db", seed), flush=True)
        shutil.copytree(home, folder / str(seed))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
