"""Times in a model's parameters: years with a fraction if the book has dates, or period numbers."""

from stream_cred.events.record import MONTHS, Period

LEAST_YEAR = 1000  # a smaller time is a period number
YEAR_LIMIT = 10_000  # no date has a year of five digits


def period_length(period: Period, dated: bool) -> float:
    """The length of one period on that scale."""
    return MONTHS[period] / 12 if dated else 1.0
