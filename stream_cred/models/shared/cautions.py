"""A model's warnings about events, kept as counts so that a log's pieces can be added up."""

from typing import NamedTuple

from stream_cred.errors import counted
from stream_cred.jit.compile import Array


class Caution(NamedTuple):
    """One warning, and how many cases it has. With none, it is not shown."""

    cases: int
    words: str  # with {} for the number of cases and their noun
    noun: str = "row"

    @classmethod
    def of(cls, concerned: Array, words: str, noun: str = "row") -> "Caution":
        """`concerned` has a flag for each event."""
        return cls(int(concerned.sum()), words, noun)


def worded(*pieces: list[Caution]) -> list[str]:
    """The warnings, from one model's cautions on each piece of a log."""
    warnings = []
    for by_piece in zip(*pieces, strict=True):
        cases = sum(caution.cases for caution in by_piece)
        if cases:
            caution = by_piece[0]
            warnings.append(caution.words.format(counted(cases, caution.noun)))
    return warnings
