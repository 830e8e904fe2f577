"""One model's states for the contracts of a ledger."""

from stream_cred.engine.states.base import Rating
from stream_cred.engine.states.class_rated import TariffedRating
from stream_cred.engine.states.compound import ProductRating
from stream_cred.engine.states.hierarchy import TreeRating
from stream_cred.engine.states.independent import PlainRating
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model, Recursion

__all__ = ["Rating", "rating_of"]


def rating_of(model: Model, ledger: Ledger, known: int | None = None) -> Rating:
    """`known` is for a fold of the past: how many entries had arrived."""
    rating = _of(model._recursion(), ledger, known)
    return TariffedRating(model, ledger, rating) if model.tariff else rating


def _of(recursion: Recursion, ledger: Ledger, known: int | None) -> Rating:
    if recursion.parts:
        return ProductRating(recursion, ledger, [_of(p, ledger, known) for p in recursion.parts])
    if recursion.tree:
        return TreeRating(recursion, ledger, known)
    return PlainRating(recursion, ledger)
