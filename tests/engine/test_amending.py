"""A revision is taken back out of a long history's sums, and leaves no trace in them."""

import math
import random

import pytest

import stream_cred as sc
from stream_cred.projection.projection import Projection
from tests.support import LINEAR, assert_same, frame

FREQUENCY = sc.BuhlmannStraub(target="frequency", collective=0.5, within=1, between=0.25)
MODELS = {
    "linear": sc.BuhlmannStraub(**LINEAR),
    "hierarchical": sc.Hierarchical(collective=40, within=900, between=[60, 100]),
    "compound": sc.Compound(
        frequency=FREQUENCY, severity=sc.BuhlmannStraub(**LINEAR, target="severity")
    ),
}
WAYS = ("in memory", "in a store", "in batches")


@pytest.fixture(params=WAYS)
def sender(request, tmp_path):
    """Gives an engine of a model, and a function that sends it events."""
    engines = []

    def start(model):
        is_stored = request.param == "in a store"
        engines.append(
            sc.Engine.open(tmp_path / "book.db", model) if is_stored else sc.Engine(model)
        )

        def send(*events):
            if request.param == "in batches":
                return engines[0].update_many({"amount": [None] * len(events)} | frame(events))
            return [engines[0].update(**event) for event in events]

        return engines[0], send

    yield start
    engines[0].close()


def event(id_, contract="A", **fields):
    return {"contract_id": contract, "event_id": f"{id_}", "group": "G", **fields}


def history(size=40):
    return [event(n, amount=0.1 * (n + 1), count=1, exposure=0.3) for n in range(size)]


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
@pytest.mark.parametrize("field", ["amount", "exposure"])
@pytest.mark.parametrize("steps", [[], [1e15 / 10**n for n in range(1, 15)]])
def test_a_huge_figure_leaves_no_trace(sender, model, field, steps):
    (engine, send), clean = sender(model), sc.Engine(model)
    rows = [*history(), event(1, "B", amount=7.7, count=1, exposure=1.1)]
    send(*rows[:20], event("huge", **{field: 1e15}), *rows[20:])
    for revision, size in enumerate(steps, 1):
        send(event("huge", revision=revision, **{field: size}))
    send(event("huge", revision=len(steps), void=True))
    clean.update_many(rows)
    assert_same(engine.premiums(), clean.premiums(), 1e-13)


def test_with_every_event_voided_nothing_is_left(sender):
    engine, send = sender(MODELS["linear"])
    send(*history())
    for n in range(40):
        send(event(n, void=True))
    quote = engine.premium("A")
    assert (quote.weight, quote.observed, quote.premium) == (0, None, 40)


def test_many_revisions_keep_to_the_exact_sums_and_seldom_fold_again(sender, monkeypatch):
    (engine, send), draw, live = sender(MODELS["linear"]), random.Random(1), {}
    send(*(live.setdefault(row["event_id"], row) for row in history(100)))
    refolded, fold_again = [], Projection._fold_again
    monkeypatch.setattr(
        Projection, "_fold_again", lambda own, rows: refolded.extend(rows) or fold_again(own, rows)
    )
    for turn in range(1, 1500, 5):
        events = [
            event(draw.randrange(120), revision=turn + n, void=draw.random() < 0.2)
            | {"amount": draw.lognormvariate(3, 2), "exposure": draw.uniform(-0.1, 1)}
            for n in range(5)
        ]
        send(*events)
        live |= {each["event_id"]: each for each in events}
    total, weight = (
        math.fsum(each[field] for each in live.values() if not each.get("void"))
        for field in ("amount", "exposure")
    )
    assert engine.premium("A").premium == pytest.approx((9 * 40 + total) / (9 + weight), rel=1e-12)
    assert len(refolded) < 5
