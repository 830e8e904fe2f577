"""Fits from distributed sums, against one machine's and R's actuar."""

import random
from datetime import date

import pytest

import stream_cred as sc
from stream_cred.consumers import spark as on_spark
from tests.consumers.spark.support import collected, on_one_machine, table
from tests.rated import card
from tests.support import MODELS, assert_same, marked

pytestmark = pytest.mark.xdist_group("spark")


def assert_same_fit(model, expected):
    def figures(fitted):
        content = fitted.model_dump()
        evidence = content.pop("evidence")
        findings = evidence.pop("findings")
        content |= {f"doubt {k}": v for k, v in (content.pop("uncertainty") or {}).items()}
        return content | evidence | {"findings": len(findings), "last": findings[-1][:125]}

    assert_same([figures(model)], [figures(expected)])


def panel(level=0.0):
    """Thirty contracts that differ, over eight half-years, and a claim on no exposure."""
    rng = random.Random(4)
    events = [{"contract_id": 0, "time": date(2019, 1, 1), "amount": 70.0, "exposure": None}]
    for contract in range(30):
        mean = level + rng.uniform(20, 80)
        for half in range(8):
            time, exposure = date(2020 + half // 2, 1 + half % 2 * 6, 1), rng.uniform(1, 9)
            amount = exposure * rng.gauss(mean, 30 / exposure**0.5)
            events.append(dict(zip(events[0], (contract, time, amount, exposure), strict=True)))
    return table(events)


FITS = {
    "iterative": (panel(), {"method": "iterative", "period": "quarter", "as_of": "2022-12-31"}),
    "capped": (panel(), {"cap": 400.0, "half_life": 3.0, "collective": 45.0}),
    "years from July": (panel(), {"year_start": 7, "zone": "Europe/Berlin", "half_life": 3.0}),
    "far from zero": (panel(1e7), {}),  # where E[x²] - mean² has four digits left
    "claims without times": (panel().drop(["time", "exposure"]), {}),
    "balanced": (panel(), {"half_life": 0.2, "floor": 3}),
    "counts of one period": (
        table([{"contract_id": n, "count": n % 7 * (n % 2), "exposure": 2.0} for n in range(40)]),
        {},
    ),
    "no credibility": (panel(), {"within": 1e6}),
}


@pytest.mark.parametrize("name", marked([*FITS], pytest.mark.exhaustive, but=["iterative"]))
def test_a_fit_equals_that_of_one_machine(spread, name):
    events, options = FITS[name]
    assert_same_fit(on_spark.fit(spread(events), **options), sc.fit(events, **options))


def test_workers_compensation_against_actuar(spark, data):
    events = spark.read.csv(str(data / "workers-comp.csv"), header=True)
    columns = {"contract_id": "CL", "time": "YR", "exposure": "PR", "amount": "LOSS"}
    model = on_spark.fit(events, columns=columns)
    # R 4.2.2 with actuar 3.3-2: cm(~CL, ratios = LOSS / PR, weights = PR), a column a year
    assert (model.collective, model.within, model.between) == pytest.approx(
        (0.0162685217040213, 7556.87900220992, 7.82597090058213e-05), rel=1e-9, abs=0
    )


def test_a_tariff_reads_its_factors_in_a_fit_and_a_replay(spread):
    rng = random.Random(3)
    events = [
        {"contract_id": c, "time": rng.randrange(4), "count": rng.randrange(c + 2), "exposure": 9}
        | {"area": rng.choice(["town", "rural"]), "power": rng.randrange(1, 9)}
        for c in list(range(10)) * 8
    ]
    tariff = MODELS["poisson"].with_tariff(card()).tariff
    model = on_spark.fit(spread(events), tariff=tariff)
    assert_same_fit(model, sc.fit(table(events), tariff=tariff))
    premiums = collected(on_spark.premiums(spread(events), model))
    assert premiums.column_names[-2:] == ["class_rate", "relativity"]
    assert_same(premiums, on_one_machine(model, events))
