"""The generalized sequential credibility formula (Landsman and Makov), for one claim.

The estimate of a contract's mean starts at the collective premium. Claim n, of size x, moves it by
equation 12:

    μ̂ₙ = μ̂ₙ₋₁ - aₙ · λ·u′(x - μ̂ₙ₋₁ + μ₀(λ))

u is the family's function (see families.py), λ its precision, μ₀(λ) the mean of its noise,
and aₙ the gain. With the stepwise gain this is equation 26, and for a symmetric family equation 16.
The risk Rₙ is the mean squared error of μ̂ₙ.

A step is `residual`, `score`, `step` and `estimate`, in that order. They are apart so that
kernels.py can run each over many claims at once.

Three things are not the paper's. The guard limits a step. The risk is carried by its own
recursion. And the noise has a `spread`, which is 1 in the paper: "standard units" are multiples
of it. The matched gain, which is not in the paper either, is in posterior.py.
"""

from typing import NamedTuple

from stream_cred.jit.compile import inline
from stream_cred.models.sequential.families import Noise, curve

GAINS = ("stepwise", "first-order", "matched")
STEPWISE, FIRST_ORDER, MATCHED = range(3)


class Rule(NamedTuple):
    """The formula's constants. They are in the units of x, unless they say otherwise."""

    gain: float  # its place in GAINS
    between: float  # R₀, the variance of the contracts' true means
    spread: float
    noise_mean: float  # μ₀(λ), in standard units
    noise_mode: float  # where u′ is zero, in standard units
    information: float  # I = E[(λ·u′)²], equation 21
    kappa: float  # κ = B / I, with B = E[(λ·u″)²] of equation 22; or the user's own κ
    surplus: float  # B - I², which is zero for the normal family alone (Theorem 7)
    root_risk: float  # the mean squared error of the μ at which one claim's score is zero
    low: float  # τ₁ of Remark 1
    high: float  # τ₂


@inline
def residual(rule: Rule, x: float, mean: float) -> float:
    """z = x - μ̂ₙ₋₁ + μ₀(λ), in standard units."""
    return (x - mean) * (1 / rule.spread) + rule.noise_mean


@inline
def score(noise: Noise, z: float) -> float:
    """λ·u′(z), equation 11."""
    _, slope, _ = curve(noise, z, bulk=True)
    return slope


@inline
def step(rule: Rule, n: float, risk: float, z: float, score: float) -> tuple[float, float, float]:
    """Equation 12: the move -aₙ·λ·u′(z) in standard units, then aₙ, then Rₙ. `risk` is Rₙ₋₁."""
    gain = _gain(rule, n, risk)
    move = -gain * (1 / rule.spread) ** 2 * score  # aₙ is in the units of x², as R is
    return _guard(move, z - rule.noise_mode), gain, _risk(rule, risk, gain)


@inline
def estimate(rule: Rule, mean: float, move: float) -> float:
    """μ̂ₙ = μ̂ₙ₋₁ + the move, kept within the bounds (Remark 1)."""
    return min(max(mean + move * rule.spread, rule.low), rule.high)


@inline
def _gain(rule: Rule, n: float, risk: float) -> float:
    if rule.gain == STEPWISE:
        return rule.between / (n * rule.kappa * rule.between + 1)  # Theorem 6, equation 25
    return risk / (rule.kappa * risk + 1)  # Theorem 5, equation 23 with I divided out


@inline
def _guard(move: float, to_root: float) -> float:
    """Never pass the μ at which this claim's score is zero, even if the score has overflowed.

    As printed, equation 12 overshoots after one large claim, and can reach NaN.
    """
    return move if abs(move) < abs(to_root) else to_root


@inline
def _risk(rule: Rule, risk: float, gain: float) -> float:
    """Rₙ = Rₙ₋₁·(1 - 2aI + a²B) + a²I, in a form that cannot round below zero.

    It is the mean square of equation 12's error, with u′ expanded to first order. The gain of
    equation 23 minimises it. Equation 25's Rₙ* lies below the Bayes risk, so it is not used.
    """
    kept = (1 - gain * rule.information) ** 2 + gain * gain * rule.surplus
    # A guarded estimate lies between the last one and the score's root, which bounds its error.
    return min(risk * kept + gain * gain * rule.information, risk + rule.root_risk)
