"""Whether a log's claims and its exposure meet, by contract and by period, each only once."""

import math
from collections.abc import Iterator

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.intake.near_ids import near_matches
from stream_cred.errors import counted, printable, quoted
from stream_cred.events.days import start_of
from stream_cred.events.log import Log
from stream_cred.events.record import Periods, month_of, period_number, period_start
from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import AHEAD, prefetch
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.queries import have_ids

_BITS = 32  # periods that are so far apart share a bit, which at worst hides a fault
_EVERY_PERIOD = 2**_BITS - 1
_STORE = 1  # in place of a file's number, for the events that the book had before
_CONTRACT = np.dtype(
    [
        ("first", "f8"),  # the time of its earliest exposure
        ("last", "f8"),
        ("amount", "f8"),  # of its claims that have no exposure on their own rows
        ("claims", "i4"),
        # A bit for each period in which it has:
        ("spilled", "u4"),  # cover that began within the period before
        ("claimed", "u4"),  # such claims
        ("policies", "u4"),  # exposure from a file without amounts
        ("laden", "u4"),  # exposure on a row with an amount
        ("first_file", "u2"),
        ("last_file", "u2"),
        ("policy_file", "u2"),
        ("laden_file", "u2"),
    ],
    align=True,
)
_SEEN = np.dtype(
    [
        ("twice", "i8"),  # rows of exposure for a contract and time that another file has too
        ("contract", "i8"),  # of the last of those, and its two files
        ("one", "i8"),
        ("other", "i8"),
        ("laden", "i8"),  # rows with an amount and exposure
        ("stored_laden", "i8"),  # the same, that the book had before
        ("bare", "i8"),  # rows of exposure alone, in a file that has amounts
        ("pairs", "i8"),  # of those, that follow one of the same contract and time
        ("repeats", "i8"),  # and that have its exposure too
        ("changes", "i8"),  # of exposure from one such row to the next
    ]
)


@inline
def _note_exposure(contract: Array, row: int, time: float, file: int, seen: Array) -> None:
    other = contract["first_file"] if time == contract["first"] else 0
    other = contract["last_file"] if time == contract["last"] else other
    if other and other != file:
        seen["twice"] += 1
        seen["contract"], seen["one"], seen["other"] = row, other, file
    if not contract["first_file"] or time < contract["first"]:
        contract["first"], contract["first_file"] = time, file
    if not contract["last_file"] or time > contract["last"]:
        contract["last"], contract["last_file"] = time, file


@inline
def _note_laden(event: Array, before: Array, seen: Array) -> None:
    seen["laden"] += 1
    seen["changes"] += event["exposure"] != before["exposure"]
    is_pair = event["contract"] == before["contract"] and event["time"] == before["time"]
    if is_pair and abs(before["amount"]) > 0 and abs(before["exposure"]) > 0:
        seen["pairs"] += 1
        seen["repeats"] += event["exposure"] == before["exposure"]


@inline
def _bits(first: int, last: int) -> int:
    if last - first >= _BITS:
        return _EVERY_PERIOD
    run = (2 << max(last - first, 0)) - 1 << first % _BITS
    return (run | run >> _BITS) & _EVERY_PERIOD


@kernel
def _add(
    entries: tuple[Array, Array, Array, Array],
    span: tuple[int, int, int],
    clock: tuple[bool, Periods, float],
    kind: tuple[bool, bool, bool],
    tables: tuple[Array, Array],
    sums: Array,
    months: Array,
) -> None:
    (start, stop, file), (dated, periods, as_of), seen = span, clock, sums[0]
    (is_policy_file, is_alone, has_terms), (covered, contracts) = kind, tables
    records, is_live, until, has_id = entries
    time, period, bit, month = math.inf, 0, 1, -1
    for entry in range(start, stop):
        if entry + AHEAD < stop:
            coming = records[entry + AHEAD]
            prefetch(covered, coming["contract"])
            if not (is_alone and coming["exposure"] > 0):
                prefetch(contracts, coming["contract"])
        event = records[entry]
        if not is_live[entry] or event["time"] > as_of:
            continue
        if event["time"] != time and not math.isnan(event["time"]):
            time, period = event["time"], int(period_number(event["time"], dated, periods))
            is_within = dated and time > period_start(period, periods)
            bit, month = _bits(period, period), month_of(time) % 12 if is_within else -1
        contract, has_amount = contracts[event["contract"]], abs(event["amount"]) > 0
        # In a file on its own, an exposure of 0 is what the row says, and no failure to meet.
        if not (abs(event["exposure"]) > 0 or (is_alone and event["exposure"] == 0)):
            if file != _STORE and (has_amount or abs(event["count"]) > 0):
                contract["claimed"] |= bit
                contract["claims"] += 1
                contract["amount"] += event["amount"] if has_amount else 0.0
            continue
        covered[event["contract"]] |= bit
        if has_terms and until[entry]:
            last = period_number(start_of(until[entry]), True, periods)
            covered[event["contract"]] |= _bits(period, int(last))
        elif month >= 0 and not has_amount:  # a row with its own losses leaves none to spill
            contract["spilled"] |= _bits(period + 1, period + 1)
            months[month] += 1
        if event["exposure"] > 0 and has_amount and file == _STORE:
            seen["stored_laden"] += 1
        elif event["exposure"] > 0 and has_amount:
            if not is_alone:
                contract["laden"], contract["laden_file"] = contract["laden"] | bit, file
            if entry and is_live[entry - 1]:
                _note_laden(event, records[entry - 1], seen)
        elif event["exposure"] > 0 and is_policy_file and math.isnan(event["amount"]):
            contract["policies"], contract["policy_file"] = contract["policies"] | bit, file
        elif event["exposure"] > 0 and file != _STORE:
            seen["bare"] += 1
        # Rows of cover that have ids of their own, as vehicles do, are meant to be added.
        if not is_alone and event["exposure"] > 0 and (has_amount or not has_id[entry]):
            _note_exposure(contract, event["contract"], event["time"], file, seen)


class Matching:
    """Takes a book's entries, file by file. It keeps a few numbers for each contract."""

    def __init__(self, book: Book, log: Log, as_of: float | None) -> None:
        self._book, self._log, basis = book, log, book.basis
        self._as_of = math.inf if as_of is None else as_of
        self._has_history = book.ledger.linked > 0
        # Where periods make no difference to a premium, a claim need only fall in a covered year.
        self._by_period = basis.measures_time or not book.is_fitted
        by_year = not (self._by_period or basis.valuation)
        self._periods = Periods.of("year", basis.calendar.year_start) if by_year else basis.periods
        self._contracts, self._seen = GrowingArray(_CONTRACT), np.zeros(1, _SEEN)
        # The periods in which each has exposure. Most rows touch nothing else, so it is kept apart.
        self._covered = GrowingArray("u4")
        self._months = np.zeros(12, np.int64)  # in which covers start, of those within a period
        self.is_misaligned = False  # known once the warnings have been asked for

    def add(self, start: int, stop: int, place: int | None) -> None:
        """The entries of the source at `place`, or with None those that the book had before."""
        book, layouts = self._book, self._log.layouts
        for table in (self._covered, self._contracts):
            table.reserve(book.ledger.contracts.size)
        file = _STORE if place is None else min(place + _STORE + 1, 2**16 - 1)
        is_policy_file = place is None or not layouts[place].keys() & {"amount", "ratio"}
        kind = (
            is_policy_file,
            len(layouts) == 1 and not self._has_history,
            bool(book.basis.valuation),
        )
        clock = bool(book.dated), self._periods, self._as_of
        ledger = book.ledger
        first = max(start - 1, 0)  # each entry is compared with the one before it
        which = slice(first, stop)
        until = ledger.until_days(which).copy()
        _add(
            (ledger.records(which), ledger.are_live(which), until, have_ids(ledger, which)),
            (start - first, stop - first, file),
            clock,
            kind,
            (self._covered.array, self._contracts.array),
            self._seen,
            self._months,
        )

    def warnings(self, by_period: bool, looks_short: bool) -> Iterator[str]:
        """`by_period` is false if the periods are already known to be cut wrongly. If the last
        `looks_short`, cover that spills into it is worth a word under any model.
        """
        self._by_period |= looks_short
        contracts = self._contracts.array[: self._book.ledger.contracts.size]
        yield from self._twice(contracts)
        covered = self._covered.array[: len(contracts)]
        yield from self._unmet(contracts, covered > 0)
        if by_period:
            yield from self._out_of_period(
                contracts, contracts["claimed"] & ~covered * (covered > 0)
            )

    def _name(self, row: int) -> str:
        return quoted(self._book.ledger.contracts.name(int(row)))

    def _source(self, file: int) -> str:
        return "the store" if file == _STORE else self._log.sources[file - _STORE - 1].name

    def _twice(self, contracts: Array) -> Iterator[str]:
        seen = self._seen[0]
        repeats = int(seen["repeats"])
        is_doubled = contracts["policies"] & contracts["laden"] > 0
        if seen["stored_laden"]:  # then the store's rows are not those of a policy file
            is_doubled &= contracts["policy_file"] != _STORE
        is_doubled &= not seen["bare"]  # as in a series of months, and not in a file of claims
        if len(rows := np.flatnonzero(is_doubled)) or seen["twice"]:
            own = contracts[rows[0]] if len(rows) else None
            row, one, other = (
                seen[["contract", "one", "other"]].item()
                if own is None
                else (rows[0], own["policy_file"], own["laden_file"])
            )
            layout = self._log.layouts[other - _STORE - 1]
            column = (layout.get("exposure") or layout.get("until") or ["COLUMN"])[0]
            yield (
                f"Two files give exposure for one contract and period, and it is added up: "
                f"{self._source(one)} and {self._source(other)}, as for {self._name(row)}. If the "
                f"second only repeats it, give --ignore {self._source(other)}:{printable(column)}. "
                "If the files overlap, name an id with --event-id, or cut one with --where."
            )
        elif repeats >= max(0.9 * seen["pairs"], 2) and (
            "event_id" in self._log.fields or (seen["changes"] and repeats >= 0.3 * seen["laden"])
        ):
            yield (
                f"The same exposure is given again on {counted(repeats, 'row')} of the same "
                "contract and time, and it is added up. If a policy's exposure is repeated on "
                "each of its claims, --ignore the column and add a file of policies. If the rows "
                "are valuations of one claim or year, name them with --event-id and --revision."
            )

    def _unmet(self, contracts: Array, is_covered: Array) -> Iterator[str]:
        if not len(rows := np.flatnonzero((contracts["claimed"] > 0) & ~is_covered)):
            return
        own, ids = contracts[rows], self._book.ledger.contracts
        pairs = near_matches(ids.names(rows), ids.names(np.flatnonzero(is_covered)))
        amount = f" of {_money(own['amount'].sum())} in all" * bool(own["amount"].any())
        if pairs:
            twins = ", ".join(f"{quoted(stray)} is like {quoted(twin)}" for stray, twin in pairs)
            cause = f"One policy may be spelt two ways: {twins}. Write the ids alike, as text."
        else:
            some = ", ".join(map(self._name, rows[:3])) + ", ..." * (len(rows) > 3)
            cause = (
                f"Add the policies of {some}, check that --contract names the same id in each "
                "file, or pick rows with --where."
            )
        yield (
            f"{counted(int(own['claims'].sum()), 'claim')}{amount} met no exposure, in "
            f"{counted(len(rows), 'contract')} that the log gives none for. {cause}"
        )

    def _out_of_period(self, contracts: Array, unmet: Array) -> Iterator[str]:
        unit: str = self._book.basis.period if self._periods.months < 12 else "year"
        unit = unit if self._book.dated else "period"
        spills = np.flatnonzero(unmet & contracts["spilled"])
        if self._by_period and not self._book.basis.valuation and len(spills):
            months, self.is_misaligned = self._months, True
            month = months.argmax() + 1 if 2 * months.max() > months.sum() else "MONTH"
            yield (
                f"Cover counts in the {unit} in which it starts, so claims of the next {unit} meet "
                f"no exposure in {counted(len(spills), 'contract')}, such as "
                f"{self._name(spills[0])}. If policy years start in one month, give --year-start "
                f"{month}. Or name the last day of cover with --until, to spread it."
            )
        if len(rows := np.flatnonzero(unmet & ~contracts["spilled"])):
            yield (
                f"Some claims fall in a {unit} for which their contract has no exposure, in "
                f"{counted(len(rows), 'contract')}, such as {self._name(rows[0])}. They count all "
                f"the same, which makes premiums too high. Add the exposure of that {unit}, name "
                "the last day of longer cover with --until, or check that --time is the date of "
                "loss. If years are policy years, give --year-start."
            )


def _money(amount: Floats) -> str:
    return f"{amount:,.2f}".removesuffix(".00")
