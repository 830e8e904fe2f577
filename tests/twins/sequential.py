"""Generalized sequential credibility in plain Python, to be read beside Landsman and Makov.

The kernel's `matched` gain uses few nodes, so it agrees with this to about 1e-3. The other gains,
and `matched` for the normal family, agree to 1e-8.
"""

import math
from functools import cache

import numpy as np
from scipy import integrate, optimize


def curves(family, alpha=None, beta=None, power=None):
    """u, u′ and u″ (section 3)."""
    if not isinstance(family, str):
        return family.u, family.du, family.d2u
    return {
        "normal": (lambda x: -x * x / 2, lambda x: -x, lambda x: -1.0),
        "log-gamma": (lambda x: x - exp(x), lambda x: 1 - exp(x), lambda x: -exp(x)),
        "hyperbolic": (
            lambda x: beta * x - np.hypot(1, beta) * np.hypot(1, x),
            lambda x: beta - np.hypot(1, beta) * x / np.hypot(1, x),
            lambda x: -np.hypot(1, beta) / np.hypot(1, x) ** 3,
        ),
        "log-gig": (
            lambda x: alpha * x - beta * (exp(x) + exp(-x)) / 2,
            lambda x: alpha - beta * (exp(x) - exp(-x)) / 2,
            lambda x: -beta * (exp(x) + exp(-x)) / 2,
        ),
        "exponential-power": (
            lambda x: -(abs(x) ** power),
            lambda x: -power * np.sign(x) * abs(x) ** (power - 1),
            lambda x: -power * (power - 1) * abs(x) ** (power - 2),
        ),
        "student-t": (
            lambda x: -np.log1p(x * x),
            lambda x: -2 * x / (1 + x * x),
            lambda x: 2 * (x * x - 1) / (1 + x * x) ** 2,
        ),
    }[family]


def exp(x):
    return np.exp(np.minimum(x, 200))


def expectation(log_density, peak, corner=0.0):
    """A function that gives E[f] under a density with one peak."""
    top, ends = log_density(peak), []
    for reach in (-1e-9, 1e-9):
        while log_density(peak + reach) > top - 80:
            reach *= 2
        ends.append(peak + reach)
    breaks = [peak, corner] if ends[0] < corner < ends[1] and abs(corner - peak) > 1e-6 else [peak]
    breaks += [peak + (end - peak) / 8**n for end in ends for n in range(1, 8) if abs(end) > 1e4]

    def area(f):
        weighted = lambda x: f(x) * math.exp(log_density(x) - top)  # noqa: E731
        return integrate.quad(weighted, *ends, points=breaks, epsabs=0, epsrel=1e-10, full_output=1)

    total = area(lambda x: 1.0)[0]
    return lambda f: area(f)[0] / total


@cache
def constants(family, precision, alpha, beta, power):
    """The mode, μ₀, the variance, I (equation 21) and B (equation 22), for a spread of 1."""
    u, du, d2u = curves(family, alpha, beta, power)
    mode = 0.0 if du(0.0) == 0 else optimize.brentq(du, -150, 150, xtol=1e-14)
    mean = expectation(lambda x: precision * u(x), mode)
    mu0 = mean(lambda x: x)
    variance, i = mean(lambda x: (x - mu0) ** 2), mean(lambda x: (precision * du(x)) ** 2)
    b = math.inf if power and power <= 1.5 else mean(lambda x: (precision * d2u(x)) ** 2)
    return mode, mu0, variance, i, b


def matched(model, mu, risk, x):
    """The mean and variance of N(μ, R) times the likelihood of x."""
    u, du, _ = curves(model.family, model.alpha, model.beta, model.power)
    mode, mu0, *_ = constants(model.family, model.precision, model.alpha, model.beta, model.power)
    lam, s = model.precision, model.spread
    root = x + s * (mu0 - mode)
    slope = lambda m: (mu - m) / risk - lam * du((x - m) / s + mu0) / s  # noqa: E731
    peak = optimize.brentq(slope, min(mu, root) - s, max(mu, root) + s, maxiter=2000)
    mean = expectation(
        lambda m: lam * u((x - m) / s + mu0) - (m - mu) ** 2 / (2 * risk), peak, corner=root
    )
    shift = mean(lambda m: m - peak)
    return peak + shift, mean(lambda m: (m - peak - shift) ** 2)


def quote(model, events, as_of=None):
    u, du, _ = curves(model.family, model.alpha, model.beta, model.power)
    lam, s, r0, log = model.precision, model.spread, model.between, model.scale == "log"
    mode, mu0, variance, i, b = constants(model.family, lam, model.alpha, model.beta, model.power)
    i, b = i / s**2, b / s**4
    kappa = model.kappa or b / i
    if b == math.inf or model.gain == "first-order":
        b = max(kappa, i) * i
    amounts = [e["amount"] for e in events if is_claim(e) and (e["amount"] > 0 or not log)]

    mu, risk = model.collective, r0
    for n, x in enumerate(map(math.log, amounts) if log else amounts, start=1):
        if model.gain == "matched" and r0:
            mu, risk = matched(model, mu, risk, x)
        elif r0:
            a = r0 / (n * kappa * r0 + 1) if model.gain == "stepwise" else risk / (1 + kappa * risk)
            step = -a * lam * du((x - mu) / s + mu0) / s  # equation 12
            mu += min(step, x + s * (mu0 - mode) - mu, key=abs)  # the guard
            ceiling = risk + s**2 * (variance + (mu0 - mode) ** 2)
            risk = min(risk * (1 - 2 * a * i + a * a * b) + a * a * i, ceiling)
        if model.bounds:
            mu = min(max(mu, model.bounds[0]), model.bounds[1])  # Remark 1

    premium, error = mu, math.sqrt(risk)
    if log:
        factor = model.balance or expectation(lambda z: lam * u(z), mode)(
            lambda z: exp(s * (z - mu0))
        )
        premium = factor * math.exp(mu + risk / 2)
        error = premium * math.sqrt(math.expm1(risk))
    return {
        "weight": len(amounts),
        "observed": sum(amounts) / len(amounts) if amounts else None,
        "credibility": max(1 - risk / r0, 0) if r0 else 0,
        "premium": premium,
        "std_error": error,
    }


def is_claim(event):
    if event["amount"] is None or event["count"] is not None:
        return event["amount"] is not None and event["count"] == 1
    return event["exposure"] is None or (event["exposure"] == 0 and event["amount"] != 0)


def takes(model, content):
    return len(content) == 1  # a claim or an exposure, and not a period's total
