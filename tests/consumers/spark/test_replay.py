"""Premiums from two executor processes, against those of one engine."""

import os
import random
import re
import warnings
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pytest
from pyspark import TaskContext

import stream_cred as sc
from stream_cred.consumers import spark as on_spark
from stream_cred.consumers.spark import replay
from tests.consumers.spark.support import collected, on_one_machine
from tests.manual import BLOCK, run_python
from tests.support import MODELS, assert_same, marked
from tests.twins.engine import Twin, takes

pytestmark = pytest.mark.xdist_group("spark")
LINEAR, STEPWISE, TREE = (MODELS[name] for name in ("buhlmann-straub", "stepwise", "hierarchical"))


def log_for(model, seed=1):
    """Out of order, with tied times, rows that omit the group, revisions, voids and repeats."""
    rng, events = random.Random(seed), []
    for number in range(400):
        contract, amount = rng.randrange(24), round(rng.uniform(5, 120), 2)
        shapes = [{"amount": amount}, {"exposure": 1.5}, {"amount": amount, "exposure": 2.0}]
        event = {
            "contract_id": f"{contract % 12:0{contract // 12 * 3}}",  # "7" and "007"
            "time": date(rng.randrange(2021, 2026), rng.choice([2, 11]), 9),
            "event_id": rng.choice([None, f"E{number}"]),
            "group": rng.choice([None, [f"G{contract % 5}", f"g{contract % 2}"]]),
            **rng.choice([shape for shape in shapes if takes(model, shape)]),
        }
        events.append(event)
    for event in rng.sample([e for e in events if e["event_id"] and "amount" in e], 45):
        revised = {"revision": 1, "amount": event["amount"] * 2, "time": None}
        events.append(event | rng.choice([{}, revised, {"void": True}]))
    return events


@pytest.mark.parametrize(
    "model", marked(MODELS, pytest.mark.exhaustive, but=["stepwise", "hierarchical"])
)
def test_every_model_gives_the_premiums_of_one_engine(spread, model):
    events = log_for(model)
    premiums = collected(on_spark.premiums(spread(events), model, as_of="2025-06-30"))
    expected = on_one_machine(model, events, "2025-06-30")
    assert premiums.schema == expected.schema and len(expected) == 24
    assert_same(premiums, expected)


def test_two_executor_processes_share_the_work(spread, monkeypatch):
    def sign(as_of, valued_at, partition):
        premiums = partition.journaled.premiums(as_of)
        daemon = os.getppid()  # each executor starts one, which forks its Python workers
        return premiums.set_column(6, "events", pa.repeat(daemon, len(premiums))), None

    monkeypatch.setattr(replay, "_rate", sign)
    premiums = collected(on_spark.premiums(spread(log_for(LINEAR)), LINEAR))
    assert len(premiums["events"].unique()) == 2


def test_a_task_that_fails_is_run_again_and_counts_once(spread, monkeypatch, tmp_path):
    def fail_once(as_of, valued_at, partition):
        if TaskContext.get().partitionId() == TaskContext.get().attemptNumber() == 0:
            (tmp_path / "failed").touch()
            raise OSError("a fault for the test")
        return partition.journaled.premiums(as_of), None

    monkeypatch.setattr(replay, "_rate", fail_once)
    model, twin = MODELS["decayed"], Twin(MODELS["decayed"])
    for event in (events := log_for(model)):
        twin.update(**event)
    assert_same(collected(on_spark.premiums(spread(events), model)), twin.premiums())
    assert (tmp_path / "failed").exists()


def test_events_without_times_keep_the_order_of_the_dataframe(spread):
    rng = random.Random(2)
    events = [{"contract_id": n % 9, "amount": rng.uniform(1, 200), "n": n} for n in range(300)]
    backwards = spread(events).repartition(5).orderBy("n", ascending=False)
    with pytest.warns(sc.DataWarning, match="fix the order with orderBy"):
        premiums = collected(on_spark.premiums(backwards, STEPWISE))
    assert_same(premiums, on_one_machine(STEPWISE, events[::-1]))
    assert premiums["premium"] != on_one_machine(STEPWISE, events)["premium"]


def test_a_contract_goes_with_the_group_that_it_ends_up_in(spread):
    def claim(contract, top, **more):
        group = top and [top, "x"]
        return {"contract_id": contract, "time": 1, "exposure": 5.0, "group": group, **more}

    tops = ['A"', "B", "Å", "D", "E", "F"]
    good = [claim(f"anchor {top}", top, amount=90.0 * n) for n, top in enumerate(tops)]
    bad = []
    for n, (old, new) in enumerate(pairwise(tops)):
        good += [
            claim(f"moved {n}", old, event_id="1", amount=10.0),
            claim(f"moved {n}", None, amount=70.0),
            claim(f"moved {n}", new, event_id="1", amount=30.0, revision=1),
            claim(f"moved {n}", old, event_id="1", amount=10.0),  # stale
            claim(f"ungrouped {n}", old, event_id="1"),
            claim(f"ungrouped {n}", None, amount=50.0),
            claim(f"ungrouped {n}", None, event_id="1", void=True),
        ]
        bad.append(claim(f"anchor {old}", new))
    rejects = []
    with pytest.warns(sc.DataWarning, match="No event gives the group"):
        premiums = on_spark.premiums(spread(good + bad), TREE, rejects=rejects.append)
    assert_same(collected(premiums), on_one_machine(TREE, good))
    reasons = [row.reason for row in rejects[0].collect()]
    assert len(reasons) == 5 and all("is a second group" in reason for reason in reasons)


def test_sparks_types_are_read_as_one_machine_reads_them(spread):
    """In the session's zone, both instants fall on the last day of 2024."""
    eve, new_year = datetime(2024, 12, 31, 23, tzinfo=UTC), datetime(2025, 1, 1, 1, tzinfo=UTC)
    events = {
        "Policy.`No`": [Decimal(7), Decimal(7), Decimal(8), Decimal(8)],
        "time": [eve, new_year, eve, eve],
        "amount": [Decimal("100.10"), Decimal("0.07"), Decimal("1.00"), Decimal("3.30")],
        "exposure": [1, 2, 3, 3],
        "event_id": [1, 2, 3, 3],
        "revision": [eve, eve, eve, new_year],
        "count": [None] * 4,
    }
    columns, model = {"contract_id": "Policy.`No`"}, MODELS["decayed"]
    premiums = on_spark.premiums(spread(events), model, columns=columns, as_of="2025-01-01")
    assert_same(collected(premiums), on_one_machine(model, events, "2025-01-01", columns=columns))
    assert collected(premiums).select(["contract_id", "events"]).to_pydict() == {
        "contract_id": ["7", "8"],
        "events": [1, 1],
    }


def test_the_executors_warnings_reach_the_driver_once(spread):
    events = [{"contract_id": c, "amount": -5.0} for c in range(9)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sc.DataWarning)
        on_spark.premiums(spread(events), MODELS["severity"])
    [message] = [str(warning.message) for warning in caught]
    assert re.match("Negative amounts were counted.*the like is in 1 more", message)


def test_an_empty_dataframe_has_no_premiums_and_no_fit(spread):
    events = spread(log_for(TREE)).where("amount > 1e9")
    assert collected(on_spark.premiums(events, TREE)) == sc.Engine(TREE).premiums()
    with pytest.raises(sc.InputError, match="There are no events to fit to"):
        on_spark.fit(events)


def test_premiums_do_not_follow_a_source_that_changes(spark, tmp_path):
    file = tmp_path / "claims.csv"
    file.write_text("contract_id,amount,exposure\nA,100,1\n")
    events = spark.read.csv(str(file), header=True)
    spark.conf.set("spark.sql.legacy.setCommandRejectsSparkCoreConfs", False)
    spark.conf.set("spark.checkpoint.dir", str(tmp_path / "kept"))
    spark.sparkContext.setCheckpointDir(str(tmp_path / "kept"))
    try:
        kept = on_spark.premiums(events, LINEAR)
    finally:
        spark.conf.unset("spark.checkpoint.dir")
    assert list((tmp_path / "kept").rglob("part-*"))
    local = on_spark.premiums(events, LINEAR)
    file.write_text("contract_id,amount,exposure\nA,900,1\n")
    assert kept.first().premium == local.first().premium == (9 * 40 + 100) / (9 + 1)


def test_restated_schedule_p(spark, data):
    path = data / "schedule-p-revisions.csv"
    columns = {"contract_id": "GRCODE", "amount": "IncurLoss", "exposure": "EarnedPremNet"}
    columns |= {"time": "AccidentYear", "event_id": "AccidentYear", "revision": "DevelopmentYear"}
    model = sc.fit(path, columns=columns)
    premiums = on_spark.premiums(spark.read.csv(str(path), header=True), model, columns=columns)
    expected = on_one_machine(model, pyarrow.csv.read_csv(path), columns=columns)
    assert_same(collected(premiums), expected)


def test_the_manuals_example(spark, tmp_path, monkeypatch):
    """Its blocks are marked `py`, so that they run here and not on a cluster of their own."""
    root = Path(__file__).parents[3]
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.finditer((root / "docs" / "guides" / "spark.md").read_text(encoding="utf-8"))
    examples, namespace = [block for block in blocks if block["language"] == "py"], {}
    assert examples
    for block in examples:
        assert run_python(block["code"], "spark.md", namespace) == block["output"]
