"""Stage a log's events in a book, and account for every row."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stream_cred.checks.check import Destination, Tally
from stream_cred.checks.log_checks import LogChecks
from stream_cred.engine.book import Book
from stream_cred.engine.intake.control_totals import ControlTotals
from stream_cred.engine.intake.garbled import RevisionKinds, refuse_rounded_ids
from stream_cred.engine.intake.payments import stage_payments
from stream_cred.engine.intake.total_rows import TotalRows
from stream_cred.errors import Finding, InputError, quoted
from stream_cred.events.batch import (
    APPLIED,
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
from stream_cred.hints import Column, Hint, Option
from stream_cred.ledger.ledger import Ledger
from stream_cred.projection.tuning import TUNING
from stream_cred.store.known_files import Recogniser

# Up to this many conflicts, or this share of the rows, may be mistakes in a true column of ids.
_FEW_CONFLICTS = 20
_RARE_CONFLICTS = 0.1


def are_too_many(conflicts: int, rows: int) -> bool:
    """So many conflicts mean that the column is not an id. Setting them aside would hide that
    separate claims of equal size had been dropped as duplicates.
    """
    return conflicts > max(_FEW_CONFLICTS, rows * _RARE_CONFLICTS)


@dataclass
class Intake:
    """One reading of a log: into a book by `stage`, or for the caller's own use by `batches`."""

    log: Log
    lenient: bool = False  # bad rows are left out, and are no error
    remedy: str = "Fix them and try again."  # what the error for bad rows advises
    watch: Callable[[ReadBatch], None] = lambda batch: None  # sees each batch with its verdicts
    # The log is a command's whole job, not one batch among others. It must then have rows, and its
    # last period is checked. A book without history may fold it in pieces, since an error ends the
    # command and that book with it.
    whole_log: bool = False
    for_fit: bool = False  # then it too is checked for signs of a live book
    recogniser: Recogniser | None = None  # for a book in a store

    # The account of what was read.
    rows: list[int] = field(init=False, default_factory=list)  # of each source
    skipped: int = field(init=False, default=0)  # titles, blanks and totals
    bad: BadRows = field(init=False, default_factory=BadRows)
    findings: list[Finding] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        self.tallies = [Tally() for _ in self.log.sources]
        self.control_totals = ControlTotals([source.name for source in self.log.sources])
        self._verdicts = np.zeros(REFUSED + 1, np.int64)  # how many rows have had each
        self._conflicts = 0

    @property
    def statuses(self) -> dict[str, int]:
        return dict(zip(STATUSES, self._verdicts.tolist(), strict=False))

    @property
    def known(self) -> int:
        """How many rows the store had taken from the same files before."""
        return int(self._verdicts[KNOWN])

    @property
    def summed(self) -> int:
        """How many payments were added to another row of their claim."""
        return int(self._verdicts[SUMMED])

    def warnings(self) -> list[str]:
        return [finding.message for finding in self.findings]

    def stage(self, book: Book, as_of: float | None) -> None:
        """Stage the log's events, for the caller to commit or discard."""
        ledger = book.ledger
        checks = self._checks_for(book, as_of)
        # In a store, open cover would stay earned up to this day for good.
        if as_of is not None and not self.recogniser:
            self.log.open_end = end_of(day_of(as_of))

        folds_in_pieces = self.whole_log and not book.history
        first_entries: dict[int, int] = {}  # of each source that has staged entries, by its place
        for place, batch in self._read(checks, ledger, needs_rows=self.whole_log):
            if folds_in_pieces and ledger.size >= TUNING.unfolded_entries:
                self._review(checks, ledger, first_entries)
                book.commit()
                first_entries.clear()
            first_entries.setdefault(place, ledger.size)
            if batch.payments:
                stage_payments(book, batch)
            elif batch.term_end is not None:
                book.stage_terms(batch, as_of)
            else:
                book.stage(batch)
        self._review(checks, ledger, first_entries)
        self.findings = checks.findings()

    def batches(self, reads_counts: bool = False, needs_rows: bool = True) -> Iterator[ReadBatch]:
        """The log's batches. Each is counted when the next is asked for, so the caller may refuse
        rows of it. Bad rows raise at the end.
        """
        checks = LogChecks(self.log, self.rows, self.tallies, reads_counts)
        for _, batch in self._read(checks, None, needs_rows):
            yield batch
        self.findings = checks.findings()

    def check(self) -> int:
        """Apply only the rules that need no book. Returns how many good rows have no id."""
        without_ids = 0
        for batch in self.batches():
            is_good = batch.verdict < TOTAL
            without_ids += int(np.count_nonzero(is_good & ~batch.has_id()))
        return without_ids

    def _checks_for(self, book: Book, as_of: float | None) -> LogChecks:
        destination = Destination(
            basis=book.basis,
            ledger=book.ledger,
            is_fitted=book.is_fitted,
            cautions=book.cautions,
            as_of=math.inf if as_of is None else as_of,
        )
        reads_counts = "count" in book.basis.fields
        checks = LogChecks(self.log, self.rows, self.tallies, reads_counts)
        checks.include_book(destination, self.whole_log, self.for_fit)
        return checks

    def _review(self, checks: LogChecks, ledger: Ledger, first_entries: dict[int, int]) -> None:
        """Show the checks what the book had before, and then what each source has staged."""
        checks.before_commit(ledger, range(ledger.linked), None)
        bounds = pairwise([*first_entries.values(), ledger.size])
        for place, (start, stop) in zip(first_entries, bounds, strict=True):
            checks.before_commit(ledger, range(start, stop), place)

    def _read(
        self, checks: LogChecks, ledger: Ledger | None, needs_rows: bool
    ) -> Iterator[tuple[int, ReadBatch]]:
        """Each batch, after the place of its source. The caller gives its rows their verdicts."""
        log = self.log
        revision_kinds = RevisionKinds()
        for place, source in enumerate(log.sources):
            self.rows.append(0)
            for batch in self._batches_of(place):
                revision_kinds.refuse_others(batch)
                self.tallies[place] += batch.rows.tally
                checks.before_staging(batch)
                yield place, batch
                checks.after_staging(batch)
                self._count(place, batch)
                if log.has_files:
                    self.control_totals.add(place, batch, ledger)
                self.watch(batch)
            was_filtered = self.tallies[place][FILTERED, ""] > 0
            if needs_rows and not self.rows[place] and not was_filtered:
                raise InputError(f"{source.name} has no rows. A log needs one at least.")
        if needs_rows or self.for_fit:
            self._check_filter()
        self._check_ids()
        if not self.lenient:
            self.bad.check(self.remedy)

    def _batches_of(self, place: int) -> Iterator[ReadBatch]:
        """A source's batches, with verdicts on the rows that are known, totals or garbled."""
        log = self.log
        batches = self.recogniser.batches(log, place) if self.recogniser else log.batches(place)
        total_rows = TotalRows(log, place)
        for batch in batches:
            if log.has_files:
                total_rows.set_aside(batch)
                refuse_rounded_ids(batch)
            yield batch

    def _count(self, place: int, batch: ReadBatch) -> None:
        totals = int(np.count_nonzero(batch.verdict == TOTAL))
        self.rows[place] += len(batch) - totals
        self.skipped += batch.rows.skipped + totals
        self.bad.note(batch)
        self._conflicts += batch.conflicts
        if batch.verdict.any():
            self._verdicts += np.bincount(batch.verdict, minlength=len(self._verdicts))
        else:  # the usual case, which is far quicker
            self._verdicts[APPLIED] += len(batch)

    def _check_filter(self) -> None:
        where = self.log.naming.where
        if where and not any(self.rows):
            conditions = " and ".join(map(quoted, where))
            raise InputError(
                f"No row meets {Option('where')}: {conditions}. A value must match exactly."
            )

    def _check_ids(self) -> None:
        rows = sum(self.rows)
        if not are_too_many(self._conflicts, rows):
            return
        layout = next(layout for layout in self.log.layouts if "event_id" in layout)
        column = quoted(layout["event_id"][0])
        leave_out = Hint(
            "leave out {}, or {} the column",
            Column("event_id"),
            Option("ignore"),
            otherwise="leave the column out",
        )
        if_valuations = Hint(
            " If they are later valuations, name their order with {}.", Column("revision")
        )
        self.bad.check(
            f"The column {column} is not an id: {self._conflicts:,} of {rows:,} rows share its "
            "value with a different event of their contract. If they are separate claims, "
            f"{leave_out}.{if_valuations}"
        )
