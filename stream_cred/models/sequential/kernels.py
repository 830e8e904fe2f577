"""The generalized sequential credibility formula (Landsman and Makov, equations 12 and 26)."""

import math
from typing import NamedTuple

from stream_cred.jit import AHEAD, Array, Floats, inline, kernel, prefetch
from stream_cred.models.sequential.claims import CLAIM, classify
from stream_cred.models.sequential.families import Shape, curve
from stream_cred.models.sequential.posterior import match

CLAIMS, TOTAL, MEAN, RISK = range(4)  # n, the sum of the amounts in money, μ and R
GAINS = ("stepwise", "first-order", "matched")
STEPWISE, FIRST_ORDER, MATCHED = range(3)

LARGEST = 350.0  # the product of two exponentials of this size is still finite


class Rule(NamedTuple):
    """The parameters after the target, the months and the Shape. Units are the observation's."""

    gain: float  # its place in GAINS
    log_scale: float
    between: float  # R₀
    spread: float
    noise_mean: float  # μ₀, in standard units
    noise_mode: float  # likewise
    information: float  # I
    kappa: float  # κ
    surplus: float  # B - I², which is zero for the normal family alone
    root_risk: float  # the mean squared error of one claim's root of the score
    low: float
    high: float
    log_balance: float


@inline
def _unpack(p: Floats) -> tuple[Shape, Rule]:
    r = p[7:]
    rule = Rule(r[0], r[1], r[2], r[3], r[4], r[5], r[6], r[7], r[8], r[9], r[10], r[11], r[12])
    return (p[2], p[3], p[4], p[5], p[6]), rule


@inline
def _gain(rule: Rule, claims: float, risk: float) -> float:
    """aₙ of Theorem 6 (equation 25), or of Theorem 5 (equation 23)."""
    if rule.gain == STEPWISE:
        return rule.between / (claims * rule.kappa * rule.between + 1)
    return risk / (rule.kappa * risk + 1)


@inline
def _guard(move: float, to_root: float) -> float:
    """Never pass the root of the score. A score that overflowed stops there too."""
    return move if abs(move) < abs(to_root) else to_root


@inline
def _risk(rule: Rule, risk: float, gain: float) -> float:
    """R(1 - 2aI + a²B) + a²I, in a form that cannot round below zero."""
    kept = (1 - gain * rule.information) ** 2 + gain * gain * rule.surplus
    # A guarded estimate lies between the last one and the root, which bounds its error.
    return min(risk * kept + gain * gain * rule.information, risk + rule.root_risk)


@inline
def _step(shape: Shape, rule: Rule, state: Floats, amount: float) -> float:
    """Observe one claim. Return the gain, which for `matched` is the new variance."""
    state[CLAIMS] += 1
    state[TOTAL] += amount
    mean, risk, spread = state[MEAN], state[RISK], rule.spread
    if rule.between == 0:
        return 0.0
    unit = 1 / spread
    z = ((math.log(amount) if rule.log_scale else amount) - mean) * unit + rule.noise_mean
    if rule.gain == MATCHED:
        information = rule.information * spread**2
        move, variance = match(shape, rule.noise_mode, information, z, risk * unit**2)
        gain = risk = min(variance * spread**2, risk)
    else:
        gain = _gain(rule, state[CLAIMS], risk)
        move = _guard(-gain * unit**2 * curve(shape, z)[1], z - rule.noise_mode)
        risk = _risk(rule, risk, gain)
    state[MEAN], state[RISK] = min(max(mean + move * spread, rule.low), rule.high), risk
    return gain


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    shape, rule = _unpack(parameters)
    gain = math.nan
    for i in range(len(events)):
        if i + AHEAD < len(events):
            prefetch(states, events[i + AHEAD]["contract"])
        event = events[i]
        if classify(event) == CLAIM and (event["amount"] > 0 or not rule.log_scale):
            gain = _step(shape, rule, states[event["contract"]], event["amount"])
        else:
            gain = math.nan
    return gain


@kernel
def forecast(parameters: Floats, states: Floats, claims: Array, out: Floats) -> None:
    """Fold claims that are all observed, and write the estimate μ that each one met."""
    for i in range(len(claims)):
        out[i] = states[claims[i]["contract"], MEAN]
        fold(parameters, states, claims[i : i + 1], False)


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, out: Floats) -> None:
    _, rule = _unpack(parameters)
    for row in range(len(states)):
        claims, premium, risk = states[row, CLAIMS], states[row, MEAN], states[row, RISK]
        error = math.sqrt(risk)
        if rule.log_scale:  # the mean and deviation of a lognormal true premium
            premium = math.exp(min(premium + risk / 2 + rule.log_balance, LARGEST))
            error = premium * math.sqrt(math.expm1(min(risk, LARGEST)))
        out[row, 0] = claims
        out[row, 1] = states[row, TOTAL] / claims if claims else math.nan
        out[row, 2] = 1 - risk / rule.between if risk < rule.between else 0.0
        out[row, 3], out[row, 4] = premium, error
