"""The length of a policy term in years, which is its exposure if it gives none."""

import numpy as np

from stream_cred.events.days import EPOCH, OPEN
from stream_cred.events.record import DAY
from stream_cred.jit.compile import Array, Floats


def years_of_cover(start: Floats, until: Array) -> Floats:
    """The years from each start to the end of its last day.

    Open cover gets 1, since its exposure is stated per year.
    """
    is_open = until == OPEN
    end = np.where(is_open, np.nan, (until - EPOCH + 1) * DAY)
    return np.where(is_open, 1.0, years_between(start, end))


def years_between(start: Floats, end: Floats) -> Floats:
    """Whole years by anniversaries, and the rest as a share of the year that it falls in."""
    is_known = ~np.isnan(end - start)
    first = _as_datetimes(start, is_known)
    last = _as_datetimes(end, is_known)
    first_month = first.astype("M8[M]")

    def anniversary(years: Array) -> Array:
        return (first_month + 12 * years).astype("M8[us]") + (first - first_month)

    years = (last.astype("M8[M]") - first_month).astype(np.int64) // 12
    # In the month of an anniversary, the day itself may be still to come.
    years = np.where(anniversary(years) > last, years - 1, years)
    previous = anniversary(years)
    share = (last - previous) / (anniversary(years + 1) - previous)
    return np.where(is_known, years + share, np.nan)


def _as_datetimes(times: Floats, is_known: Array) -> Array:
    return np.where(is_known, times, 0).astype(np.int64).astype("M8[us]")
