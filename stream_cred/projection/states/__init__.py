"""The third step: a state for each contract, which one model folds and reads.

There is a class for each way in which contracts relate: alone, in a hierarchy, and in a compound of
two models.
"""

from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model
from stream_cred.projection.price import Pricing
from stream_cred.projection.states.base import States
from stream_cred.projection.states.compound import CompoundStates
from stream_cred.projection.states.hierarchy import HierarchyStates
from stream_cred.projection.states.independent import IndependentStates


def states_of(model: Model, ledger: Ledger, arrived: int | None = None) -> States:
    """`arrived` is for a fold of the past: how many entries had come."""
    recursion = model._recursion()
    if recursion.combine:
        parts = [states_of(part, ledger, arrived) for part in model._models]
        return CompoundStates(recursion, parts, [Pricing.of(part) for part in model._models])
    if recursion.tree:
        return HierarchyStates(recursion, ledger, arrived)
    return IndependentStates(recursion, ledger)
