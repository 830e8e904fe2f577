"""The steps from a ledger's versions to quotes, joined up. upkeep.py decides when they are taken.

source → claim steps → states → price → quote
"""

import math
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.questions import Which
from stream_cred.models.base import FIGURES, Model
from stream_cred.models.basis import Basis
from stream_cred.projection.claim_steps import ClaimSteps
from stream_cred.projection.price import Pricing, priced, quote_columns
from stream_cred.projection.source import Source
from stream_cred.projection.states import states_of
from stream_cred.projection.states.base import Path
from stream_cred.projection.tuning import TUNING


def blocks_of(entries: Which, size: int) -> Iterator[Which]:
    if isinstance(entries, slice):
        starts = range(entries.start, entries.stop, size)
        return (slice(start, min(start + size, entries.stop)) for start in starts)
    return (entries[start : start + size] for start in range(0, len(entries), size))


class Pipeline:
    def __init__(self, model: Model, basis: Basis, source: Source) -> None:
        self.source = source
        self.claim_steps = ClaimSteps(source.ledger, basis)
        self.states = states_of(model, source.ledger, source.arrived)
        self._pricing = Pricing.of(model)
        self._priced_day = 0  # the valuation day for which `_pricing` has the level
        # If a model closes periods, a cover's later parts must wait for the claims before them.
        closes_periods = any(part.recursion.closes_months for part in self.states.parts)
        self.reorders = source.cuts_cover and closes_periods
        # Then a contract's events must come together, and from the starting state.
        self.folds_whole = self.reorders or self.states.recursion.needs_history

    # Folding.

    def take(self, versions: Which) -> float:
        """Step through these versions. Returns the gain of the last step, or NaN."""
        count = versions.stop - versions.start if isinstance(versions, slice) else len(versions)
        if self.folds_whole or count <= TUNING.taken_versions:
            return self._take_block(versions)
        gains = [self._take_block(block) for block in blocks_of(versions, TUNING.taken_versions)]
        return gains[-1]

    def _take_block(self, versions: Which) -> float:
        self.claim_steps.note_classes(versions)
        parts = self.states.parts
        gain = math.nan
        for run in self.source.runs(versions, self.folds_whole):
            states = self.states if run.part is None else parts[run.part]
            gain = states.step(self.claim_steps.apply(run.entries, run.events))
        return gain if len(parts) == 1 else math.nan  # each part has a gain of its own

    def restart(self, rows: Array) -> None:
        """Return these contracts to the starting state."""
        self.source.forget(rows)
        self.claim_steps.forget(rows)
        self.states.reset(rows)

    def step_by_step(self, rows: Array, versions: Array) -> Iterator[float]:
        """Take one contract from its starting state through these versions of its events. After
        each, yield its gain.
        """
        if self.source.cuts_cover:
            for place in range(len(versions)):
                if self.folds_whole:
                    self.restart(rows)
                first = 0 if self.folds_whole else place
                yield self.take(versions[first : place + 1])
            return
        # Each version is one event, so a model that needs all its past events can trace them.
        events = self.claim_steps.apply(versions, self.source.ledger.records(versions))
        for place, gain in enumerate(self.states.step_by_step(events)):
            self.claim_steps.note_classes(versions[place : place + 1])
            yield gain

    # Reading. Row -1 is a contract without events.

    @property
    def pricing(self) -> Pricing:
        if self._priced_day != self.source.day:
            self._pricing = self._pricing._replace(level=self.source.level)
            self._priced_day = self.source.day
        return self._pricing

    def quotes(
        self, rows: Array, group: Path | None = None, class_rate: float | None = None
    ) -> Floats:
        """`group` is for those that have none. `class_rate` is in place of their latest class's."""
        figures = self.states.read(rows, self.source.read_time, group)
        if class_rate is None:
            return priced(self.pricing, figures, self.claim_steps.latest_rates(rows))
        return priced(self.pricing, figures, np.full(len(rows), class_rate))

    def quote(self, row: int) -> list[float]:
        """`quotes` for one contract, at less cost, since each single update comes here."""
        figures = self.states.read_one(row, self.source.read_time)
        [quote] = priced(self.pricing, figures, self.claim_steps.latest_rates([row])).tolist()
        return quote

    def group_quotes(self) -> pa.Table | None:
        """The quotes of the groups, if the model has any. A group has no class of a tariff."""
        groups = self.states.read_groups()
        if groups is None:
            return None
        pricing = self.pricing.as_relativities() if self.pricing.has_tariff else self.pricing
        return pa.table(groups.labels | quote_columns(priced(pricing, groups.figures), FIGURES))
