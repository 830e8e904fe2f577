"""Which checks a log gets, and at which step of its reading each is given its batches."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

from stream_cred.checks.check import Check, Destination, EntryBatch, Tally
from stream_cred.checks.claim_counts import NegativeClaims, UncountedClaims
from stream_cred.checks.claims_without_exposure import ClaimsWithoutExposure
from stream_cred.checks.codes import worth_showing
from stream_cred.checks.contract_called_total import ContractCalledTotal
from stream_cred.checks.doubtful_cells import DoubtfulCells
from stream_cred.checks.expiry_dates import ExpiryDates
from stream_cred.checks.exposure_in_two_files import ExposureInTwoFiles
from stream_cred.checks.field_read_twice import FieldReadTwice
from stream_cred.checks.incomplete_period import IncompletePeriod
from stream_cred.checks.model_cautions import ModelCautions
from stream_cred.checks.open_claims import OpenClaims
from stream_cred.checks.other_period_in_utc import OtherPeriodInUtc
from stream_cred.checks.repeated_exposure import RepeatedExposure
from stream_cred.checks.repeated_valuations import RepeatedValuations
from stream_cred.checks.unearned_cover import DailyCover, PolicyTerms, UnearnedCover
from stream_cred.checks.uneven_filter import UnevenFilter
from stream_cred.errors import Finding
from stream_cred.events.batch import ReadBatch
from stream_cred.events.log import Log
from stream_cred.ledger.ledger import Ledger

_BATCH = 2**15  # entries: so few that they stay in the cache from one check to the next


class LogChecks:
    """The checks of one reading of a log. It starts with those that need no book.

    `rows` and `tallies` are the reader's counts for each source, which it keeps up to date.
    """

    def __init__(
        self, log: Log, rows: Sequence[int], tallies: Sequence[Tally], reads_counts: bool
    ) -> None:
        self._log = log
        self._at_the_end: list[Check[None]] = [
            DoubtfulCells(log, tallies),
            FieldReadTwice(log),
            UnevenFilter(log, rows, tallies),
        ]
        self._before_staging: list[Check[ReadBatch]] = [ExpiryDates(log)]
        self._after_staging: list[Check[ReadBatch]] = []
        self._of_new_entries: list[Check[EntryBatch]] = []
        self._of_all_entries: list[Check[EntryBatch]] = []  # those that the book had before, too
        if reads_counts and log.infers_counts:
            self._after_staging.append(NegativeClaims())
        elif reads_counts:
            self._after_staging.append(UncountedClaims())

    def include_book(self, book: Destination, whole_log: bool, for_fit: bool) -> None:
        """Add the checks of a log that is read into a book. The flags are those of `Intake`."""
        log = self._log
        basis = book.basis
        self._of_new_entries.append(ModelCautions(book))
        if not basis.calendar.zone and (book.periods_matter or basis.valuation):
            self._before_staging.append(OtherPeriodInUtc(log, basis.periods))
        if log.has_files:
            self._at_the_end.append(ContractCalledTotal(book))

        # A batch of a stream may well have claims whose cover comes in the next.
        if whole_log or for_fit or log.has_files:
            self._at_the_end.append(RepeatedValuations(log))
            if "exposure" in basis.fields:
                self._include_exposure(book)

        if not basis.valuation:
            if whole_log or for_fit:
                self._include_signs_of_a_live_book(book)
            if whole_log:
                self._of_new_entries.append(IncompletePeriod(book))

    def _include_exposure(self, book: Destination) -> None:
        is_only_source = len(self._log.sources) == 1 and not book.ledger.linked
        self._of_new_entries.append(RepeatedExposure(self._log, book))
        self._of_all_entries.append(ClaimsWithoutExposure(book, is_only_source))
        if not is_only_source:
            self._of_all_entries.append(ExposureInTwoFiles(self._log, book))

    def _include_signs_of_a_live_book(self, book: Destination) -> None:
        cover = DailyCover()
        self._before_staging.append(PolicyTerms(book, cover))
        self._of_new_entries.append(UnearnedCover(book, cover))
        if self._log.fields & {"revision", "reported"}:
            self._of_new_entries.append(OpenClaims(book))

    def before_staging(self, batch: ReadBatch) -> None:
        """Check rows as they were read. Staging may cut their terms, or add up their payments."""
        for check in self._before_staging:
            check.add(batch)

    def after_staging(self, batch: ReadBatch) -> None:
        """Check rows that have their verdicts."""
        for check in self._after_staging:
            check.add(batch)

    def before_commit(self, ledger: Ledger, entries: range, place: int | None) -> None:
        """Check the entries of the source at `place`, or with None those that the book had before.

        This waits for the commit, since until then a later row may replace an entry.
        """
        checks = self._of_all_entries
        if place is not None:
            checks = [*checks, *self._of_new_entries]
        if not checks:
            return
        for start in entries[::_BATCH]:
            stop = min(start + _BATCH, entries.stop)
            batch = EntryBatch(ledger, slice(start, stop), place)
            for check in checks:
                check.add(batch)

    def findings(self) -> list[Finding]:
        checks: list[Check[Any]] = [
            *self._at_the_end,
            *self._before_staging,
            *self._after_staging,
            *self._of_new_entries,
            *self._of_all_entries,
        ]
        return worth_showing(chain.from_iterable(check.findings() for check in checks))
