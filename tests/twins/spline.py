"""Spline-loss credibility in plain Python, to be read beside Young (1998)."""

import math

import numpy as np
from numpy.polynomial import Legendre
from scipy.special import gamma, polygamma

import stream_cred as sc
from tests.twins.sequential import is_claim

LOGNORMAL = {"family": "lognormal", "median": 30.0, "within": 0.8, "between": 0.3}
SHAPED = {"collective": 40.0, "shape": 3.0, "between": 0.2}
EXAMPLES = {
    "spline-predictive": sc.Spline(family="inverse-gamma", **SHAPED),
    "spline-curvature": sc.Spline(**LOGNORMAL, interval=(3, 200), penalty=1e5),
    "spline-slope": sc.Spline(
        family="gamma", **SHAPED, interval=(5, 150), penalty=50, derivative=1
    ),
    "spline-venter": sc.Spline(family="inverse-gamma", **SHAPED, estimator="log-linear"),
}
NODES, WEIGHTS = np.polynomial.legendre.leggauss(200)


def prior(model):
    """r, α and β."""
    r, m = model.shape, model.collective
    if model.family == "gamma":
        return r, 2 + 1 / model.between, m * (1 + 1 / model.between) / r
    return r, 1 / model.between, 1 / (model.between * m * (r - 1))


def posterior(model, n, t):
    """The credibility, and the mean and variance of the contract's true mean."""
    if model.family == "lognormal":
        z = n * model.between / (model.within + n * model.between)
        risk = (1 - z) * model.between
        mean = t**z * model.median ** (1 - z) * math.exp((model.within + risk) / 2)
        return z, mean, mean**2 * math.expm1(risk)
    r, alpha, beta = prior(model)
    alpha += n * r
    if model.family == "gamma":
        mean = r * (beta + n * t) / (alpha - 1)
        return n * r / (alpha - 1), mean, mean**2 / (alpha - 2)
    mean = alpha / ((beta + n / t) * (r - 1))
    return n * r / alpha, mean, mean**2 / alpha


def density(model, n, t):
    """Of the statistic, up to a constant."""
    if model.family == "lognormal":
        return (
            np.exp(-(np.log(t / model.median) ** 2) / (2 * (model.within / n + model.between))) / t
        )
    r, alpha, beta = prior(model)
    s = n * t if model.family == "gamma" else n / t
    return np.exp(-n * r * np.log1p(beta / s) - alpha * np.log1p(s / beta)) / t


def polynomial(model, n):
    """Equation 3.5, in another basis of the same polynomials."""
    a, b = model.interval
    t = a * (b / a) ** ((NODES + 1) / 2)
    f = WEIGHTS * t * density(model, n, t)
    basis = [Legendre.basis(i, (a, b)) for i in range(model.degree + 1)]
    plain, bent = (np.array([p.deriv(k)(t) for p in basis]) for k in (0, model.derivative))
    matrix = (plain * f) @ plain.T + model.penalty * (bent * f) @ bent.T
    return Legendre(np.linalg.solve(matrix, (plain * f) @ posterior(model, n, t)[1]), (a, b))


def quote(model, events, as_of=None):
    x = np.array([e["amount"] for e in events if is_claim(e) and e["amount"] > 0], float)
    n, t = len(x), 1.0
    if n:
        geometric = math.exp(np.log(x).mean())
        t = {"lognormal": geometric, "gamma": x.mean()}.get(model.family) or n / (1 / x).sum()
    z, mean, variance = posterior(model, n, t)
    premium = mean
    if n and model.estimator == "log-linear" and model.family != "lognormal":
        r, alpha, beta = prior(model)
        z = float(n / (n + polygamma(1, r) / polygamma(1, alpha)))
        p = z if model.family == "gamma" else -z
        moment = beta**p * gamma(alpha - p) / gamma(alpha) * (gamma(r + p / n) / gamma(r)) ** n
        premium = model.collective * geometric**z / moment
    elif n and model.penalty:
        d, edge = polynomial(model, n), np.clip(t, *model.interval)
        premium = d(edge) + max(d.deriv()(edge), 0) * (t - edge)
    return {
        "weight": n,
        "observed": float(x.mean()) if n else None,
        "credibility": z,
        "premium": float(premium),
        "std_error": math.sqrt(variance + (premium - mean) ** 2),
    }


def takes(model, content):
    return len(content) == 1 and content.get("amount", 0) >= 0
