"""What a check is, and what it is given to look at."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeAlias, TypeVar

from stream_cred.errors import Finding
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.basis import Basis
from stream_cred.models.shared.cautions import Caution

_Batch = TypeVar("_Batch", contravariant=True)
Tally: TypeAlias = Counter[tuple[int, str]]  # what reading did to a source, as in `Rows.tally`


class Check(Protocol[_Batch]):
    """Looks through a log batch by batch, and then says what it has found.

    A batch is a `ReadBatch` of a source's rows, or an `EntryBatch` of what the book accepted.
    """

    def add(self, batch: _Batch) -> None:
        """Take note of a batch. A check that needs none leaves this out."""
        return

    def findings(self) -> Iterator[Finding]:
        """What there is to warn of, once the whole log has been read."""


@dataclass(frozen=True)
class Destination:
    """The book that a log is read into, as far as a check may know it."""

    basis: Basis
    ledger: Ledger
    is_fitted: bool  # false if the log is read for a fit
    cautions: Callable[[Array], list[Caution]]  # what its model would warn of in some events
    as_of: float  # later events do not count; infinite if all do

    @property
    def dated(self) -> bool:
        """Whether its times are dates. The first event that it accepts settles that."""
        return self.ledger.time_kind == DATES

    @property
    def periods_matter(self) -> bool:
        """Whether an event's period can change a premium or a fit, apart from any valuation."""
        return self.basis.measures_time or not self.is_fitted


@dataclass(frozen=True)
class EntryBatch:
    """Consecutive entries of a ledger, all from one source. Keep none of its arrays."""

    ledger: Ledger
    entries: slice
    place: int | None  # of the source in the log; None for what the book had before

    @property
    def events(self) -> Array:
        return self.ledger.records(self.entries)

    @cached_property
    def are_live(self) -> Array:
        return self.ledger.are_live(self.entries)

    @property
    def have_ids(self) -> Array:
        return self.ledger.have_ids(self.entries)

    # The days are copied, so that a kernel always gets the same type of array.

    @property
    def until_days(self) -> Array:
        return self.ledger.until_days(self.entries).copy()

    @property
    def reported_days(self) -> Array:
        return self.ledger.reported_days(self.entries).copy()

    def with_entry_before(self) -> "EntryBatch":
        """The batch from one entry earlier, if there is one."""
        start = max(self.entries.start - 1, 0)
        return EntryBatch(self.ledger, slice(start, self.entries.stop), self.place)
