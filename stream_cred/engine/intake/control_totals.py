"""Each file's control totals, by which an actuary reconciles what was read with its source."""

import math
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from stream_cred.events.batch import KNOWN, SUMMED, TOTAL, ReadBatch
from stream_cred.events.times import DATES, show_time
from stream_cred.jit.compile import Array, Floats, kernel
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger

_NUMBERS = ("amount", "count", "exposure")
_ROWS, _FIRST, _LAST, _SUMS, _GIVEN = 0, 1, 2, 3, 6  # places in a file's figures
_MOST_FILES = 50  # the others share a line, so that a model file stays small


@kernel
def _add(records: Array, verdicts: Array, lone: Array, figures: Floats) -> None:
    rows, first, last = 0, figures[_FIRST], figures[_LAST]
    amounts = counts = exposures = 0.0
    has_amount = has_count = has_exposure = False
    for i in range(len(records)):
        if verdicts[i] >= TOTAL:
            continue
        time, amount, exposure = records[i]["time"], records[i]["amount"], records[i]["exposure"]
        count = 0.0 if verdicts[i] == SUMMED and lone[i] else records[i]["count"]
        rows, first, last = rows + 1, time if time < first else first, time if time > last else last
        amounts, has_amount = (
            amounts + (amount if amount == amount else 0.0),
            has_amount | (amount == amount),
        )
        counts, has_count = (
            counts + (count if count == count else 0.0),
            has_count | (count == count),
        )
        exposures += exposure if exposure == exposure else 0.0
        has_exposure |= exposure == exposure
    figures[_ROWS], figures[_FIRST], figures[_LAST] = figures[_ROWS] + rows, first, last
    figures[_SUMS] += amounts
    figures[_SUMS + 1] += counts
    figures[_SUMS + 2] += exposures
    figures[_GIVEN] += has_amount
    figures[_GIVEN + 1] += has_count
    figures[_GIVEN + 2] += has_exposure


@kernel
def _count_new(contracts: Array, verdicts: Array, line: int, lines: Array) -> int:
    """`lines` has the last line of the totals in which each contract was met."""
    new = 0
    for i in range(len(contracts)):
        if verdicts[i] < TOTAL and lines[contracts[i]] != line:
            new, lines[contracts[i]] = new + 1, line
    return new


class ControlTotals:
    """They cover every row that is an event, as written: repeats and old versions too."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = [*names[:_MOST_FILES]]
        if len(names) > _MOST_FILES:
            self._names[-1] = f"{len(names) - _MOST_FILES + 1:,} more files"
        self._figures = np.zeros((len(self._names), _GIVEN + len(_NUMBERS)))
        self._figures[:, _FIRST], self._figures[:, _LAST] = math.inf, -math.inf
        self._contracts, self._lines = [0] * len(self._names), GrowingArray("u1")
        self._time_kind = 0

    def add(self, place: int, batch: ReadBatch, ledger: Ledger | None) -> None:
        """Once the batch has its verdicts. Without a ledger, contracts are not counted."""
        line, verdicts = min(place, _MOST_FILES - 1), batch.verdict
        _add(batch.as_read, verdicts, batch.as_read_lone, self._figures[line])
        self._time_kind = self._time_kind or int(batch.time_kind[verdicts < TOTAL].max(initial=0))
        if ledger is None:
            return
        rows = batch.records["contract"]
        if (is_known := verdicts == KNOWN).any():  # they were not staged, so have no contract yet
            found = ledger.contracts.add(batch.contract_id, (~is_known).view(np.uint8))
            rows[is_known] = found[is_known]
        self._lines.reserve(ledger.contracts.size)
        self._contracts[line] += int(_count_new(rows, verdicts, line + 1, self._lines.array))

    def lines(self, short_names: bool = False) -> list[dict[str, Any]]:
        """A figure is None if the file does not give it."""
        names = [PurePath(name).name for name in self._names]
        names = names if short_names and len({*names}) == len(names) else self._names
        return [
            {"file": name, "rows": int(own[_ROWS]), "contracts": contracts or None}
            | {"first": self._shown(own[_FIRST]), "last": self._shown(own[_LAST])}
            | {n: own[_SUMS + at] if own[_GIVEN + at] else None for at, n in enumerate(_NUMBERS)}
            for name, contracts, own in zip(
                names, self._contracts, self._figures.tolist(), strict=True
            )
        ]

    def _shown(self, time: float) -> str | None:
        if not math.isfinite(time):
            return None
        shown = show_time(time, self._time_kind)
        return shown[:10] if self._time_kind == DATES else shown
