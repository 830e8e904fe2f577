"""The valuation date, which follows a ledger's claims and revaluations."""

from dataclasses import dataclass

from stream_cred.events.days import OPEN
from stream_cred.jit.compile import Direct
from stream_cred.ledger import known
from stream_cred.ledger.entries import Entries
from stream_cred.ledger.known import AsKnown

_extent = Direct(known.extent)


@dataclass
class ValuationDate:
    day: int = 0  # or 0 while there is none
    earliest: int = OPEN  # the first day of any event
    latest: int = 0  # the last day on which a claim or a version became known

    def follow(self, entries: Entries, start: int, as_known: AsKnown) -> None:
        """Move `earliest` and `latest` for the entries from `start` on."""
        extent = _extent.call(entries, start, as_known)
        if extent.given_up >= self.latest > extent.latest:  # so `latest` may rest on nothing
            self.latest = 0
            extent = _extent.call(entries, 0, as_known)
        self.earliest = min(self.earliest, extent.earliest)
        self.latest = max(self.latest, extent.latest)
