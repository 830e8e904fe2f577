import pyarrow as pa

import stream_cred as sc
from tests.support import frame

QUICK_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"


def table(events):
    return pa.table(frame(events) if isinstance(events, list) else events)


def collected(premiums):
    return premiums.toArrow().sort_by("contract_id")


def on_one_machine(model, events, as_of=None, **options):
    engine = sc.Engine(model)
    engine.update_many(table(events), **options)
    return engine.premiums(as_of)
