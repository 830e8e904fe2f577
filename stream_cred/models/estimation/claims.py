"""What the fits of single claims share."""

import math
from collections.abc import Collection

import numpy as np

from stream_cred.errors import InputError, counted
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import FIGURES, Model
from stream_cred.models.estimation.doubt import uncertainty_of, widened
from stream_cred.models.estimation.experience import Cells, Experience
from stream_cred.models.estimation.structure import Structure, summarise
from stream_cred.models.shared.single_claims import CLAIM, kinds_of
from stream_cred.models.uncertainty import Uncertainty


def observed_claims(experience: Experience, model: Model, positive: bool) -> Array:
    """The claims, or the `positive` ones alone, with their contracts numbered from zero. An event
    that the model refuses stops the fit.
    """
    events = experience.events
    refusals = model._recursion().refused(events)
    if refusals:
        refusal = refusals[0]
        event = events[refusal.first]
        bad_rows = sum(int(refused.rows.sum()) for refused in refusals)
        raise InputError(
            f"Contract {experience.quoted_id(event['contract'])}: the {refusal.field} "
            f"{event[refusal.field]:g} {refusal.reason} ({counted(bad_rows, 'bad row')} in all)."
        )
    observed = kinds_of(events) == CLAIM
    if positive:
        observed &= events["amount"] > 0
    return renumber(events[observed])


def renumber(claims: Array) -> Array:
    """Number the contracts from zero without gaps, in place. Each one's claims lie together."""
    contract = claims["contract"]
    claims["contract"] = np.cumsum(np.diff(contract, prepend=contract[:1]) != 0)
    return claims


def cells_of(claims: Array, values: Floats) -> Cells:
    """Each claim's value as an observation of weight 1."""
    ones = np.ones(len(claims))
    return Cells(claims["contract"].copy(), ones, values, ones)


def log_uncertainty(
    logs: Cells, structure: Structure, fixed: Collection[str]
) -> Uncertainty | None:
    """The uncertainty of a structure of log claims.

    The factor from logarithms to money is about e to half the variance within. So it is estimated
    too, and all contracts share its error.
    """
    book = summarise(logs)
    uncertainty = uncertainty_of(book, structure, fixed)
    if uncertainty is None:
        return None
    shared = 0.0
    freedom = np.sum(book.observations - 1)
    if freedom and "within" not in fixed:
        shared = structure.within / math.sqrt(2 * freedom)
    return widened(uncertainty, shared=shared).model_copy(update={"relative": True})


def figures_after(model: Model, claims: Array) -> Floats:
    """A row for each of FIGURES, and a column a contract, once the claims are folded."""
    recursion = model._recursion()
    states = np.tile(recursion.start, (claims["contract"][-1] + 1, 1))
    quotes = np.empty((len(states), len(FIGURES)))
    recursion.fold(recursion.parameters, states, claims, False)
    recursion.read(recursion.parameters, states, math.nan, False, quotes)
    return quotes.T
