"""Bühlmann-Straub premiums in Quix Streams, exactly once. It runs in an environment of its own:

python -m benchmarks.kafka_quix BROKERS TOPIC MODEL_FILE STATE_FOLDER

A contract's sums and the ids that it has seen are one value in RocksDB, backed by a changelog
topic. That is quicker than a key for each id, as Quix writes a changed key once a checkpoint.
"""

import json
import math
import sys
from pathlib import Path
from typing import Any

from quixstreams import Application, State

brokers, topic, model_file, folder = sys.argv[1:]
model = json.loads(Path(model_file).read_text())
COLLECTIVE, BETWEEN, K = model["collective"], model["between"], model["within"] / model["between"]


def rate(event: dict[str, Any], state: State) -> dict[str, Any] | None:
    weight, total, seen = state.get("contract") or (0.0, 0.0, [])
    if event["event_id"] in seen:
        return None
    seen.append(event["event_id"])
    weight, total = weight + event["exposure"], total + event["amount"]
    state.set("contract", (weight, total, seen))
    credibility = weight / (weight + K)
    return {
        "contract_id": event["contract_id"],
        "weight": weight,
        "observed": total / weight,
        "credibility": credibility,
        "premium": (K * COLLECTIVE + total) / (K + weight),
        "std_error": math.sqrt(BETWEEN * (1 - credibility)),
        "events": len(seen),
    }


NO_TELEMETRY = {"enable.metrics.push": False}  # librdkafka's; Quix Streams has none of its own
app = Application(
    brokers,
    consumer_group=topic,
    processing_guarantee="exactly-once",
    auto_offset_reset="earliest",
    state_dir=folder,
    consumer_extra_config=NO_TELEMETRY,
    producer_extra_config=NO_TELEMETRY | {"linger.ms": 100},
    loglevel="WARNING",
)
quotes = app.dataframe(app.topic(topic)).apply(rate, stateful=True)
quotes.filter(bool).to_topic(app.topic(f"{topic}.premiums"))
app.run()
