"""The source of a model with a valuation: each event as it was known on the valuation day, and at
its worth on that day.
"""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Self, TypeAlias

import numpy as np
import pyarrow as pa

from stream_cred.errors import Finding
from stream_cred.events.days import end_of, start_of
from stream_cred.events.record import MONTHS, RECORD
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger import known, order
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.known import MILLISECOND, AsKnown
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.questions import Which
from stream_cred.models.basis import Basis
from stream_cred.projection.doubts import Doubts
from stream_cred.projection.past import NOW, Past
from stream_cred.projection.source import Run, Source
from stream_cred.projection.tuning import TUNING
from stream_cred.projection.valuation_date import ValuationDate
from stream_cred.valuation import tables
from stream_cred.valuation.settings import Valuation, base_of, price_level
from stream_cred.valuation.tables import MOST_PIECES, ValuationTables

# Gives the `piece_year_starts` of an AsKnown, for the entries that the ledger has by then.
FindPieces: TypeAlias = Callable[[], Array]
# How many of a contract's versions count. It is irregular if one of them is a cancellation, or is
# not the latest of its event: a new event of such a contract cannot be taken in one step.
TALLY = np.dtype([("events", "i4"), ("irregular", "?")], align=True)


def no_pieces() -> Array:
    return np.zeros(0, np.int8)


def source_of(
    ledger: Ledger, basis: Basis, past: Past = NOW, find_pieces: FindPieces = no_pieces
) -> Source:
    if basis.valuation:
        return ValuedSource(ledger, basis, past, find_pieces)
    return Source(ledger, past)


@inline
def _prefetch_entry(entries: Entries, found: Array, i: int, tallies: Array) -> None:
    if i + 2 * AHEAD < len(found):
        prefetch(entries.records, found[i + 2 * AHEAD])
        prefetch(entries.notes, found[i + AHEAD])
        prefetch(entries.days, found[i + AHEAD])
        prefetch(tallies, entries.records[found[i + AHEAD]]["contract"])


@kernel
def choose_versions(entries: Entries, as_known: AsKnown, found: Array, tallies: Array) -> int:
    """Turn entries into the versions that counted on the day, in place, and add those to their
    contracts' tallies. Returns their number.
    """
    kept = 0
    for i in range(len(found)):
        _prefetch_entry(entries, found, i, tallies)
        version = known.counting_version(entries, found[i], as_known)
        if version < 0:
            continue
        tally = tallies[entries.records[version]["contract"]]
        tally["events"] += 1
        if version != found[i] or known.is_cancellation(entries, version, as_known):
            tally["irregular"] = True
        found[kept] = version
        kept += 1
    return kept


class ValuedSource(Source):
    ages = True
    cuts_cover = True

    def __init__(
        self, ledger: Ledger, basis: Basis, past: Past = NOW, find_pieces: FindPieces = no_pieces
    ) -> None:
        super().__init__(ledger, past)
        self.basis = basis
        self.parts = basis.parts or (basis,)  # each has a valuation of its own
        self.date = ValuationDate()
        self.doubts = Doubts(ledger)
        self._find_pieces = find_pieces
        self._piece_year_starts = no_pieces()
        self._tallies = GrowingArray(TALLY)
        self._tables: list[ValuationTables] = []
        self._tables_date: tuple[int, int] | None = None  # the day and the earliest day
        self._events = np.empty(2 * MOST_PIECES, RECORD)  # room for a run
        self._versions = np.empty(2 * MOST_PIECES, np.int32)

    def twin(self) -> Self:
        twin = copy.copy(self)
        twin._tallies = GrowingArray(TALLY)  # noqa: SLF001
        return twin

    # Following the ledger.

    @property
    def as_known(self) -> AsKnown:
        months = MONTHS[self.basis.period]
        return AsKnown(
            day=self.date.day,
            arrived=self.ledger.linked if self.arrived is None else self.arrived,
            months=months,
            cover_lengths=known.cover_lengths(months),
            piece_year_starts=self._piece_year_starts,
        )

    def advance(self, start: int) -> None:
        self._piece_year_starts = self._find_pieces()
        self._move(self.date, start, self.as_known)

    def _move(self, date: ValuationDate, start: int, as_known: AsKnown) -> None:
        assert self.basis.valuation
        date.follow(self.ledger.entries, start, as_known)
        latest = max(date.latest, self.ledger.revalued_by(self.past.known_at))
        date.day = self.past.valued_at or latest or base_of(self.basis.valuation)

    def findings(self, start: int) -> list[Finding]:
        return self.doubts.findings(start, self.as_known, self.basis.period)

    def warn_again(self) -> None:
        self.doubts.look_for_all()

    # Where it stands.

    @property
    def day(self) -> int:
        return self.date.day

    @property
    def day_of_events(self) -> int:
        return self.date.latest

    def day_with_staged(self) -> int:
        ledger = self.ledger
        ledger.accept()  # a day that is still to come moves nothing
        date = replace(self.date)
        self._move(date, ledger.linked, self.as_known._replace(arrived=ledger.size))
        return date.day

    def with_date(self, table: pa.Table) -> pa.Table:
        valued_at = pa.scalar(self.valued_at, pa.date32())
        return table.append_column("valued_at", pa.repeat(valued_at, len(table)))

    @property
    def dated(self) -> bool:
        return True

    @property
    def level(self) -> float:
        return math.prod(price_level(_valuation_of(part), self.day) for part in self.parts)

    @property
    def read_time(self) -> float:
        """The last instant of the valuation day, so that a decay stands at that day's period."""
        return end_of(self.day) - MILLISECOND if self.day else math.nan

    def latest_time(self, start: int) -> float:
        return start_of(self.day)

    # The versions that count.

    @property
    def tallies(self) -> Array:
        self._tallies.reserve(self.ledger.contracts.limit)
        return self._tallies.array

    def among(self, entries: Array) -> Array:
        found = entries.astype(np.int32)
        kept = choose_versions(self.ledger.entries, self.as_known, found, self.tallies)
        return found[:kept]

    def by_contract(self, rows: Array) -> Iterator[Array]:
        for block in self.ledger.entries_in_blocks(rows):
            versions = self.among(block.entries)
            order.sort_each(self.ledger.entries, versions, np.empty_like(versions))
            yield versions

    def in_any_order(self) -> Iterator[Array]:
        arrived = self.as_known.arrived
        size = TUNING.valued_entries
        for start in range(0, arrived, size):
            yield self.among(np.arange(start, min(start + size, arrived)))

    def knows(self, version: int) -> bool:
        """Whether a version was known by the valuation day."""
        known_from, _ = known.known_from(self.ledger.entries, version, self.as_known)
        return known_from <= self.day

    def are_irregular(self, rows: Array) -> Array:
        return self.tallies["irregular"][rows]

    def forget(self, rows: Array) -> None:
        self.tallies[rows] = 0

    @property
    def event_counts(self) -> Array:
        return self.tallies["events"]

    # Their worth.

    def tables_for(self, basis: Basis, valuation: Valuation | None = None) -> ValuationTables:
        """For the model or a part of it, under its own valuation or another."""
        return tables.tables_on(
            self.day,
            self.date.earliest,
            valuation or _valuation_of(basis),
            basis.target,
            basis.periods,
            basis.single_claims,
            self.as_of,
        )

    @property
    def tables_by_part(self) -> list[ValuationTables]:
        if self._tables_date != (self.day, self.date.earliest):
            self._tables = [self.tables_for(part) for part in self.parts]
            self._tables_date = (self.day, self.date.earliest)
        return self._tables

    def runs(self, versions: Which, in_order: bool) -> Iterator[Run]:
        assert isinstance(versions, np.ndarray)
        for part, part_tables in enumerate(self.tables_by_part):
            if in_order:
                yield self.in_order(part_tables, versions)._replace(part=part)
            else:
                yield from self._valued(part_tables, versions, part)

    def in_order(self, valuation: ValuationTables, versions: Array) -> Run:
        """The valued events all at once, by contract and time. So a later period's part of a cover
        comes after the claims of the period before.
        """
        event_bytes = [np.empty(0, "u1")]  # bytes copy far faster than records
        sources = [versions[:0]]
        for run in self._valued(valuation, versions):
            event_bytes.append(run.events.view("u1").copy())
            sources.append(np.array(run.entries))
        events = np.concatenate(event_bytes).view(RECORD)
        places = np.lexsort((events["time"], events["contract"]))
        return Run(events.take(places), np.concatenate(sources)[places])

    def _valued(
        self, valuation: ValuationTables, versions: Array, part: int | None = None
    ) -> Iterator[Run]:
        records = self.ledger.entries.records
        ends = self._cover_ends(versions)
        while len(versions):
            taken, size = tables.value_all(
                valuation, records, versions, ends, self._events, self._versions
            )
            yield Run(self._events[:size], self._versions[:size], part)
            versions = versions[taken:]
            ends = ends[taken:]

    def are_partial(self, valuation: ValuationTables, run: Run) -> Array:
        """Which valued events hold only part of their cover, or cover that is still immature."""
        assert isinstance(run.entries, np.ndarray)
        flags = np.empty(len(run.events), bool)
        ends = self._cover_ends(run.entries)
        records = self.ledger.entries.records
        tables.flag_partial(valuation, records, run.entries, ends, run.events, flags)
        return flags

    def _cover_ends(self, versions: Array) -> Floats:
        ends = np.empty(len(versions))
        known.cover_ends(self.ledger.entries, self.as_known, versions, ends)
        return ends


def _valuation_of(basis: Basis) -> Valuation:
    return basis.valuation or Valuation()
