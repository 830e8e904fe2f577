"""What a commit changed: the one answer to "which quotes have moved?"."""

from typing import NamedTuple

import numpy as np

from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger


class Commit(NamedTuple):
    """The entries that became final in one commit, or in several that are taken together.

    A new model or a new valuation date moves every quote, and is no part of it.
    """

    ledger: Ledger
    entries: slice
    shares_experience: bool  # as the contracts of a hierarchy do

    def moved_rows(self) -> Array:
        """The rows of the contracts whose quotes may have moved, in rising order."""
        rows = np.unique(self.ledger.records(self.entries)["contract"])
        if self.shares_experience and len(rows):
            return self.ledger.with_relatives(rows)
        return rows
