import csv
from collections import Counter

import pytest

import stream_cred as sc
from tests.support import MODELS

PARTS = {
    "frequency": {"model": "buhlmann-straub", "collective": 0.5, "within": 2, "between": 1},
    "severity": {"model": "buhlmann-straub", "collective": 100, "within": 900, "between": 900},
}


def test_a_pure_premium_by_hand():
    engine = sc.Engine(sc.Compound(**PARTS))
    engine.update("A", exposure=2)
    engine.update("A", amount=100)
    quote = engine.update("A", amount=400)
    assert quote.premium == pytest.approx((2 * 0.5 + 2) / (2 + 2) * (100 + 500) / (1 + 2))
    assert (quote.weight, quote.observed, quote.credibility) == (2, 250, None)


def test_a_part_must_have_its_target():
    with pytest.raises(sc.InputError, match='needs the target "frequency", not "loss"'):
        sc.Compound(frequency=MODELS["gamma"], severity=MODELS["severity"])


def test_it_refuses_what_a_part_refuses():
    with pytest.raises(sc.InputError, match="totals several claims"):
        sc.Engine(MODELS["compound"]).update("A", amount=10, count=2)


def test_wisconsin_is_the_product_of_its_parts(cli, data):
    logs = (data / "wisconsin-policies.csv", data / "wisconsin-claims.csv")
    replay = ("replay", *logs, "--contract", "PolicyNum", "--time", "Year", "--out", "-")
    replay += ("--exposure", "BCcov", "--amount", "Claim")
    parts = ("--set", "severity=sequential", "--set", "severity.scale=log", "--set", "balance=off")
    whole = cli(*replay, "--model", "compound", *parts).table
    frequency = cli(*replay, "--target", "frequency").table
    severity = cli(*replay, "--model", "sequential", "--set", "scale=log").table
    rows = Counter(
        row["PolicyNum"] for log in logs for row in csv.DictReader(log.read_text().splitlines())
    )
    assert {row["contract_id"]: int(row["events"]) for row in whole} == rows
    pairs = zip(frequency, severity, strict=True)
    product = [float(f["premium"]) * float(s["premium"]) for f, s in pairs]
    assert [float(row["premium"]) for row in whole] == pytest.approx(product, rel=1e-9)
