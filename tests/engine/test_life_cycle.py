"""Whatever happens to claims and to the engine, the premiums are those of a list and a sort."""

import csv
import random
import tempfile
from collections import Counter
from copy import deepcopy
from datetime import UTC, datetime
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

import stream_cred as sc
from stream_cred.store.tuning import TUNING as STORE_TUNING
from tests.support import (
    MODELS,
    QUICK_MODELS,
    assert_same,
    contents,
    every_model,
    frame,
    instant,
    marked,
    row_of,
    timelines,
)
from tests.twins.engine import ConflictError, Twin, takes

CONTRACTS = st.sampled_from(["7", "007", "POLICY-000012"])
EVENT_IDS = st.sampled_from(["a", "b", "Å", "CLAIM-0000000001"])
YEAR_STARTS = st.sampled_from([None, 3, 11])


class LifeCycle(RuleBasedStateMachine):
    def __init__(self, model):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name) / "book.db"
        self.twin, self.sent, self.past = Twin(model), [], []
        self.writer, self.memory = sc.Engine.open(self.path, model), sc.Engine(model)
        self.reader = sc.Engine.open(self.path, readonly=True)

    def teardown(self):
        self.writer.close()
        self.reader.close()
        try:
            with sc.Engine.open(self.path, readonly=True) as last:
                for engine in (last, self.memory):
                    assert_same(engine.premiums(), self.twin.premiums())
                    for moment, twin in self.past:
                        assert_same(engine.premiums(known_at=moment), twin.premiums())
        finally:
            self.folder.cleanup()

    @initialize(data=st.data())
    def choose_times(self, data):
        self.times = data.draw(timelines(self.twin.model))
        self.timed = data.draw(self.times) is not None

    def draw(self, data, twin):
        """A new event, a revision, a void, a rival or a repeat, at any time."""
        kind = data.draw(st.sampled_from(["claim", "revision", "repeat", "void", "no id"]))
        if kind == "repeat" and self.sent:
            event = data.draw(st.sampled_from(self.sent))
        else:
            event = {"contract_id": data.draw(CONTRACTS)}
            if kind != "no id":
                event |= {"event_id": data.draw(EVENT_IDS)}
            if kind in ("revision", "void"):
                event |= {"revision": data.draw(st.integers(0, 3))}
            event |= {"void": True} if kind == "void" else data.draw(contents(twin.model))
            if kind not in ("revision", "void") or data.draw(st.booleans()):
                event |= {"time": data.draw(self.times)}
        inherits = any(
            old["event_id"] == event.get("event_id", "")
            and old["contract_id"] == event["contract_id"]
            and old["time"] is not None
            for old in twin.events
        )
        if "time" not in event and not inherits and "void" not in event:
            event = event | {"time": data.draw(self.times)}
        self.sent.append(event)
        return event

    def send_one(self, event):
        try:
            status = self.twin.update(**event)
        except ConflictError:
            status = None
        for engine in (self.writer, self.memory):
            if status is None:
                with pytest.raises(sc.InputError, match="conflicts"):
                    engine.update(**event)
                continue
            quote = engine.update(**event)
            assert quote.status == status
            assert_same([row_of(quote)], [self.twin.premium(event["contract_id"])])

    @rule(data=st.data(), size=st.integers(1, 4))
    def update(self, data, size):
        for _ in range(size):
            self.send_one(self.draw(data, self.twin))

    @rule(data=st.data(), size=st.integers(1, 8), fault=st.sampled_from([0, 0, "rival", "row"]))
    def update_many(self, data, size, fault):
        twin, events, statuses = deepcopy(self.twin), [], Counter()
        for _ in range(size):
            try:
                statuses[twin.update(**(event := self.draw(data, twin)))] += 1
                events.append(event)
            except ConflictError:
                pass
        claim = {"contract_id": "new", "event_id": "x", "time": data.draw(self.times), "amount": 1}
        spoilers = {"rival": [claim, claim | {"amount": 2}], "row": [claim | {"amount": 1e99}]}
        columns = {"amount": [None] * len(events)} | frame(events + spoilers.get(fault, []))
        for engine in (self.writer, self.memory):
            if fault:
                with pytest.raises(sc.InputError, match="Nothing was"):
                    engine.update_many(columns)
            elif events:
                assert +Counter(engine.update_many(columns)) == statuses
        self.twin = self.twin if fault else twin

    @precondition(lambda self: self.sent)
    @rule(data=st.data())
    def deliver_again_shuffled(self, data):
        whole = [event for event in self.sent[-8:] if "time" in event or "void" in event]
        for event in data.draw(st.permutations(whole)):
            self.send_one(event)

    @rule(model=st.sampled_from(list(MODELS.values())), year_start=YEAR_STARTS)
    def set_model(self, model, year_start):
        """To any model that takes every shape of event that the present one does."""
        model = model._with(year_start=year_start)
        shapes = [{"amount": 1}, {"amount": -1}, {"amount": 0}, {}]
        shapes += [shape | {"exposure": size} for shape in shapes for size in (-1, 0, 1)]
        narrower = any(takes(self.twin.model, s) and not takes(model, s) for s in shapes if s)
        if not narrower and (self.timed or not model._recursion().needs_time):
            self.writer.set_model(model)
            self.memory.set_model(model)
            self.twin.model = model

    @rule(contract_id=CONTRACTS)
    def erase(self, contract_id):
        versions = len(self.memory.explain(contract_id))
        assert self.writer.erase(contract_id) == self.memory.erase(contract_id) == versions
        for twin in (self.twin, *(twin for _, twin in self.past)):
            twin.events = [event for event in twin.events if event["contract_id"] != contract_id]

    @rule()
    def reopen(self):
        self.writer.close()
        self.writer = sc.Engine.open(self.path)

    @rule(data=st.data())
    def read_beside_the_writer(self, data):
        as_of = data.draw(st.none() | self.times)
        assert_same(self.reader.premiums(as_of), self.twin.premiums(as_of))
        for moment, twin in self.past[-6::2]:
            for engine in (self.reader, self.writer):
                assert_same(engine.premiums(as_of, moment), twin.premiums(as_of))

    @invariant()
    def premiums_are_the_twins(self):
        for engine in (self.writer, self.memory):
            assert_same(engine.premiums(), self.twin.premiums())
        self.past.append((instant(), deepcopy(self.twin)))


# Years from March put each February with the November before.
MARCH_YEARS = {
    f"{name}, from March": MODELS[name]._with(year_start=3)
    for name in ("decayed", "dynamic", "regression", "robust-periods")
}
LIVES = MODELS | MARCH_YEARS


@pytest.mark.parametrize("model", marked(LIVES, pytest.mark.exhaustive, but=QUICK_MODELS))
def test_any_life_agrees_with_the_twin(model, monkeypatch):
    monkeypatch.setattr(STORE_TUNING, "segment_events", 8)  # so that short lives see merges
    monkeypatch.setattr(STORE_TUNING, "most_small_segments", 5)
    effort = settings(max_examples=6, stateful_step_count=20)
    run_state_machine_as_test(lambda: LifeCycle(model), settings=effort)


@every_model
def test_a_batch_folds_each_disturbed_contract_once(model, monkeypatch):
    claims = [
        {"contract_id": contract_id, "event_id": f"{n}", "time": n, "amount": 10.0 + n}
        for contract_id in "ABC"
        for n in range(1, 11)
    ]
    engine, steps = sc.Engine(model), []
    kind = type(engine._journaled.book.projection.pipeline.states)
    step = kind.step
    engine.update_many(frame(claims))
    monkeypatch.setattr(kind, "step", lambda own, some: steps.append(len(some)) or step(own, some))
    engine.update_many(frame([claim | {"revision": r} for r in (1, 2) for claim in claims[:20]]))
    # The live events of A and B, after 40 revisions. Sums also give up their old versions.
    assert sum(steps) == (40 if model._recursion().adds_up and not model._PARTS else 20)


@pytest.mark.parametrize("shuffled", [False, True], ids=["valuation order", "shuffled"])
def test_schedule_p_gives_the_premiums_of_its_latest_valuations(data, tmp_path, shuffled):
    with (data / "schedule-p-revisions.csv").open() as file:
        events = [
            {
                "contract_id": row["GRCODE"],
                "event_id": row["AccidentYear"],
                "time": datetime(int(row["AccidentYear"]), 1, 1, tzinfo=UTC),
                "revision": int(row["DevelopmentYear"]),
                "amount": float(row["IncurLoss"]),
                "exposure": float(row["EarnedPremNet"]),
            }
            for row in csv.DictReader(file)
        ]
    events.sort(key=lambda event: event["revision"])
    twin = Twin(sc.BuhlmannStraub(collective=0.7, within=300.0, between=0.02))
    for latest in {(event["contract_id"], event["event_id"]): event for event in events}.values():
        twin.update(**latest)
    if shuffled:
        random.Random(0).shuffle(events)
    with sc.Engine.open(tmp_path / "book.db", twin.model) as engine:
        for event in events[:300]:
            engine.update(**event)
        for start in range(300, len(events), 1000):
            engine.update_many(frame(events[start : start + 1000]))
        assert_same(engine.premiums(), twin.premiums())
    with sc.Engine.open(tmp_path / "book.db") as engine:
        assert_same(engine.premiums(), twin.premiums())
