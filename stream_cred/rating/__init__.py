"""One model's states for the contracts of a ledger."""

from stream_cred.models.base import Recursion
from stream_cred.rating.plain import Rating
from stream_cred.rating.product import ProductRating
from stream_cred.rating.tree import TreeRating
from stream_cred.store.ledger import Ledger

__all__ = ["Rating", "rating_of"]


def rating_of(recursion: Recursion, ledger: Ledger, known: int | None = None) -> Rating:
    """`known` is for a fold of the past: how many entries had arrived."""
    if recursion.parts:
        parts = [rating_of(part, ledger, known) for part in recursion.parts]
        return ProductRating(recursion, ledger, parts)
    return TreeRating(recursion, ledger, known) if recursion.tree else Rating(recursion, ledger)
