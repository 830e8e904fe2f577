"""Bühlmann-Straub and exact credibility in plain Python, to be checked against the papers."""

import math
from datetime import UTC, datetime

FIELDS = {
    "loss": ("amount", "exposure"),
    "frequency": ("count", "exposure"),
    "severity": ("amount", "count"),
}
MONTHS = {"year": 12, "quarter": 3, "month": 1}


def quote(model, events, as_of=None):
    """One contract's figures from its live events. `as_of` cuts none of them: it only ages them."""
    total, weight = sums(model, events, as_of)
    if model.model == "exact":
        k = model.prior_weight
    else:
        k = model.within / model.between if model.between else math.inf

    # Kaas, Dannenburg and Goovaerts (1997), equation 11.
    if weight < 0 or k == math.inf or k + weight == 0:
        credibility, premium = 0.0, model.collective
    else:
        credibility = weight / (k + weight)
        premium = (k * model.collective + total) / (k + weight)

    if model.model == "exact":
        variance = posterior_variance(model, premium, k + max(weight, 0))
    else:
        variance = model.between * (1 - credibility)
        premium += model.excess or 0
    return {
        "weight": weight,
        "observed": total / weight if weight > 0 else None,
        "credibility": credibility,
        "premium": premium,
        "std_error": None if variance is None else math.sqrt(variance),
    }


def sums(model, events, as_of):
    """Total and weight: each amount capped, and each event faded by its age in whole periods."""
    total_field, weight_field = FIELDS[model.target]
    cap = getattr(model, "cap", None) or math.inf
    shares = [1.0] * len(events)
    if model.half_life and events:
        periods = [period_of(model, event["time"]) for event in events]
        now = max(periods) if as_of is None else max(*periods, period_of(model, as_of))
        shares = [0.5 ** ((now - period) / model.half_life) for period in periods]
    total = weight = turnover = 0.0
    for event, share in zip(events, shares, strict=True):
        total += share * min(max(event[total_field] or 0, -cap), cap)
        weight += share * (event[weight_field] or 0)
        turnover += share * abs(event[weight_field] or 0)
    return total, weight if abs(weight) > 1e-12 * turnover else 0.0  # cancelled in full


def period_of(model, time):
    if not isinstance(time, datetime):
        return math.floor(time)
    return period_of_day(model, time.astimezone(UTC))


def first_month(model):
    """That of the first period of a year. Months keep to the calendar."""
    return 1 if model.period == "month" else model.year_start or 1


def period_of_day(model, day):
    return (12 * day.year + day.month - first_month(model)) // MONTHS[model.period]


def posterior_variance(model, mean, weight):
    """The variance of the true mean under equation 7, or None where it has none."""
    n = weight / model.dispersion
    match model.family:
        case "normal":
            return 1 / n
        case "poisson" if mean > 0:  # gamma
            return mean / n
        case "binomial" if 0 < mean < 1:  # beta
            return mean * (1 - mean) / (n + 1)
        case "negative-binomial" if mean > 0 and n > 1:  # beta of the second kind
            return mean * (1 + mean) / (n - 1)
        case "gamma" if mean > 0 and n > 1:  # inverse gamma
            return mean**2 / (n - 1)
    return None
