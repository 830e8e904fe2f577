"""Random live books: a valuation for any model, and terms and claims in their versions."""

from datetime import date, timedelta

from tests.twins.engine import takes
from tests.twins.valuation import OPEN

CONTRACTS = ["7", "007", "POLICY-000012"]
BASE = {"base": "2023-06-30"}
VALUATIONS = [
    BASE | {"development": [0.3, 0.7, 1.1, 0.95], "step": "quarter", "trend": 0.08},
    BASE | {"development": [0.6], "trend": -0.05, "lead": 1, "window": [14, 2]},
    BASE | {"development": [0.2, 0.5, 0.9], "step": "month"},
]


def valued(model, draw):
    parts = {name: valued(getattr(model, name), draw) for name in model._PARTS}
    return model._with(**parts or {"valuation": draw.choice(VALUATIONS)})


def some_day(draw, start=date(2022, 10, 1), days=650):
    return start + timedelta(draw.randrange(days))


def versions_of_one(draw, model, number):
    """A claim, a term or a row with both, and its revisions. Any of them may lack its days."""
    kind = draw.choice(["claim", "claim", "term", "term", "both", "cancellation"])
    event = {"contract_id": draw.choice(CONTRACTS), "time": some_day(draw)}
    count = draw.choice([0, 1, 1, 2, 3, 4])
    for revision in range(max(count, 1)):
        version = event | ({"event_id": f"{number}", "revision": revision} if count else {})
        content = {} if kind in ("term", "cancellation") else {"amount": draw.uniform(1, 120)}
        if kind != "claim":
            content["exposure"] = -0.2 if kind == "cancellation" else draw.uniform(1, 4)
            last = draw.choice([some_day(draw, event["time"], 500), None, OPEN])
            version["until"] = None if kind == "both" and last == OPEN else last
        later = some_day(draw, event["time"] + timedelta(40 * revision), 40)
        version["reported"] = draw.choice([later, later, None])
        if revision and draw.random() < 0.2:
            version["revision"], version["reported"] = int(f"{later:%Y%m%d}"), None
        if revision and draw.random() < 0.25:
            yield version | {"time": None, "until": None, "void": True}
        elif takes(model, content):
            yield version | content


def deliveries(draw, model):
    """Mostly in order of time, with some far out of it, and some sent again."""
    events = [version for n in range(22) for version in versions_of_one(draw, model, n)]
    for event in [e for e in events if e.get("event_id") and draw.random() < 0.2]:
        events.append(event | {"reported": event["reported"] and event["reported"] + timedelta(9)})
    late = [0, 0, 30, 400]
    return sorted(
        ({name: value for name, value in event.items() if value is not None} for event in events),
        key=lambda e: (
            e.get("reported", e.get("time", date(2023, 9, 1))) + timedelta(draw.choice(late))
        ),
    )
