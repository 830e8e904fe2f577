"""The first step: which versions of a ledger's events count, and at what worth.

`Source` takes events as they were booked. `ValuedSource`, in valued.py, values them on a day.
"""

import math
from collections.abc import Iterator
from datetime import date
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from stream_cred.errors import Finding
from stream_cred.jit.compile import Array
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.ledger.questions import Which
from stream_cred.projection.past import NOW, Past


class Run(NamedTuple):
    """Events for a model to fold. They last until the next run is made."""

    events: Array
    entries: Which  # the one that each event was made of
    part: int | None = None  # of a compound model, if they are not for the whole


class Source:
    # Whether the worth of an event changes as time passes. States then go out of date.
    ages = False
    # Whether an entry may become several events, one for each period that its cover spans.
    cuts_cover = False

    def __init__(self, ledger: Ledger, past: Past = NOW) -> None:
        self.ledger = ledger
        self.past = past
        self.as_of = math.inf if past.as_of is None else past.as_of
        # How many entries had arrived, if not all.
        self.arrived = None if past.known_at is None else ledger.accepted_by(past.known_at)
        self._event_counts = GrowingArray("i4")  # needed for the past alone

    def twin(self) -> Self:
        """A source that stands where this one does, and whose use leaves this one alone."""
        return type(self)(self.ledger, self.past)

    # Following the ledger.

    def advance(self, start: int) -> None:
        """Take note of the final entries from `start` on, and of the ledger's revaluations."""

    def findings(self, start: int) -> list[Finding]:
        """What to warn of in the entries from `start` on."""
        return []

    def warn_again(self) -> None:
        """Forget the findings so far, which were not passed on."""

    # Where it stands.

    @property
    def day(self) -> int:
        """The valuation day, or 0 if there is none."""
        return 0

    @property
    def day_of_events(self) -> int:
        """The valuation day that the events alone give, or 0."""
        return 0

    def day_with_staged(self) -> int:
        """The valuation day that there would be, if the staged events were final."""
        return 0

    @property
    def valued_at(self) -> date | None:
        return date.fromordinal(self.day) if self.day else None

    def with_date(self, table: pa.Table) -> pa.Table:
        """A table of quotes, with a column for the valuation date if they have one."""
        return table

    @property
    def dated(self) -> bool:
        """Whether its times are dates."""
        return self.ledger.dated

    @property
    def level(self) -> float:
        """Of the prices that are quoted, over those of the model's parameters."""
        return 1.0

    @property
    def read_time(self) -> float:
        """The time at which states are read, or NaN for each contract's own latest."""
        return math.nan if self.past.as_of is None else self.past.as_of

    def latest_time(self, start: int) -> float:
        """How far the entries from `start` on have taken the book."""
        times = self.ledger.records(slice(start, self.ledger.linked))["time"]
        return np.fmax.reduce(times, initial=-math.inf)  # a void may have no time

    # The versions that count.

    def by_contract(self, rows: Array) -> Iterator[Array]:
        """These contracts' versions, each contract's together and in the order of the fold."""
        self._event_counts.reserve(self.ledger.contracts.size)
        for histories in self.ledger.histories(rows, self.arrived, self.as_of):
            self._event_counts.array[histories.rows] = histories.counts
            yield histories.entries

    def in_any_order(self) -> Iterator[Array]:
        """Every contract's versions, in the order that is quickest."""
        return self.by_contract(np.arange(self.ledger.contracts.size, dtype=np.int32))

    def among(self, entries: Array) -> Array:
        """The versions that count, of the events whose first entries these are."""
        return entries

    def are_irregular(self, rows: Array) -> Array:
        """For each contract, whether a further event could change how its others are read."""
        return np.zeros(len(rows), bool)

    def forget(self, rows: Array) -> None:
        """These contracts' versions are about to be asked for again."""

    @property
    def event_counts(self) -> Array:
        """How many events count in each contract, once its versions have been asked for."""
        if self.past == NOW:
            return self.ledger.entries.contracts["live"]
        return self._event_counts.array

    # Their worth.

    def runs(self, versions: Which, in_order: bool) -> Iterator[Run] | list[Run]:
        """The events that a model sees of these versions. With `in_order`, each part gets one run,
        by contract and time.
        """
        return [Run(self.ledger.records(versions), versions)]
