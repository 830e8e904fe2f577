"""Claims that meet no exposure: none of their contract's, or none in their period.

A claim here is an event with an amount or a count, and no exposure on its own row.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.checks.near_ids import near_matches
from stream_cred.checks.period_sets import PERIOD_SET, one_period, period_range, periods_to_compare
from stream_cred.errors import Finding, counted, quoted
from stream_cred.events.days import start_of
from stream_cred.events.record import Periods, month_of, period_number, period_start
from stream_cred.hints import Column, Hint, Option, Placeholder
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.growing_array import GrowingArray

_CONTRACTS_NAMED = 3
_NO_DAYS = np.zeros(0, np.int32)
_CONTRACT = np.dtype(
    [
        ("amount", "f8"),  # of its claims
        ("claims", "i4"),
        ("claimed", PERIOD_SET),  # the periods of its claims
        # Cover without a last day counts wholly in the period in which it starts. If it starts
        # within that period it probably runs on, or spills, into the next.
        ("spilled_into", PERIOD_SET),
    ],
    align=True,
)


class _Tables(NamedTuple):
    """What has been seen so far."""

    contracts: Array  # a _CONTRACT for each
    covered: Array  # each contract's periods with exposure; apart, as most rows touch nothing else
    starts_by_month: Array  # how much of the cover that spills starts in each month of the year


class _Rules(NamedTuple):
    """How the events of one batch are taken."""

    dated: bool
    periods: Periods
    as_of: float
    has_terms: bool  # cover may have a last day
    takes_claims: bool  # those that the book had before were warned of when they came
    # In a file on its own, an exposure of 0 is what the row says, and no failure to meet.
    zero_is_cover: bool


@kernel
def _add(tables: _Tables, rules: _Rules, events: Array, are_live: Array, until: Array) -> None:
    time = math.inf
    period = 0  # a book without times has this one only
    is_mid_period = False
    for i in range(len(events)):
        if i + AHEAD < len(events):
            coming = events[i + AHEAD]
            prefetch(tables.covered, coming["contract"])
            if is_mid_period or not coming["exposure"] > 0:
                prefetch(tables.contracts, coming["contract"])
        event = events[i]
        if not are_live[i] or event["time"] > rules.as_of:
            continue
        if event["time"] != time and not math.isnan(event["time"]):
            time = event["time"]
            period = int(period_number(time, rules.dated, rules.periods))
            is_mid_period = rules.dated and time > period_start(period, rules.periods)

        row = event["contract"]
        contract = tables.contracts[row]
        has_amount = abs(event["amount"]) > 0
        if abs(event["exposure"]) > 0 or (rules.zero_is_cover and event["exposure"] == 0):
            tables.covered[row] |= one_period(period)
            if rules.has_terms and until[i]:
                last_period = int(period_number(start_of(until[i]), True, rules.periods))
                tables.covered[row] |= period_range(period, last_period)
            elif is_mid_period and not has_amount:  # a row with its own losses has none to come
                contract["spilled_into"] |= one_period(period + 1)
                tables.starts_by_month[month_of(time) % 12] += 1
        elif rules.takes_claims and (has_amount or abs(event["count"]) > 0):
            contract["claimed"] |= one_period(period)
            contract["claims"] += 1
            if has_amount:
                contract["amount"] += event["amount"]


class ClaimsWithoutExposure(Check[EntryBatch]):
    """`is_only_source` says that the log is one file or frame, and the book has nothing else."""

    def __init__(self, book: Destination, is_only_source: bool) -> None:
        self._book = book
        self._is_only_source = is_only_source
        self._periods = periods_to_compare(book)
        self._contracts = GrowingArray(_CONTRACT)
        self._covered = GrowingArray(PERIOD_SET)
        self._starts_by_month = np.zeros(12, np.int64)

    def _tables(self) -> _Tables:
        """With a row for each contract that the book has."""
        size = self._book.ledger.contracts.size
        self._contracts.reserve(size)
        self._covered.reserve(size)
        return _Tables(
            self._contracts.array[:size], self._covered.array[:size], self._starts_by_month
        )

    def add(self, batch: EntryBatch) -> None:
        book = self._book
        rules = _Rules(
            dated=book.dated,
            periods=self._periods,
            as_of=book.as_of,
            has_terms=bool(book.basis.valuation),
            takes_claims=batch.place is not None,
            zero_is_cover=self._is_only_source,
        )
        until = batch.until_days if rules.has_terms else _NO_DAYS
        _add(self._tables(), rules, batch.events, batch.are_live, until)

    def findings(self) -> Iterator[Finding]:
        contracts, covered, _ = self._tables()
        has_cover = covered > 0
        uncovered = np.flatnonzero((contracts["claimed"] > 0) & ~has_cover)
        if len(uncovered):
            yield self._contracts_without_exposure(contracts[uncovered], uncovered, has_cover)

        # The periods in which a contract has claims and no exposure, though it has some in others.
        gaps = np.where(has_cover, contracts["claimed"] & ~covered, 0)
        spilling = np.flatnonzero(gaps & contracts["spilled_into"])
        if len(spilling) and not self._book.basis.valuation:
            yield self._cover_spills(spilling)
        unexplained = np.flatnonzero(gaps & ~contracts["spilled_into"])
        if len(unexplained):
            yield self._periods_without_exposure(unexplained)

    def _contracts_without_exposure(
        self, contracts: Array, rows: Array, has_cover: Array
    ) -> Finding:
        claims = counted(int(contracts["claims"].sum()), "claim")
        if contracts["amount"].any():
            amount = f"{contracts['amount'].sum():,.2f}".removesuffix(".00")
            claims += f" of {amount} in all"
        return Finding(
            Code.CONTRACT_WITHOUT_EXPOSURE,
            f"{claims} met no exposure, in {counted(len(rows), 'contract')} that the log gives "
            f"none for. {self._likely_cause(rows, has_cover)}",
        )

    def _likely_cause(self, rows: Array, has_cover: Array) -> str:
        """Why the contracts of these rows have no exposure, and what to do."""
        ids = self._book.ledger.contracts
        pairs = near_matches(ids.names(rows), ids.names(np.flatnonzero(has_cover)))
        if pairs:
            likenesses = ", ".join(f"{quoted(one)} is like {quoted(other)}" for one, other in pairs)
            return f"One policy may be spelt two ways: {likenesses}. Write the ids alike, as text."
        names = [self._name(row) for row in rows[:_CONTRACTS_NAMED]]
        if len(rows) > _CONTRACTS_NAMED:
            names.append("...")
        alternatives = Hint(
            ", check that {} names the same id in each file, or pick rows with {}",
            Column("contract_id"),
            Option("where"),
        )
        return f"Add the policies of {', '.join(names)}{alternatives}."

    def _cover_spills(self, rows: Array) -> Finding:
        starts = self._starts_by_month
        month: str = Placeholder("MONTH")
        if starts.max() > starts.sum() / 2:
            month = str(starts.argmax() + 1)
        year_start = Hint(
            "{}", Option("year_start", month), otherwise="the model that `year_start`"
        )
        spread = Hint(" Or name the last day of cover with {}, to spread it.", Column("until"))
        unit = self._unit
        return Finding(
            Code.COVER_SPILLS if self._book.periods_matter else Code.COVER_SPILLS_HARMLESSLY,
            f"Cover counts in the {unit} in which it starts, so claims of the next {unit} meet no "
            f"exposure in {counted(len(rows), 'contract')}, such as {self._name(rows[0])}. If "
            f"policy years start in one month, give {year_start}.{spread}",
        )

    def _periods_without_exposure(self, rows: Array) -> Finding:
        alternatives = Hint(
            ", name the last day of longer cover with {}, or check that {} is the date of loss",
            Column("until"),
            Column("time"),
        )
        year_start = Hint("{}", Option("year_start"), otherwise="the model a `year_start`")
        unit = self._unit
        return Finding(
            Code.PERIOD_WITHOUT_EXPOSURE,
            f"Some claims fall in a {unit} for which their contract has no exposure, in "
            f"{counted(len(rows), 'contract')}, such as {self._name(rows[0])}. They count all the "
            f"same, which makes premiums too high. Add the exposure of that {unit}{alternatives}. "
            f"If years are policy years, give {year_start}.",
        )

    @property
    def _unit(self) -> str:
        return self._periods.name if self._book.dated else "period"

    def _name(self, row: int) -> str:
        return quoted(self._book.ledger.contracts.name(int(row)))
