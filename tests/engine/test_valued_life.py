"""Whatever happens to a live book and to the engine, its premiums are those of the plain twin."""

import random
from contextlib import ExitStack
from copy import deepcopy
from datetime import timedelta

import pytest

import stream_cred as sc
from stream_cred.store.tuning import TUNING as STORE_TUNING
from tests.live_books import deliveries, some_day, valued
from tests.support import assert_same, every_model, frame, instant, row_of
from tests.twins.valuation import ValuedTwin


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
