"""Which ages of a development pattern are listed, in the report and on a terminal."""

from stream_cred.events.record import MONTHS, Period


def ages_to_list(oldest: int, step: Period) -> list[int]:
    """Every step of the first year, and then the end of each year."""
    steps_a_year = 12 // MONTHS[step]
    return [age for age in range(1, oldest + 1) if age <= steps_a_year or age % steps_a_year == 0]
