"""Bad rows and bad calls, judged as for the whole log whatever the partitions."""

import json
import re

import pytest

import stream_cred as sc
from stream_cred.consumers import spark as on_spark
from stream_cred.consumers.spark import replay
from stream_cred.hints import Column, Hint, Option
from tests.consumers.spark.support import collected, on_one_machine
from tests.support import MODELS, assert_same

pytestmark = pytest.mark.xdist_group("spark")
LINEAR, STEPWISE, TREE = (MODELS[name] for name in ("buhlmann-straub", "stepwise", "hierarchical"))


@pytest.mark.parametrize("model", [LINEAR, TREE], ids=["by contract", "by group"])
def test_the_first_row_of_the_whole_log_settles_the_kind_of_time(spread, model):
    def rows(time, contracts):
        return [
            {
                "contract_id": c,
                "time": time,
                "exposure": 1.0,
                "amount": 9.0 * c,
                "group": ["A", "a"],
            }
            for c in contracts
        ]

    first, bad, rest = rows(2024, [0]), rows(3, range(1, 9)), rows(2025, range(9))
    rejects = []
    premiums = on_spark.premiums(
        spread(first + bad + rest), model, as_of=2025, rejects=rejects.append
    )
    assert_same(collected(premiums), on_one_machine(model, first + rest))
    assert [row.reason[:22] for row in rejects[0].collect()] == ['"3" is a period number'] * 8


def test_a_time_that_cannot_be_meant_is_set_aside(spread):
    good = [{"contract_id": c, "time": 2024, "exposure": 1.0, "amount": 9.0} for c in "ABCD"]
    bad, rejects = [good[0] | {"contract_id": c, "time": 2206} for c in "AZ"], []
    premiums = on_spark.premiums(spread(good + bad), MODELS["decayed"], rejects=rejects.append)
    assert_same(collected(premiums), on_one_machine(MODELS["decayed"], good))
    assert ["cannot be meant" in row.reason for row in rejects[0].collect()] == [True] * 2


def test_bad_rows_fail_the_job_by_name_or_are_set_aside(spread):
    good = [{"contract_id": c, "Paid": "10", "exposure": 1.0, "event_id": "1"} for c in "ABCDEF"]
    bad = [
        {"contract_id": "F", "Paid": "12,5O0"},
        {"contract_id": None, "Paid": "7"},
        {"contract_id": "A", "Paid": "11", "exposure": 1.0, "event_id": "1"},
        {"contract_id": "B", "exposure": float("nan")},
    ]
    events, columns, rejects = spread(good + bad), {"amount": "Paid"}, []
    with pytest.raises(sc.InputError) as error:
        on_spark.premiums(events, LINEAR, columns=columns)
    lines = str(error.value).splitlines()
    assert lines[0] == 'Contract "F", column "Paid": "12,5O0" is not a number.'
    assert re.match(r'The row \{.*"Paid": "7".*every event needs a contract', lines[1])
    assert re.match(r'Contract "A", column "event_id": "1" conflicts.*4 bad rows in all', lines[2])
    assert lines[3] == "Fix them, or set them aside with rejects=."

    premiums = on_spark.premiums(events, LINEAR, columns=columns, rejects=rejects.append)
    assert_same(collected(premiums), on_one_machine(LINEAR, good, columns=columns))
    found = {(r.contract_id, r.column, json.loads(r.row)["Paid"]) for r in rejects[0].collect()}
    assert found == {
        ("F", "Paid", "12,5O0"),
        (None, "contract_id", "7"),
        ("A", "event_id", "11"),
        ("B", "exposure", None),
    }
    with pytest.raises(sc.InputError, match="has no good row"):
        on_spark.premiums(spread(bad[:2]), STEPWISE, columns=columns, rejects=rejects.append)


def test_conflicts_are_weighed_against_the_whole_log(spread):
    clashes = [{"contract_id": 1, "event_id": "1", "amount": n + 1.0} for n in range(31)]
    others = [{"contract_id": 2, "amount": 1.0}] * 300  # which Spark deals to the other partition
    dealt = spread(clashes + others).selectExpr("pmod(hash(contract_id), 2)")
    assert len(set(dealt.collect())) == 2
    rejects = []
    on_spark.premiums(spread(clashes + others), STEPWISE, rejects=rejects.append)
    assert rejects[0].count() == 30
    with pytest.raises(sc.InputError, match='"event_id" is not an id: 30 of 131 rows'):
        on_spark.premiums(spread(clashes + others[:100]), STEPWISE, rejects=rejects.append)


def test_what_cannot_be_done_is_refused(spark, spread):
    events = spread([{"contract_id": "A", "amount": 1.0, "time": 1}])
    for words, call in {
        "must be a Spark DataFrame": lambda: on_spark.premiums({"amount": [1]}, LINEAR),
        "needs a model": lambda: on_spark.premiums(events, "sequential"),
        "streaming": lambda: on_spark.fit(spark.readStream.format("rate").load()),
        "no column for the contract_id": lambda: on_spark.fit(events.drop("contract_id")),
        "could each be the amount": lambda: on_spark.fit(events.select("*", "amount")),
        "the log has no exposure": lambda: on_spark.premiums(events, LINEAR),
        "split terms": lambda: on_spark.fit(events, columns={"until": "time"}),
        "rejects must be a function": lambda: on_spark.fit(events, rejects="bad.csv"),
        "fits only": lambda: on_spark.fit(events, "hierarchical"),
        'cannot choose "cap"': lambda: on_spark.fit(events, cap="auto"),
        '"method" cannot be': lambda: on_spark.fit(events, method="guess"),
        "needs a period number": lambda: on_spark.premiums(events, STEPWISE, as_of="2025-01-01"),
        "needs 2 contracts": lambda: on_spark.fit(events),
        "repeated observations": lambda: on_spark.fit(events, between=1),
        "needs times": lambda: on_spark.fit(events.drop("time"), half_life=2),
    }.items():
        with pytest.raises(sc.InputError, match=words):
            call()


def test_an_executor_advises_only_the_keywords_of_the_call(spread, monkeypatch):
    def refuse(as_of, valued_at, partition):
        advice = Hint(" Name them with {}.", Column("time"))
        lacking = Hint(" Give {}.", Option("time_format"))
        raise sc.InputError(f"No times.{advice}{lacking}")

    monkeypatch.setattr(replay, "_rate", refuse)
    with pytest.raises(sc.InputError) as error:
        on_spark.premiums(spread([{"contract_id": "A", "amount": 1.0}]), STEPWISE)
    assert str(error.value) == 'No times. Name them with columns={"time": ...}.'


def test_bad_rows_are_named_in_order_from_partitions_of_many_blocks(spark):
    events = spark.range(150_000).selectExpr(
        "id % 2 + 1 AS contract_id",
        "if(id IN (139999, 140000, 140001, 149998), concat('x', id), '1') AS amount",
    )
    with pytest.raises(sc.InputError, match=r'(?s)"x139999".*"x140000".*"x140001".*4 bad rows'):
        on_spark.premiums(events, STEPWISE)
