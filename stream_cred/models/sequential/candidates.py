"""The sequential models among which a fit chooses."""

import math
from itertools import product
from typing import Any

from stream_cred.errors import InputError
from stream_cred.models.estimation.structure import Structure
from stream_cred.models.sequential.constants import constants_of
from stream_cred.models.sequential.families import shape_limits
from stream_cred.models.sequential.formula import GAINS
from stream_cred.models.sequential.model import Sequential, family_name, noise_of

# The normal family stands first, to win ties. A grid is enough: the error is flat near its least.
_GRIDS: dict[str, dict[str, tuple[float, ...]]] = {
    "normal": {"precision": (1,)},
    "log-gamma": {"precision": (0.25, 0.5, 1, 2, 4, 10)},
    "hyperbolic": {"precision": (0.5, 1.5, 4), "beta": (0, -0.2, 0.2, -0.5, 0.5, -1.5, 1.5)},
    "log-gig": {"precision": (1,), "alpha": (0, -0.5, 0.5, -1.5, 1.5), "beta": (0.2, 1)},
    "exponential-power": {"precision": (1,), "power": (1, 1.3, 1.6, 3, 4)},
    "student-t": {"precision": (2, 3, 5.5)},  # 3, 5 and 10 degrees of freedom
}
_OWN_GRID: dict[str, tuple[float, ...]] = {"precision": (0.25, 1, 4)}
SELF_SCALING = ("normal", "exponential-power")  # their precision and spread do the same job
_HALVINGS = 30  # of the range of a precision's logarithm, which leave it right to six figures


def candidates(fixed: dict[str, Any]) -> list[Sequential]:
    """Every family, shape and gain that `fixed` allows, with stand-ins for the structure."""
    models = []
    faults = []
    for parameters in _combinations(fixed):
        try:
            models.append(Sequential(**parameters))
        except InputError as fault:  # such as a power too low for this gain
            faults.append(fault)
    if not models:
        raise faults[0]
    return models


def _combinations(fixed: dict[str, Any]) -> list[dict[str, Any]]:
    """The parameters of each candidate."""
    gains: tuple[str, ...] = GAINS
    if fixed.get("kappa") is not None:
        gains = tuple(gain for gain in GAINS if gain != "matched")  # which has no use for one
    stand_ins = {"collective": _inside(fixed.get("bounds")), "between": 1.0}
    if fixed.get("scale") == "log":
        fixed = {"balance": 1.0, **fixed}  # until the winner's premiums are checked
    combinations = []
    for family in _families(fixed):
        grid = _GRIDS.get(family, _OWN_GRID) if isinstance(family, str) else _OWN_GRID
        options: dict[str, tuple[Any, ...]] = {**grid, "gain": gains}
        free = {name: values for name, values in options.items() if name not in fixed}
        for values in product(*free.values()):
            chosen = dict(zip(free, values, strict=True))
            combinations.append({"family": family, **stand_ins, **chosen, **fixed})
    return combinations


def _families(fixed: dict[str, Any]) -> list[Any]:
    """The family that is fixed, or else all that have the shape parameters which are."""
    if "family" in fixed:
        return [fixed["family"]]
    shape = {name for name in ("alpha", "beta", "power") if fixed.get(name) is not None}
    families = [name for name, grid in _GRIDS.items() if shape <= set(grid)]
    return families or ["normal"]  # which will then refuse that shape, and say why


def _inside(bounds: Any) -> float:
    """A collective that the bounds allow. The model itself reports bounds that are malformed."""
    try:
        return min(max(0.0, float(bounds[0])), float(bounds[1]))
    except (TypeError, ValueError, LookupError):
        return 0.0


def fitted_variance(model: Sequential, structure: Structure, fixed: dict[str, Any]) -> Sequential:
    """The candidate with the book's structure, its noise stretched to the variance within."""
    changes = {"collective": structure.collective, "between": max(structure.between, 0.0)}
    free_precision = "precision" not in fixed
    free_spread = "spread" not in fixed
    if model.family == "normal" and free_precision:
        changes["precision"] = model.spread**2 / structure.within
    elif free_spread:
        if free_precision or fixed.get("family") not in SELF_SCALING:
            changes["spread"] = math.sqrt(structure.within / constants_of(noise_of(model)).variance)
    elif free_precision:
        changes["precision"] = _precision_for(model, structure.within / model.spread**2)
    return model._with(**changes)


def _precision_for(model: Sequential, variance: float) -> float:
    """The λ that comes closest to this variance of standard noise, which falls as λ rises."""
    low, high = shape_limits(model.family)["precision"]
    noise = noise_of(model)
    for _ in range(_HALVINGS):
        middle = math.sqrt(low * high)
        if constants_of(noise._replace(precision=middle)).variance > variance:
            low = middle
        else:
            high = middle
    return middle


def label(model: Sequential) -> str:
    """The family with its shape, such as 'hyperbolic (precision 0.5, beta 0.2)'."""
    names = ("power",) if model.family in SELF_SCALING else ("precision", "alpha", "beta")
    values = {name: getattr(model, name) for name in names}
    shape = [f"{name} {value:.3g}" for name, value in values.items() if value is not None]
    if not shape:
        return family_name(model)
    return f"{family_name(model)} ({', '.join(shape)})"
