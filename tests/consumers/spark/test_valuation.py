"""A live book on two executors, against `replay`."""

import json
from datetime import date

import pytest

import stream_cred as sc
from stream_cred.consumers import spark as on_spark
from tests.consumers.live_log import KINDS, as_json, live_book, replayed
from tests.consumers.spark.support import collected
from tests.support import assert_same, marked

pytestmark = pytest.mark.xdist_group("spark")
PLAIN = sc.BuhlmannStraub(collective=100, within=400, between=100)


def rows_of(premiums):
    return json.loads(as_json(collected(premiums).to_pylist()))


@pytest.mark.parametrize("name", marked([*KINDS], pytest.mark.exhaustive, but=["tariff"]))
def test_every_model_gives_the_premiums_of_replay(name, spread, cli):
    model, events = live_book(KINDS[name])
    assert_same(rows_of(on_spark.premiums(spread(events), model)), replayed(cli, model, events))


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "cuts"),
    [
        ("hierarchical", {"valued_at": "2023-09"}),
        ("tariff", {"valued_at": "2025-01-15", "as_of": "2023-12-31"}),
        ("buhlmann-straub", {"as_of": "2023-12-31"}),
    ],
)
def test_the_past_is_that_of_replay(name, cuts, spread, cli):
    model, events = live_book(KINDS[name], seed=1)
    options = [f"--{key.replace('_', '-')}={day}" for key, day in cuts.items()]
    premiums = on_spark.premiums(spread(events), model, **cuts)
    assert_same(rows_of(premiums), replayed(cli, model, events, *options))


def test_one_claim_dates_every_partition_and_valued_at_lends_a_valuation(spread):
    term = {"time": date(2025, 1, 1), "ends": date(2025, 1, 10), "exposure": 10.0}
    events = [term | {"contract_id": n} for n in range(8)]
    events.append(term | {"contract_id": 8, "time": date(2025, 1, 6)})  # not yet begun
    events.append({"contract_id": 0, "time": date(2025, 1, 3), "amount": 5.0})

    def weights(model, **day):
        premiums = on_spark.premiums(spread(events), model, columns={"until": "ends"}, **day)
        return [(round(row["weight"], 9), row["valued_at"]) for row in rows_of(premiums)]

    later_base = PLAIN._with(valuation={"base": "2025-12-31"})
    assert weights(later_base) == [(3, "2025-01-03")] * 8 + [(0, "2025-01-03")]
    assert weights(PLAIN, valued_at="2025-01-05") == [(5, "2025-01-05")] * 8


def test_what_needs_one_machine_is_refused(spread):
    events = spread([{"contract_id": "A", "amount": 1.0, "exposure": 1.0, "time": "2025-01-01"}])
    asked = {"development": "auto", "trend": 0.0, "valued_at": "2025", "valuation": {}}
    for key, value in (asked | {"valuation.lead": 1}).items():
        with pytest.raises(sc.InputError, match=f'"{key}" asks for.*with stream_cred.fit'):
            on_spark.fit(events, **{key: value})
    with pytest.raises(sc.InputError, match="use a model with a valuation"):
        on_spark.premiums(events, PLAIN, columns={"until": "time"})
    with pytest.raises(sc.InputError, match="valued_at"):
        on_spark.premiums(events, PLAIN, valued_at="soon")
    with pytest.raises(sc.InputError, match="needs a book of dates"):
        on_spark.premiums(events.drop("time"), PLAIN, valued_at="2025")
