"""Location dispersion families: standard noise z has a density in proportion to exp(λ·u(z))."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from stream_cred.errors import InputError
from stream_cred.jit.compile import Floats, inline, kernel
from stream_cred.jit.maths import exp
from stream_cred.jit.memory import c_function, call_c

# Each family's shape parameters, with the least and the greatest value of each. Inside these
# limits every constant and every step stays within floating point.
FAMILIES: dict[str, dict[str, tuple[float, float]]] = {
    "normal": {"precision": (1e-32, 1e32)},
    "log-gamma": {"precision": (1e-6, 1e6)},
    "hyperbolic": {"precision": (1e-6, 1e6), "beta": (-100, 100)},
    "log-gig": {"precision": (1e-6, 1e6), "alpha": (-100, 100), "beta": (1e-6, 1e3)},
    "exponential-power": {"precision": (1e-32, 1e32), "power": (1, 50)},
}
NORMAL, LOG_GAMMA, HYPERBOLIC, LOG_GIG, EXPONENTIAL_POWER, OWN = range(6)

# A family as kernels see it: its kind, λ, and up to three numbers that `curve` reads.
Shape: TypeAlias = tuple[float, float, float, float, float]
Function: TypeAlias = Callable[[float], float]

_STEEPEST = 600.0  # e to this power is finite, and so is its product with any legal shape


@dataclass(frozen=True)
class Family:
    """A family of your own: a concave `u` with its first and second derivatives.

    Each takes and returns one float, and numba must be able to compile it. A model with such a
    family works in memory only, because a stored file must not carry code.
    """

    u: Function
    du: Function
    d2u: Function
    name: str = "own"

    def __post_init__(self) -> None:
        self._addresses()

    def _addresses(self) -> list[float]:
        """Kernels call the functions by address, so the cached kernels serve every family."""
        addresses = []
        for name in ("u", "du", "d2u"):
            try:
                addresses.append(float(c_function(getattr(self, name)).address))
            except Exception as error:  # numba raises many kinds, with no common base
                raise InputError(
                    f'numba cannot compile "{name}" of the family "{self.name}". Give a function '
                    "of one float that returns a float, using arithmetic, math or numpy."
                ) from error
        return addresses


def shape_of(
    family: str | Family, precision: float, alpha: float, beta: float, power: float
) -> Shape:
    if isinstance(family, Family):
        u, du, d2u = family._addresses()
        return float(OWN), precision, u, du, d2u
    if family == "hyperbolic":
        alpha = math.hypot(1, beta)
    return float(list(FAMILIES).index(family)), precision, alpha, beta, power


@inline
def known(kind: int, shape: Shape) -> Shape:
    """The same shape, with its kind as a constant. The compiler then drops the other families from
    a loop over `curve`, and can give each instruction several points.
    """
    return float(kind), shape[1], shape[2], shape[3], shape[4]


@inline
def curve(shape: Shape, z: float, bulk: bool = False) -> tuple[float, float, float]:
    """λ·u, λ·u′ and λ·u″ at z. Once this is inlined, what a caller ignores is not computed."""
    kind, precision, alpha, beta, power = shape
    if kind == LOG_GAMMA:
        rise = exp(min(z, _STEEPEST), bulk)
        u, du, d2u = z - rise, 1 - rise, -rise
    elif kind == NORMAL:
        u, du, d2u = -z * z / 2, -z, -1.0
    elif kind == HYPERBOLIC:
        root = math.sqrt(1 + z * z)
        u, du, d2u = beta * z - alpha * root, beta - alpha * z / root, -alpha / root**3
    elif kind == LOG_GIG:
        rise = exp(min(max(z, -_STEEPEST), _STEEPEST), bulk)
        cosh, sinh = (rise + 1 / rise) / 2, (rise - 1 / rise) / 2
        u, du, d2u = alpha * z - beta * cosh, alpha - beta * sinh, -beta * cosh
    elif kind == EXPONENTIAL_POWER:
        if z == 0:
            return 0.0, 0.0, 0.0
        u = -(abs(z) ** power)
        du = power * u / z
        d2u = (power - 1) * du / z
    else:
        u, du, d2u = call_c(int(shape[2]), z), call_c(int(shape[3]), z), call_c(int(shape[4]), z)
    return precision * u, precision * du, precision * d2u


@kernel
def tabulate(shape: Shape, points: Floats, out: Floats) -> None:
    """Write the curve at each point, as three rows."""
    for i in range(len(points)):
        out[0, i], out[1, i], out[2, i] = curve(shape, points[i])
