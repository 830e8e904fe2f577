"""How dates fall into periods, against Python's own calendar."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from stream_cred.events.record import Periods, period_number, period_start, show_period

YEARS = (1001, 1899, 1900, 1969, 2000, 2023, 9997)


def instant(year, month):
    """The start of a month, which may be one of a later year."""
    moment = datetime(year + (month - 1) // 12, (month - 1) % 12 + 1, 1)
    return float((moment - datetime(1970, 1, 1)) // timedelta(microseconds=1))


@pytest.mark.parametrize("year_start", range(1, 13))
@pytest.mark.parametrize(("period", "months"), [("year", 12), ("quarter", 3), ("month", 1)])
def test_a_period_runs_from_its_first_instant_to_the_next_ones(period, months, year_start):
    periods, first = Periods.of(period, year_start), 1 if period == "month" else year_start
    places = [(year, part) for year in YEARS for part in range(12 // months)]
    numbers = [year * 12 // months + part for year, part in places]
    starts = [instant(year, first + part * months) for year, part in places]
    assert [period_start(number, periods) for number in numbers] == starts
    assert periods.starts(np.array(numbers)).tolist() == starts
    for earlier in (0, 1):
        times = np.array(starts) - 1000 * earlier  # a millisecond
        expected = [number - earlier for number in numbers]
        assert [period_number(time, True, periods) for time in times] == expected
        assert periods.numbers(times).tolist() == expected


@pytest.mark.parametrize(
    ("period", "year_start", "month", "label"),
    [
        ("year", None, (2023, 3), "2023"),
        ("year", 7, (2023, 3), "2022-23"),
        ("year", 7, (1999, 7), "1999-00"),
        ("quarter", 1, (2023, 3), "2023 Q1"),
        ("quarter", 7, (2023, 3), "2022-23 Q3"),
        ("quarter", 2, (2023, 1), "2022-23 Q4"),
        ("month", 7, (2023, 3), "2023-03"),
    ],
)
def test_labels(period, year_start, month, label):
    periods = Periods.of(period, year_start)
    assert show_period(int(period_number(instant(*month), True, periods)), True, periods) == label


def test_period_numbers_have_no_years():
    assert period_number(3.5, False, Periods.of("year", 7)) == 3
    assert show_period(3, False, Periods.of("year", 7)) == "period 3"
