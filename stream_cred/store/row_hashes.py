"""A hash of each row of a log, as it was read, by which a store knows a file again.

The hashes are stored, so changing how they are made changes the format.
"""

import math
from collections.abc import Generator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from stream_cred.events import revisions
from stream_cred.events.batch import REFUSED, ReadBatch
from stream_cred.events.columns import filled_buffers
from stream_cred.events.log import Log
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import digest, mix, unsigned


class HashedBatch(NamedTuple):
    batch: ReadBatch
    rows: Array  # those that could be read
    hashes: Array  # one for each of them


def hashed_batches(log: Log, place: int) -> Generator[HashedBatch, None, None]:
    """A source's batches. The threads that read ahead hash them too."""
    return log.prepared(place, _hashed)


def _hashed(batch: ReadBatch) -> HashedBatch:
    event_ids = batch.event_id
    marks = batch.marks("event_id")
    if marks is not None:  # the first release took a mark such as NA for an id
        event_ids = pc.coalesce(event_ids, marks)

    hashes = np.zeros(len(batch), np.uint64)
    for texts in (batch.contract_id, event_ids, batch.group, batch.factors):
        _add_texts(hashes, *filled_buffers(texts, len(batch)))
    _add_numbers(hashes, batch.records, batch.lone_amounts, batch.revision, batch.void)
    if batch.reported.any():
        _add_days(hashes, batch.reported)

    readable = np.flatnonzero(batch.verdict != REFUSED)
    return HashedBatch(batch, readable, hashes[readable].astype("<u8", copy=False))


@kernel
def _add_texts(hashes: Array, offsets: Array, text: Array) -> None:
    for i in range(len(hashes)):
        hashes[i] = digest(hashes[i], text, offsets[i], offsets[i + 1])


@kernel
def _add_numbers(hashes: Array, records: Array, lone: Array, revision: Array, void: Array) -> None:
    for i, record in enumerate(records):
        # Whether a count is inferred depends on the other files of the run, not on this one.
        count = math.nan if lone[i] else record["count"]
        value = hashes[i]
        for number in (record["time"], record["amount"], count, record["exposure"]):
            plain = math.inf if math.isnan(number) else number + 0.0  # one NaN, one zero
            value = mix(value ^ np.float64(plain).view(np.uint64))
        whole, _ = revisions.parts(revision[i])  # a time of day is no part of the hash
        hashes[i] = mix(value ^ unsigned(2 * whole + void[i]))


@kernel
def _add_days(hashes: Array, days: Array) -> None:
    for i in range(len(hashes)):
        if days[i]:  # so a row without one has the same hash as in a file without the column
            hashes[i] = mix(hashes[i] ^ unsigned(days[i]))
