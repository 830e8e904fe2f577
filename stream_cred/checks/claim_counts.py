"""Amounts that are counted as claims and may be none, or that may be claims and are not counted.

A row with an amount alone is one claim, unless some file of the log has a column of counts.
"""

from collections.abc import Iterator

import numpy as np

from stream_cred.checks.check import Check
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, counted
from stream_cred.events.batch import DUPLICATE, ReadBatch
from stream_cred.jit.compile import Array


def negative_claims(count: int) -> Finding:
    return Finding(
        Code.NEGATIVE_CLAIMS,
        f"Negative amounts were counted as claims ({counted(count, 'event')}). If they are "
        "recoveries, give them a count of 0, or send them as revisions of their claims.",
    )


def _accepted_lone_amounts(batch: ReadBatch) -> Array:
    return batch.lone_amounts & (batch.verdict < DUPLICATE)


class NegativeClaims(Check[ReadBatch]):
    """For a log whose counts are inferred."""

    def __init__(self) -> None:
        self._rows = 0

    def add(self, batch: ReadBatch) -> None:
        is_negative = batch.records["amount"] < 0
        self._rows += int(np.count_nonzero(_accepted_lone_amounts(batch) & is_negative))

    def findings(self) -> Iterator[Finding]:
        if self._rows:
            yield negative_claims(self._rows)


class UncountedClaims(Check[ReadBatch]):
    """For a log that gives its counts."""

    def __init__(self) -> None:
        self._rows = 0

    def add(self, batch: ReadBatch) -> None:
        if "count" in batch.layout:
            self._rows += int(np.count_nonzero(_accepted_lone_amounts(batch)))

    def findings(self) -> Iterator[Finding]:
        if self._rows:
            yield Finding(
                Code.UNCOUNTED_CLAIMS,
                "An amount with an empty count is not counted as a claim, since there is a count "
                f"column ({counted(self._rows, 'row')}). Fill in 1 where a row is a claim.",
            )
