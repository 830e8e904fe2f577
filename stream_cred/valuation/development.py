"""The development pattern: the volume-weighted chain ladder, with no tail.

A link is the growth from one age to the next, over the accident steps that have both. The share on
the books at an age is 1 over the product of the links from there on. Its error is by Mack (1993).
"""

from typing import NamedTuple

import numpy as np

from stream_cred.events.record import MONTHS, Period, Periods, period_number, start_of_month
from stream_cred.jit.compile import Floats

_ENOUGH_VERSIONS = 30  # in the first step of age, to estimate a share for a month or a quarter
# The total of a row that covers more days than these belongs to no one month, or quarter.
_LONGEST_MONTH = 31
_LONGEST_QUARTER = 92


class Movements(NamedTuple):
    """Changes to a book's totals, by the month of the loss (rows) and the month they became known.

    Both start at `first_month`, which opens one of the book's years, as `month_of` counts it.
    """

    first_month: int
    complete_months: int  # how many had ended by the valuation date
    amount: Floats
    claims: Floats
    versions: Floats  # how many came in
    longest_cover: float  # in days, of a row that has a total
    dated_versions: int  # those that say when they became known
    undated_revisions: int  # the revisions and voids that do not

    def origins(self, step: Period) -> tuple[Periods, int]:
        """The periods that are the rows of a triangle by this step, and the number of the first."""
        periods = Periods.of(step, self.first_month % 12 + 1)
        return periods, int(period_number(start_of_month(self.first_month), True, periods))


class Pattern(NamedTuple):
    shares: Floats
    errors: Floats  # the standard error of each share; NaN where there is too little to tell


def triangle(monthly: Floats, complete_months: int, step: Period) -> Floats:
    """Cumulative totals by accident step (rows) and age (columns), NaN where not yet known.

    `monthly` is a table of `Movements`. A step that the valuation date cuts short is left out.
    """
    months = MONTHS[step]
    size = complete_months // months
    whole_steps = monthly[: size * months, : size * months]
    by_step = whole_steps.reshape(size, months, size, months).sum(axis=(1, 3))
    to_date = by_step.cumsum(axis=1)
    by_age = np.full((size, size), np.nan)
    for origin in range(size):
        by_age[origin, : size - origin] = to_date[origin, origin:]
    return by_age


def without_empty_start(cumulative: Floats) -> Floats:
    """The triangle from its first accident step that has a total."""
    if not len(cumulative):
        return cumulative
    has_total = np.nansum(np.abs(cumulative), axis=1) > 0
    first = int(has_total.argmax())
    return cumulative[first:, : len(cumulative) - first]


def steps_of(movements: Movements) -> list[Period]:
    """The steps that the data can tell apart, finest first.

    Dates such as years, or valuations made once a year, leave some months or quarters empty.
    """
    # Where in the year the versions became known, and where their losses fell.
    spreads = [_by_quarter_and_month(movements.versions.sum(axis)) for axis in (0, 1)]
    fills_months = all(spread.sum(axis=0).all() for spread in spreads)
    if movements.complete_months > 12:
        fills_quarters = all(spread.sum(axis=1).all() for spread in spreads)
    else:  # so young a book cannot have filled them all, and any after the first will do
        fills_quarters = all(spread.sum(axis=1)[1:].any() for spread in spreads)

    steps: list[Period] = []
    if fills_months and movements.longest_cover <= _LONGEST_MONTH:
        steps.append("month")
    if fills_quarters and movements.longest_cover <= _LONGEST_QUARTER:
        steps.append("quarter")
    return [*steps, "year"]


def _by_quarter_and_month(monthly: Floats) -> Floats:
    """Sums over all years, with a row for each quarter and a column for each of its months."""
    return monthly.reshape(-1, 12).sum(axis=0).reshape(4, 3)


def is_thin(movements: Movements, step: Period) -> bool:
    """Whether the book has too few versions for a pattern by so fine a step."""
    if step == "year":
        return False
    versions = triangle(movements.versions, movements.complete_months, step)
    return versions[:, :1].sum() < _ENOUGH_VERSIONS


def chain_ladder(cumulative: Floats) -> Pattern | None:
    """None if there are not two steps, or some age has no total above zero to grow from."""
    cumulative = without_empty_start(cumulative)
    link_count = len(cumulative) - 1
    if link_count < 1:
        return None
    links = np.ones(link_count)
    variances = np.zeros(link_count)  # of each link, relative to its square
    spread = np.nan  # Mack's σ²
    for age in range(link_count):
        before = cumulative[: link_count - age, age]
        after = cumulative[: link_count - age, age + 1]
        if before.sum() <= 0 or after.sum() <= 0:
            return None
        links[age] = after.sum() / before.sum()
        has_total = before > 0
        if has_total.sum() > 1:  # otherwise the spread of the age before stands in
            misses = after[has_total] - links[age] * before[has_total]
            spread = np.sum(misses**2 / before[has_total]) / (has_total.sum() - 1)
        variances[age] = spread / before.sum() / links[age] ** 2

    # From each age on to the last.
    growth = np.cumprod(links[::-1])[::-1]
    variance = np.cumsum(variances[::-1])[::-1]
    shares = 1 / growth
    return Pattern(shares, shares * np.sqrt(variance))


def pattern_of(movements: Movements, target: str, step: Period) -> Pattern | None:
    amounts = chain_ladder(triangle(movements.amount, movements.complete_months, step))
    counts = chain_ladder(triangle(movements.claims, movements.complete_months, step))
    if target == "loss":
        return amounts
    if target == "frequency":
        return counts
    if amounts is None or counts is None:
        return None
    return _severity_pattern(amounts, counts)


def _severity_pattern(amounts: Pattern, counts: Pattern) -> Pattern:
    """That of amounts over that of counts, at the ages that both have."""
    ages = slice(min(len(amounts.shares), len(counts.shares)))
    shares = amounts.shares[ages] / counts.shares[ages]
    relative_errors = np.hypot(
        amounts.errors[ages] / amounts.shares[ages], counts.errors[ages] / counts.shares[ages]
    )
    return Pattern(shares, shares * relative_errors)
