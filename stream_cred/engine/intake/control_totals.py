"""Each file's control totals, by which an actuary reconciles what was read with its source."""

import math
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from stream_cred.engine.intake.total_sums import or_zero
from stream_cred.events.batch import KNOWN, SUMMED, TOTAL, ReadBatch
from stream_cred.events.times import DATES, NO_TIME, show_time
from stream_cred.jit.compile import Array, kernel
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger

_MOST_LINES = 50  # further files share the last, so that a model file stays small
_DATE_LENGTH = len("2024-01-01")
_LINE = np.dtype(
    [
        ("rows", "i8"),
        ("contracts", "i8"),
        ("first", "f8"),  # time
        ("last", "f8"),
        ("amount", "f8"),
        ("count", "f8"),
        ("exposure", "f8"),
        ("has_amount", "?"),
        ("has_count", "?"),
        ("has_exposure", "?"),
    ],
    align=True,
)


@kernel
def _add(lines: Array, number: int, events: Array, verdicts: Array, lone_amounts: Array) -> None:
    """Add a batch to the line of that number. Its sums are kept in locals, which is quicker."""
    line = lines[number]
    rows = 0
    first = line["first"]
    last = line["last"]
    amounts = counts = exposures = 0.0
    has_amount = has_count = has_exposure = False
    for i in range(len(events)):
        if verdicts[i] >= TOTAL:
            continue
        event = events[i]
        count = event["count"]
        if verdicts[i] == SUMMED and lone_amounts[i]:  # a further payment is no further claim
            count = 0.0
        rows += 1
        if event["time"] < first:
            first = event["time"]
        if event["time"] > last:
            last = event["time"]
        amounts += or_zero(event["amount"])
        counts += or_zero(count)
        exposures += or_zero(event["exposure"])
        has_amount |= not math.isnan(event["amount"])
        has_count |= not math.isnan(count)
        has_exposure |= not math.isnan(event["exposure"])
    line["rows"] += rows
    line["first"] = first
    line["last"] = last
    line["amount"] += amounts
    line["count"] += counts
    line["exposure"] += exposures
    line["has_amount"] |= has_amount
    line["has_count"] |= has_count
    line["has_exposure"] |= has_exposure


@kernel
def _count_new_contracts(contracts: Array, verdicts: Array, number: int, last_met: Array) -> int:
    """How many of these contracts the line of that number has not met before."""
    new = 0
    for i in range(len(contracts)):
        if verdicts[i] < TOTAL and last_met[contracts[i]] != number + 1:
            last_met[contracts[i]] = number + 1
            new += 1
    return new


class ControlTotals:
    """A line of totals for each file. They cover every row that is an event, as it was written:
    repeats and old versions too.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names[:_MOST_LINES])
        if len(names) > _MOST_LINES:
            self._names[-1] = f"{len(names) - _MOST_LINES + 1:,} more files"
        self._lines = np.zeros(len(self._names), _LINE)
        self._lines["first"] = math.inf
        self._lines["last"] = -math.inf
        self._last_met = GrowingArray("u1")  # for each contract, 1 + the last line that had it
        self._time_kind = NO_TIME

    def add(self, place: int, batch: ReadBatch, ledger: Ledger | None) -> None:
        """Add a batch that has its verdicts. Without a ledger, contracts are not counted."""
        number = min(place, _MOST_LINES - 1)
        _add(self._lines, number, batch.as_read, batch.verdict, batch.as_read_lone)
        if self._time_kind == NO_TIME:
            self._time_kind = int(batch.time_kind[batch.verdict < TOTAL].max(initial=NO_TIME))
        if ledger is not None:
            contracts = _contract_rows(batch, ledger)
            self._last_met.reserve(ledger.contracts.size)
            new = _count_new_contracts(contracts, batch.verdict, number, self._last_met.array)
            self._lines["contracts"][number] += new

    def lines(self, short_names: bool = False) -> list[dict[str, Any]]:
        """The totals of each file. A figure is None if the file does not give it.

        With `short_names`, files are named without their folders, if that tells them apart.
        """
        names = self._names
        without_folders = [PurePath(name).name for name in names]
        if short_names and len(set(without_folders)) == len(names):
            names = without_folders
        return [self._figures(name, line) for name, line in zip(names, self._lines, strict=True)]

    def _figures(self, name: str, line: np.void) -> dict[str, Any]:
        figures: dict[str, Any] = {
            "file": name,
            "rows": int(line["rows"]),
            "contracts": int(line["contracts"]) or None,
            "first": self._time_as_text(float(line["first"])),
            "last": self._time_as_text(float(line["last"])),
        }
        for field in ("amount", "count", "exposure"):
            figures[field] = float(line[field]) if line[f"has_{field}"] else None
        return figures

    def _time_as_text(self, time: float) -> str | None:
        if not math.isfinite(time):
            return None
        text = show_time(time, self._time_kind)
        return text[:_DATE_LENGTH] if self._time_kind == DATES else text


def _contract_rows(batch: ReadBatch, ledger: Ledger) -> Array:
    """Each event's contract, as its row in the ledger."""
    rows = batch.records["contract"]
    is_known = batch.verdict == KNOWN
    if is_known.any():  # they were not staged, so have no row yet
        found = ledger.contracts.add(batch.contract_id, (~is_known).view(np.uint8))
        rows[is_known] = found[is_known]
    return rows
