"""The development pattern: the volume-weighted chain ladder, with no tail.

A link is the growth from one age to the next, over the accident steps that have both. The share on
the books at an age is 1 over the product of the links from there on. Its error is by Mack (1993).
"""

from typing import NamedTuple

import numpy as np

from stream_cred.events.record import MONTHS, Period, Periods, period_number, start_of_month
from stream_cred.jit.compile import Floats

_ENOUGH = 30  # changes in the first step of age, to estimate a share for a month or a quarter


class Changes(NamedTuple):
    """Changes to a book's totals, by the month of the loss (rows) and the month they became known.

    Both start at `first`, the first month of one of the book's years, as `month_of` counts it.
    """

    first: int
    complete: int  # how many of the months had ended by the valuation date
    amount: Floats
    claims: Floats
    versions: Floats  # how many changes
    longest_cover: float  # in days, of a row that has a total
    dated: int  # versions that say when they became known
    undated: int  # revisions and voids that do not

    def origins(self, step: Period) -> tuple[Periods, int]:
        """The periods that are the rows of a triangle by this step, and the number of the first."""
        periods = Periods.of(step, self.first % 12 + 1)
        return periods, int(period_number(start_of_month(self.first), True, periods))


class Pattern(NamedTuple):
    shares: Floats
    errors: Floats  # the standard error of each share; NaN where there is too little to tell


def triangle(changes: Floats, complete: int, step: Period) -> Floats:
    """Cumulative totals by accident step (rows) and age (columns), NaN where not yet known.

    It starts in the first year. A step that the valuation date cuts short is left out.
    """
    months = MONTHS[step]
    size = complete // months
    by_step = changes[: size * months, : size * months].reshape(size, months, size, months)
    to_date, out = by_step.sum((1, 3)).cumsum(1), np.full((size, size), np.nan)
    for origin in range(size):
        out[origin, : size - origin] = to_date[origin, origin:]
    return out


def without_empty_start(cumulative: Floats) -> Floats:
    first = int(np.argmax(np.nansum(np.abs(cumulative), 1) > 0)) if len(cumulative) else 0
    return cumulative[first:, : len(cumulative) - first]


def steps_of(changes: Changes) -> list[Period]:
    """The steps that the data can tell apart, finest first."""
    # Dates such as years, or valuations made once a year, leave some months or quarters empty.
    spreads = [changes.versions.sum(axis).reshape(-1, 12).sum(0) for axis in (0, 1)]
    by_month = all(spread.reshape(4, 3).sum(0).all() for spread in spreads)
    by_quarter = all(spread.reshape(4, 3).sum(1).all() for spread in spreads)
    if changes.complete <= 12:  # so young a book cannot have filled them all
        by_quarter = all(spread.reshape(4, 3).sum(1)[1:].any() for spread in spreads)
    steps: list[Period] = ["month"] if by_month and changes.longest_cover <= 31 else []
    steps += ["quarter"] if by_quarter and changes.longest_cover <= 92 else []
    return [*steps, "year"]


def is_thin(changes: Changes, step: Period) -> bool:
    counted = triangle(changes.versions, changes.complete, step)
    return step != "year" and counted[:, :1].sum() < _ENOUGH


def chain_ladder(cumulative: Floats) -> Pattern | None:
    """None if there are not two steps, or some age has no total above zero to grow from."""
    size = len(cumulative := without_empty_start(cumulative))
    links, variances, spread = np.ones(max(size - 1, 0)), np.zeros(max(size - 1, 0)), np.nan
    for age in range(size - 1):
        before, after = cumulative[: size - age - 1, age : age + 2].T
        if before.sum() <= 0 or after.sum() <= 0:
            return None
        links[age], seen = after.sum() / before.sum(), before > 0
        if seen.sum() > 1:  # otherwise the spread of the age before stands in
            misses = after[seen] - links[age] * before[seen]
            spread = np.sum(misses**2 / before[seen]) / (seen.sum() - 1)
        variances[age] = spread / before.sum() / links[age] ** 2
    shares = 1 / np.cumprod(links[::-1])[::-1]
    return Pattern(shares, shares * np.sqrt(np.cumsum(variances[::-1])[::-1])) if size > 1 else None


def pattern_of(changes: Changes, target: str, step: Period) -> Pattern | None:
    """For severity it is the pattern of amounts over that of counts."""
    amounts, counts = (
        chain_ladder(triangle(each, changes.complete, step))
        for each in (changes.amount, changes.claims)
    )
    if target != "severity":
        return amounts if target == "loss" else counts
    if amounts is None or counts is None:
        return None
    size = min(len(amounts.shares), len(counts.shares))
    (a, a_error), (c, c_error) = (np.array(each)[:, :size] for each in (amounts, counts))
    return Pattern(a / c, a / c * np.hypot(a_error / a, c_error / c))
