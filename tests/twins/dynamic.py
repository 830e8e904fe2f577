"""Dynamic credibility from a contract's sums by period, with one loop and no state."""

import math
from datetime import UTC, datetime, timedelta

import stream_cred as sc
from tests.twins.linear import FIELDS, MONTHS, first_month, period_of

_MOVING = {"growth": 0.04, "level_error": 0.05, "persistence": 0.8, "caution": 0.3, "load": 1.1}
EXAMPLES = {
    "dynamic": sc.Dynamic(levels=[36, 44, 39, 41], start=2021, within=0.6, between=0.1, **_MOVING),
    "dynamic-sized": sc.Dynamic(
        target="frequency",
        period="quarter",
        levels=[0.5],
        within=3,
        between=0.3,
        persistence=0.95,
        elasticity=-0.2,
        sizes=(0.5, 2, 5),
        collective=0.6,
        k=7,
    ),
}
POWERS = {"frequency": 1, "loss": 1.5, "severity": 2}


def level(model, place):
    levels = model.levels
    place = min(max(place, 0), 2 * len(levels) - 1)
    if place >= len(levels) - 1:
        return levels[-1] * (1 + model.growth) ** (place - len(levels) + 1)
    low, part = int(place), place % 1
    return levels[low] ** (1 - part) * levels[low + 1] ** part


def valued_period(model, as_of):
    """The period, with a fraction, around the middle of the cover that is priced."""
    middle = as_of + timedelta(days=1 + 365.25 * model.valuation.lead, milliseconds=-1)
    period, months = period_of(model, middle), MONTHS[model.period]
    firsts = (n * months + first_month(model) - 1 for n in (period, period + 1))
    begins, ends = (datetime(month // 12, month % 12 + 1, 1, tzinfo=UTC) for month in firsts)
    return period + (middle - begins) / (ends - begins) - 0.5


def aged(model, theta, variance, periods):
    remains = model.persistence ** max(periods, 0)
    return 1 + remains * (theta - 1), model.between + remains**2 * (variance - model.between)


def quote(model, events, as_of=None):
    cells = {}
    for event in events:
        cell = cells.setdefault(period_of(model, event["time"]), [0.0, 0.0])
        for place, field in enumerate(FIELDS[model.target]):
            cell[place] += event[field] or 0
    dated = bool(model.valuation) or any(isinstance(e["time"], datetime) for e in events)
    first = (model.start or 0) * (12 / MONTHS[model.period] if dated else 1)
    theta, variance, size, scale, last = 1.0, model.between, 0.0, 1.0, None
    for period, (y, w) in sorted(cells.items()):
        theta, variance = aged(model, theta, variance, 0 if last is None else period - last)
        w, last = w if w > 1e-12 else 0.0, period
        if (size := max(size, w)) and model.sizes:
            least, typical, most = model.sizes
            scale = (min(max(size, least), most) / typical) ** model.elasticity
        noise = model.within * scale ** (POWERS[model.target] - 2)
        error = max(y, 0) / (level(model, period - first) * scale) - theta * w
        if error > 0:
            usual = theta * math.sqrt(w * (variance * w + noise)) + noise
            error /= math.hypot(1, model.caution * error / usual)
        gain = variance / (variance * w + noise)
        theta, variance = theta + gain * error, gain * noise

    forecast = -math.inf if model.start is None else first + len(model.levels) - 1
    if model.valuation:
        priced = valued_period(model, as_of)
    else:
        priced = forecast if last is None else max(forecast, last + 1)
    theta, variance = aged(model, theta, variance, 0 if last is None else priced - last)
    rate = model.load * level(model, priced - first) * scale
    ahead = 0 if model.start is None else min(max(priced - forecast, 0), len(model.levels))
    risk = rate**2 * (variance + (theta**2 + variance) * model.level_error**2 * (1 + ahead))

    total, weight = (round(sum(cell[place] for cell in cells.values()), 12) for place in (0, 1))
    k = model.within / model.between if model.k is None else model.k
    steady, z = model.collective or model.load * model.levels[-1], 0.0
    if weight >= 0:
        steady, z = (k * steady + total) / (k + weight), weight / (k + weight)
    premium = (1 - model.blend) * rate * theta + model.blend * steady
    return {
        "weight": weight,
        "observed": total / weight if weight > 0 else None,
        "credibility": (1 - model.blend) * (1 - variance / model.between) + model.blend * z,
        "premium": premium,
        "std_error": math.sqrt(risk + (premium - rate * theta) ** 2),
    }
