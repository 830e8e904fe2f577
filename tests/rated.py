"""A small rate card, a model that is relative to it, and a log for them."""

import math

import stream_cred as sc


def card(target="frequency", base=0.1):
    return {
        "target": target,
        "link": "log",
        "levels": {"area": ["rural", "town"]},
        "terms": [
            {"name": "Intercept", "coefficient": math.log(base)},
            {"name": "area[town]", "coefficient": math.log(2), "levels": {"area": "town"}},
            {"name": "log(power)", "coefficient": 0.5, "numbers": ["log(power)"]},
        ],
    }


def rate(factors, base=0.1):
    return base * (2 if factors["area"] == "town" else 1) * factors["power"] ** 0.5


BARE = sc.BuhlmannStraub(target="frequency", collective=1, within=1, between=0.25)  # k = 4
MODEL = BARE.with_tariff(card())
TOWN = {"area": "town", "power": 4}
RURAL = {"area": "rural", "power": 9}
LOG = [
    {"contract_id": "A", "time": 2, "exposure": 10, "factors": RURAL, "event_id": "y2"},
    {"contract_id": "A", "time": 1, "exposure": 5, "factors": TOWN, "event_id": "y1"},  # late
    {"contract_id": "A", "time": 2, "amount": 50, "event_id": "c"},
    {"contract_id": "B", "time": 1, "exposure": 1, "factors": TOWN, "event_id": "y1"},
]


def fed(engine, log=LOG):
    for event in log:
        engine.update(**event)
    return engine
