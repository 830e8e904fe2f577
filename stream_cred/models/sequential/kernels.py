"""Run the formula of formula.py over batches of claims, and read a premium off μ and R."""

import math

from stream_cred.jit.compile import Array, Floats, inline, kernel
from stream_cred.jit.memory import scratch
from stream_cred.models.base import Named, layout, put
from stream_cred.models.sequential import formula
from stream_cred.models.sequential.batch import (
    BATCH,
    CLAIMS,
    MEAN,
    RISK,
    TOTAL,
    ClaimBatch,
    drain,
    fill,
)
from stream_cred.models.sequential.families import LOG_GAMMA, LOG_GIG, Noise, known
from stream_cred.models.sequential.formula import MATCHED, Rule
from stream_cred.models.sequential.posterior import match

PARAMETERS = layout(*Noise._fields, *Rule._fields, "is_concave", "log_scale", "log_factor")
LARGEST = 350.0  # the product of two exponentials of this size is still finite


@inline
def _unpack(p: Named) -> tuple[Noise, Rule]:
    """Copies of the parameters, which stay in registers. A loop that read `p` itself could not be
    vectorised.
    """
    noise = Noise(p.kind, p.precision, p.alpha, p.beta, p.power)
    rule = Rule(
        gain=p.gain,
        between=p.between,
        spread=p.spread,
        noise_mean=p.noise_mean,
        noise_mode=p.noise_mode,
        information=p.information,
        kappa=p.kappa,
        surplus=p.surplus,
        root_risk=p.root_risk,
        low=p.low,
        high=p.high,
    )
    return noise, rule


@inline
def _score(noise: Noise, batch: ClaimBatch, size: int) -> None:
    for j in range(size):
        batch["score"][j] = formula.score(noise, batch["z"][j])


@inline
def _step(noise: Noise, rule: Rule, batch: ClaimBatch, size: int) -> None:
    # The two families that need an exponential get a loop of their own, which is vectorised.
    if noise.kind == LOG_GAMMA:
        _score(known(LOG_GAMMA, noise), batch, size)
    elif noise.kind == LOG_GIG:
        _score(known(LOG_GIG, noise), batch, size)
    else:
        _score(noise, batch, size)
    for j in range(size):
        batch["move"][j], batch["gain"][j], batch["risk"][j] = formula.step(
            rule, batch["claims"][j], batch["risk"][j], batch["z"][j], batch["score"][j]
        )


@kernel
def forecast(parameters: Floats, states: Floats, events: Array, before: Floats) -> float:
    """Fold. Unless `before` is empty, write there the estimate μ before each observed claim."""
    p = parameters.view(PARAMETERS)[0]
    noise, rule = _unpack(p)
    batch = scratch(BATCH)
    log_scale = bool(p.log_scale)
    gain = math.nan
    size = done = 0
    while size or done < len(events):
        size, done = fill(batch, size, states, events, done, log_scale)
        if len(before):
            for j in range(size):
                before[batch["event"][j]] = batch["mean"][j]
        if log_scale:
            for j in range(size):
                batch["x"][j] = math.log(batch["x"][j])
        for j in range(size):
            batch["z"][j] = formula.residual(rule, batch["x"][j], batch["mean"][j])
        if rule.between == 0:
            for j in range(size):
                batch["gain"][j] = batch["move"][j] = 0.0
        elif rule.gain == MATCHED:
            match(noise, rule, p.is_concave > 0, batch, size)
        else:
            _step(noise, rule, batch, size)
        for j in range(size):
            batch["mean"][j] = formula.estimate(rule, batch["mean"][j], batch["move"][j])
        if size and batch["event"][size - 1] == len(events) - 1:
            gain = batch["gain"][size - 1]
        size = drain(batch, size, states, events, log_scale)
    return gain


@kernel
def fold(parameters: Floats, states: Floats, events: Array, dated: bool) -> float:
    return forecast(parameters, states, events, parameters[:0])  # a kernel creates no array


@kernel
def read(parameters: Floats, states: Floats, as_of: float, dated: bool, quotes: Floats) -> None:
    p = parameters.view(PARAMETERS)[0]
    between = p.between
    log_scale = p.log_scale
    log_factor = p.log_factor
    for row in range(len(states)):
        claims = states[row, CLAIMS]
        premium = states[row, MEAN]
        risk = states[row, RISK]
        std_error = math.sqrt(risk)
        if log_scale:  # the mean and deviation of a lognormal true premium
            premium = math.exp(min(premium + risk / 2 + log_factor, LARGEST))
            std_error = premium * math.sqrt(math.expm1(min(risk, LARGEST)))
        observed = states[row, TOTAL] / claims if claims else math.nan
        credibility = 1 - risk / between if risk < between else 0.0
        put(quotes[row], claims, observed, credibility, premium, std_error)
