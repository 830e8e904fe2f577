"""The states of a model under a tariff, whose expected value is each event's weight."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from stream_cred.engine.states.adjustment import floor_of, floored
from stream_cred.engine.states.base import Path, States
from stream_cred.engine.states.table import StateTable
from stream_cred.events.record import Record
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import PREMIUM, STD_ERROR, Model

_BLOCK = 2**18
_AMOUNT, _COUNT, _EXPOSURE = range(3)


class Rating(NamedTuple):
    """A tariff as kernels see it."""

    rates: Floats  # for each of the ledger's labels: 0 until it has been met, NaN if it has none
    latest: Floats  # a row for each contract, with its class rate
    field: int  # that a rate acts on. A claim's weight is one, so its amount is made relative


@inline
def needs_rate(field: int, event: Record) -> bool:
    weight = event["count"] if field == _COUNT else event["exposure"]
    return abs(event["amount"] if field == _AMOUNT else weight) > 0


@inline
def make_relative(field: int, event: Record, rate: float) -> None:
    if math.isnan(rate):
        return
    if field == _AMOUNT:
        event["amount"] /= rate
    elif field == _COUNT:
        event["count"] *= rate
    else:
        event["exposure"] *= rate


@kernel
def _make_all_relative(field: int, events: Array, rates: Floats) -> None:
    for i in range(len(events)):
        make_relative(field, events[i], rates[i])


@inline
def note_class(latest: Floats, row: int, rate: float) -> None:
    if not math.isnan(rate):
        latest[row, 0] = rate


@kernel
def _note_classes(latest: Floats, records: Array, entries: Array, rates: Floats) -> None:
    for i in range(len(entries)):
        note_class(latest, records[entries[i]]["contract"], rates[i])


class ClassRatedStates(States):
    """Its figures end with the class rate and the relativity."""

    def __init__(self, model: Model, ledger: Ledger, inner: States) -> None:
        assert model.tariff
        # Which class rate is the latest depends on the order, whatever the model.
        ordered = inner.recursion._replace(order_matters=True, closes_months=0, adds_up=False)
        super().__init__(ordered, ledger)
        self._card, self._inner = model.tariff, inner
        weight = _COUNT if model.target == "severity" else _EXPOSURE
        self._field = _AMOUNT if model._takes_single_claims else weight
        self._floor = -math.inf if model.valuation else floor_of(model)
        self._rates, self._latest = GrowingArray("f8"), StateTable((math.nan,), 1)
        self._epoch = ledger.label_epoch  # of the codes by which `_rates` is indexed

    @property
    def core(self) -> States:
        return self._inner

    @property
    def rating(self) -> Rating:
        self._latest.extend(self._ledger.contracts.size)
        return Rating(self._rates.array, self._latest.rows, self._field)

    def rates_of(self, entries: Array | slice) -> Floats:
        ledger, codes = self._ledger, self._ledger.entries.notes["factors"][entries]
        if self._epoch != ledger.label_epoch:
            self._rates, self._epoch = GrowingArray("f8"), ledger.label_epoch
        self._rates.reserve(ledger.labels.size + 1)
        rates = self._rates.array
        if not rates[codes].all():
            new = np.unique(codes[rates[codes] == 0])
            rates[new] = self._card.rates(ledger.labels_of(new).to_pylist())
        return rates[codes]

    def seen(self, entries: Array | slice, events: Array) -> Array:
        _make_all_relative(self._field, events := events.copy(), self.rates_of(entries))
        return events

    def fold(self, entries: Array | slice) -> float:
        entries = np.arange(entries.start, entries.stop) if isinstance(entries, slice) else entries
        size, gain = len(entries) if self.recursion.needs_history else _BLOCK, math.nan
        for start in range(0, len(entries), max(size, 1)):
            self.note_classes(some := entries[start : start + size])
            gain = self.step(self.events(some))
        return gain

    def note_classes(self, entries: Array) -> None:
        rates, records = self.rates_of(entries), self._ledger.entries.records
        _note_classes(self.rating.latest, records, entries.astype(np.int32), rates)

    def step(self, events: Array) -> float:
        return self._inner.step(events)

    def step_by_step(self, events: Array) -> Iterator[float]:
        return self._inner.step_by_step(events)

    def borrow_groups(self, other: Self, rows: Array) -> None:
        self._inner.borrow_groups(other.core, rows)

    def reset(self, rows: Array) -> None:
        self.rating.latest[rows] = math.nan
        self._inner.reset(rows)

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        rates = np.where(rows < 0, np.nan, self.rating.latest[rows, 0])
        return self._priced(self._inner.figures(rows, as_of, group), rates)

    def figures_in_class(
        self, row: int, group: Path | None, rate: float, as_of: float = math.nan
    ) -> Floats:
        return self._priced(self._inner.figures(np.array([row]), as_of, group), np.array([rate]))

    def ungrouped(self, rows: Array) -> Array:
        return self._inner.ungrouped(rows)

    def groups(self) -> pa.Table | None:
        return self._inner.groups()

    def _priced(self, figures: Floats, rates: Floats) -> Floats:
        out = np.column_stack([figures, rates, figures[:, PREMIUM]])
        out[:, [PREMIUM, STD_ERROR]] *= rates[:, None]
        return floored(out, self._floor)
