"""How a ledger is looked at: up to which arrival, which time and which valuation day."""

import math
from dataclasses import dataclass
from datetime import date

from stream_cred.engine.stored_pieces import NO_PIECES, Pieces
from stream_cred.events.days import OPEN
from stream_cred.events.record import MONTHS
from stream_cred.jit.compile import Direct
from stream_cred.ledger.known import Sight, cover_lengths, extent
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.valuation.settings import base_of

_extent = Direct(extent)


@dataclass
class View:
    """A book moves its own view along as events arrive. A look at the past has a fixed one."""

    known: int | None = None  # how many entries had arrived, if not all
    as_of: float = math.inf  # the latest time that counts
    # The rest are days, and matter only under a valuation.
    day: int = 0  # the valuation day, or 0 while there is none
    earliest: int = OPEN  # of the events' times
    latest: int = 0  # on which a claim or a version became known
    pieces: Pieces = NO_PIECES

    @property
    def valued_at(self) -> date | None:
        return date.fromordinal(self.day) if self.day else None

    def sight(self, ledger: Ledger, model: Model) -> Sight:
        arrived = ledger.linked if self.known is None else self.known
        months = MONTHS[model.period]
        return Sight(self.day, arrived, months, cover_lengths(months), self.pieces.year_starts)

    def follow(self, ledger: Ledger, model: Model, start: int, revalued: int) -> None:
        """Move the valuation day for the entries from `start` on, and for a revaluation."""
        assert model.valuation
        earliest, latest, lost = _extent.call(ledger.entries, start, self.sight(ledger, model))
        if lost >= self.latest > latest:  # it may no longer be the latest, so look at all again
            self.latest = 0
            earliest, latest, _ = _extent.call(ledger.entries, 0, self.sight(ledger, model))
        self.earliest, self.latest = min(self.earliest, earliest), max(self.latest, latest)
        self.day = max(self.latest, revalued) or base_of(model.valuation)
