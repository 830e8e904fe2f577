"""Signs that a fit's valuation rests on a mistake, in the options or in the log."""

from collections.abc import Collection, Iterator

from stream_cred.errors import counted
from stream_cred.events.days import show_day
from stream_cred.hints import Column, Hint, Option
from stream_cred.valuation.development import Movements
from stream_cred.valuation.request import AUTO
from stream_cred.valuation.settings import Valuation

_LARGE_SHARE = 1.6  # reserves are seldom so far over. It is likelier a percentage or a factor
_STEEP_TREND = 0.3  # a year, up or down
# A feed has stopped if it was quiet for so many days, in which it would have had so many versions.
_QUIET_DAYS = 60
_MISSED_VERSIONS = 10


def of_settings(
    valuation: Valuation, estimated: Collection[str], movements: Movements
) -> Iterator[str | Hint]:
    """`estimated` holds the keys that the fit estimated. The user gave the others."""
    largest_share = max(valuation.development, default=1)
    if "development" not in estimated and largest_share > _LARGE_SHARE:
        yield (
            f"The pattern has a share of {largest_share:g}, or that many times the "
            "final total. Give shares such as 0.59, and not percentages or development factors."
        )
    if abs(valuation.trend) > _STEEP_TREND:
        if "trend" in estimated:
            advice = "Check that the cover and the claims start on the same day."
        else:
            advice = "For 5% a year, give 0.05."
        yield f"A trend of {valuation.trend:+.0%} a year is very steep. {advice}"
    if "trend" in estimated and not valuation.development and movements.dated_versions:
        yield Hint(
            "The trend is estimated without a development pattern, so immature years look like "
            "falling prices.{}",
            Hint(" Add {}.", Option("development", AUTO)),
        )
    if movements.undated_revisions:
        yield Hint(
            "No date says when {} became known, so each is taken as known with the version before "
            "it. That hides development, and lets a backtest see the future.{}",
            counted(movements.undated_revisions, "revision"),
            Hint(" Name a column with {}.", Column("reported")),
        )


def of_date(day: int, earliest: int, latest: int, movements: Movements) -> Iterator[Hint]:
    """`earliest` and `latest` are the first day of the log, and the last that it knows of."""
    versions_a_day = movements.versions.sum() / max(latest - earliest, 1)
    quiet_days = day - latest
    if quiet_days > _QUIET_DAYS and versions_a_day * quiet_days >= _MISSED_VERSIONS:
        yield Hint(
            "The book is valued on {}, and nothing in the log became known after {}. Any cover in "
            "between counts as free of claims.{}",
            show_day(day),
            show_day(latest),
            Hint(
                " If the log is not complete up to that day, give an earlier {}.",
                Option("valued_at"),
            ),
        )
