"""After `warm_up`, no call compiles or loads a kernel."""

import random
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import polars as pl

import stream_cred as sc
from stream_cred.jit import cache
from tests.engine import test_class_rated as rated
from tests.engine.test_valued_life import deliveries, valued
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


def late_kernels(model, events):
    sc.warm_up(model)
    load = cache._Cache.load_overload
    with patch.object(cache._Cache, "load_overload", autospec=True, side_effect=load) as loads:
        work(model, events)
    return [f"{call.args[0]._function.__name__} {call.args[1]}" for call in loads.call_args_list]


def main(names):
    warnings.simplefilter("ignore", sc.DataWarning)
    for name in names:
        draw = random.Random(name)
        model = rated.MODEL if name == "rated" else MODELS[name.removeprefix("valued ")]
        model = valued(model, draw) if name.startswith("valued ") else model
        events = rated.LOG if name == "rated" else deliveries(draw, model)
        for kernel in late_kernels(model, events):
            print(name, kernel)


def test_nothing_is_left_to_compile():
    names = [*{model.model: name for name, model in MODELS.items()}.values(), "rated"]
    command = [sys.executable, "-m", "tests.test_warming", *names, "valued dynamic"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr


def test_the_command(cli):
    MODELS["stepwise"].save("model.json")
    for arguments in ([], ["--model", "model.json"]):
        assert cli("warm-up", *arguments)[::2] == (0, "The kernels are compiled.\n")
    assert cli("warm-up", "--model", "missing.json").status == 2


if __name__ == "__main__":
    main(sys.argv[1:])
