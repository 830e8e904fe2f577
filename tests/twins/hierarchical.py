"""Jewell's premium as the best linear predictor, straight from the covariances of the book."""

import numpy as np

import stream_cred as sc

EXAMPLES = {"hierarchical": sc.Hierarchical(collective=40.0, within=900.0, between=(60, 0, 100))}


def _sums(model, events):
    total, weight = {"loss": ("amount", "exposure"), "frequency": ("count", "exposure")}.get(
        model.target, ("amount", "count")
    )
    return tuple(round(sum(event[field] or 0 for event in events), 13) for field in (total, weight))


def quote(model, events, as_of=None, path=None, others=()):
    """`others` holds the path and the events of each other contract. A path of None is alone."""
    book = [(path, events), *others]
    totals, weights = np.array([_sums(model, own) for _, own in book], float).T
    total, weight = totals[0], weights[0]
    totals[weights < 0] = weights[weights < 0] = 0

    def covariance(i, j):
        a, b = book[i][0], book[j][0]
        levels = range(1, len(model.between))
        shared = sum(a[:n] == b[:n] for n in levels) if a and b else 0
        return sum(model.between if i == j else model.between[:shared])

    prior = np.array([[covariance(i, j) for j in range(len(book))] for i in range(len(book))])
    # (prior⁻¹ + diag(weights) / within)⁻¹, in a form that needs no inverse of either.
    posterior = np.linalg.solve(np.eye(len(book)) + prior * weights / model.within, prior)
    shift = posterior @ (totals - weights * model.collective) / model.within
    own = weights[0] * model.between[-1]
    return {
        "weight": float(weight),
        "observed": float(total / weight) if weight > 0 else None,
        "credibility": float(own / (own + model.within)),
        "premium": float(model.collective + shift[0]),
        "std_error": float(posterior[0, 0] ** 0.5),
    }
