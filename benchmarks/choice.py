"""`--model dynamic` and `--model best` on a million contract-periods, as a whole process."""

from collections.abc import Iterator

import stream_cred as sc
from benchmarks.support import COMMAND, MODEL, SCALE, Result, process, race, time_ratio, work_file
from stream_cred.files.output import write_table


def run() -> Iterator[Result]:
    log = sc.simulate(MODEL, contracts=int(100_000 * SCALE), periods=10)
    write_table(log, path := work_file("periods.csv"))
    [once] = race(process(COMMAND, "replay", path))
    for name in ("dynamic", "best"):
        [fitted] = race(process(COMMAND, "replay", path, "--model", name), rounds=2)
        yield time_ratio(f"`replay --model {name}`", fitted, "`replay`", once)
