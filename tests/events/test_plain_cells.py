"""The quick readers against Python's, to the last bit."""

import contextlib
from datetime import date

import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from stream_cred.events.columns import text_buffers
from stream_cred.events.plain_cells import read_dates, read_decimals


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
