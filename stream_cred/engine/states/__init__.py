"""A state for each contract of a ledger, folded and read under one model.

There is a class for each way in which contracts relate: alone, in a hierarchy, in a compound of two
models, and under a tariff's class rates. A valuation wraps any of them.
"""

from stream_cred.engine.states.adjustment import adjustment_of
from stream_cred.engine.states.base import States
from stream_cred.engine.states.class_rated import ClassRatedStates
from stream_cred.engine.states.compound import CompoundStates
from stream_cred.engine.states.hierarchy import HierarchyStates
from stream_cred.engine.states.independent import IndependentStates
from stream_cred.engine.states.valued import ValuedStates
from stream_cred.engine.view import View
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import Model


def states_of(model: Model, ledger: Ledger, view: View) -> States:
    states = unvalued_states_of(model, ledger, view.known)
    return ValuedStates(model, ledger, states, view) if model.valuation else states


def unvalued_states_of(model: Model, ledger: Ledger, known: int | None = None) -> States:
    """`known` is for a fold of the past: how many entries had arrived."""
    states = _of(model, ledger, known)
    return ClassRatedStates(model, ledger, states) if model.tariff else states


def _of(model: Model, ledger: Ledger, known: int | None) -> States:
    recursion, adjustment = model._recursion(), adjustment_of(model)
    if recursion.combine:
        parts = [_of(part, ledger, known) for part in model._models]
        return CompoundStates(recursion, adjustment, ledger, parts)
    if recursion.tree:
        return HierarchyStates(recursion, adjustment, ledger, known)
    return IndependentStates(recursion, adjustment, ledger)
