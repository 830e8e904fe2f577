"""Send a log's events to a topic, as the messages that a consumer reads."""

import json
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import to_json

from stream_cred.consumers.kafka.clients.protocol import Topic, Writer
from stream_cred.consumers.kafka.keys import GroupKeys
from stream_cred.consumers.kafka.partitioning import partitions_of
from stream_cred.errors import quoted, warn
from stream_cred.events import revisions
from stream_cred.events.batch import TOTAL, ReadBatch
from stream_cred.events.days import show_day
from stream_cred.events.log import Log
from stream_cred.events.naming import DAYS, simplified
from stream_cred.events.times import DATES, show_time
from stream_cred.messages.decoder import INFER_COUNT


def warn_of_unsent_days(log: Log) -> None:
    """Such a column binds by its name alone only under a valuation, and there is no model here."""
    headers = {column for source in log.sources for column in source.header}
    for name in DAYS:
        alike = [column for column in headers if simplified(column) == name]
        if name not in log.fields and alike and name not in map(simplified, log.naming.ignore):
            warn(
                f"The column {quoted(min(alike))} is not sent. If the consumer's model has a "
                f"valuation, name it with --{name}; if not, --ignore it."
            )


def send_batch(
    writer: Writer,
    topic: Topic,
    partitioner: str,
    batch: ReadBatch,
    infers_counts: bool,
    group_keys: GroupKeys | None,
) -> None:
    """Send the batch's good rows, keyed by contract unless there are `group_keys`."""
    good = batch.verdict < TOTAL
    keys = batch.contract_id.filter(good)
    keys = group_keys(keys) if group_keys else keys
    partitions = partitions_of(keys, partitioner, topic.partitions).tolist()
    events = _events(batch, good, infers_counts)
    for partition, key, event in zip(
        partitions, keys.cast(pa.binary()).to_pylist(), events, strict=True
    ):
        writer.send(topic.name, partition, key, to_json(event))


def _events(batch: ReadBatch, good: Any, infers_counts: bool) -> Iterator[dict[str, Any]]:
    """Each good row as the object of a message, without its empty fields."""
    records, lone = batch.records, batch.lone_amounts
    date = cache(partial(show_time, kind=DATES))
    times = zip(records["time"].tolist(), batch.time_kind.tolist(), strict=True)
    count = np.where(lone, np.nan, records["count"])  # left for the consumer to infer
    numbers = {"amount": records["amount"], "count": count, "exposure": records["exposure"]}
    columns: dict[str, list[Any]] = {
        "contract_id": batch.contract_id.to_pylist(),
        "time": [date(time) if kind == DATES else time if kind else None for time, kind in times],
        **{name: pa.array(n, mask=np.isnan(n)).to_pylist() for name, n in numbers.items()},
        "revision": [revisions.as_given(revision) or None for revision in batch.revision.tolist()],
        "void": [void or None for void in batch.void.tolist()],
        INFER_COUNT: [False if alone and not infers_counts else None for alone in lone.tolist()],
    }
    for name, days in zip(DAYS, (batch.until, batch.reported), strict=True):
        if days.any():
            columns[name] = [show_day(day) if day else None for day in days.tolist()]
    if batch.event_id is not None:
        columns["event_id"] = batch.event_id.to_pylist()
    for name, labels in (("group", batch.group), ("factors", batch.factors)):
        if labels is not None:
            columns[name] = [text and json.loads(text) for text in labels.to_pylist()]
    for is_good, values in zip(good.tolist(), zip(*columns.values(), strict=True), strict=True):
        if is_good:
            event = {name: v for name, v in zip(columns, values, strict=True) if v is not None}
            # A row without numbers is an event, but a message that names none is a mistake.
            yield event if event.keys() & {*numbers, "void"} else event | {"amount": None}
