"""explain, past premiums, and an engine without history."""

import random
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa
import pytest

import stream_cred as sc
from stream_cred.files.tuning import TUNING as FILES_TUNING
from stream_cred.projection.tuning import TUNING
from stream_cred.projection.tuning import TUNING as PROJECTION_TUNING
from tests.support import CLAIMS, LINEAR, MODELS, assert_same, every_model, frame
from tests.twins.engine import Twin, adjusted, twin_of

LIFE = [
    ("A", {"event_id": "y", "time": date(2021, 1, 1), "exposure": 3.0}),
    ("B", {"event_id": "c", "time": date(2021, 5, 1), "amount": 55.0}),
    ("A", {"event_id": "c", "time": date(2023, 3, 1), "amount": 90.0}),
    ("A", {"event_id": "gone", "time": date(2021, 6, 1), "amount": 35.0}),
    ("A", {"event_id": "c", "revision": 1, "amount": 70.0}),
    ("A", {"event_id": "gone", "void": True}),
    ("A", {"event_id": "late", "time": date(2022, 2, 1), "amount": 20.0}),
    ("C", {"event_id": "back", "void": True}),
    ("C", {"event_id": "back", "revision": 1, "time": date(2024, 1, 1), "amount": 45.0}),
]


def fed(kind, model, events=LIFE):
    book = kind(model)
    for contract_id, fields in events:
        book.update(contract_id, **fields)
    return book


def tick():
    """An instant after all that has been accepted, and before all that will be."""
    now = datetime.now(UTC)
    while datetime.now(UTC) <= now:
        pass
    return now


def test_a_table_that_is_built_in_blocks(monkeypatch):
    monkeypatch.setattr(TUNING, "quoted_contracts", 2)
    engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    engine.update_many({"contract_id": [*"EDCBA"], "exposure": [6] * 5, "amount": range(0, 50, 10)})
    table = engine.premiums().to_pydict()
    assert table["contract_id"] == [*"ABCDE"]
    assert table["premium"] == pytest.approx([44, 43, 42, 41, 40])  # (4 × 100 + amount) / 10
    named = engine.premiums(contracts=[*"ZEA"]).to_pydict()
    assert (named["contract_id"], named["events"]) == ([*"AEZ"], [1, 1, 0])


@pytest.mark.parametrize(
    ("contracts", "expected"),
    [
        (["BB", 7, "BB", "new"], {"7": 40, "BB": 130, "new": 100}),  # (4 × 100 + amount) / 10
        ("BB", {"BB": 130}),
        (7, {"7": 40}),
        (pa.chunked_array([["BB"]]), {"BB": 130}),
        (np.array([7]), {"7": 40}),
        ([], {}),
    ],
    ids=["list", "one text", "one integer", "arrow", "numpy", "none"],
)
@pytest.mark.parametrize("cut", [{}, {"as_of": 2025}], ids=["now", "past"])
def test_premiums_of_some_contracts(contracts, expected, cut):
    engine = sc.Engine(sc.BuhlmannStraub(collective=100, within=400, between=100))
    for contract_id, amount in (("B", 100), ("BB", 900), (7, 0)):
        engine.update(contract_id, time=2025, exposure=6, amount=amount)
    table = engine.premiums(**cut, contracts=contracts).to_pydict()
    assert table["contract_id"] == [*expected]
    assert table["premium"] == pytest.approx([*expected.values()])
    with pytest.raises(sc.InputError, match="contract_id"):
        engine.premiums(contracts=["B", None])


@every_model
def test_explain_follows_the_twin(model):
    engine, live = fed(sc.Engine, model), fed(Twin, model).live("A")
    path = [adjusted(model, twin_of(model).quote(model, live[:n]))["premium"] for n in range(4)]
    steps = engine.explain("A").to_pydict()
    assert steps["event_id"] == ["y", "late", "c", "c", "gone", "gone"]
    assert steps["status"] == ["live", "live", "replaced", "live", "replaced", "void"]
    assert steps["amount"] == [None, 20, 90, 70, 35, None]
    assert steps["premium_before"] == pytest.approx([path[n] for n in (0, 1, 2, 2, 3, 3)])
    assert steps["premium_after"] == pytest.approx([path[n] for n in (1, 2, 2, 3, 3, 3)])
    assert [steps["gain"][n] for n in (2, 4, 5)] == [None] * 3
    assert engine.explain("C")["status"].to_pylist() == ["void", "live"]


def test_an_unknown_contract_has_no_steps():
    empty, full = sc.Engine(MODELS["gamma"]), fed(sc.Engine, MODELS["gamma"])
    assert len(empty.explain("A")) == len(full.explain("Z")) == 0
    assert empty.explain("A").schema == full.explain("A").schema


def test_the_linear_gain():
    """The premium moves by (total - weight · premium) / (k + all the weight so far)."""
    rows = [("A", {"amount": 50.0, "exposure": weight}) for weight in (1.0, 2.0, 4.0)]
    gains = fed(sc.Engine, sc.BuhlmannStraub(**LINEAR), rows).explain("A")["gain"].to_pylist()
    assert gains == pytest.approx([1 / (9 + 1), 1 / (9 + 3), 1 / (9 + 7)])


@pytest.mark.parametrize("gain", ["stepwise", "first-order", "matched"])
def test_the_sequential_gain_for_normal_claims(gain):
    """Each is R₀ / (nκR₀ + 1) there (Landsman and Makov, equation 25), with κ = 1 / 30²."""
    model = sc.Sequential(family="normal", gain=gain, **CLAIMS)
    steps = fed(sc.Engine, model, [("A", {"amount": x}) for x in (50, 20, 70)]).explain("A")
    assert steps["gain"].to_pylist() == pytest.approx([100 / (n / 9 + 1) for n in (1, 2, 3)])


@every_model
def test_past_premiums(model):
    engine, moments = sc.Engine(model), [tick()]
    for contract_id, fields in LIFE:
        engine.update(contract_id, **fields)
        moments.append(tick())
    for known in (0, 4, 6, len(LIFE)):
        twin = fed(Twin, model, LIFE[:known])
        for as_of in (None, date(2022, 2, 1)):
            assert_same(engine.premiums(as_of, moments[known]), twin.premiums(as_of), 1e-6)


def test_known_at_uses_the_model_of_the_time():
    engine, then = fed(sc.Engine, MODELS["capped"]), tick()
    engine.set_model(MODELS["gamma"])
    assert_same(engine.premiums(known_at=then), fed(Twin, MODELS["capped"]).premiums())
    assert_same(engine.premiums(known_at=tick()), fed(Twin, MODELS["gamma"]).premiums())


@pytest.mark.parametrize("cut", [{"as_of": 3}, {"known_at": 3}, {"known_at": "soon"}])
def test_a_cut_of_the_wrong_kind(cut):
    with pytest.raises(sc.InputError, match=next(iter(cut))):
        fed(sc.Engine, MODELS["gamma"]).premiums(**cut)


@every_model
def test_no_history_gives_the_same_premiums(model, cli, tmp_path, monkeypatch):
    if model._recursion().needs_history:
        with pytest.raises(sc.InputError, match="needs history"):
            sc.Engine(model, history=False)
        return
    draw = random.Random(1)
    events = [
        (draw.choice("ABC"), {"time": n + 1, draw.choice(["amount", "exposure"]): 20.0 + n})
        for n in range(30)
    ]
    rows = [{"contract_id": contract_id, **fields} for contract_id, fields in events]
    expected = fed(Twin, model, events).premiums()
    engine = fed(lambda model: sc.Engine(model, history=False), model, events[:10])
    engine.update_many(frame(rows[:9:-1]))
    assert_same(engine.premiums(), expected, 1e-6)
    assert engine._journaled.book.ledger.size == 0

    monkeypatch.setattr(FILES_TUNING, "block_bytes", 64)
    monkeypatch.setattr(PROJECTION_TUNING, "unfolded_entries", 7)
    lines = [f"{c},{e['time']},{e.get('amount', '')},{e.get('exposure', '')}\n" for c, e in events]
    (tmp_path / "log.csv").write_text("contract_id,time,amount,exposure\n" + "".join(lines))
    model.save("model.json")
    table = cli("replay", "log.csv", "--model", "model.json", "--no-history", "--out", "-").table
    premiums = [float(row["premium"]) for row in table]
    assert premiums == pytest.approx([row["premium"] for row in expected])


def test_cautions_add_up_over_a_log_that_is_folded_in_pieces(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(FILES_TUNING, "block_bytes", 64)
    monkeypatch.setattr(PROJECTION_TUNING, "unfolded_entries", 7)
    totals, recoveries = "A,1,500,2,1\n" * 40, "A,1,-500,0,1\n" * 30
    header = "contract_id,time,amount,count,exposure\n"
    (tmp_path / "log.csv").write_text(header + totals + recoveries)
    MODELS["capped"].save("model.json")
    replay = ("replay", "log.csv", "--model", "model.json")
    said = cli(*replay, "--no-history").err
    assert "The cap cut 30 negative amounts." in said
    assert "The cap cut 40 rows that total several claims." in said
    assert said == cli(*replay).err == cli(*replay, "--store", "book.db").err


@pytest.mark.parametrize(
    "call",
    [
        lambda engine: engine.update("A", time=6, amount=1, event_id="c"),
        lambda engine: engine.update("A", time=4, amount=1),
        lambda engine: engine.update_many({"contract_id": ["A"], "time": [4], "amount": [1]}),
        lambda engine: engine.update_many(
            {"contract_id": ["A"], "time": [6], "amount": [1], "event_id": ["c"]}
        ),
        lambda engine: engine.explain("A"),
        lambda engine: engine.erase("A"),
        lambda engine: engine.set_model(MODELS["gamma"]),
        lambda engine: engine.premiums(as_of=5),
        lambda engine: engine.premiums(known_at="2030-01-01"),
    ],
)
def test_no_history_refuses(call):
    engine = sc.Engine(MODELS["stepwise"], history=False)
    engine.update("A", time=5, amount=30)
    before = engine.premiums()
    with pytest.raises(sc.InputError, match="history"):
        call(engine)
    assert engine.premiums() == before
    assert engine._journaled.book.ledger.size == 0
