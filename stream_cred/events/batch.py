"""A block of a source's rows, and the batch of events that is read from it."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from stream_cred.errors import quoted
from stream_cred.events import columns, combining, event, groups
from stream_cred.events.columns import Column
from stream_cred.events.days import OPEN, start_of
from stream_cred.events.factors import read_factor_columns
from stream_cred.events.naming import FACTOR, Naming, are_payments
from stream_cred.events.record import DAY, RECORD
from stream_cred.events.terms import years_of_cover
from stream_cred.events.times import DATES, NO_TIME, years_between
from stream_cred.jit.compile import Array, Floats, inline, kernel, read_only

STATUSES = ("applied", "revised", "voided", "duplicate", "stale")
# Verdicts on a row. The first five are the STATUSES. A KNOWN row is part of a file that the store
# has read before, a SUMMED row is a payment that was added to another row of its claim, and a TOTAL
# is the sum of other rows. Those from TOTAL on are no events.
APPLIED, REVISED, VOIDED, DUPLICATE, STALE, KNOWN, SUMMED, TOTAL, REFUSED = range(9)
MARKED = "\0"  # before a column's name, the key of the marks for no value that were taken out of it
# What a block's tally counts: marks that were read as no value or as a contract, rows that --where
# left out, an encoding that was assumed, a month that may be a policy year, and a sum's line.
EMPTIED, KEPT_MARK, FILTERED, ENCODING, MONTH_OR_YEAR, SUM = range(6)
_ENDS = ("until", "reported", "revision")  # fields for which a span of time is its last day

_OPEN_TERM = (
    "leaves the term open; give its last day, or a day to earn it up to with --as-of. "
    "A store needs a valuation for open cover"
)

_is_one_claim = inline(event.is_one_claim)


class Fault(NamedTuple):
    """Rows that are refused for one reason: a text, or a function from a row to its text."""

    rows: Array
    field: str | None
    reason: str | Callable[[int], str]

    def among(self, origins: Array) -> "Fault":
        """As a fault of the rows that were made of these, which are in order."""
        reason, rows = self.reason, self.rows[np.isin(self.rows, origins)]
        words = reason if isinstance(reason, str) else lambda row: reason(int(origins[row]))
        return Fault(np.searchsorted(origins, rows), self.field, words)


class Refusal(NamedTuple):
    """One refused row, as a message or a file of rejects shows it."""

    row: int
    column: str | None
    value: object
    reason: str


@dataclass
class Rows:
    """A block of rows from a file or a frame, before any of the event's rules is applied."""

    source: str
    size: int
    columns: dict[str, Column]
    unit: str = "row"  # what messages call a row: "row", "line" or "item"
    first: int = 1  # the number of its first row in the source
    faults: list[Fault] = field(default_factory=list)  # rows that could not be split into fields
    progress: int = 0  # how much of the source's size this block covers
    skipped: int = 0  # rows that were left out as no events, such as titles and totals
    # What reading did that the user should hear of, by (what, detail). Derived rows share it.
    tally: Counter[tuple[int, str]] = field(default_factory=Counter)

    def numbers(self, rows: Array) -> list[int]:
        """The numbers that these rows have in the source, for messages."""
        return (rows + self.first).tolist()

    def texts(self, rows: Array) -> list[str]:
        """The rows as they came."""
        values = [columns.values_at(column, rows) for column in self.columns.values()]
        records = (dict(zip(self.columns, row, strict=True)) for row in zip(*values, strict=True))
        return [json.dumps(record, default=str) for record in records]

    def with_columns(self, changed: Mapping[str, Column], faults: list[Fault]) -> "Rows":
        return DerivedRows(
            self.source, self.size, {**self.columns, **changed}, self.unit, self.first, faults,
            self.progress, self.skipped, origin=self,
        )  # fmt: skip


@dataclass(kw_only=True)
class DerivedRows(Rows):
    """Rows made from others. Messages still give the number and text of the original row."""

    origin: Rows
    places: Array | None = None  # of each row in `origin`, if not its own

    def __post_init__(self) -> None:
        self.tally = self.origin.tally

    def numbers(self, rows: Array) -> list[int]:
        return self.origin.numbers(rows if self.places is None else self.places[rows])

    def texts(self, rows: Array) -> list[str]:
        return self.origin.texts(rows if self.places is None else self.places[rows])


class Batch:
    """Events as columns. A refused row keeps its place, under the verdict REFUSED."""

    def __init__(self, contract_id: pa.Array) -> None:
        size = len(contract_id)
        self.contract_id = contract_id
        self.event_id: pa.Array | None = None
        self.records = columns.scratch(size, RECORD)
        self.time_kind = np.zeros(size, np.uint8)
        self.revision = np.zeros(size, np.int64)
        self.void = np.zeros(size, bool)
        self.until = np.zeros(size, np.int32)  # a day, or 0 for none, as is `reported`
        self.reported = np.zeros(size, np.int32)
        self.group: pa.Array | None = None  # JSON, as are the factors
        self.factors: pa.Array | None = None
        self.verdict = np.zeros(size, np.uint8)
        self.faults: list[Fault] = []
        self.conflicts = 0  # rows with the id and revision of an event, and other content

    def __len__(self) -> int:
        return len(self.records)

    def refuse(self, field: str | None, rows: Array, reason: str | Callable[[int], str]) -> None:
        """Refuse the rows, given as a mask or as places. A row keeps its first reason."""
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        if not len(rows):
            return
        rows = rows[~np.isin(self.verdict[rows], (KNOWN, TOTAL, REFUSED))]
        if len(rows):
            self.verdict[rows] = REFUSED
            self.faults.append(Fault(rows, field, reason))

    def skip(self, rows: Array) -> None:
        """Pass over rows that the store has taken before."""
        self.verdict[rows] = KNOWN

    def drop_totals(self, rows: Array) -> None:
        """These rows are no events, so whatever else is wrong with them does not matter."""
        self.verdict[rows] = TOTAL
        left = (fault._replace(rows=np.setdiff1d(fault.rows, rows)) for fault in self.faults)
        self.faults = [fault for fault in left if len(fault.rows)]

    def has_id(self) -> Array:
        if self.event_id is None:
            return np.zeros(len(self), bool)
        return columns.is_present(self.event_id)


class ReadBatch(Batch):
    """A batch read from a source's rows, which it keeps in order to say where a fault lies.

    `layout` gives the columns of each field, as `Naming.layout` returns them. Without a valuation,
    open cover is taken up to `open_end`.
    """

    def __init__(
        self,
        rows: Rows,
        layout: Mapping[str, list[str]],
        naming: Naming,
        infer_counts: bool | Array,
        open_end: float | None = None,
    ) -> None:
        super().__init__(pa.nulls(rows.size, pa.string()))
        self.rows, self.layout = rows, layout
        clock = naming.time_format, naming.calendar
        self.payments = naming.payments and are_payments(layout)
        self.term_end: Floats | None = None  # of terms that are to be cut, without a valuation
        self._is_open: Array | None = None  # which of those have no end of their own
        ends = {column for name in _ENDS for column in layout.get(name, ())}
        ends -= {*layout.get("time", ())}
        read = {key for held in layout.values() for name in held for key in (name, MARKED + name)}
        self._columns = {
            n: columns.plain(c, n in ends) for n, c in rows.columns.items() if n in read
        }
        for fault in rows.faults:
            self.refuse(fault.field, fault.rows, fault.reason)
        self._read_identity()
        if "time" in layout:
            self.time_kind, time = columns.read_times(*self._column_and_refuse("time"), *clock)
        else:
            time = np.full(len(self), np.nan)
        if "until" in layout and naming.valued:
            self.until = columns.read_days(*self._column_and_refuse("until"), *clock)
            self.until -= naming.until_exclusive & (self.until > 0) & (self.until < OPEN)
        elif "until" in layout:
            self._read_term(time, naming, open_end)
        if "reported" in layout:
            self.reported = columns.read_days(*self._column_and_refuse("reported"), *clock)
        self._read_numbers(time, infer_counts, empty_is_open="until" in naming.columns)
        is_changed = self.payments or self.term_end is not None  # by being summed, or cut
        self.as_read = self.records.copy() if is_changed else self.records
        self.as_read_lone = self.lone_amounts.copy() if is_changed else self.lone_amounts
        if "group" in layout:
            self.group = groups.read_groups(
                self._columns_for("group"), partial(self.refuse, "group")
            )
        if "factors" in layout:
            self.factors = columns.read_texts(
                *self._column_and_refuse("factors"), event.read_factors
            )
        elif held := {
            k.removeprefix(FACTOR): self._column(k) for k in layout if k.startswith(FACTOR)
        }:
            self.factors = read_factor_columns(held, self._refuse_factors)

    def _refuse_factors(self, rows: Array, reason: str) -> None:
        self.refuse(None, rows, f"the set of rating factors {reason}")

    def _columns_for(self, name: str) -> list[Column]:
        return [self._columns[column] for column in self.layout[name]]

    def _column(self, name: str) -> Column:
        return groups.paths_of(self._columns_for(name))

    def _column_and_refuse(self, name: str) -> tuple[Column, columns.Refuse]:
        return self._column(name), partial(self.refuse, name)

    def _ids(self, name: str) -> tuple[Column, columns.Refuse]:
        refuse = partial(self.refuse, name)
        return combining.joined(self._columns_for(name), refuse), refuse

    def marks(self, name: str) -> pa.Array | None:
        """The marks for no value that stood in a field's column, if any did."""
        return self._columns.get(MARKED + self.layout[name][0]) if name in self.layout else None

    def _read_identity(self) -> None:
        self.contract_id = (
            columns.read_contract_ids(*self._ids("contract_id"))
            if "contract_id" in self.layout
            else pa.repeat("all", len(self))  # for a tariff, which has no use for contracts
        )
        if self.contract_id.null_count:
            missing = ~columns.is_present(self.contract_id)
            self.refuse("contract_id", missing, "is not allowed: every event needs a contract")
        if "event_id" in self.layout:
            self.event_id = columns.read_event_ids(*self._ids("event_id"))
        if "revision" in self.layout:
            self.revision = columns.read_revisions(*self._column_and_refuse("revision"))
            self.refuse("revision", (self.revision != 0) & ~self.has_id(), event.NEEDS_ID)
        if "void" in self.layout:
            self.void = columns.read_voids(*self._column_and_refuse("void"))
            self.refuse("void", self.void & ~self.has_id(), event.NEEDS_ID)

    def _read_term(self, start: Floats, naming: Naming, open_end: float | None) -> None:
        """Read when each policy term ends. A date without a time is covered to that day's end."""
        clock = naming.time_format, naming.calendar
        kinds, last = columns.read_times(*self._column_and_refuse("until"), *clock)
        is_claim = np.zeros(len(self), bool)
        for part in self._columns_for("amount") if "amount" in self.layout else ():
            is_claim |= columns.is_present(part)
        is_open = np.where(kinds == NO_TIME, ~is_claim, last >= start_of(OPEN))
        dated = ((kinds == DATES) | is_open) & (self.time_kind == DATES)
        undated = ((kinds != NO_TIME) | is_open) & ~dated
        self.refuse("until", undated, "needs dates for both ends of the term")
        is_day = (np.nan_to_num(last) % DAY == 0) & (not naming.until_exclusive)
        end = np.where(dated, last + DAY * is_day, np.nan)
        if open_end is None:
            self.refuse("until", is_open, _OPEN_TERM)
        elif is_open.any():
            end, self._is_open = np.where(is_open, np.fmax(open_end, start + DAY), end), is_open
        self.refuse("until", end <= start, "is before the first day of cover")
        self.refuse("until", end - start > 36_600 * DAY, "passes the limit of 100 years for a term")
        self.term_end = np.where(self.verdict == REFUSED, np.nan, end)

    def _numbers(self, name: str) -> Floats:
        if name not in self.layout:
            return np.full(len(self), np.nan)
        return combining.summed(self._columns_for(name), partial(self.refuse, name))

    def _read_numbers(self, time: Floats, infer_counts: bool | Array, empty_is_open: bool) -> None:
        amount, count, exposure = map(self._numbers, ("amount", "count", "exposure"))
        if self.term_end is not None and "exposure" not in self.layout:
            exposure = years_between(time, self.term_end)
        elif self.term_end is not None and self._is_open is not None:  # whose exposure is per year
            years = years_between(time, self.term_end)
            exposure = np.where(self._is_open, exposure * years, exposure)
        elif self.term_end is None and "until" in self.layout:
            has_total = ~(np.isnan(amount) & np.isnan(count) & np.isnan(self._numbers("ratio")))
            exposure = self._whole_terms(time, exposure, has_total, empty_is_open)
        if "ratio" in self.layout:
            ratio = np.where(np.isnan(amount), self._numbers("ratio"), np.nan)
            self.refuse("ratio", ~np.isnan(ratio) & np.isnan(exposure), "needs an exposure")
            amount = np.where(np.isnan(ratio), amount, ratio * exposure)
            too_large = np.abs(amount) > event.MAX_NUMBER
            self.refuse("ratio", too_large, "times the exposure is beyond the limit of 1e15")
        # Rows that would each be one claim, whether or not they are taken as such.
        self.lone_amounts = np.empty(len(self), bool)
        numbers = tuple(map(read_only, (time, amount, count, exposure)))
        _fill(self.records, numbers, self.void, self.lone_amounts)
        np.copyto(self.records["count"], 1.0, where=self.lone_amounts & infer_counts)

    def _whole_terms(
        self, time: Floats, exposure: Floats, has_total: Array, empty_is_open: bool
    ) -> Floats:
        """Mark open cover, and return the exposures, in years where a term gives none."""
        if empty_is_open:
            self.until[(self.until == 0) & ~has_total & ~self.void] = OPEN
        # Beside a column of exposures, a total with an empty one is a claim.
        is_cover = ~has_total if "exposure" in self.layout else True
        lacks = np.flatnonzero((self.until > 0) & np.isnan(exposure) & is_cover & ~self.void)
        self.refuse("until", lacks[np.isnan(time[lacks])], event.NEEDS_EXPOSURE)
        if len(lacks):
            exposure = exposure.copy()
            exposure[lacks] = years_of_cover(time[lacks], self.until[lacks])
        return exposure

    def refusals(self, most: int | None = None) -> list[Refusal]:
        """The first `most` refused rows.

        Call it before the engine's transaction ends, since a reason may look up events in the
        ledger.
        """
        found = [refusal for fault in self.faults for refusal in self._describe(fault, most)]
        return sorted(found, key=lambda refusal: refusal.row)[:most]

    def _describe(self, fault: Fault, most: int | None) -> Iterator[Refusal]:
        rows, reason = fault.rows[:most], fault.reason
        name = "ratio" if fault.field == "amount" and "amount" not in self.layout else fault.field
        known = name is not None and name in self.layout
        column = " / ".join(self.layout[str(name)]) if known else None
        values = columns.values_at(self._column(str(name)), rows) if known else [None] * len(rows)
        for row, value in zip(rows.tolist(), values, strict=True):
            words = reason if isinstance(reason, str) else reason(row)
            if name is not None:
                empty = "an empty value" if known else f"a row with no {name}"
                words = f"{empty if value is None else quoted(value)} {words}"
            yield Refusal(row, column, value, words)


@kernel
def _fill(records: Array, numbers: tuple[Floats, ...], void: Array, lone: Array) -> None:
    time, amount, count, exposure = numbers
    for i, record in enumerate(records):
        record["time"], record["amount"] = time[i], amount[i]
        record["count"], record["exposure"] = count[i], exposure[i]
        lone[i] = _is_one_claim(amount[i], exposure[i]) & math.isnan(count[i]) & (not void[i])
