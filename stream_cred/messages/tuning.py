"""The sizes that tune how messages are parsed. None of them changes a result."""

from dataclasses import dataclass


@dataclass
class Tuning:
    few_texts: int = 100  # up to this many are quicker to parse one by one than by their shape
    most_samples: int = 16  # that are tried in a batch, since each costs a pass over its texts
    longest_sample: int = 2**16  # in bytes. Python splits a sample into tokens, which is slow.
    most_gaps: int = 512  # values in a sample, since each takes memory in every row


TUNING = Tuning()
