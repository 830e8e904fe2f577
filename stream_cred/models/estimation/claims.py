"""What the fits of single claims share."""

import math
from collections.abc import Collection

import numpy as np

from stream_cred.errors import InputError, counted, quoted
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
    if refused := model._recursion().refused(events):
        event, (_, field, reason) = events[refused[0].first], refused[0]
        bad = sum(int(each.rows.sum()) for each in refused)
        raise InputError(
            f"Contract {quoted(experience.ids[int(event['contract'])].as_py())}: the {field} "
            f"{event[field]:g} {reason} ({counted(bad, 'bad row')} in all)."
        )
    claims = events[(kinds_of(events) == CLAIM) & ((events["amount"] > 0) | (not positive))]
    return renumber(claims)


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
    """For a structure of log claims. From logarithms to money is a factor that is estimated too:
    about e to half the variance within.
    """
    if (own := uncertainty_of(book := summarise(logs), structure, fixed)) is None:
        return None
    freedom = 0 if "within" in fixed else np.sum(book.observations - 1)
    shared = structure.within / math.sqrt(2 * freedom) if freedom else 0.0
    return widened(own, shared=shared).model_copy(update={"relative": True})


def figures_after(model: Model, claims: Array) -> Floats:
    """A row for each of FIGURES, and a column a contract, once the claims are folded."""
    recursion = model._recursion()
    states = np.tile(recursion.start, (claims["contract"][-1] + 1, 1))
    quotes = np.empty((len(states), len(FIGURES)))
    recursion.fold(recursion.parameters, states, claims, False)
    recursion.read(recursion.parameters, states, math.nan, False, quotes)
    return quotes.T
