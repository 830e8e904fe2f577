"""The engine as a list and a sort: what the ledger and the kernels must agree with."""

from datetime import UTC, date, datetime
from importlib import import_module

SHARED_TWINS = {"buhlmann-straub": "linear", "exact": "linear"}
BLANK = dict.fromkeys(("time", "amount", "count", "exposure", "event_id", "group", "factors"))


class ConflictError(Exception):
    pass


def twin_of(model):
    name = SHARED_TWINS.get(model.model, model.model.replace("-", "_"))
    return import_module(f"tests.twins.{name}")


def takes(model, content):
    """Whether the model accepts an event with this amount and exposure."""
    return getattr(twin_of(model), "takes", lambda *_: True)(model, content)


def adjusted(model, figures):
    """The sequential twin applies the balancing factor of the log scale itself."""
    premium, error = figures["premium"], figures["std_error"]
    if (own := model.uncertainty) and error is not None:
        added = ((1 - figures["credibility"]) * own.collective) ** 2 + own.shared**2
        error = ((own.factor * error) ** 2 + added * (premium**2 if own.relative else 1)) ** 0.5
    factor = 1 if getattr(model, "scale", None) == "log" else model.balance or 1
    premium = premium * factor if model.floor is None else max(premium * factor, model.floor)
    return figures | {"premium": premium, "std_error": error and error * factor}


def moment(time):
    if isinstance(time, date) and not isinstance(time, datetime):
        return datetime(time.year, time.month, time.day, tzinfo=UTC)
    return time


class Twin:
    def __init__(self, model):
        self.model = model
        self.events = []  # in order of first arrival; a revision takes its event's place

    def update(self, contract_id, **fields):
        new = {"contract_id": contract_id, "revision": 0, "void": False, **BLANK, **fields}
        new["time"] = moment(new["time"])
        amount, exposure = new["amount"], new["exposure"]
        one_claim = amount is not None and (exposure is None or (exposure == 0 and amount != 0))
        if one_claim and new["count"] is None:
            new["count"] = 1
        for place, old in enumerate(self.events):
            if new["event_id"] and all(old[k] == new[k] for k in ("contract_id", "event_id")):
                return self._meet(place, old, new)
        self.events.append(new)
        return "voided" if new["void"] else "applied"

    def _meet(self, place, old, new):
        new |= {kept: old[kept] for kept in ("time", "group") if new[kept] is None}
        if new["revision"] < old["revision"]:
            return "stale"
        if new["revision"] == old["revision"]:
            if old["void"]:
                return "duplicate" if new["void"] else "stale"
            if new == old:
                return "duplicate"
            if not new["void"]:
                raise ConflictError
        self.events[place] = new
        return "voided" if new["void"] else "revised"

    def live(self, contract_id, as_of=None):
        events = [e for e in self.events if e["contract_id"] == contract_id and not e["void"]]
        if events and events[0]["time"] is not None:
            events.sort(key=lambda event: (event["time"], event["event_id"] or ""))
        return [e for e in events if as_of is None or e["time"] <= moment(as_of)]

    def premium(self, contract_id, as_of=None):
        events = self.live(contract_id, as_of)
        figures = adjusted(self.model, twin_of(self.model).quote(self.model, events, moment(as_of)))
        return {"contract_id": contract_id, **figures, "events": len(events)}

    def premiums(self, as_of=None):
        contracts = sorted({event["contract_id"] for event in self.events})
        return [row for c in contracts if (row := self.premium(c, as_of))["events"]]
