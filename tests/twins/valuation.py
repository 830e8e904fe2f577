"""A valuation in plain Python, a day at a time. Times are dates."""

import calendar
import math
from datetime import date, timedelta
from functools import cache

from tests.twins import engine
from tests.twins.linear import MONTHS, period_of_day

DAY = timedelta(1)
OPEN = date(9999, 12, 31)
BLANK = engine.BLANK | {"until": None, "reported": None, "revision": 0, "void": False}


def add_months(day, months):
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    if day.day > (last := calendar.monthrange(year, month + 1)[1]):
        return date(year, month + 1, last) + DAY
    return date(year, month + 1, day.day)


@cache
def share(valuation, valued_at, day):
    """F, for a day of cover or of loss."""
    ages = range(len(valuation.development))
    starts = (add_months(valued_at + DAY, -MONTHS[valuation.step] * (age + 1)) for age in ages)
    return next(
        (f for f, start in zip(valuation.development, starts, strict=True) if day >= start), 1
    )


def price(valuation, day):
    """g^(s - base), at the start of a day."""
    return (1 + valuation.trend) ** ((day - valuation.base - DAY).days / 365.25)


@cache
def used_up(valuation, valued_at, day):
    """The integral over one day, by Simpson's rule."""
    first, last = price(valuation, day), price(valuation, day + DAY)
    return share(valuation, valued_at, day) * (first + 4 * math.sqrt(first * last) + last) / 6


def has_total(event):
    return bool(event["amount"] or event["count"])


class ValuedTwin:
    def __init__(self, model):
        self.model, self.events, self.revalued = model, {}, None

    def update(self, contract_id, **fields):
        new = BLANK | fields
        if new["amount"] is not None and new["exposure"] is None and new["count"] is None:
            new["count"] = 1
        versions = self.events.setdefault((contract_id, new["event_id"] or len(self.events)), {})
        rank = new["revision"], new["void"]
        if rank in versions:
            days = [day for day in (versions[rank]["reported"], new["reported"]) if day]
            versions[rank]["reported"] = min(days, default=None)
        elif not versions or rank > max(versions) or new["reported"] or new["until"]:
            versions[rank] = new

    def revalue(self, day):
        self.revalued = day if day > self.valued_at else self.revalued

    def histories(self, contract_id):
        """Each event's versions from the first, with their ends and the days they became known."""
        for (owner, _), versions in self.events.items():
            history, until, known = [], None, None
            for version in (versions[rank] for rank in sorted(versions) if owner == contract_id):
                until = version["until"] or until
                stated = version["reported"] or as_date(version["revision"])
                own, end = OPEN, None
                if time := version["time"]:
                    months = MONTHS[self.model.period]
                    end = max(until, time) if until else add_months(time, months) - DAY
                    own = end if version["exposure"] and has_total(version) else time
                known = stated or known or own
                moves = stated or (own if has_total(version) else None)
                history.append(
                    version | {"until": until, "end": end, "known": known, "moves": moves}
                )
            yield history

    @property
    def contracts(self):
        return sorted({contract_id for contract_id, _ in self.events})

    @property
    def valued_at(self):
        days = [
            v["moves"] for c in self.contracts for history in self.histories(c) for v in history
        ]
        days = [day for day in (*days, self.revalued) if day and day <= date.today()]
        return max(days, default=self.model.valuation.base)

    def known(self, contract_id, day):
        newest = (
            [v for v in history if v["known"] <= day][-1:]
            for history in self.histories(contract_id)
        )
        events = [version for found in newest for version in found if not version["void"]]
        covers = [(e["time"], e["end"]) for e in events if (e["exposure"] or 0) > 0]
        for event in events:
            if (event["exposure"] or 0) < 0 and not event["until"]:
                in_force = [cover for cover in covers if cover[0] <= event["time"] <= cover[1]]
                event["end"] = max(in_force, default=(None, event["end"]))[1]
        return sorted(events, key=lambda event: (event["time"], event["event_id"] or ""))

    def premium(self, contract_id, valued_at=None, as_of=None):
        day, model = valued_at or self.valued_at, self.model
        events = self.known(contract_id, day)
        parts = [quote(part, events, day, as_of) for part in model._models]
        figures = engine.twin_of(model).combine(*parts) if len(parts) > 1 else parts[0]
        return {"contract_id": contract_id, **figures, "events": len(events), "valued_at": day}

    def premiums(self, valued_at=None, as_of=None):
        return [self.premium(contract_id, valued_at, as_of) for contract_id in self.contracts]


def as_date(revision):
    return date.fromisoformat(str(revision)) if revision > 10**7 else None


def quote(model, events, day, as_of):
    valuation = model.valuation
    seen = [piece for event in events for piece in pieces(model, event, day, as_of)]
    seen.sort(key=lambda event: event["time"])
    figures = engine.twin_of(model).quote(model, seen, engine.moment(day))
    figures = engine.adjusted(model._with(floor=None), figures)
    level = price(valuation, day + DAY) * (1 + valuation.trend) ** valuation.lead
    figures |= {k: figures[k] and figures[k] * level for k in ("observed", "premium", "std_error")}
    return figures | {"premium": max(figures["premium"], model.floor or -1e300)}


def pieces(model, event, valued_at, as_of):
    valuation, time, last = model.valuation, event["time"], min(valued_at, as_of or OPEN)
    first = date.min
    if valuation.window:
        first, stop = (add_months(valued_at + DAY, -months) for months in valuation.window)
        last = min(last, stop - DAY)

    def piece(start, part, exposure):
        amount, count = (event[name] and event[name] * part for name in ("amount", "count"))
        if model.target == "severity" and amount:
            amount /= share(valuation, valued_at, start) * price(valuation, start)
        numbers = {"amount": amount, "count": count, "exposure": exposure}
        return event | numbers | {"time": engine.moment(start)}

    if not event["exposure"] or model._takes_single_claims:
        return [piece(time, 1, event["exposure"])] if first <= time <= last else []
    earned = [time + n * DAY for n in range((min(event["end"], valued_at) - time).days + 1)]
    length = 365.25 if event["end"] == OPEN else (event["end"] - time).days + 1
    periods = {}
    for day in (day for day in earned if first <= day <= last):
        periods.setdefault(period_of_day(model, day), []).append(day)
    return [
        piece(
            days[0],
            len(days) / len(earned),
            event["exposure"] / length * sum(used_up(valuation, valued_at, day) for day in days),
        )
        for days in periods.values()
    ]
