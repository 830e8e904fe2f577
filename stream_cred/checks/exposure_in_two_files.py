"""Exposure that two files both give, so that it counts twice. What a book has is one more file.

There are two signs of it:

- A file of claims carries exposure for a contract and period that a file of policies covers.
- Two files overlap: one has exposure at a contract's first or last time in the other.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.checks.period_sets import PERIOD_SET, one_period, periods_to_compare
from stream_cred.errors import Finding, printable, quoted
from stream_cred.events.log import Log
from stream_cred.events.record import Periods, Record, period_number
from stream_cred.hints import COLUMN, Column, Hint, Option
from stream_cred.jit.compile import Array, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.growing_array import GrowingArray

# Files are known by number.
_FILE = np.uint16
_NO_FILE = 0
_STORE = 1  # the events that the book had before
_FIRST_SOURCE = 2
_LAST_SOURCE = int(np.iinfo(_FILE).max)  # any later ones share its number

_CONTRACT = np.dtype(
    [
        ("first_time", "f8"),  # of its exposure
        ("last_time", "f8"),
        ("policy_periods", PERIOD_SET),  # with exposure from a file that has no amounts
        ("claim_periods", PERIOD_SET),  # with exposure on a row that has an amount
        # The file that gave each of those four.
        ("first_file", _FILE),
        ("last_file", _FILE),
        ("policy_file", _FILE),
        ("claim_file", _FILE),
    ],
    align=True,
)
_SEEN = np.dtype(
    [
        ("store_has_claim_rows", "?"),  # with both exposure and an amount
        ("has_claim_free_rows", "?"),  # with exposure and no loss, in a file that has amounts
        # The last overlap that was seen, if any.
        ("contract", "i8"),
        ("earlier_file", "i8"),
        ("later_file", "i8"),
    ],
    align=True,
)


class _Rules(NamedTuple):
    """How the events of one batch are taken."""

    dated: bool
    periods: Periods
    as_of: float
    file: int
    is_policy_file: bool


class _Example(NamedTuple):
    contract: int
    file: int
    repeating_file: int


@inline
def _look_for_overlap(seen: Record, contract: Record, event: Record, file: int) -> None:
    time = event["time"]
    other_file = _NO_FILE
    if time == contract["last_time"]:
        other_file = contract["last_file"]
    elif time == contract["first_time"]:
        other_file = contract["first_file"]
    if other_file != _NO_FILE and other_file != file:
        seen["contract"] = event["contract"]
        seen["earlier_file"] = other_file
        seen["later_file"] = file

    if contract["first_file"] == _NO_FILE or time < contract["first_time"]:
        contract["first_time"] = time
        contract["first_file"] = file
    if contract["last_file"] == _NO_FILE or time > contract["last_time"]:
        contract["last_time"] = time
        contract["last_file"] = file


@kernel
def _add(
    contracts: Array, totals: Array, rules: _Rules, events: Array, are_live: Array, have_ids: Array
) -> None:
    seen = totals[0]
    time = math.inf
    period = 0  # a book without times has this one only
    for i in range(len(events)):
        if i + AHEAD < len(events) and events[i + AHEAD]["exposure"] > 0:
            prefetch(contracts, events[i + AHEAD]["contract"])
        event = events[i]
        if not (are_live[i] and event["exposure"] > 0) or event["time"] > rules.as_of:
            continue
        if event["time"] != time and not math.isnan(event["time"]):
            time = event["time"]
            period = int(period_number(time, rules.dated, rules.periods))

        contract = contracts[event["contract"]]
        has_amount = abs(event["amount"]) > 0
        if has_amount and rules.file == _STORE:
            seen["store_has_claim_rows"] = True
        elif has_amount:
            contract["claim_periods"] |= one_period(period)
            contract["claim_file"] = rules.file
        elif rules.is_policy_file and math.isnan(event["amount"]):
            contract["policy_periods"] |= one_period(period)
            contract["policy_file"] = rules.file
        elif rules.file != _STORE:
            seen["has_claim_free_rows"] = True

        # Rows of cover that have ids of their own, as vehicles do, are meant to be added up.
        if has_amount or not have_ids[i]:
            _look_for_overlap(seen, contract, event, rules.file)


class ExposureInTwoFiles(Check[EntryBatch]):
    def __init__(self, log: Log, book: Destination) -> None:
        self._log = log
        self._book = book
        self._periods = periods_to_compare(book)
        self._contracts = GrowingArray(_CONTRACT)
        self._seen = np.zeros(1, _SEEN)

    def add(self, batch: EntryBatch) -> None:
        if batch.place is None:
            file = _STORE
            is_policy_file = True
        else:
            file = min(_FIRST_SOURCE + batch.place, _LAST_SOURCE)
            is_policy_file = self._log.layouts[batch.place].keys().isdisjoint({"amount", "ratio"})
        book = self._book
        rules = _Rules(book.dated, self._periods, book.as_of, file, is_policy_file)
        self._contracts.reserve(book.ledger.contracts.size)
        _add(self._contracts.array, self._seen, rules, batch.events, batch.are_live, batch.have_ids)

    def findings(self) -> Iterator[Finding]:
        example = self._claims_that_repeat_a_policy() or self._overlap()
        if example is None:
            return
        first = self._name_of(example.file)
        second = self._name_of(example.repeating_file)
        contract = quoted(self._book.ledger.contracts.name(example.contract))
        layout = self._log.layouts[example.repeating_file - _FIRST_SOURCE]
        column = (layout.get("exposure") or layout.get("until") or [COLUMN])[0]
        if_repeated = Hint(
            " If the second only repeats it, give {}.",
            Option("ignore", f"{second}:{printable(column)}"),
        )
        if_overlapping = Hint(
            " If the files overlap, name an id with {}, or cut one with {}.",
            Column("event_id"),
            Option("where"),
        )
        yield Finding(
            Code.EXPOSURE_IN_TWO_FILES,
            "Two files give exposure for one contract and period, and it is added up: "
            f"{first} and {second}, as for {contract}.{if_repeated}{if_overlapping}",
        )

    def _claims_that_repeat_a_policy(self) -> _Example | None:
        seen = self._seen[0]
        if seen["has_claim_free_rows"]:  # so it is a series of periods, and no file of claims
            return None
        contracts = self._contracts.array[: self._book.ledger.contracts.size]
        is_repeated = (contracts["policy_periods"] & contracts["claim_periods"]) > 0
        if seen["store_has_claim_rows"]:  # so the store's other rows are no file of policies
            is_repeated &= contracts["policy_file"] != _STORE
        if not is_repeated.any():
            return None
        row = int(is_repeated.argmax())
        return _Example(row, int(contracts[row]["policy_file"]), int(contracts[row]["claim_file"]))

    def _overlap(self) -> _Example | None:
        seen = self._seen[0]
        if seen["later_file"] == _NO_FILE:
            return None
        return _Example(int(seen["contract"]), int(seen["earlier_file"]), int(seen["later_file"]))

    def _name_of(self, file: int) -> str:
        if file == _STORE:
            return "the store"
        return self._log.sources[file - _FIRST_SOURCE].name
