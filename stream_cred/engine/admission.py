"""Whether a model can take the events that a ledger already holds."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import Batch
from stream_cred.events.groups import wrong_depth
from stream_cred.events.record import TARGETS
from stream_cred.events.times import DATES, KINDS, NO_TIME, PERIODS
from stream_cred.jit.compile import Array
from stream_cred.ledger.entries import UNDECIDED
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.refusals import second_group
from stream_cred.models.base import ANY_LEVELS, Model


def times_for(model: Model) -> set[int]:
    """The kinds of time that a book may have under this model."""
    if not model._recursion().needs_time:
        return {NO_TIME, PERIODS, DATES}
    return {PERIODS, DATES} if model.time_kind in (None, "none") else {KINDS.index(model.time_kind)}


def check_suits(ledger: Ledger, model: Model, events: Array | None = None) -> None:
    """Refuse a model that cannot take the events of this book, or these of them."""
    recursion = model._recursion()
    if ledger.time_kind not in {UNDECIDED, *times_for(model)}:
        needed = " or ".join(KINDS[kind] for kind in sorted(times_for(model)))
        raise InputError(
            f"The model needs {needed} for times, and this book has {KINDS[ledger.time_kind]}."
        )
    if model.tariff:
        check_ledger(model, ledger)
    if recursion.levels:
        _check_groups(ledger, recursion.levels)
    if recursion.screen is None or not ledger.size:
        return
    events = ledger.live_records() if events is None else events
    codes = np.empty(len(events), np.uint8)
    recursion.screen(recursion.parameters, events, codes)
    if len(refused := np.flatnonzero(codes)):
        event = events[refused[0]]
        field, reason = recursion.refusals[codes[refused[0]] - 1]
        raise InputError(
            f"The model cannot take {counted(len(refused), 'event')} of this book. In "
            f"contract {quoted(ledger.contracts.name(event['contract']))}, the {field} "
            f"{quoted(float(event[field]))} {reason}."
        )


def _check_groups(ledger: Ledger, levels: int) -> None:
    if (clash := ledger.assign_groups()) >= 0:
        row, code = ledger.entries.records[clash]["contract"], ledger.entries.notes[clash]["group"]
        raise InputError(f"The group {ledger.label(code)} {second_group(ledger, row)}.")
    codes, rows = np.unique(ledger.entries.groups["group"][: ledger.contracts.size], True)
    for code, row in zip(codes.tolist(), rows.tolist(), strict=True):
        if code and levels not in (ANY_LEVELS, len(json.loads(ledger.labels.name(code - 1)))):
            contract = quoted(ledger.contracts.name(row))
            raise InputError(
                f"The group {ledger.label(code)} of contract {contract} {wrong_depth(levels)}."
            )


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
