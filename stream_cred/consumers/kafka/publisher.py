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
from stream_cred.events.times import DATES, NO_TIME, show_time
from stream_cred.hints import Column, Hint, Option
from stream_cred.jit.compile import Array
from stream_cred.messages.decoder import INFER_COUNT

_CONTENT = {"amount", "count", "exposure", "void"}  # a message must name one of these


def warn_of_unsent_days(log: Log) -> None:
    """Warn of a column called `until` or `reported` that the user has neither named nor ignored.

    Such a column is read by its name alone only under a valuation, and a publisher has no model.
    """
    columns = {column for source in log.sources for column in source.header}
    ignored = {simplified(column) for column in log.naming.ignore}
    for name in DAYS:
        alike = [column for column in columns if simplified(column) == name]
        if alike and name not in log.fields and name not in ignored:
            advice = Hint(
                " If the consumer's model has a valuation, name it with {}; if not, {} it.",
                Column(name),
                Option("ignore"),
            )
            warn(f"The column {quoted(min(alike))} is not sent.{advice}")


def send_batch(
    writer: Writer,
    topic: Topic,
    partitioner: str,
    batch: ReadBatch,
    infers_counts: bool,
    group_keys: GroupKeys | None,
) -> None:
    """Send the batch's good rows, keyed by contract unless there are `group_keys`."""
    is_good = batch.verdict < TOTAL
    keys = batch.contract_id.filter(is_good)
    if group_keys:
        keys = group_keys(keys)
    partitions = partitions_of(keys, partitioner, topic.partitions).tolist()
    key_bytes = keys.cast(pa.binary()).to_pylist()
    events = _events(_columns(batch, infers_counts), is_good)
    for partition, key, event in zip(partitions, key_bytes, events, strict=True):
        writer.send(topic.name, partition, key, to_json(event))


def _events(columns: dict[str, list[Any]], is_good: Array) -> Iterator[dict[str, Any]]:
    """Each good row as the object of a message, without its empty fields."""
    rows = zip(*columns.values(), strict=True)
    for row, is_sent in zip(rows, is_good.tolist(), strict=True):
        if not is_sent:
            continue
        event = {name: value for name, value in zip(columns, row, strict=True) if value is not None}
        if _CONTENT.isdisjoint(event):
            # A row without numbers is an event, but a message that names none is a mistake.
            event["amount"] = None
        yield event


def _columns(batch: ReadBatch, infers_counts: bool) -> dict[str, list[Any]]:
    """The batch's fields as JSON values. None stands where a message is to leave a field out."""
    records = batch.records
    lone_amounts = batch.lone_amounts
    counts = np.where(lone_amounts, np.nan, records["count"])  # left for the consumer to infer
    columns = {
        "contract_id": batch.contract_id.to_pylist(),
        "time": _times(batch),
        "amount": _numbers(records["amount"]),
        "count": _numbers(counts),
        "exposure": _numbers(records["exposure"]),
        "revision": [revisions.as_given(revision) or None for revision in batch.revision.tolist()],
        "void": [void or None for void in batch.void.tolist()],
    }
    if not infers_counts:
        columns[INFER_COUNT] = [False if is_lone else None for is_lone in lone_amounts.tolist()]
    for name, days in (("until", batch.until), ("reported", batch.reported)):
        if days.any():
            columns[name] = [show_day(day) if day else None for day in days.tolist()]
    if batch.event_id is not None:
        columns["event_id"] = batch.event_id.to_pylist()
    for name, labels in (("group", batch.group), ("factors", batch.factors)):
        if labels is not None:
            columns[name] = [text and json.loads(text) for text in labels.to_pylist()]
    return columns


def _numbers(values: Array) -> list[float | None]:
    numbers: list[float | None] = pa.array(values, mask=np.isnan(values)).to_pylist()
    return numbers


def _times(batch: ReadBatch) -> list[str | float | None]:
    """Dates as text, and period numbers as they are."""
    show_date = cache(partial(show_time, kind=DATES))  # a log repeats its dates
    times: list[str | float | None] = []
    for time, kind in zip(batch.records["time"].tolist(), batch.time_kind.tolist(), strict=True):
        if kind == DATES:
            times.append(show_date(time))
        elif kind == NO_TIME:
            times.append(None)
        else:
            times.append(time)
    return times
