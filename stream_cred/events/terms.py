"""The exposure of a policy term that gives none: its length in years."""

import numpy as np

from stream_cred.events.days import EPOCH, OPEN
from stream_cred.events.record import DAY
from stream_cred.events.times import years_between
from stream_cred.jit.compile import Array, Floats


def years_of_cover(start: Floats, until: Array) -> Floats:
    """Open cover has an exposure of 1, since that of open cover is per year."""
    end = np.where(until == OPEN, np.nan, (until - EPOCH + 1) * DAY)
    return np.where(until == OPEN, 1.0, years_between(start, end))
