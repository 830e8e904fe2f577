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


def candidates(fixed: dict[str, Any]) -> list[Sequential]:
    """Every family, shape and gain that `fixed` allows, with stand-ins for the structure."""
    models, faults = [], []
    for parameters in _combinations(fixed):
        try:
            models.append(Sequential(**parameters))
        except InputError as fault:  # such as a power too low for this gain
            faults.append(fault)
    if not models:
        raise faults[0]
    return models


def _combinations(fixed: dict[str, Any]) -> list[dict[str, Any]]:
    shaped = {name for name in ("alpha", "beta", "power") if fixed.get(name) is not None}
    families = [name for name, grid in _GRIDS.items() if shaped <= set(grid)] or ["normal"]
    gains = GAINS if fixed.get("kappa") is None else GAINS[:2]
    stand_ins = {"collective": _inside(fixed.get("bounds")), "between": 1.0}
    if fixed.get("scale") == "log":
        fixed = {"balance": 1.0, **fixed}  # until the winner's premiums are checked
    combinations = []
    for family in [fixed["family"]] if "family" in fixed else families:
        grid = _GRIDS.get(family, _OWN_GRID) if isinstance(family, str) else _OWN_GRID
        options: dict[str, tuple[Any, ...]] = {**grid, "gain": gains}
        free = {name: values for name, values in options.items() if name not in fixed}
        for values in product(*free.values()):
            chosen = dict(zip(free, values, strict=True))
            combinations.append({"family": family, **stand_ins, **chosen, **fixed})
    return combinations


def _inside(bounds: Any) -> float:
    """A collective that the bounds allow. The model itself reports bounds that are malformed."""
    try:
        return min(max(0.0, float(bounds[0])), float(bounds[1]))
    except (TypeError, ValueError, LookupError):
        return 0.0


def fitted_variance(model: Sequential, structure: Structure, fixed: dict[str, Any]) -> Sequential:
    """The candidate with the book's structure, its noise stretched to the variance within."""
    changes = {"collective": structure.collective, "between": max(structure.between, 0.0)}
    free_precision, free_spread = "precision" not in fixed, "spread" not in fixed
    if model.family == "normal" and free_precision:
        changes["precision"] = model.spread**2 / structure.within
    elif free_spread:
        if free_precision or fixed.get("family") not in SELF_SCALING:
            changes["spread"] = math.sqrt(structure.within / constants_of(noise_of(model)).variance)
    elif free_precision:
        changes["precision"] = _precision_for(model, structure.within / model.spread**2)
    return changed(model, **changes)


def _precision_for(model: Sequential, variance: float) -> float:
    """The λ that comes closest to this variance of standard noise, which falls as λ rises."""
    low, high = shape_limits(model.family)["precision"]
    noise = noise_of(model)
    for _ in range(30):
        middle = math.sqrt(low * high)
        wider = constants_of(noise._replace(precision=middle)).variance > variance
        low, high = (middle, high) if wider else (low, middle)
    return middle


def changed(model: Sequential, **changes: Any) -> Sequential:
    """A copy with other parameters. Unlike pydantic's own copy, it is checked."""
    return Sequential(**{**dict(model), **changes})


def label(model: Sequential) -> str:
    """The family with its shape, such as 'hyperbolic (precision 0.5, beta 0.2)'."""
    names = ("power",) if model.family in SELF_SCALING else ("precision", "alpha", "beta")
    shape = [f"{name} {value:.3g}" for name in names if (value := getattr(model, name)) is not None]
    return f"{family_name(model)} ({', '.join(shape)})" if shape else family_name(model)
