"""What can be asked of a ledger. Code outside the core asks these, and never sees the arrays.

A contract is known by its row in `contracts`, and a group or a set of factors by its code: its row
in `labels` plus one, or 0 for none. `which` is some entries, as their numbers or as a slice. For a
slice an answer may be a view, which must be let go before the ledger takes more events.
"""

import json
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from stream_cred.errors import quoted
from stream_cred.events.batch import Batch
from stream_cred.events.columns import filled_buffers
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array
from stream_cred.jit.text import strings
from stream_cred.ledger import chains, event_ids, groups, order
from stream_cred.ledger.entries import (
    KIND,
    LAST_REWRITE,
    LENGTH_MASK,
    LINKED,
    RUNS,
    SIZE,
    SPAN_BITS,
    Entries,
)
from stream_cred.ledger.id_index import IdIndex

Which: TypeAlias = Array | slice
ALL = slice(None)
_GATHERED = 2**15  # entries gathered at a time, so that they are still in the cache when folded


class Histories(NamedTuple):
    """The entries of some contracts, each contract's together."""

    rows: Array
    counts: Array  # of each contract's entries
    entries: Array


class Questions:
    contracts: IdIndex
    labels: IdIndex  # groups and sets of factors, as JSON
    entries: Entries
    counters: Any  # a memoryview of `entries.counters`, which Python reads far faster

    # The whole.

    @property
    def size(self) -> int:
        """How many entries there are, final or staged."""
        return self.counters[SIZE]

    @property
    def linked(self) -> int:
        """How many entries are final."""
        return self.counters[LINKED]

    @property
    def staged(self) -> slice:
        """The entries that can still be withdrawn."""
        return slice(self.linked, self.size)

    @property
    def time_kind(self) -> int:
        return self.counters[KIND]

    @property
    def dated(self) -> bool:
        return self.counters[KIND] == DATES

    def has_rewrites_from(self, start: int) -> bool:
        """Whether any final entry from `start` on is a revision, a void or late."""
        return self.counters[LAST_REWRITE] > start

    def has_days(self, start: int, stop: int) -> bool:
        """Whether any of these entries gives `until` or `reported`."""
        return bool(self.entries.days[start:stop].view("i8").any())

    # Entries.

    def records(self, which: Which = ALL) -> Array:
        """A RECORD for each entry."""
        records = self.entries.records[: self.size]
        if isinstance(which, slice):
            return records[which]
        return records.take(which)  # which is far faster than indexing, for records

    def live_records(self) -> Array:
        """The live events in order of arrival."""
        if self.size == self.linked and not self.has_rewrites_from(0):
            return self.records()
        return self.records()[self.are_live()]

    def _note(self, field: str, which: Which) -> Array:
        return self.entries.notes[field][: self.size][which]

    def are_live(self, which: Which = ALL) -> Array:
        return ~(self.are_replaced(which) | self.are_voids(which) | self.are_late(which))

    def are_replaced(self, which: Which = ALL) -> Array:
        return self._note("replaced_by", which) > 0

    def are_voids(self, which: Which = ALL) -> Array:
        return self._note("void", which)

    def are_late(self, which: Which = ALL) -> Array:
        """Whether each came after a version that outranks it, and so was never live."""
        return self._note("late", which)

    def revisions(self, which: Which = ALL) -> Array:
        return self._note("revision", which)

    def earlier_versions(self, which: Which = ALL) -> Array:
        """For each entry, the version of its event that ranks next below it, or -1."""
        return self._note("replaces", which) - 1

    def group_codes(self, which: Which = ALL) -> Array:
        return self._note("group", which)

    def factor_codes(self, which: Which = ALL) -> Array:
        return self._note("factors", which)

    def until_days(self, which: Which = ALL) -> Array:
        return self.entries.days["until"][: self.size][which]

    def reported_days(self, which: Which = ALL) -> Array:
        return self.entries.days["reported"][: self.size][which]

    def event_keys(self, which: Which = ALL) -> Array:
        """A number that the versions of one event share, or 0 for an entry without an id."""
        return self.entries.spans[: self.size][which]

    def have_ids(self, which: Which = ALL) -> Array:
        return self.event_keys(which) != 0

    def event_ids(self, which: Which) -> pa.Array:
        spans = self.entries.spans[which]
        starts = spans >> SPAN_BITS
        return strings(self.entries.id_text, starts, starts + (spans & LENGTH_MASK))

    def event_id(self, entry: int) -> str | None:
        start, length = divmod(self.entries.spans.item(entry), 1 << SPAN_BITS)
        return self.entries.id_text[start : start + length].tobytes().decode() or None

    def accepted_at(self, entries: Any) -> Any:
        """The time of acceptance of an entry, or of each of an array."""
        runs = self.entries.runs[: self.counters[RUNS]]
        return self.entries.accepted[runs.searchsorted(np.int32(entries), "right") - 1]

    def holders(self, batch: Batch) -> Array:
        """For each event of a located batch, the entry that holds its id, or -1."""
        holders = np.empty(len(batch), np.int32)
        offsets, text = filled_buffers(batch.event_id, len(batch))
        event_ids.find_holders(self.entries, batch.records, offsets, text, holders)
        return holders

    # Labels.

    def label_text(self, code: int) -> str:
        return self.labels.name(code - 1)

    def label(self, code: int) -> str:
        """A label as a message shows it."""
        return quoted(self.label_text(code))[1:-1]

    def labels_of(self, codes: Array) -> pa.Array:
        return self.labels.names(codes - 1)

    # Contracts. Their counts are of final entries.

    def entry_counts(self) -> Array:
        return self.entries.contracts["entries"][: self.contracts.size]

    def live_counts(self) -> Array:
        return self.entries.contracts["live"][: self.contracts.size]

    def contract_groups(self) -> Array:
        """The code of each contract's group."""
        return self.entries.groups["group"][: self.contracts.size]

    def past_groups(self, arrived: int) -> Array:
        """The code of each contract's group, once `arrived` entries had come."""
        memberships, _ = groups.find_memberships(self.entries, self.contracts.size, arrived)
        return memberships["group"]

    def with_relatives(self, rows: Array, group: str | None = None) -> Array:
        """These contracts, and all those of any top-level group that they are or were in, or that
        `group` is in.
        """
        codes = np.unique(self.group_codes(self.entries_of(rows)))
        wanted = set(self._top_groups(codes[codes > 0]))
        if group:
            wanted.add(json.loads(group)[0])
        contract_groups = self.contract_groups()
        in_use = np.unique(contract_groups[contract_groups > 0])
        is_wanted = np.array([top in wanted for top in self._top_groups(in_use)], bool)
        relatives = np.flatnonzero(np.isin(contract_groups, in_use[is_wanted]))
        return np.union1d(rows, relatives).astype(np.int32)

    def _top_groups(self, codes: Array) -> list[str]:
        return [json.loads(path)[0] for path in self.labels_of(codes).to_pylist()]

    def entries_of(self, rows: Array) -> Array:
        """Every entry of these contracts, live or not, each contract's in order of arrival."""
        ends = np.cumsum(self.entries.contracts["entries"][rows], dtype=np.int64)
        found = np.empty(ends[-1] if len(ends) else 0, np.int32)
        chains.gather(self.entries, rows, ends, found)
        return found

    def entries_in_blocks(self, rows: Array) -> Iterator[Histories]:
        """`entries_of`, for a few of these contracts at a time."""
        counts = self.entries.contracts["entries"][rows]
        ends = np.cumsum(counts, dtype=np.int64)
        first = 0
        while first < len(rows):
            gathered = ends[first - 1] if first else 0
            stop = int(np.searchsorted(ends, gathered + _GATHERED)) + 1
            yield Histories(rows[first:stop], counts[first:stop], self.entries_of(rows[first:stop]))
            first = stop

    def histories(
        self, rows: Array | None = None, arrived: int | None = None, as_of: float = math.inf
    ) -> Iterator[Histories]:
        """The contracts' live entries up to `as_of`, in the order of the fold, as they stood once
        `arrived` entries had come. By default that is every contract, as it stands.
        """
        if rows is None:
            rows = np.arange(self.contracts.size, dtype=np.int32)
        if arrived is None:
            arrived = self.linked
        for block in self.entries_in_blocks(rows):
            found = block.entries
            ends = np.cumsum(block.counts, dtype=np.int64)
            kept = order.arrange(self.entries, ends, arrived, as_of, found, np.empty_like(found))
            yield Histories(block.rows, np.diff(ends, prepend=0), found[:kept])

    def is_arranged(self, as_of: float) -> bool:
        """Whether `histories` would give every entry, and in order of arrival."""
        return order.is_arranged(self.entries, as_of)
