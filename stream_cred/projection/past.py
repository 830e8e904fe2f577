"""The ways to look back at a book."""

from typing import NamedTuple


class Past(NamedTuple):
    """With none of these, it is the book as it stands."""

    as_of: float | None = None  # the latest time of an event that counts
    known_at: float | None = None  # the latest time of acceptance that counts
    valued_at: int = 0  # the valuation day, if not the one that the book had then


NOW = Past()
