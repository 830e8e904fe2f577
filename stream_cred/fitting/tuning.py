"""The sizes from which a fit takes short cuts."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # A log of so many entries is sorted only if its fit needs that. The last digits of its sums
    # can then depend on the order of its rows.
    large_log: int = 2**18
    # Models are compared on a sample of about this many contract-periods, if the book has more.
    sample_cells: int = 100_000
    least_sample_cells: int = 1000  # a sample with fewer is no guide, so the whole book is used


TUNING = Tuning()
