"""A live book's log for any model, and what `replay` makes of it."""

import json
import random
from datetime import date
from pathlib import Path

from tests.live_books import deliveries, valued
from tests.rated import MODEL as RATED
from tests.rated import RURAL, TOWN
from tests.support import MODELS

KINDS = {model.model: model for model in MODELS.values()} | {"tariff": RATED}


def live_book(model, seed=0):
    """The model under a valuation, and events out of order with revised terms, voids and resends.

    Each contract's id ends in its top-level group.
    """
    draw, events = random.Random(f"{seed} {model.model}"), []
    model, levels = valued(model, draw), model._recursion().levels
    for top in "ABCDE":
        for event in deliveries(draw, model):
            own = event["contract_id"]
            event["contract_id"] = f"{own}-{top}"
            if levels:
                event["group"] = [top, own[0]][:levels]
            if model.tariff and "exposure" in event:
                event["factors"] = TOWN if event["time"].month % 2 else RURAL
            events.append(event)
    draw.shuffle(events)
    return model, events


def as_json(event):
    return json.dumps(event, default=date.isoformat)


def replayed(cli, model, events, *options):
    """The premium table, with dates as text."""
    model.save("model.json")
    Path("log.jsonl").write_text("".join(as_json(event) + "\n" for event in events))
    done = cli("replay", "log.jsonl", "--model", "model.json", "--out", "out.jsonl", *options)
    assert done.status == 0, done.err
    return [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
