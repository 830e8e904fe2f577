"""Stage a log's events in a book, and account for every row."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stream_cred.engine.book import Book, negative_claims
from stream_cred.engine.intake.control_totals import ControlTotals
from stream_cred.engine.intake.garbled import RevisionKinds, refuse_rounded_ids
from stream_cred.engine.intake.matching import Matching
from stream_cred.engine.intake.payments import stage_payments
from stream_cred.engine.intake.policy_terms import stage_terms
from stream_cred.engine.intake.signs import Signs
from stream_cred.engine.intake.sums import Totals, unskipped
from stream_cred.engine.intake.valuations import repeated_valuations
from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import (
    APPLIED,
    DUPLICATE,
    FILTERED,
    KNOWN,
    REFUSED,
    STATUSES,
    SUMMED,
    TOTAL,
    ReadBatch,
)
from stream_cred.events.days import day_of, end_of
from stream_cred.events.log import BadRows, Log
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.shared.cautions import Caution, worded
from stream_cred.store.known_files import Recogniser
from stream_cred.valuation.completeness import Completeness
from stream_cred.valuation.liveness import Liveness

_FOLD_EVERY = 2**20  # events that a book without history may hold between folds
_FEW_CONFLICTS, _RARE_CONFLICTS = 20, 0.1  # up to this many, or this share, may be mistakes


def are_too_many(conflicts: int, rows: int) -> bool:
    """So many conflicts mean that the column is not an id. Setting them aside would hide that
    separate claims of equal size had been dropped as duplicates.
    """
    return conflicts > max(_FEW_CONFLICTS, rows * _RARE_CONFLICTS)


@dataclass
class Intake:
    """One reading of a log. With `lenient`, bad rows are left out, for `watch` to set aside."""

    log: Log
    lenient: bool = False
    remedy: str = "Fix them and try again."
    watch: Callable[[ReadBatch], None] = lambda batch: None
    # The log is a command's whole job, not one batch among others. It must then have rows, and its
    # last period is checked. A book without history may fold it in pieces, since an error ends the
    # command and that book with it.
    whole_log: bool = False
    for_fit: bool = False  # then it too is checked for signs of a live book
    recogniser: Recogniser | None = None  # for a book in a store

    rows: list[int] = field(init=False, default_factory=list)  # of each source
    skipped: int = field(init=False, default=0)  # titles, blanks and totals
    bad: BadRows = field(init=False, default_factory=BadRows)

    def __post_init__(self) -> None:
        self._verdicts = np.zeros(REFUSED + 1, np.int64)
        self._negative_claims = self._uncounted = self._conflicts = 0
        self._cautions: list[list[Caution]] = []  # of each piece that is folded
        self._completeness: Completeness | None = None
        self._liveness: Liveness | None = None
        self._matching: Matching | None = None
        self._mismatches: list[str] = []
        self._ledger: Ledger | None = None
        self._starts: dict[int, int] = {}  # each source's first entry that is still to be reviewed
        self._signs = Signs(self.log)
        self.tallies = self._signs.tallies
        self.control_totals = ControlTotals([source.name for source in self.log.sources])

    @property
    def statuses(self) -> dict[str, int]:
        return dict(zip(STATUSES, self._verdicts.tolist(), strict=False))

    @property
    def known(self) -> int:
        return int(self._verdicts[KNOWN])

    @property
    def summed(self) -> int:
        return int(self._verdicts[SUMMED])

    def stage(self, book: Book, as_of: float | None) -> None:
        self._prepare(book, as_of)
        for batch in self.batches(book.reads_counts, needs_rows=self.whole_log):
            if self.whole_log and not book.history and book.ledger.size >= _FOLD_EVERY:
                self._review(book)
                book.commit()
            self._starts.setdefault(len(self.rows) - 1, book.ledger.size)
            if batch.payments:
                stage_payments(book, batch)
            elif batch.term_end is not None:
                if self._liveness:
                    records = batch.records
                    self._liveness.add_terms(records["time"], batch.term_end, records["exposure"])
                stage_terms(book, batch, as_of)
            else:
                book.stage(batch)
        self._review(book)
        if self._matching:
            self._mismatches += self._matching.warnings(
                by_period=not self._signs.moved,
                looks_short=bool(self._completeness and self._completeness.warnings()),
            )
        if self._signs.moved or (self._matching and self._matching.is_misaligned):
            self._completeness = None  # which would blame late claims for the same thing
        if self._is_whole:
            self._mismatches += repeated_valuations(self.log)
        if self.log.has_files:
            self._mismatches += unskipped(book.ledger.contracts.names())

    @property
    def _is_whole(self) -> bool:
        """Whether the log is a book or a file, and not a batch of a stream."""
        return self.whole_log or self.for_fit or self.log.has_files

    def _prepare(self, book: Book, as_of: float | None) -> None:
        basis, self._ledger = book.basis, book.ledger
        scope = basis.target, basis.period, as_of
        if self.whole_log and not basis.valuation:
            self._completeness = Completeness(*scope, basis.calendar.year_start)
        if (self.whole_log or self.for_fit) and not basis.valuation:
            self._liveness = Liveness(*scope, self.log.fields, basis.calendar.year_start)
        if self._is_whole and "exposure" in basis.fields:
            self._matching = Matching(book, self.log, as_of)
        if not basis.calendar.zone and (
            basis.measures_time or basis.valuation or not book.is_fitted
        ):
            self._signs.periods = basis.periods
        # In a store, open cover would stay earned up to this day for good.
        if as_of is not None and not self.recogniser:
            self.log.open_end = end_of(day_of(as_of))

    def check(self) -> int:
        """Apply only the rules that need no book. Returns how many good rows have no id."""
        lacking = (~batch.has_id() & (batch.verdict < TOTAL) for batch in self.batches())
        return sum(int(np.count_nonzero(rows)) for rows in lacking)

    def batches(self, reads_counts: bool = False, needs_rows: bool = True) -> Iterator[ReadBatch]:
        """Each is counted once the caller has given its verdicts. Bad rows raise at the end."""
        recogniser, log, revisions = self.recogniser, self.log, RevisionKinds()
        for place, source in enumerate(log.sources):
            self.rows.append(0)
            totals = Totals(log, place)
            for batch in recogniser.batches(log, place) if recogniser else log.batches(place):
                if log.has_files:
                    totals.set_aside(batch)
                    refuse_rounded_ids(batch)
                revisions.refuse_others(batch)
                self._signs.add(place, batch)
                yield batch
                self._count(batch, reads_counts)
                if log.has_files:
                    self.control_totals.add(place, batch, self._ledger)
                self.watch(batch)
            if needs_rows and not self.rows[-1] and not self.tallies[place][FILTERED, ""]:
                raise InputError(f"{source.name} has no rows. A log needs one at least.")
        if (needs_rows or self.for_fit) and log.naming.where and not any(self.rows):
            conditions = " and ".join(map(quoted, log.naming.where))
            raise InputError(f"No row meets --where: {conditions}. A value must match exactly.")
        self._check_ids()
        if not self.lenient:
            self.bad.check(self.remedy)

    def _check_ids(self) -> None:
        rows = sum(self.rows)
        if are_too_many(self._conflicts, rows):
            column = quoted(next(c["event_id"][0] for c in self.log.layouts if "event_id" in c))
            self.bad.check(
                f"The column {column} is not an id: {self._conflicts:,} of {rows:,} rows share "
                "its value with a different event of their contract. If they are separate claims, "
                "leave out --event-id, or --ignore the column. If they are later valuations, "
                "name their order with --revision."
            )

    def _review(self, book: Book) -> None:
        ledger = book.ledger
        events = ledger.records(ledger.staged)
        self._cautions.append(book.cautions(events))
        ended = ~ledger.are_live(ledger.staged)
        reported = ledger.reported_days(ledger.staged)
        if self._completeness:
            self._completeness.add(events, ended, book.dated)
        if self._liveness and book.dated:
            self._liveness.add(events, ended, reported)
        if self._matching:
            starts = [(None, 0), *self._starts.items(), (None, ledger.size)]  # the store's first
            for (place, start), (_, stop) in pairwise(starts):
                self._matching.add(start, stop, place)
        self._starts.clear()

    def _count(self, batch: ReadBatch, reads_counts: bool) -> None:
        totals = int(np.count_nonzero(batch.verdict == TOTAL))
        self.rows[-1] += len(batch) - totals
        self.skipped += batch.rows.skipped + totals
        self.bad.note(batch)
        self._conflicts += batch.conflicts
        if batch.verdict.any():
            self._verdicts += np.bincount(batch.verdict, minlength=len(self._verdicts))
        else:
            self._verdicts[APPLIED] += len(batch)
        if not reads_counts:
            return
        lone = batch.lone_amounts & (batch.verdict < DUPLICATE)
        if self.log.infers_counts:
            self._negative_claims += int(np.count_nonzero(lone & (batch.records["amount"] < 0)))
        elif "count" in batch.layout:
            self._uncounted += int(np.count_nonzero(lone))

    def warnings(self) -> list[str]:
        found = [*self._signs.warnings(), *self._mismatches, *worded(*self._cautions)]
        for check in (self._liveness, self._completeness):
            found += check.warnings() if check else []
        if self._negative_claims:
            found.append(negative_claims(self._negative_claims))
        if self._uncounted:
            found.append(
                f"An amount with an empty count is not counted as a claim, since there is a count "
                f"column ({counted(self._uncounted, 'row')}). Fill in 1 where a row is a claim."
            )
        return found
