"""Signs that a fit's valuation rests on a mistake, in the options or in the log."""

from collections.abc import Iterator

from stream_cred.errors import counted
from stream_cred.events.days import show_day
from stream_cred.valuation.development import Changes
from stream_cred.valuation.settings import Valuation

_LARGE_SHARE, _STEEP_TREND = 1.6, 0.3
_QUIET_DAYS, _MISSED = 60, 10  # a feed has stopped if in so many days it missed so many versions


def of_settings(valuation: Valuation, estimated: set[str], changes: Changes) -> Iterator[str]:
    """`estimated` holds the keys that the fit estimated. The user gave the others."""
    if "development" not in estimated and max(valuation.development, default=1) > _LARGE_SHARE:
        yield (
            f"The pattern has a share of {max(valuation.development):g}, or that many times the "
            "final total. Give shares such as 0.59, and not percentages or development factors."
        )
    if abs(valuation.trend) > _STEEP_TREND:
        check = "Check that the cover and the claims start on the same day."
        yield (
            f"A trend of {valuation.trend:+.0%} a year is very steep. "
            f"{check if 'trend' in estimated else 'For 5% a year, give 0.05.'}"
        )
    if "trend" in estimated and not valuation.development and changes.dated:
        yield (
            "The trend is estimated without a development pattern, so immature years look like "
            "falling prices. Add --development auto."
        )
    if changes.undated:
        yield (
            f"No date says when {counted(changes.undated, 'revision')} became known, so each is "
            "taken as known with the version before it. That hides development, and lets a "
            "backtest see the future. Name a column with --reported."
        )


def of_date(day: int, earliest: int, latest: int, changes: Changes) -> Iterator[str]:
    """`earliest` and `latest` are the first day of the log, and the last that it knows of."""
    daily = changes.versions.sum() / max(latest - earliest, 1)
    if day - latest > _QUIET_DAYS and daily * (day - latest) >= _MISSED:
        yield (
            f"The book is valued on {show_day(day)}, and nothing in the log became known after "
            f"{show_day(latest)}. Any cover in between counts as free of claims. If the log is not "
            "complete up to that day, give an earlier --valued-at."
        )
