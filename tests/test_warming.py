"""After `warm_up`, no call compiles or loads a kernel."""

import json
import random
import subprocess
import sys
import tempfile
import warnings
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import polars as pl
import pytest

import stream_cred as sc
from stream_cred.events.naming import Naming
from stream_cred.jit import cache
from stream_cred.messages.decoder import Decoder
from stream_cred.messages.raw import Messages, Place
from tests import rated
from tests.live_books import deliveries, valued
from tests.support import MODELS, frame


def work(model, events):
    """Other events than those that `warm_up` uses, by every call."""
    with tempfile.TemporaryDirectory() as folder:
        for engine in (sc.Engine(model), sc.Engine.open(Path(folder, "book.db"), model)):
            cursor = engine.changes().cursor
            for event in events:
                engine.preview(**event)
                engine.update(**event)
            columns = frame([{"amount": None} | event for event in events])
            for batch in (events, columns, pd.DataFrame(columns), pl.DataFrame(columns)):
                engine.update_many(batch, position=("source", 1))
            for contract in {event["contract_id"] for event in events}:
                engine.explain(contract), engine.premium(contract)
            engine.changes(cursor), engine.premiums(known_at=2999, contracts=["A"])
            engine.erase(contract), engine.set_model(model), engine.premiums()
            engine.close()


@contextmanager
def kernels_loaded():
    """A list that, after the block, names each kernel which the block loaded or compiled."""
    names = []
    load = cache._Cache.load_overload
    with patch.object(cache._Cache, "load_overload", autospec=True, side_effect=load) as loads:
        yield names
    names += [f"{call.args[0]._function.__name__} {call.args[1]}" for call in loads.call_args_list]


def late_kernels(model, events):
    sc.warm_up(model)
    with kernels_loaded() as loaded:
        work(model, events)
    return loaded


def in_a_new_process(call):
    """Call a function of this file where no other test has loaded a kernel."""
    command = [sys.executable, "-c", f"from tests import test_warming; test_warming.{call}"]
    return subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)


def main(names):
    warnings.simplefilter("ignore", sc.DataWarning)
    for name in names:
        draw = random.Random(name)
        model = rated.MODEL if name == "rated" else MODELS[name.removeprefix("valued ")]
        model = valued(model, draw) if name.startswith("valued ") else model
        events = rated.LOG if name == "rated" else deliveries(draw, model)
        for kernel in late_kernels(model, events):
            print(name, kernel)


@pytest.mark.exhaustive
def test_nothing_is_left_to_compile():
    names = [*{model.model: name for name, model in MODELS.items()}.values(), "rated"]
    names.append("valued dynamic")
    done = in_a_new_process(f"main({names!r})")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def decode_after_warming():
    sc.warm_up(MODELS["buhlmann-straub"])
    events = [{"contract_id": "B", "time": "2024-05-06", "amount": n} for n in range(1000)]
    messages = Messages(
        places=[Place("claims", 0)] * len(events),
        offsets=list(range(len(events))),
        keys=[b"B"] * len(events),
        values=[json.dumps(event).encode() for event in events],
        timestamps=[0] * len(events),
    )
    with kernels_loaded() as loaded:
        Decoder(Naming.of(None)).batch(messages, "contract_id", True)
    print(*loaded, sep="\n", end="")


@pytest.mark.slow
def test_a_large_batch_of_messages_compiles_nothing():
    done = in_a_new_process("decode_after_warming()")
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


@pytest.mark.exhaustive
def test_the_command(cli):
    MODELS["stepwise"].save("model.json")
    for arguments in ([], ["--model", "model.json"]):
        assert cli("warm-up", *arguments)[::2] == (0, "The kernels are compiled.\n")
    assert cli("warm-up", "--model", "missing.json").status == 2
