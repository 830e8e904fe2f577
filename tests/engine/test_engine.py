import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import stream_cred as sc
from tests.support import MODELS, assert_same

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)  # k = 4


def test_a_quote_by_hand():
    engine = sc.Engine(MODEL)
    engine.update("A", exposure=6)
    quote = engine.update("A", amount=900)
    assert (quote.weight, quote.observed, quote.events, quote.status) == (6, 150, 2, "applied")
    assert (quote.credibility, quote.premium) == pytest.approx((0.6, 0.6 * 150 + 0.4 * 100))
    assert quote.std_error == pytest.approx(40**0.5)
    assert engine.premium("A").status is None


def test_a_batch_with_a_bad_row_changes_nothing():
    engine = sc.Engine(MODEL)
    engine.update("A", amount=1, exposure=1, event_id="x")
    before, size = engine.premiums(), 200_000  # several blocks, the last with the fault
    ids = [f"C{i}" for i in range(size - 1)]
    batch = {
        "contract_id": ["A", *ids],
        "event_id": ["x", *ids],
        "revision": [1] * size,
        "amount": [5] * (size - 1) + ["five"],
    }
    with pytest.raises(sc.InputError, match='row 199999, column "amount": "five" is not a number'):
        engine.update_many(batch)
    assert engine.premiums() == before
    assert engine.update("A", amount=1, exposure=1, event_id="x").status == "duplicate"
    batch["amount"][-1] = 5
    counts = engine.update_many(batch)
    assert counts == {"applied": size - 1, "revised": 1, "voided": 0, "duplicate": 0, "stale": 0}


def test_a_refused_first_event_does_not_decide_the_kind_of_time():
    engine = sc.Engine(MODELS["stepwise"])
    with pytest.raises(sc.InputError, match="totals several claims"):
        engine.update("A", time=3, amount=10, count=2)
    engine.update("A", time="2026-03-01", amount=10)
    with pytest.raises(sc.InputError, match="this book has dates"):
        engine.update("A", time=3, amount=10)
    with pytest.raises(sc.InputError, match="this book has dates"):
        engine.update("A", amount=10)
    assert engine.premium("A").events == 1


def test_decay_refuses_times_that_it_cannot_measure():
    with pytest.raises(sc.InputError, match="needs period numbers or dates"):
        sc.Engine(MODELS["decayed"]).update("A", amount=1)
    fitted = sc.BuhlmannStraub(collective=1, within=1, between=1, half_life=2, time_kind="periods")
    with pytest.raises(sc.InputError, match="needs period numbers for times"):
        sc.Engine(fitted).update("A", amount=1, time="2026-03-01")


@pytest.mark.parametrize("width", [3, 12, 13, 36, 256])
def test_a_large_book_matches_plain_sums(width):
    rng = np.random.default_rng(width)
    rows, amounts = rng.integers(0, 30_000, 150_000), rng.gamma(2, 50, 150_000)
    names = np.array([str(i).rjust(width, "x") for i in range(30_000)])
    engine = sc.Engine(MODEL)
    engine.update_many({"contract_id": names[rows], "amount": amounts, "exposure": amounts * 0 + 1})
    totals, weights = np.bincount(rows, amounts), np.bincount(rows)
    expected = {names[i]: (400 + totals[i]) / (4 + weights[i]) for i in np.unique(rows)}
    table = engine.premiums().to_pydict()
    assert table["contract_id"] == sorted(expected)
    np.testing.assert_allclose(table["premium"], [expected[name] for name in sorted(expected)])


def test_single_updates_outgrow_every_table():
    singly, batched = sc.Engine(MODELS["stepwise"]), sc.Engine(MODELS["stepwise"])
    rng = np.random.default_rng(0)
    log = {
        "contract_id": [f"contract number {i}" for i in rng.integers(0, 3000, 20_000)],
        "event_id": [str(i) for i in range(20_000)],
        "time": rng.integers(1, 9, 20_000).tolist(),
        "amount": rng.gamma(2, 20, 20_000).tolist(),
    }
    for values in zip(*log.values(), strict=True):
        singly.update(**dict(zip(log, values, strict=True)))
    batched.update_many(log)
    assert_same(singly.premiums(), batched.premiums())
    assert singly.update_many(log)["duplicate"] == 20_000


def test_single_updates_follow_the_tables_that_a_batch_has_moved():
    engine, weights = sc.Engine(MODEL), {"A": 0}
    for size in (1, 300, 5000, 70_000):
        ids = [f"{size} {n}" for n in range(size)]
        engine.update_many({"contract_id": ids, "exposure": [1] * size, "event_id": ids})
        weights |= dict.fromkeys(ids, 1)
        for n, contract in enumerate(["A", ids[-1]] * 3):
            weights[contract] += 2
            quote = engine.update(contract, exposure=2, event_id=f"{size}/{n}")
            assert quote.weight == weights[contract]
    table = engine.premiums().to_pydict()
    assert dict(zip(table["contract_id"], table["weight"], strict=True)) == weights


@given(st.sampled_from(["P", "POLICY-2026-"]), st.sets(st.text("01é\0", max_size=12), max_size=40))
def test_the_table_is_in_order_of_id(prefix, endings):
    engine, ids = sc.Engine(MODEL), [prefix + ending for ending in sorted(endings, key=len)]
    for contract in ids:
        engine.update(contract, exposure=1)
    assert engine.premiums()["contract_id"].to_pylist() == sorted(ids)


def test_a_long_history_in_any_order_gives_the_premium_of_time_order():
    rng = np.random.default_rng(2)
    times, amounts = 1.6e9 + np.arange(100_000), rng.gamma(2, 20, 100_000)
    tables = []
    for order in (np.arange(100_000), np.arange(100_000)[::-1], rng.permutation(100_000)):
        engine = sc.Engine(MODELS["stepwise"])
        engine.update_many(
            {"contract_id": order % 2, "time": times[order], "amount": amounts[order]}
        )
        tables.append(engine.premiums())
    assert tables[0] == tables[1] == tables[2]


def test_changing_a_frame_afterwards_does_not_change_the_book():
    amounts, engine = np.array([900.0]), sc.Engine(MODEL)
    engine.update_many({"contract_id": ["A"], "time": [1], "amount": amounts, "exposure": [6]})
    amounts[0] = 0
    assert engine.premiums(as_of=1)["observed"].to_pylist() == [150]


@pytest.mark.parametrize("times", [(2020, 2020), (2021, 2020, 2021)])
def test_tied_claims_without_ids_are_warned_of(times):
    log = {"contract_id": ["A"] * len(times), "time": times, "amount": [5] * len(times)}
    with pytest.warns(sc.DataWarning, match="same time and no event_id"):
        sc.Engine(MODELS["stepwise"]).update_many(log)
    with warnings.catch_warnings(action="error"):
        sc.Engine(MODEL).update_many(log)
        sc.Engine(MODELS["stepwise"]).update_many(log | {"event_id": range(len(times))})


def test_negative_weights_and_premiums_are_counted_in_warnings():
    engine = sc.Engine(MODEL)
    engine.update("cancelled", exposure=-1, amount=50)
    engine.update("recovered", exposure=1, amount=-900)
    with pytest.warns(sc.DataWarning) as caught:
        premiums = engine.premiums()["premium"].to_pylist()
    assert premiums == [100, (400 - 900) / 5]
    assert [str(warning.message).split(":")[1] for warning in caught] == [
        ' "cancelled".',
        ' "recovered".',
    ]


def test_the_cap_warns_of_what_it_cannot_do_right():
    log = {"contract_id": ["A", "B", "C"], "amount": [-61, 61, 60], "count": [1, 2, 2]}
    with pytest.warns(sc.DataWarning) as caught:
        sc.Engine(MODELS["capped"]).update_many(log)
    first, second = (str(warning.message) for warning in caught)
    assert "1 negative amount" in first
    assert "1 row" in second


@pytest.mark.parametrize(("time", "as_of"), [(None, 3), (3, "2020-01-01"), (2020, 3), (3, "soon")])
def test_an_as_of_time_of_the_wrong_kind_is_refused(time, as_of):
    engine = sc.Engine(MODEL)
    engine.update("A", time=time, exposure=1)
    with pytest.raises(sc.InputError, match="as_of"):
        engine.premiums(as_of=as_of)
