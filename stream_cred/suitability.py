"""Whether a model can take the events that a ledger already holds."""

import json

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.events.event import quoted
from stream_cred.events.groups import wrong_depth
from stream_cred.events.times import DATES, KINDS, NO_TIME, PERIODS
from stream_cred.jit.compile import Array
from stream_cred.models.base import ANY_LEVELS, Model
from stream_cred.rating.factor_rules import check_ledger
from stream_cred.store.entries import UNDECIDED
from stream_cred.store.ledger import Ledger
from stream_cred.store.reasons import second_group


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
    if (clash := ledger.settle_homes()) >= 0:
        row, code = ledger.entries.records[clash]["contract"], ledger.entries.notes[clash]["group"]
        raise InputError(f"The group {ledger.label(code)} {second_group(ledger, row)}.")
    codes, rows = np.unique(ledger.entries.homes["group"][: ledger.contracts.size], True)
    for code, row in zip(codes.tolist(), rows.tolist(), strict=True):
        if code and levels not in (ANY_LEVELS, len(json.loads(ledger.labels.name(code - 1)))):
            contract = quoted(ledger.contracts.name(row))
            raise InputError(
                f"The group {ledger.label(code)} of contract {contract} {wrong_depth(levels)}."
            )
