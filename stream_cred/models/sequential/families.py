"""Location dispersion families: standard noise z has a density in proportion to exp(λ·u(z))."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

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
    "student-t": {"precision": (1.55, 1e6)},  # its variance is infinite at 1.5
}
NORMAL, LOG_GAMMA, HYPERBOLIC, LOG_GIG, EXPONENTIAL_POWER, STUDENT_T, OWN = range(7)

Function: TypeAlias = Callable[[float], float]

_STEEPEST = 600.0  # e to this power is finite, and so is its product with any legal shape


class Noise(NamedTuple):
    """A claim's standard noise as kernels see it: a family, with its shape parameters.

    A Family of the user's own has no shape, so the last three hold the addresses of u, u′ and u″.
    """

    kind: float  # the family's place in FAMILIES, or OWN
    precision: float  # λ
    alpha: float
    beta: float
    power: float


@dataclass(frozen=True)
class Family:
    """Your own claim distribution for `Sequential`: a density in proportion to exp(λ·u).

    Each function takes and returns one float, and numba must be able to compile it. A model with
    such a family works in memory only, because a stored file must not carry code.

    Parameters
    ----------
    u
        A function of the noise z, with one peak. It must be concave (Theorem 2), or else symmetric
        and falling away from its peak (Theorem 3).
    du
        Its first derivative. The model checks both derivatives against `u`.
    d2u
        Its second derivative.
    name
        What descriptions and messages call the family.

    Examples
    --------
    The normal family by hand, which gives Bühlmann's premium:

    >>> normal = sc.Family(u=lambda z: -z * z / 2, du=lambda z: -z, d2u=lambda z: -1.0)
    >>> model = sc.Sequential(family=normal, precision=1, spread=30, collective=100, between=100)
    >>> round(sc.Engine(model).update("A", amount=200).premium, 4)
    110.0
    """

    u: Function
    du: Function
    d2u: Function
    name: str = "own"

    def __post_init__(self) -> None:
        _addresses(self)  # refuses at once a function that does not compile


def _addresses(family: Family) -> list[float]:
    """The addresses of u, u′ and u″. Kernels call by address, so one kernel serves any family."""
    addresses = []
    for name in ("u", "du", "d2u"):
        try:
            addresses.append(float(c_function(getattr(family, name)).address))
        except Exception as error:  # numba raises many kinds, with no common base
            raise InputError(
                f'numba cannot compile "{name}" of the family "{family.name}". Give a function '
                "of one float that returns a float, using arithmetic, math or numpy."
            ) from error
    return addresses


def shape_limits(family: str | Family) -> dict[str, tuple[float, float]]:
    return {"precision": (1e-6, 1e6)} if isinstance(family, Family) else FAMILIES[family]


def make_noise(
    family: str | Family, precision: float, alpha: float, beta: float, power: float
) -> Noise:
    if isinstance(family, Family):
        return Noise(float(OWN), precision, *_addresses(family))
    if family == "hyperbolic":
        alpha = math.hypot(1, beta)
    return Noise(float(list(FAMILIES).index(family)), precision, alpha, beta, power)


@inline
def known(kind: int, noise: Noise) -> Noise:
    """The same noise, with its kind as a constant. The compiler then drops the other families from
    a loop over `curve`, and can give each instruction several points.
    """
    return Noise(float(kind), noise.precision, noise.alpha, noise.beta, noise.power)


@inline
def curve(noise: Noise, z: float, bulk: bool = False) -> tuple[float, float, float]:
    """λ·u, λ·u′ and λ·u″ at z (section 3.1 and equation 14).

    Once this is inlined, what a caller ignores is not computed. `bulk` picks the exponential that
    a loop can take for several points at once.
    """
    kind, precision, alpha, beta, power = noise
    if kind == LOG_GAMMA:
        rise = exp(min(z, _STEEPEST), bulk)
        u = z - rise
        du = 1 - rise
        d2u = -rise
    elif kind == NORMAL:
        u = -z * z / 2
        du = -z
        d2u = -1.0
    elif kind == HYPERBOLIC:
        root = math.sqrt(1 + z * z)
        u = beta * z - alpha * root
        du = beta - alpha * z / root
        d2u = -alpha / root**3
    elif kind == LOG_GIG:
        rise = exp(min(max(z, -_STEEPEST), _STEEPEST), bulk)
        cosh = (rise + 1 / rise) / 2
        sinh = (rise - 1 / rise) / 2
        u = alpha * z - beta * cosh
        du = alpha - beta * sinh
        d2u = -beta * cosh
    elif kind == EXPONENTIAL_POWER:
        if z == 0:
            return 0.0, 0.0, 0.0
        u = -(abs(z) ** power)
        du = power * u / z
        d2u = (power - 1) * du / z
    elif kind == STUDENT_T:
        near = 1 / (1 + z * z)
        u = -math.log1p(z * z)
        du = -2 * z * near
        d2u = 2 * near * (1 - 2 * near)
    else:  # the user's own functions, by their addresses
        u = call_c(int(alpha), z)
        du = call_c(int(beta), z)
        d2u = call_c(int(power), z)
    return precision * u, precision * du, precision * d2u


@kernel
def tabulate(noise: Noise, points: Floats, out: Floats) -> None:
    """Write the curve at each point, as three rows."""
    for i in range(len(points)):
        out[0, i], out[1, i], out[2, i] = curve(noise, points[i])
