"""The generalized sequential credibility formula (Landsman and Makov, equations 12 and 26)."""

import math
from typing import NamedTuple

from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import scratch
from stream_cred.models.sequential.batch import CLAIMS, MEAN, RISK, TOTAL, WAVE, Wave, drain, fill
from stream_cred.models.sequential.families import LOG_GAMMA, LOG_GIG, Shape, curve, known
from stream_cred.models.sequential.posterior import match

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
def _observe(rule: Rule, wave: Wave, size: int) -> None:
    """z = x - μ + μ₀, in standard units."""
    if rule.log_scale:
        for j in range(size):
            wave["x"][j] = math.log(wave["x"][j])
    for j in range(size):
        wave["z"][j] = (wave["x"][j] - wave["mean"][j]) * (1 / rule.spread) + rule.noise_mean


@inline
def _score(shape: Shape, wave: Wave, size: int) -> None:
    """λ·u′(z)."""
    for j in range(size):
        wave["score"][j] = curve(shape, wave["z"][j], bulk=True)[1]


@inline
def _step(shape: Shape, rule: Rule, wave: Wave, size: int) -> None:
    """Equation 12: the move is -aₙ·λ·u′(z), and then guarded."""
    if shape[0] == LOG_GAMMA:
        _score(known(LOG_GAMMA, shape), wave, size)
    elif shape[0] == LOG_GIG:
        _score(known(LOG_GIG, shape), wave, size)
    else:
        _score(shape, wave, size)
    for j in range(size):
        gain = _gain(rule, wave["claims"][j], wave["risk"][j])
        move = -gain * (1 / rule.spread) ** 2 * wave["score"][j]
        wave["move"][j] = _guard(move, wave["z"][j] - rule.noise_mode)
        wave["gain"][j], wave["risk"][j] = gain, _risk(rule, wave["risk"][j], gain)


@kernel
def forecast(parameters: Floats, states: Floats, events: Array, met: Floats) -> float:
    """Fold, and write in `met`, unless it is empty, the estimate μ that each observed claim met."""
    shape, rule = _unpack(parameters)
    wave, log_scale, gain = scratch(WAVE), bool(rule.log_scale), math.nan
    size = done = 0
    while size or done < len(events):
        size, done = fill(wave, size, states, events, done, log_scale)
        if len(met):
            for j in range(size):
                met[wave["event"][j]] = wave["mean"][j]
        _observe(rule, wave, size)
        if rule.between == 0:
            for j in range(size):
                wave["gain"][j] = wave["move"][j] = 0.0
        elif rule.gain == MATCHED:
            match(shape, rule.noise_mode, rule.information, rule.spread, wave, size)
        else:
            _step(shape, rule, wave, size)
        for j in range(size):
            mean = wave["mean"][j] + wave["move"][j] * rule.spread
            wave["mean"][j] = min(max(mean, rule.low), rule.high)
        if size and wave["event"][size - 1] == len(events) - 1:
            gain = wave["gain"][size - 1]
        size = drain(wave, size, states, events, log_scale)
    return gain


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    return forecast(parameters, states, events, parameters[:0])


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
