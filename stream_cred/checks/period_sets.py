"""A set of periods as the bits of one number, so that a check keeps little for each contract.

A period's bit is its number modulo 32. Periods that are 32 apart therefore look the same, and a
check may miss a gap in one of them.
"""

import numpy as np

from stream_cred.checks.check import Destination
from stream_cred.events.record import Periods
from stream_cred.jit.compile import inline

PERIOD_SET = np.uint32
_BITS = 32
_EVERY_PERIOD = 2**_BITS - 1


def periods_to_compare(book: Destination) -> Periods:
    """The periods in which a contract's rows are compared. Where the model's own make no
    difference to a premium, it is enough that they agree by year.
    """
    if book.periods_matter or book.basis.valuation:
        return book.basis.periods
    return Periods.of("year", book.basis.calendar.year_start)


@inline
def one_period(period: int) -> int:
    return 1 << (period % _BITS)


@inline
def period_range(first: int, last: int) -> int:
    """The periods from `first` to `last`. The set has `first` in any case."""
    count = max(last - first, 0) + 1
    if count > _BITS:
        return _EVERY_PERIOD
    bits = ((1 << count) - 1) << (first % _BITS)
    wrapped = bits >> _BITS
    return (bits | wrapped) & _EVERY_PERIOD
