"""What every model must do."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_cred as sc
from stream_cred.models.registry import MODELS as REGISTRY
from tests.support import (
    MODELS,
    QUICK_MODELS,
    assert_same,
    contents,
    contract_ids,
    every_model,
    frame,
    marked,
    row_of,
    timelines,
)
from tests.twins.engine import Twin


@st.composite
def logs(draw, model):
    times, events = draw(timelines(model)), []
    for number in draw(st.permutations(range(draw(st.integers(1, 30))))):
        event_id = draw(st.sampled_from([None, f"E{number}"]))
        where = {"contract_id": draw(contract_ids), "time": draw(times), "event_id": event_id}
        events.append(where | draw(contents(model)))
    return events


def test_every_registered_model_is_under_test():
    assert {model.model for model in MODELS.values()} == set(REGISTRY)


@pytest.mark.parametrize("model", marked(MODELS, pytest.mark.exhaustive, but=QUICK_MODELS))
@settings(max_examples=25)
@given(data=st.data())
def test_events_batches_and_a_file_give_the_twins_premiums(model, cli, data):
    events, size = data.draw(logs(model)), data.draw(st.integers(1, 30))
    twin, singly, batched = Twin(model), sc.Engine(model), sc.Engine(model)
    for event in events:
        twin.update(**event)
        assert_same([row_of(singly.update(**event))], [twin.premium(event["contract_id"])], 1e-7)
    for start in range(0, len(events), size):
        batched.update_many(frame(events[start : start + size]))
    model.save("model.json")
    columns = frame([{"amount": None, "exposure": None} | event for event in events])
    pyarrow.csv.write_csv(pa.table(columns), "log.csv")
    assert cli("replay", "log.csv", "--model", "model.json", "--out", "out.jsonl").status == 0
    replayed = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]

    assert_same(singly.premiums(), twin.premiums(), 1e-7)  # the twins integrate numerically
    assert_same(batched.premiums(), singly.premiums())
    assert_same(replayed, singly.premiums())
    if (as_of := events[0]["time"]) is not None:
        assert_same(batched.premiums(as_of=as_of), twin.premiums(as_of), 1e-7)


@every_model
def test_a_contract_without_events_gets_the_collective(model):
    engine = sc.Engine(model)
    assert_same([row_of(engine.premium("new"))], [Twin(model).premium("new")], 1e-7)
    assert (engine.premium("new").weight, len(engine.premiums())) == (0, 0)


@every_model
def test_a_saved_model_loads_equal(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert sc.load_model(tmp_path / "model.json") == model


@pytest.mark.parametrize("name", [name for name in MODELS if name != "capped"])  # drawn uncapped
def test_premiums_of_a_simulated_book_beat_the_collective(name):
    model = MODELS[name]
    sample = model._sample(np.random.default_rng(1), 2000, 8)
    engine = sc.Engine(model)
    numbers = {name: pa.array(n, mask=np.isnan(n)) for name, n in sample.numbers.items()}
    engine.update_many({"contract_id": sample.contract, "time": sample.period, **numbers})
    premiums = np.array([engine.premium(contract).premium for contract in range(2000)])
    error, spread = np.mean((premiums - sample.truth) ** 2), np.var(sample.truth)
    assert error < 0.9 * spread


@every_model
def test_kernels_are_cached_and_release_the_gil(model):
    recursion = model._recursion()
    for kernel in filter(None, (recursion.fold, recursion.read, recursion.screen)):
        if kernel is recursion.fold or hasattr(kernel, "py_func"):  # a read may be plain numpy
            assert kernel.targetoptions["nogil"]
            assert kernel.stats.cache_path


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is not a model file"),
        ("[1]", "is not a JSON object"),
        ('{"model": "exact", "model": "exact"}', 'has the key "model" twice'),
        ('{"collective": 1}', '"model" is missing'),
        ('{"model": "other"}', "must be one of buhlmann-straub"),
        ('{"model": "exact", "version": 2}', "Upgrade stream-cred"),
        ('{"model": "buhlmann-straub", "collective": 1, "within": 1}', '"between" is missing'),
        ('{"model": "buhlmann-straub", "within": -1}', '"within" cannot be -1'),
        ('{"model": "buhlmann-straub", "within": NaN}', '"within" cannot be nan'),
        ('{"model": "buhlmann-straub", "k": 1}', '"k" is not a parameter'),
        ("[" * 10_000, "nested deeper than the limit of 32"),
    ],
)
def test_a_bad_model_file_is_refused_by_name(content, words, tmp_path):
    (tmp_path / "bad.json").write_text(content)
    with pytest.raises(sc.InputError, match=r"bad\.json") as error:
        sc.load_model(tmp_path / "bad.json")
    assert words in str(error.value)


@pytest.mark.slow
def test_kernels_give_the_same_premiums_with_the_compiler_off():
    script = """
import json, stream_cred as sc
from tests.support import MODELS
tables = []
for model in MODELS.values():
    engine = sc.Engine(model)
    engine.update_many({"contract_id": ["A", "a contract with a long id"] * 3,
        "time": [2021, 2020, 2023, 2020, 2019, 2022], "event_id": list("fedcba"),
        "amount": [30, 70, 5, None, 120, None], "exposure": [None, None, None, 2, None, 1]})
    engine.update("A", event_id="d", revision=1, amount=55)
    tables.append(engine.premiums().to_pylist())
print(json.dumps(tables))
"""
    compiled, plain = (
        json.loads(
            subprocess.run(
                [sys.executable, "-c", script],
                env=os.environ | {"NUMBA_DISABLE_JIT": off},
                cwd=Path(__file__).parents[2],
                stdout=subprocess.PIPE,
                check=True,
            ).stdout
        )
        for off in "01"
    )
    for ours, theirs in zip(compiled, plain, strict=True):
        assert_same(ours, theirs)
