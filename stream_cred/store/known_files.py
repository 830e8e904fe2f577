"""Replaying the same file twice does not count it twice.

The store keeps a hash of each file's events as they were read, so the same rows are known under any
name and in any format. The hashes are stored: changing how they are made changes the format.
"""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from stream_cred.errors import InputError, warn
from stream_cred.events import revisions
from stream_cred.events.batch import REFUSED, ReadBatch
from stream_cred.events.columns import filled_buffers, is_present
from stream_cred.events.log import Log
from stream_cred.jit.compile import Array, kernel
from stream_cred.jit.text import digest, mix, unsigned


class _Known(NamedTuple):
    rows: int
    start: str  # the hash of its first row, which spares other files the comparison
    path: str | None
    has_ids: bool  # whether every row has one
    refused: list[int]  # rows that could be read, and that the book then set aside


_NOTHING = _Known(0, "", None, True, [])
_REFUSED_BEFORE = (
    "is in a row that was set aside when these rows were first replayed. "
    "Correct it, and replay it in a file of its own"
)


@kernel
def _add_texts(hashes: Array, offsets: Array, text: Array) -> None:
    for i in range(len(hashes)):
        hashes[i] = digest(hashes[i], text, offsets[i], offsets[i + 1])


@kernel
def _add_numbers(hashes: Array, records: Array, lone: Array, revision: Array, void: Array) -> None:
    for i, record in enumerate(records):
        # Whether a count is inferred depends on the other files of the run, not on this one.
        count, value = math.nan if lone[i] else record["count"], hashes[i]
        for number in (record["time"], record["amount"], count, record["exposure"]):
            plain = math.inf if math.isnan(number) else number + 0.0  # one NaN, one zero
            value = mix(value ^ np.float64(plain).view(np.uint64))
        whole, _ = revisions.parts(revision[i])  # a time of day was never part of the hash
        hashes[i] = mix(value ^ unsigned(2 * whole + void[i]))


@kernel
def _add_days(hashes: Array, days: Array) -> None:
    for i in range(len(hashes)):
        if days[i]:  # so a row without one has the hash that it always had
            hashes[i] = mix(hashes[i] ^ unsigned(days[i]))


def _row_hashes(batch: ReadBatch, readable: Array) -> Array:
    hashes = np.zeros(len(batch), np.uint64)
    ids = batch.event_id
    if (marks := batch.marks("event_id")) is not None:  # the first release took them for ids
        ids = pc.coalesce(ids, marks)
    for texts in (batch.contract_id, ids, batch.group, batch.factors):
        _add_texts(hashes, *filled_buffers(texts, len(batch)))
    _add_numbers(hashes, batch.records, batch.lone_amounts, batch.revision, batch.void)
    if batch.reported.any():
        _add_days(hashes, batch.reported)
    return hashes[readable].astype("<u8", copy=False)


class Recogniser:
    """Passes over known rows, and gathers in `positions` what the store must remember."""

    def __init__(self, stored: Mapping[str, str], append: bool) -> None:
        self._stored, self._append = dict(stored), append
        self.positions: dict[str, str] = {}

    def batches(self, log: Log, place: int) -> Iterator[ReadBatch]:
        """The source's batches. Each must be staged before the next is asked for."""
        source = log.sources[place]
        latest = self._stored.get(f"path {source.path}")
        matches, resembles = self._compare(log, place)
        known = self._file(max(matches, key=matches.__getitem__, default=None))
        older = {} if matches else self._compare(log, place, without_marks=True)[0]
        if older:
            matches, resembles = older, None
            known = _with_marked_rows(self._file(max(older, key=older.__getitem__)), log, place)
        replaced = self._file(latest) if latest and latest not in matches else None
        whole, rows, start, has_ids = hashlib.sha256(), 0, "", True
        refused, refused_before = known.refused.copy(), np.array(known.refused, np.int64)
        for batch, places, hashes in _hashed(log, place):
            start = start or hashes[:1].tobytes().hex()
            old, new = np.split(places, [max(known.rows - rows, 0)])
            _pass_over(batch, old, refused_before - rows)
            has_ids = has_ids and not batch.payments and bool(batch.has_id()[new].all())
            if replaced and len(new) and not (self._append or (has_ids and replaced.has_ids)):
                raise _changed(source.name)
            yield batch
            if batch.faults:
                set_aside = np.flatnonzero(batch.verdict[new] == REFUSED)
                refused += (rows + len(old) + set_aside).tolist()
            whole.update(hashes)
            rows += len(places)
        took = rows - known.rows > len(refused) - len(known.refused)
        if resembles and took and not (has_ids or self._append):
            warn(
                f"{source.name} starts like {resembles}, which the store already has, and then "
                "differs. Its rows were taken as new: any that the two share now count twice."
            )
        if took or older:
            file = _Known(rows, start, source.path, has_ids and known.has_ids, refused)
            self._note(f"file {whole.hexdigest()}", json.dumps(file))
        # A path that has gone back to an earlier, shorter version still answers for the longer.
        if source.path and (took or (0 < rows == known.rows and not (latest and resembles))):
            self._note(f"path {source.path}", whole.hexdigest())

    def _file(self, name: str | None) -> _Known:
        return _Known(*json.loads(self._stored[f"file {name}"])) if name else _NOTHING

    def _note(self, source: str, position: str) -> None:
        if self._stored.get(source) != position:
            self._stored[source] = self.positions[source] = position

    def _compare(
        self, log: Log, place: int, without_marks: bool = False
    ) -> tuple[dict[str, int], str | None]:
        """The known files that this one starts with, as rows by hash; and the path of one that
        it resembles beyond those, if any.
        """
        waiting = {
            key.removeprefix("file "): _Known(*json.loads(value))
            for key, value in self._stored.items()
            if key.startswith("file ")
        }
        matches: dict[str, int] = {}
        whole, rows = hashlib.sha256(), 0
        with closing(_hashed(log, place)) as batches:
            for batch, places, hashes in batches if waiting else ():
                hashes = hashes[~_has_marks(batch)[places]] if without_marks else hashes
                if len(hashes) and not rows:
                    start = hashes[:1].tobytes().hex()
                    waiting = {name: file for name, file in waiting.items() if file.start == start}
                done = 0
                for cut in sorted({file.rows - rows for file in waiting.values()}):
                    if 0 < cut <= len(hashes):
                        whole.update(hashes[done:cut])
                        done = cut
                        if whole.hexdigest() in waiting:
                            matches[whole.hexdigest()] = rows + cut
                whole.update(hashes[done:])
                rows += len(hashes)
                if all(file.rows <= rows for file in waiting.values()):
                    break
        longest = max(matches.values(), default=0)
        longer = (file.path or "a pipe" for file in waiting.values() if file.rows > longest)
        return matches, next(longer, None)


def _has_marks(batch: ReadBatch) -> Array:
    """The rows with a mark such as NA for a number or a date, which the first release refused."""
    found = np.zeros(len(batch), bool)
    for name in batch.layout.keys() - {"event_id"}:
        if (marks := batch.marks(name)) is not None:
            found |= is_present(marks)
    return found


def _with_marked_rows(file: _Known, log: Log, place: int) -> _Known:
    """A file that was taken without those rows, as one in which they were set aside."""
    is_marked = np.concatenate([_has_marks(b)[places] for b, places, _ in _hashed(log, place)])
    taken = np.flatnonzero(~is_marked)
    rows = int(taken[file.rows]) if file.rows < len(taken) else len(is_marked)
    refused = np.union1d(np.flatnonzero(is_marked[:rows]), taken[file.refused])
    return file._replace(rows=rows, refused=refused.tolist())


def _pass_over(batch: ReadBatch, places: Array, refused: Array) -> None:
    """Skip known rows. Those that were set aside are so again, to stay in the rejects file."""
    if len(refused := refused[(refused >= 0) & (refused < len(places))]):
        batch.refuse("contract_id", places[refused], _REFUSED_BEFORE)
        places = np.delete(places, refused)
    batch.skip(places)


def _changed(name: str) -> InputError:
    return InputError(
        f"{name} was replayed into this store before, and the rows taken then have changed, or "
        "are read with other column options. Unless the old rows and the new all have event ids, "
        "they cannot be told apart. Nothing was applied. Give --append if none of these rows is "
        "in the store yet. Otherwise replay the new rows alone, or build a new store."
    )


def _hashed(log: Log, place: int) -> Any:
    """Each batch, with the places and the hashes of its rows that could be read."""

    def add_hashes(batch: ReadBatch) -> tuple[ReadBatch, Array, Array]:
        readable = np.flatnonzero(batch.verdict != REFUSED)
        return batch, readable, _row_hashes(batch, readable)

    return log.prepared(place, add_hashes)
