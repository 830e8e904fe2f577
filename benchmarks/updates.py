"""A batch of events, from an Arrow table into an engine in memory."""

from collections.abc import Iterator

import stream_cred as sc
from benchmarks.support import EVENTS, MODEL, Result, book, race, speed_ratio


def run() -> Iterator[Result]:
    table = book()
    columns = [table[name].to_pylist() for name in ("contract_id", "amount", "exposure")]
    collective, k = MODEL.collective, MODEL.within / MODEL.between

    def dictionary_loop() -> dict[str, list[float]]:
        states: dict[str, list[float]] = {}
        for contract, amount, exposure in zip(*columns, strict=True):
            state = states.get(contract)
            if state is None:
                state = states[contract] = [collective, k]
            state[1] += exposure
            state[0] += (amount - exposure * state[0]) / state[1]
        return states

    def update_many() -> sc.Engine:
        engine = sc.Engine(MODEL)
        engine.update_many(table)
        return engine

    ours, theirs = race(update_many, dictionary_loop, per=EVENTS)
    yield speed_ratio("`update_many`, an event", ours, "Python dictionary loop", theirs)
