"""The states of a model under a tariff, whose expected value is each event's weight."""

import math

import numpy as np
import pyarrow as pa

from stream_cred.engine.states.adjustment import floor_of, floored
from stream_cred.engine.states.base import Path, States
from stream_cred.engine.states.table import StateTable
from stream_cred.events.record import TARGETS
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import PREMIUM, STD_ERROR, Model

_BLOCK = 2**18


class ClassRatedStates(States):
    """Its figures end with the class rate and the relativity."""

    def __init__(self, model: Model, ledger: Ledger, inner: States) -> None:
        assert model.tariff
        # Which class rate is the latest depends on the order, whatever the model.
        super().__init__(inner.recursion._replace(order_matters=True, closes_months=0), ledger)
        self._card, self._inner = model.tariff, inner
        self._total, self._weight = TARGETS[model.target]
        self._floor = -math.inf if model.valuation else floor_of(model)
        self._single_claims = model._takes_single_claims
        self._rates, self._latest = GrowingArray("f8"), StateTable((math.nan,), 1)
        self._epoch = ledger.label_epoch  # of the codes by which `_rates` is indexed

    def rates_of(self, entries: Array | slice) -> Floats:
        ledger, codes = self._ledger, self._ledger.entries.notes["factors"][entries]
        if self._epoch != ledger.label_epoch:
            self._rates, self._epoch = GrowingArray("f8"), ledger.label_epoch
        self._rates.reserve(ledger.labels.size + 1)
        rates = self._rates.array
        if len(new := np.unique(codes[rates[codes] == 0])):
            rates[new] = self._card.rates(ledger.labels_of(new).to_pylist())
        return rates[codes]

    def seen(self, entries: Array | slice, events: Array) -> Array:
        return self._relative(events, self.rates_of(entries))

    def _relative(self, events: Array, rates: Floats) -> Array:
        events = events.copy()
        if self._single_claims:  # a claim's weight is one, so its amount is made relative instead
            events[self._total] /= np.nan_to_num(rates, nan=1.0)
        else:
            events[self._weight] *= np.nan_to_num(rates, nan=1.0)
        return events

    def fold(self, entries: Array | slice) -> float:
        entries = np.arange(entries.start, entries.stop) if isinstance(entries, slice) else entries
        size, gain = len(entries) if self.recursion.needs_history else _BLOCK, math.nan
        for start in range(0, len(entries), max(size, 1)):
            some = entries[start : start + size]
            rates, events = self.rates_of(some), self._inner.events(some)
            self._note(events["contract"], rates)
            gain = self.step(self._relative(events, rates))
        return gain

    def note_classes(self, entries: Array) -> None:
        self._note(self._ledger.entries.records["contract"][entries], self.rates_of(entries))

    def _note(self, contracts: Array, rates: Floats) -> None:
        self._latest.extend(self._ledger.contracts.size)
        rated = np.flatnonzero(~np.isnan(rates))[::-1]
        rows, last = np.unique(contracts[rated], return_index=True)
        self._latest.rows[rows, 0] = rates[rated[last]]

    def step(self, events: Array) -> float:
        return self._inner.step(events)

    def reset(self, rows: Array) -> None:
        self._latest.extend(self._ledger.contracts.size)
        self._latest.rows[rows] = math.nan
        self._inner.reset(rows)

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        self._latest.extend(self._ledger.contracts.size)
        rates = np.where(rows < 0, np.nan, self._latest.rows[rows, 0])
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
