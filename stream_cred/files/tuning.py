"""Sizes and limits of the readers. They are read when used, so that a test can make them small."""

from dataclasses import dataclass


@dataclass
class Tuning:
    # How much text one thread parses at a time.
    block_bytes: int = 2**21
    # How much of a JSON array is searched or rewritten at a time. It bounds the memory taken.
    json_piece_bytes: int = 2**21
    # What a Parquet or Arrow file of any size may unpack to. Repeated values pack so well that a
    # small, honest log can pass the limit on expansion.
    free_columnar_bytes: int = 2**28
    # What a workbook may unpack to, since a sheet is held in memory whole.
    max_workbook_bytes: int = 2**29


TUNING = Tuning()
