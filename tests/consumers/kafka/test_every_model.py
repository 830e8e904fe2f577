import json

import pytest

import stream_cred as sc
from stream_cred.consumers.kafka.tuning import TUNING
from tests.consumers.kafka.support import create, premiums, read, send
from tests.rated import BARE, LOG, MODEL, card, fed
from tests.support import MODELS, assert_same

ONE_OF_EACH = {model.model: model for model in MODELS.values()}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ONE_OF_EACH)
def test_a_topic_gives_the_premiums_of_its_log(name, broker, topic, cli, monkeypatch):
    monkeypatch.setattr(TUNING, "batch", 150)
    model = ONE_OF_EACH[name]
    model.save("model.json")
    cli("simulate", "--model", "model.json", "--contracts", 40, "--periods", 6, "--out", "log.csv")
    assert cli("publish", "log.csv", "--brokers", broker.address, "--topic", topic).status == 0
    counts = sc.Consumer(broker.address, topic, model, group_id="g").run(until_idle=0)
    engine = sc.Engine(model)
    engine.update_many(sc.simulate(model, contracts=40, periods=6))
    assert counts["rejected"] == 0
    assert_same(premiums(broker, topic), engine.premiums())


def test_a_hierarchy_keeps_siblings_current_and_refuses_other_keys(broker, topic, cli, tmp_path):
    model = sc.Hierarchical(collective=40, within=900, between=(60, 100))
    (tmp_path / "policies.csv").write_text("contract_id,group,exposure\nA,north,3\nB,north,5\n")
    cli("publish", "policies.csv", "--brokers", broker.address, "--topic", topic)
    sc.Consumer(broker.address, topic, model, group_id="g").run(until_idle=0)
    claim = {"contract_id": "A", "amount": 700}
    by_group = {"key": b"north", "value": json.dumps(claim).encode()}
    nameless = {"key": b"north", "value": b'{"amount": 1}'}
    send(broker, topic, [by_group, nameless, {"contract_id": "Z", "amount": 1}])
    sc.Consumer(broker.address, topic, model, group_id="g").run(until_idle=0)

    engine = sc.Engine(model)
    engine.update_many({"contract_id": ["A", "B"], "group": ["north"] * 2, "exposure": [3, 5]})
    engine.update(**claim)
    assert_same(premiums(broker, topic), engine.premiums())
    reasons = [dict(m.headers)["reason"] for m in read(broker, f"{topic}.rejects")]
    assert len(reasons) == 2
    assert any(b"key each message by its top-level group" in reason for reason in reasons)


def test_a_tariff_reads_factors_whole_or_as_keys(broker, topic, cli, tmp_path):
    create(broker, topic)
    flat = [{k: v for k, v in (e | e["factors"]).items() if k != "factors"} for e in LOG[:1]]
    send(broker, topic, [*flat, *LOG[1:], {"contract_id": "C", "time": 1, "exposure": 1}])
    BARE.save("model.json")
    (tmp_path / "tariff.json").write_text(json.dumps({"card": card()}))
    where = ("--brokers", broker.address, "--topic", topic, "--group-id", "g", "--until-idle", 0)
    assert cli("consume", *where, "--model", "model.json", "--tariff", "tariff.json").status == 0
    assert_same(premiums(broker, topic), fed(sc.Engine(MODEL)).premiums())
    [reject] = read(broker, f"{topic}.rejects")
    assert b"rating factor" in dict(reject.headers)["reason"]
