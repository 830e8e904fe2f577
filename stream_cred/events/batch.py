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
from stream_cred.events.columns import Column, Refuse
from stream_cred.events.days import OPEN, start_of
from stream_cred.events.factors import read_factor_columns
from stream_cred.events.naming import FACTOR, Naming, are_payments
from stream_cred.events.record import DAY, RECORD
from stream_cred.events.terms import years_between, years_of_cover
from stream_cred.events.times import DATES, NO_TIME
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array, Floats, inline, kernel, read_only

STATUSES = ("applied", "revised", "voided", "duplicate", "stale")
# The verdict on a row. The first five are places in STATUSES.
APPLIED = 0
REVISED = 1
VOIDED = 2
DUPLICATE = 3
STALE = 4
KNOWN = 5  # part of a file that the store has read before
SUMMED = 6  # a payment that was added to another row of its claim
TOTAL = 7  # the sum of other rows. From this verdict on, a row is no event.
REFUSED = 8

# What the tally of a block of rows counts.
EMPTIED = 0  # marks, such as N/A, that were read as no value
KEPT_MARK = 1  # marks that were read as a contract
FILTERED = 2  # rows that the option `where` left out
ENCODING = 3  # an encoding that was assumed
MONTH_OR_YEAR = 4  # a month that may be a policy year
SUM = 5  # a line that is the sum of others

# Marks for no value are taken out of a column, and kept under its name with this before it.
MARKED = "\0"

_END_FIELDS = ("until", "reported", "revision")  # in these, a span of time stands for its last day
_LONGEST_TERM = 36_600 * DAY  # 100 years, even if all were leap years
_CLOSE_THE_TERM = Hint(
    "give its last day, or a day to earn it up to with {}. "
    "A store needs a valuation for open cover",
    Option("as_of"),
    otherwise="give its last day, or use a model that has a valuation",
)

_is_one_claim = inline(event.is_one_claim)


class Fault(NamedTuple):
    """Rows that are refused for one reason: a text, or a function from a row to its text."""

    rows: Array
    field: str | None
    reason: str | Callable[[int], str]

    def among(self, origins: Array) -> "Fault":
        """This fault, renumbered for derived rows.

        Derived row i was made from row `origins[i]`, and the origins are in order.
        """
        kept = self.rows[np.isin(self.rows, origins)]
        rows = np.searchsorted(origins, kept)
        reason = self.reason
        if isinstance(reason, str):
            return Fault(rows, self.field, reason)
        return Fault(rows, self.field, lambda row: reason(int(origins[row])))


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
        texts = []
        for row in zip(*values, strict=True):
            cells = dict(zip(self.columns, row, strict=True))
            texts.append(json.dumps(cells, default=str))
        return texts

    def with_columns(self, changed: Mapping[str, Column], faults: list[Fault]) -> "Rows":
        return DerivedRows(
            source=self.source,
            size=self.size,
            columns={**self.columns, **changed},
            unit=self.unit,
            first=self.first,
            faults=faults,
            progress=self.progress,
            skipped=self.skipped,
            origin=self,
        )


@dataclass(kw_only=True)
class DerivedRows(Rows):
    """Rows made from others. Messages still give the number and text of the original row."""

    origin: Rows
    places: Array | None = None  # of each row in `origin`. None if every row kept its place.

    def __post_init__(self) -> None:
        self.tally = self.origin.tally

    def numbers(self, rows: Array) -> list[int]:
        return self.origin.numbers(self._in_origin(rows))

    def texts(self, rows: Array) -> list[str]:
        return self.origin.texts(self._in_origin(rows))

    def _in_origin(self, rows: Array) -> Array:
        return rows if self.places is None else self.places[rows]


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
        if rows.dtype == bool:
            rows = np.flatnonzero(rows)
        if not len(rows):
            return
        is_settled = np.isin(self.verdict[rows], (KNOWN, TOTAL, REFUSED))
        rows = rows[~is_settled]
        if len(rows):
            self.verdict[rows] = REFUSED
            self.faults.append(Fault(rows, field, reason))

    def skip(self, rows: Array) -> None:
        """Pass over rows that the store has taken before."""
        self.verdict[rows] = KNOWN

    def drop_totals(self, rows: Array) -> None:
        """Mark rows as totals. They are no events, so their faults do not matter."""
        self.verdict[rows] = TOTAL
        faults = []
        for fault in self.faults:
            remaining = np.setdiff1d(fault.rows, rows)
            if len(remaining):
                faults.append(fault._replace(rows=remaining))
        self.faults = faults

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
        self.rows = rows
        self.layout = layout
        self.payments = naming.payments and are_payments(layout)
        # The amounts that stand alone. Each would be one claim, whether or not counts are inferred.
        self.lone_amounts = np.empty(rows.size, bool)
        self.term_end: Floats | None = None  # of terms that are to be cut, without a valuation
        self._is_open: Array | None = None  # which of those terms are open cover, if any is
        self._naming = naming
        self._columns = _plain_columns(rows, layout)

        # A row keeps the first reason to refuse it, so the order of these steps shows in messages.
        for fault in rows.faults:
            self.refuse(fault.field, fault.rows, fault.reason)
        self._read_identity()
        time = self._read_time()
        if "until" in layout and naming.valued:
            self._read_last_days()
        elif "until" in layout:
            self._read_term_ends(time, open_end)
        if "reported" in layout:
            self.reported = self._read_days("reported")
        self._read_records(time, infer_counts)
        self._read_groups()
        self._read_factors()

        # Summing payments and cutting terms change the records, and control totals need them whole.
        self.as_read = self.records
        self.as_read_lone = self.lone_amounts
        if self.payments or self.term_end is not None:
            self.as_read = self.records.copy()
            self.as_read_lone = self.lone_amounts.copy()

    def marks(self, name: str) -> pa.Array | None:
        """The marks for no value that stood in a field's column, if any did."""
        if name not in self.layout:
            return None
        return self._columns.get(MARKED + self.layout[name][0])

    def refusals(self, most: int | None = None) -> list[Refusal]:
        """The first `most` refused rows.

        Call it before the engine's transaction ends, since a reason may look up events in the
        ledger.
        """
        refusals: list[Refusal] = []
        for fault in self.faults:
            refusals += self._describe(fault, most)
        refusals.sort(key=lambda refusal: refusal.row)
        return refusals[:most]

    def _describe(self, fault: Fault, most: int | None) -> Iterator[Refusal]:
        rows = fault.rows[:most]
        name = fault.field
        if name == "amount" and "amount" not in self.layout:
            name = "ratio"  # from which the amount was worked out

        if name is not None and name in self.layout:
            column = " / ".join(self.layout[name])
            values = columns.values_at(self._column(name), rows)
            no_value = "an empty value"
        else:
            column = None
            values = [None] * len(rows)
            no_value = f"a row with no {name}"

        for row, value in zip(rows.tolist(), values, strict=True):
            reason = fault.reason if isinstance(fault.reason, str) else fault.reason(row)
            if name is not None:  # the reason for a field lacks its subject
                subject = no_value if value is None else quoted(value)
                reason = f"{subject} {reason}"
            yield Refusal(row, column, value, reason)

    # A field's columns

    def _columns_of(self, name: str) -> list[Column]:
        return [self._columns[column] for column in self.layout.get(name, ())]

    def _column(self, name: str) -> Column:
        """A field's column. If it has several, each value is a tuple of theirs."""
        return groups.paths_of(self._columns_of(name))

    def _refuser(self, name: str) -> Refuse:
        return partial(self.refuse, name)

    def _read_times(self, name: str) -> tuple[Array, Floats]:
        return columns.read_times(
            self._column(name), self._refuser(name), self._naming.time_format, self._naming.calendar
        )

    def _read_days(self, name: str) -> Array:
        return columns.read_days(
            self._column(name), self._refuser(name), self._naming.time_format, self._naming.calendar
        )

    def _read_ids(self, name: str, read: Callable[[Column, Refuse], pa.Array]) -> pa.Array:
        refuse = self._refuser(name)
        return read(combining.joined(self._columns_of(name), refuse), refuse)

    def _read_numbers(self, name: str) -> Floats:
        if name not in self.layout:
            return np.full(len(self), np.nan)
        return combining.summed(self._columns_of(name), self._refuser(name))

    # The steps of reading

    def _read_identity(self) -> None:
        """Read whose event each row is, and which version of it."""
        if "contract_id" in self.layout:
            self.contract_id = self._read_ids("contract_id", columns.read_contract_ids)
        else:  # a tariff has no use for contracts
            self.contract_id = pa.repeat("all", len(self))
        if self.contract_id.null_count:
            is_missing = ~columns.is_present(self.contract_id)
            self.refuse("contract_id", is_missing, "is not allowed: every event needs a contract")
        if "event_id" in self.layout:
            self.event_id = self._read_ids("event_id", columns.read_event_ids)
        if "revision" in self.layout:
            column = self._column("revision")
            self.revision = columns.read_revisions(column, self._refuser("revision"))
            self.refuse("revision", (self.revision != 0) & ~self.has_id(), event.NEEDS_ID)
        if "void" in self.layout:
            self.void = columns.read_voids(self._column("void"), self._refuser("void"))
            self.refuse("void", self.void & ~self.has_id(), event.NEEDS_ID)

    def _read_time(self) -> Floats:
        if "time" not in self.layout:
            return np.full(len(self), np.nan)
        self.time_kind, time = self._read_times("time")
        return time

    def _read_last_days(self) -> None:
        """Read the last day of each policy term, which a valuation keeps as one event."""
        self.until = self._read_days("until")
        if self._naming.until_exclusive:
            has_end = (self.until > 0) & (self.until < OPEN)
            self.until[has_end] -= 1

    def _read_term_ends(self, start: Floats, open_end: float | None) -> None:
        """Read the instant at which each policy term ends, so that it can be cut into periods."""
        kinds, until = self._read_times("until")
        # An empty `until` is open cover, unless the row is a claim. So is 31 December 9999.
        is_open = np.where(kinds == NO_TIME, ~self._has_amount(), until >= start_of(OPEN))
        is_term = (kinds != NO_TIME) | is_open
        is_dated = ((kinds == DATES) | is_open) & (self.time_kind == DATES)
        self.refuse("until", is_term & ~is_dated, "needs dates for both ends of the term")

        end = np.where(is_dated, until, np.nan)
        if not self._naming.until_exclusive:  # a date without a time is covered to that day's end
            is_whole_day = np.nan_to_num(end) % DAY == 0
            end = np.where(is_whole_day, end + DAY, end)
        if open_end is None:
            self.refuse("until", is_open, f"leaves the term open; {_CLOSE_THE_TERM}")
        elif is_open.any():
            self._is_open = is_open
            end = np.where(is_open, np.fmax(open_end, start + DAY), end)

        self.refuse("until", end <= start, "is before the first day of cover")
        is_too_long = end - start > _LONGEST_TERM
        self.refuse("until", is_too_long, "passes the limit of 100 years for a term")
        self.term_end = np.where(self.verdict == REFUSED, np.nan, end)

    def _has_amount(self) -> Array:
        has_amount = np.zeros(len(self), bool)
        for column in self._columns_of("amount"):
            has_amount |= columns.is_present(column)
        return has_amount

    def _read_records(self, time: Floats, infer_counts: bool | Array) -> None:
        amount = self._read_numbers("amount")
        count = self._read_numbers("count")
        exposure = self._read_numbers("exposure")
        if self.term_end is not None:
            exposure = self._exposure_of_cut_terms(time, self.term_end, exposure)
        elif "until" in self.layout:
            ratio = self._read_numbers("ratio")
            has_total = ~(np.isnan(amount) & np.isnan(count) & np.isnan(ratio))
            self._mark_open_cover(has_total)
            exposure = self._exposure_of_whole_terms(time, exposure, has_total)
        if "ratio" in self.layout:
            amount = self._amount_from_ratio(amount, exposure)

        numbers = map(read_only, (time, amount, count, exposure))
        _fill_records(self.records, self.lone_amounts, self.void, *numbers)
        np.copyto(self.records["count"], 1.0, where=self.lone_amounts & infer_counts)

    def _exposure_of_cut_terms(self, start: Floats, end: Floats, exposure: Floats) -> Floats:
        if "exposure" not in self.layout:
            return years_between(start, end)
        if self._is_open is None:
            return exposure
        # The exposure of open cover is stated per year.
        return np.where(self._is_open, exposure * years_between(start, end), exposure)

    def _mark_open_cover(self, has_total: Array) -> None:
        """In a column that the user named as `until`, an empty cell is open cover."""
        if "until" in self._naming.columns:
            self.until[(self.until == 0) & ~has_total & ~self.void] = OPEN

    def _exposure_of_whole_terms(self, start: Floats, exposure: Floats, has_total: Array) -> Floats:
        """The exposures, with its length in years for a term that gives none."""
        lacks_exposure = (self.until > 0) & np.isnan(exposure) & ~self.void
        if "exposure" in self.layout:  # beside such a column, a total without exposure is a claim
            lacks_exposure &= ~has_total
        rows = np.flatnonzero(lacks_exposure)
        if not len(rows):
            return exposure
        self.refuse("until", rows[np.isnan(start[rows])], event.NEEDS_EXPOSURE)
        exposure = exposure.copy()
        exposure[rows] = years_of_cover(start[rows], self.until[rows])
        return exposure

    def _amount_from_ratio(self, amount: Floats, exposure: Floats) -> Floats:
        """The amounts, with the ratio times the exposure for a row that gives none."""
        ratio = np.where(np.isnan(amount), self._read_numbers("ratio"), np.nan)
        has_ratio = ~np.isnan(ratio)
        self.refuse("ratio", has_ratio & np.isnan(exposure), "needs an exposure")
        amount = np.where(has_ratio, ratio * exposure, amount)
        is_too_large = np.abs(amount) > event.MAX_NUMBER
        self.refuse("ratio", is_too_large, "times the exposure is beyond the limit of 1e15")
        return amount

    def _read_groups(self) -> None:
        if "group" in self.layout:
            self.group = groups.read_groups(self._columns_of("group"), self._refuser("group"))

    def _read_factors(self) -> None:
        """Read the rating factors from one column of mappings, or from a column for each."""
        if "factors" in self.layout:
            column = self._column("factors")
            self.factors = columns.read_texts(column, self._refuser("factors"), event.read_factors)
            return
        keys = [key for key in self.layout if key.startswith(FACTOR)]
        if keys:
            factor_columns = {key.removeprefix(FACTOR): self._column(key) for key in keys}
            self.factors = read_factor_columns(factor_columns, self._refuse_factors)

    def _refuse_factors(self, rows: Array, reason: str) -> None:
        self.refuse(None, rows, f"the set of rating factors {reason}")


def _plain_columns(rows: Rows, layout: Mapping[str, list[str]]) -> dict[str, Column]:
    """The columns that the layout names, and those of their marks, each in a plain type."""
    wanted: set[str] = set()
    ends: set[str] = set()
    for field_name, names in layout.items():
        wanted.update(names)
        wanted.update(MARKED + name for name in names)
        if field_name in _END_FIELDS:
            ends.update(names)
    ends.difference_update(layout.get("time", ()))  # as the time, a span stands for its start
    return {
        name: columns.plain(column, to_end=name in ends)
        for name, column in rows.columns.items()
        if name in wanted
    }


@kernel
def _fill_records(
    records: Array,
    lone_amounts: Array,
    void: Array,
    time: Floats,
    amount: Floats,
    count: Floats,
    exposure: Floats,
) -> None:
    """Fill `records` and `lone_amounts` from the other columns."""
    for i, record in enumerate(records):
        record["time"] = time[i]
        record["amount"] = amount[i]
        record["count"] = count[i]
        record["exposure"] = exposure[i]
        is_claim = _is_one_claim(amount[i], exposure[i])
        lone_amounts[i] = is_claim & math.isnan(count[i]) & (not void[i])
