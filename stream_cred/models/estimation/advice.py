"""Advice that the messages of several fits give."""

from stream_cred.events.record import Periods
from stream_cred.hints import VALUE, Column, Hint, Option, Parameter

NAME_THE_TIMES = Hint(" Name them with {}.", Column("time"))
TRY_A_SHORTER_PERIOD = Hint("Try a shorter {}", Option("period"), otherwise="Add periods")


def or_fix(parameter: str) -> Hint:
    """A last clause for a sentence of advice, without the full stop."""
    return Hint(", or fix it with {}", Parameter(parameter, VALUE))


def or_borrow(variance: str) -> Hint:
    """A last clause too, for a variance that this book cannot show."""
    return Hint(", or bring a variance from a wider book with {}", Parameter(variance, VALUE))


def can_be_shortened(periods: Periods, dated: bool) -> bool:
    """Only dates can be cut into shorter periods, and none is shorter than a month."""
    return dated and periods.name != "month"


def get_more_periods(periods: Periods, dated: bool) -> Hint | str:
    """A first clause, for a book whose contracts have too few periods."""
    return TRY_A_SHORTER_PERIOD if can_be_shortened(periods, dated) else "Add periods"
