"""Under a tariff, an event that has weight needs factors that give a class rate."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, counted
from stream_cred.events.batch import Batch
from stream_cred.events.event import quoted
from stream_cred.events.record import TARGETS
from stream_cred.jit.compile import Array
from stream_cred.models.base import Model
from stream_cred.store.ledger import Ledger


def _need_rates(model: Model, numbers: Any) -> Any:
    total, weight = TARGETS[model.target]
    return np.abs(numbers[total if model._takes_single_claims else weight]) > 0


def _unrated(model: Model, labels: pa.Array, events: Array) -> Array:
    assert model.tariff
    distinct = labels.dictionary_encode("encode")
    rates = model.tariff.rates(distinct.dictionary.to_pylist())
    return np.isnan(rates)[distinct.indices.to_numpy()] & _need_rates(model, events)


def check_batch(model: Model, batch: Batch) -> None:
    card = model.tariff
    labels = pa.nulls(len(batch), pa.string()) if batch.factors is None else batch.factors
    assert card
    unrated = _unrated(model, labels, batch.records) & ~batch.void
    batch.refuse(None, unrated, lambda row: f"the event {card.fault(labels[row].as_py())}")


def check_one(model: Model, factors: str | None, numbers: Mapping[str, float] | None) -> None:
    assert model.tariff
    needed = numbers is None or _need_rates(model, numbers)
    if needed and math.isnan(model.tariff.rates([factors])[0]):
        raise InputError(f"factors: the set given {model.tariff.fault(factors)}.")


def check_ledger(model: Model, ledger: Ledger) -> None:
    assert model.tariff
    live = np.flatnonzero(ledger.entries.notes["ended"][: ledger.size] == 0)
    codes, events = ledger.entries.notes["factors"][live], ledger.entries.records[live]
    labels = ledger.labels_of(codes)
    if len(unrated := np.flatnonzero(_unrated(model, labels, events))):
        contract = quoted(ledger.contracts.name(events["contract"][unrated[0]]))
        raise InputError(
            f"The tariff cannot rate {counted(len(unrated), 'event')} of this book. One of "
            f"contract {contract} {model.tariff.fault(labels[unrated[0]].as_py())}."
        )
