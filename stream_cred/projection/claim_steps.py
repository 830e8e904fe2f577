"""The second step: what is done to each event before a model sees it.

Under a tariff, an event's weight becomes its expected total at its class rate. So the model sees
actual over expected, and its premium is a relativity.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stream_cred.events.record import Record
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.questions import Which
from stream_cred.models.basis import Basis
from stream_cred.projection.price import NO_CLASS_RATES
from stream_cred.projection.states.table import StateTable

_AMOUNT, _COUNT, _EXPOSURE = range(3)
NOT_LOOKED_UP = 0.0  # as a label's rate


class ClassRates(NamedTuple):
    """A tariff as kernels see it."""

    by_label: Floats  # for each of the ledger's labels: NOT_LOOKED_UP, its rate, or NaN for none
    by_contract: Floats  # a row for each contract, with the rate of its latest class
    field: int  # of an event, that a rate acts on


@inline
def needs_rate(field: int, event: Record) -> bool:
    if field == _AMOUNT:
        return abs(event["amount"]) > 0
    if field == _COUNT:
        return abs(event["count"]) > 0
    return abs(event["exposure"]) > 0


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
def note_class(by_contract: Floats, row: int, rate: float) -> None:
    if not math.isnan(rate):
        by_contract[row, 0] = rate


@kernel
def _note_classes(by_contract: Floats, rows: Array, rates: Floats) -> None:
    for i in range(len(rows)):
        note_class(by_contract, rows[i], rates[i])


def _rated_field(basis: Basis) -> int:
    if basis.single_claims:  # a claim's weight is one, so its amount is made relative instead
        return _AMOUNT
    return _COUNT if basis.target == "severity" else _EXPOSURE


class ClaimSteps:
    def __init__(self, ledger: Ledger, basis: Basis) -> None:
        self._ledger = ledger
        self._tariff = basis.tariff
        self._field = _rated_field(basis)
        self._by_label = GrowingArray("f8")
        self._label_epoch = ledger.label_epoch  # of the codes by which `_by_label` is indexed
        self._by_contract = StateTable((math.nan,), 1)

    @property
    def depends_on_order(self) -> bool:
        """Which class is a contract's latest depends on the order, whatever the model."""
        return self._tariff is not None

    @property
    def class_rates(self) -> ClassRates:
        if self._tariff:
            self._by_contract.extend(self._ledger.contracts.size)
        return ClassRates(self._by_label.array, self._by_contract.rows, self._field)

    def apply(self, entries: Which, events: Array) -> Array:
        """Events that were made of these entries, as the model is to see them."""
        if self._tariff:
            events = events.copy()
            _make_all_relative(self._field, events, self._rates_of(entries))
        return events

    def note_classes(self, entries: Which) -> None:
        """Record each contract's class as that of the last of these entries that has one."""
        if self._tariff:
            rows = np.ascontiguousarray(self._ledger.records()["contract"][entries])
            rates = self._rates_of(entries)
            _note_classes(self.class_rates.by_contract, rows, rates)

    def forget(self, rows: Array) -> None:
        if self._tariff:
            self.class_rates.by_contract[rows] = math.nan

    def latest_rates(self, rows: ArrayLike) -> Floats:
        """The rate of each contract's latest class, or NaN. Row -1 is a contract without events."""
        if not self._tariff:
            return NO_CLASS_RATES
        rows = np.asarray(rows)
        return np.where(rows < 0, np.nan, self.class_rates.by_contract[rows, 0])

    def _rates_of(self, entries: Which) -> Floats:
        assert self._tariff
        ledger = self._ledger
        if self._label_epoch != ledger.label_epoch:
            self._by_label = GrowingArray("f8")
            self._label_epoch = ledger.label_epoch
        self._by_label.reserve(ledger.labels.size + 1)
        rates = self._by_label.array
        codes = ledger.factor_codes(entries)
        is_new = rates[codes] == NOT_LOOKED_UP
        if is_new.any():
            new = np.unique(codes[is_new])
            rates[new] = self._tariff.rates(ledger.labels_of(new).to_pylist())
        return rates[codes]
