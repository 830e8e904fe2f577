"""The quick readers against Python's, to the last bit."""

import contextlib
from datetime import UTC, date, datetime, timedelta

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_cred.events.columns import text_buffers
from stream_cred.events.plain_cells import read_dates, read_decimals, read_instant


def read(kernel, cells):
    out = np.empty(len(cells))
    return out.tolist() if kernel(*text_buffers(pa.array(cells, pa.string())), out) else None


def test_decimals_of_every_length_and_place_of_the_point():
    rng, cells = np.random.default_rng(1), ["-0", "-0.0"]
    for size in rng.integers(1, 16, 30_000):
        digits, point = f"{rng.integers(10**size):0{size}}", rng.integers(size + 1)
        cells += [digits, f"{rng.choice(['', '-'])}{digits[:point]}.{digits[point:]}"]
    assert [*map(repr, read(read_decimals, cells))] == [repr(float(cell)) for cell in cells]


@settings(max_examples=500)
@given(st.text("0019.-/:e+", min_size=1, max_size=20))
def test_no_cell_is_misread_as_a_decimal(cell):
    assert (found := read(read_decimals, [cell])) is None or found == [float(cell)]


def test_a_decimal_too_long_to_be_exact_is_left_to_arrow():
    assert read(read_decimals, ["1", "0.9007199254740993"]) is None


def test_dates_that_exist_and_no_others():
    for year in (999, 1000, 1900, 2000, 2023, 2024, 9999):
        for month, day in np.ndindex(14, 33):
            cell, expected = f"{year:04}-{month:02}-{day:02}", None
            with contextlib.suppress(ValueError):
                days = (date(year, month, day) - date(1970, 1, 1)).days
                expected = [0.0, days * 86_400e6, days * 86_400e6] if year > 999 else None
            assert read(read_dates, ["1970-01-01", cell, cell]) == expected
    for cell in ("2024/01/01", "2024-1-011", "20a4-01-01", "2024-01-0:", "2024-01-01 ", "\0" * 10):
        assert read(read_dates, [cell]) is None


def test_instants_are_read_as_python_reads_them_or_not_at_all():
    rng, epoch, read_in_all = np.random.default_rng(1), datetime(1970, 1, 1, tzinfo=UTC), 0
    days = ["2024-02-29", "1000-01-01", "9999-12-31", "1969-12-31", "2301-07-04"]
    clocks = ["", "T09:30", " 23:59:59", "T00:00:01.5", "T12:00:00.123456", "T12:00:00.9999999"]
    for _ in range(20_000):
        zone = rng.choice(["", "Z", "+01:00", "-09:30", "+23:59"])
        cell = [*f"{rng.choice(days)}{(clock := rng.choice(clocks))}{zone if clock else ''}"]
        if is_spoilt := rng.random() < 0.7:
            cell[rng.integers(len(cell))] = rng.choice([*"0269:-+.,TZ x", "", "00"])
        found = read_instant(np.frombuffer((text := "".join(cell)).encode(), np.uint8))
        if np.isnan(found):
            assert is_spoilt or text[:4] in ("1000", "9999")
            continue
        moment, read_in_all = datetime.fromisoformat(text), read_in_all + 1
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        assert found == float((moment - epoch) // timedelta(microseconds=1))
    assert read_in_all > 5000
