"""A policy's exposure that is repeated on each of its claims, so that it counts once for each.

The sign is two rows on end for one contract and time, each with an amount and the same exposure.
"""

from collections.abc import Iterator

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, counted
from stream_cred.events.log import Log
from stream_cred.hints import Column, Hint, Option
from stream_cred.jit.compile import Array, kernel

_LEAST_REPEATS = 2  # one may be chance
_SHARE_OF_PAIRS = 0.9  # exposure that is a policy's is the same in nearly every pair
_SHARE_OF_ROWS = 0.3  # without event ids, repeats must also be this common in the log
_COUNTS = np.dtype(
    [
        ("rows", "i8"),  # with both an amount and exposure
        ("changes", "i8"),  # those whose exposure is not that of the row before
        ("pairs", "i8"),  # those that follow such a row of the same contract and time
        ("repeats", "i8"),  # pairs that have the same exposure too
    ]
)


@kernel
def _add(totals: Array, events: Array, are_live: Array, as_of: float) -> None:
    """Compare each event but the first with the one before it."""
    counts = totals[0]
    for i in range(1, len(events)):
        event = events[i]
        if not (event["exposure"] > 0 and abs(event["amount"]) > 0) or event["time"] > as_of:
            continue
        if not (are_live[i] and are_live[i - 1]):
            continue
        before = events[i - 1]
        counts["rows"] += 1
        if event["exposure"] != before["exposure"]:
            counts["changes"] += 1
        is_together = event["contract"] == before["contract"] and event["time"] == before["time"]
        if is_together and abs(before["amount"]) > 0 and abs(before["exposure"]) > 0:
            counts["pairs"] += 1
            if event["exposure"] == before["exposure"]:
                counts["repeats"] += 1


class RepeatedExposure(Check[EntryBatch]):
    def __init__(self, log: Log, book: Destination) -> None:
        self._has_event_ids = "event_id" in log.fields
        self._as_of = book.as_of
        self._counts = np.zeros(1, _COUNTS)

    def add(self, batch: EntryBatch) -> None:
        batch = batch.with_entry_before()
        _add(self._counts, batch.events, batch.are_live, self._as_of)

    def findings(self) -> Iterator[Finding]:
        if not self._is_repeated():
            return
        rows = counted(int(self._counts[0]["repeats"]), "row")
        if_policies = Hint(
            " If a policy's exposure is repeated on each of its claims, {} the column and add a "
            "file of policies.",
            Option("ignore"),
        )
        if_valuations = Hint(
            " If the rows are valuations of one claim or year, name them with {} and {}.",
            Column("event_id"),
            Column("revision"),
        )
        yield Finding(
            Code.REPEATED_EXPOSURE,
            f"The same exposure is given again on {rows} of the same contract and time, and it is "
            f"added up.{if_policies}{if_valuations}",
        )

    def _is_repeated(self) -> bool:
        counts = self._counts[0]
        if counts["repeats"] < max(_SHARE_OF_PAIRS * counts["pairs"], _LEAST_REPEATS):
            return False
        if self._has_event_ids:  # so the rows are claims
            return True
        # If every row has the same exposure, each is probably a unit of its own.
        return bool(counts["changes"] and counts["repeats"] >= _SHARE_OF_ROWS * counts["rows"])
