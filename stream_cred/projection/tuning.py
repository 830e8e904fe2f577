"""How much a projection works on at a time. None of it changes a premium."""

from dataclasses import dataclass


@dataclass
class Tuning:
    taken_versions: int = 2**18  # since a step may copy them
    sifted_entries: int = 2**16  # new ones, for those of contracts that are not disturbed
    valued_entries: int = 2**15  # so that they are still in the cache when folded
    unfolded_entries: int = 2**20  # that a book without history may hold between folds
    quoted_contracts: int = 2**20  # as quoting takes twice the memory of the quotes


TUNING = Tuning()
