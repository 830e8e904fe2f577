"""Whatever happens to a live book and to the engine, its premiums are those of the plain twin."""

import random
from contextlib import ExitStack
from copy import deepcopy
from datetime import date, timedelta

import pytest

import stream_cred as sc
from stream_cred.store.tuning import TUNING as STORE_TUNING
from tests.engine.test_life_cycle import instant
from tests.support import assert_same, every_model, frame, row_of
from tests.twins.engine import takes
from tests.twins.valuation import OPEN, ValuedTwin

CONTRACTS = ["7", "007", "POLICY-000012"]
BASE = {"base": "2023-06-30"}
VALUATIONS = [
    BASE | {"development": [0.3, 0.7, 1.1, 0.95], "step": "quarter", "trend": 0.08},
    BASE | {"development": [0.6], "trend": -0.05, "lead": 1, "window": [14, 2]},
    BASE | {"development": [0.2, 0.5, 0.9], "step": "month"},
]


def valued(model, draw):
    parts = {name: valued(getattr(model, name), draw) for name in model._PARTS}
    return model._with(**parts or {"valuation": draw.choice(VALUATIONS)})


def some_day(draw, start=date(2022, 10, 1), days=650):
    return start + timedelta(draw.randrange(days))


def versions_of_one(draw, model, number):
    """A claim, a term or a row with both, and its revisions. Any of them may lack its days."""
    kind = draw.choice(["claim", "claim", "term", "term", "both", "cancellation"])
    event = {"contract_id": draw.choice(CONTRACTS), "time": some_day(draw)}
    count = draw.choice([0, 1, 1, 2, 3, 4])
    for revision in range(max(count, 1)):
        version = event | ({"event_id": f"{number}", "revision": revision} if count else {})
        content = {} if kind in ("term", "cancellation") else {"amount": draw.uniform(1, 120)}
        if kind != "claim":
            content["exposure"] = -0.2 if kind == "cancellation" else draw.uniform(1, 4)
            last = draw.choice([some_day(draw, event["time"], 500), None, OPEN])
            version["until"] = None if kind == "both" and last == OPEN else last
        later = some_day(draw, event["time"] + timedelta(40 * revision), 40)
        version["reported"] = draw.choice([later, later, None])
        if revision and draw.random() < 0.2:
            version["revision"], version["reported"] = int(f"{later:%Y%m%d}"), None
        if revision and draw.random() < 0.25:
            yield version | {"time": None, "until": None, "void": True}
        elif takes(model, content):
            yield version | content


def deliveries(draw, model):
    """Mostly in order of time, with some far out of it, and some sent again."""
    events = [version for n in range(22) for version in versions_of_one(draw, model, n)]
    for event in [e for e in events if e.get("event_id") and draw.random() < 0.2]:
        events.append(event | {"reported": event["reported"] and event["reported"] + timedelta(9)})
    late = [0, 0, 30, 400]
    return sorted(
        ({name: value for name, value in event.items() if value is not None} for event in events),
        key=lambda e: (
            e.get("reported", e.get("time", date(2023, 9, 1))) + timedelta(draw.choice(late))
        ),
    )


def table(engine, twin, *cuts, **day):
    return engine.premiums(*cuts, **day, contracts=twin.contracts)


@every_model
@pytest.mark.parametrize(("seed", "year_start"), [(0, None), (1, None), (2, 8)])
def test_any_live_book_agrees_with_the_twin(model, seed, year_start, tmp_path, monkeypatch):
    monkeypatch.setattr(STORE_TUNING, "segment_events", 8)  # so that short lives see merges
    monkeypatch.setattr(STORE_TUNING, "most_small_segments", 5)
    draw, path = random.Random(f"{seed} {model!r}"), tmp_path / "book.db"
    twin = ValuedTwin(model := valued(model, draw)._with(year_start=year_start))
    events, past = deliveries(draw, model), []
    with ExitStack() as stack:
        writer = stack.enter_context(sc.Engine.open(path, model))
        reader = stack.enter_context(sc.Engine.open(path, readonly=True))
        memory = sc.Engine(model)
        while events:
            size = draw.choice([1, 1, 1, 1, 5])
            some, events = events[:size], events[size:]
            for event in some:
                twin.update(**event)
            for engine in (writer, memory):
                if size > 1:
                    spoilt = frame([*some, {"contract_id": "7", "time": 3, "amount": 1.0}])
                    with pytest.raises(sc.InputError, match="Nothing was"):
                        engine.update_many(spoilt)
                    engine.update_many({"amount": [None] * len(some)} | frame(some))
                else:
                    quote = engine.update(**event)
                    row = row_of(quote) | {"valued_at": quote.valued_at}
                    assert_same([row], [twin.premium(event["contract_id"])])
            match draw.randrange(12):
                case 0:
                    day = some_day(draw, twin.valued_at - timedelta(10), 40)
                    for each in (twin, writer, memory):
                        each.revalue(day)
                case 1:
                    writer.close()
                    writer = stack.enter_context(sc.Engine.open(path))
                case 2:
                    day, as_of = some_day(draw), draw.choice([None, some_day(draw)])
                    expected = twin.premiums(day, as_of)
                    assert_same(table(reader, twin, as_of, valued_at=day), expected)
                case 3:
                    past.append((instant(), deepcopy(twin)))
                case 4:
                    assert_same(table(memory, twin), twin.premiums())
        for engine in (writer, reader, memory):
            assert engine.valued_at == twin.valued_at
            assert_same(table(engine, twin), twin.premiums())
            for moment, then in past:
                assert_same(table(engine, then, None, moment), then.premiums())
