"""Replaying the same file twice does not count it twice.

A file is known by its digest: the SHA-256 of its rows' hashes. So the same rows are known under any
name and in any format. The store keeps two kinds of position:

- "file DIGEST" has a `_KnownFile`, as JSON.
- "path PATH" has the digest of the file that was last taken from there.

Rows are counted here without those that could not be read.
"""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import closing
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, warn
from stream_cred.events.batch import REFUSED, ReadBatch
from stream_cred.events.columns import is_present
from stream_cred.events.log import Log
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Array
from stream_cred.store.row_hashes import HashedBatch, hashed_batches

_FILE = "file "
_PATH = "path "
_REFUSED_BEFORE = (
    "is in a row that was set aside when these rows were first replayed. "
    "Correct it, and replay it in a file of its own"
)


class _KnownFile(NamedTuple):
    """What a store remembers of a file. The fields are stored in this order."""

    rows: int
    first_hash: str  # of its first row, which spares other files the comparison
    path: str | None
    has_ids: bool  # whether every row has one
    refused: list[int]  # rows that could be read, and that the book then set aside


_NO_FILE = _KnownFile(rows=0, first_hash="", path=None, has_ids=True, refused=[])


class _Comparison(NamedTuple):
    """How a source compares with the known files."""

    prefixes: dict[str, _KnownFile]  # by digest, those whose rows it starts with
    lookalike: str | None  # the path of a longer one that starts like it, and then differs

    @property
    def longest(self) -> _KnownFile:
        return max(self.prefixes.values(), key=lambda file: file.rows, default=_NO_FILE)


class _Reading:
    """One reading of a source, which passes over the rows of the `known` file at its start."""

    def __init__(self, known: _KnownFile) -> None:
        self._known = known
        self._refused_before = np.array(known.refused, np.int64)
        self._refused_now: list[int] = []
        self._first_hash = ""
        self._digest = hashlib.sha256()
        self.rows = 0
        self.new_rows_have_ids = True

    def pass_over_known(self, hashed: HashedBatch) -> Array:
        """Give a batch's known rows their verdict. Returns the other rows."""
        batch = hashed.batch
        known_rows, new_rows = np.split(hashed.rows, [max(self._known.rows - self.rows, 0)])

        # Rows that were set aside are so again, to stay in the file of rejects.
        refused = self._refused_before - self.rows
        refused = refused[(refused >= 0) & (refused < len(known_rows))]
        if len(refused):
            batch.refuse("contract_id", known_rows[refused], _REFUSED_BEFORE)
            known_rows = np.delete(known_rows, refused)
        batch.skip(known_rows)

        # A payment's id is its claim's, and does not tell it from another payment.
        if batch.payments or not batch.has_id()[new_rows].all():
            self.new_rows_have_ids = False
        return new_rows

    def note_staged(self, hashed: HashedBatch, new_rows: Array) -> None:
        if hashed.batch.faults:
            first_new = self.rows + len(hashed.rows) - len(new_rows)
            refused = np.flatnonzero(hashed.batch.verdict[new_rows] == REFUSED)
            self._refused_now += (first_new + refused).tolist()
        if not self.rows:
            self._first_hash = _first_hash(hashed.hashes)
        self._digest.update(hashed.hashes.data)
        self.rows += len(hashed.rows)

    @property
    def digest(self) -> str:
        return self._digest.hexdigest()

    @property
    def took_rows(self) -> bool:
        return self.rows - self._known.rows > len(self._refused_now)

    def as_known_file(self, path: str | None) -> _KnownFile:
        has_ids = self.new_rows_have_ids and self._known.has_ids
        refused = self._known.refused + self._refused_now
        return _KnownFile(self.rows, self._first_hash, path, has_ids, refused)


class Recogniser:
    """Passes over known rows, and gathers in `positions` what the store must remember.

    With `append`, the user has said that a changed file's rows are all new.
    """

    def __init__(self, stored: Mapping[str, str], append: bool) -> None:
        self._stored = dict(stored)
        self._append = append
        self.positions: dict[str, str] = {}

    def batches(self, log: Log, place: int) -> Iterator[ReadBatch]:
        """The source's batches. Each must be staged before the next is asked for."""
        source = log.sources[place]
        comparison = self._compare(log, place)
        known = comparison.longest
        is_from_first_release = False
        if not comparison.prefixes:
            prefixes = self._compare(log, place, without_marks=True).prefixes
            if prefixes:
                is_from_first_release = True
                comparison = _Comparison(prefixes, lookalike=None)
                known = _with_marked_rows(comparison.longest, log, place)

        last_at_path = self._stored.get(f"{_PATH}{source.path}")
        replaced = None  # the file that was at this path, if this one does not start with its rows
        if last_at_path and last_at_path not in comparison.prefixes:
            replaced = _known_file(self._stored[_FILE + last_at_path])

        reading = _Reading(known)
        for hashed in hashed_batches(log, place):
            new_rows = reading.pass_over_known(hashed)
            if replaced and len(new_rows) and not self._append:
                can_tell_apart = reading.new_rows_have_ids and replaced.has_ids
                if not can_tell_apart:
                    raise _changed(source.name)
            yield hashed.batch
            reading.note_staged(hashed, new_rows)

        may_count_twice = reading.took_rows and not (reading.new_rows_have_ids or self._append)
        if comparison.lookalike and may_count_twice:
            warn(
                f"{source.name} starts like {comparison.lookalike}, which the store already has, "
                "and then differs. Its rows were taken as new: any that the two share now count "
                "twice."
            )
        if reading.took_rows or is_from_first_release:
            self._note(_FILE + reading.digest, json.dumps(reading.as_known_file(source.path)))

        # A path that has gone back to an earlier, shorter version still answers for the longer.
        has_gone_back = last_at_path and comparison.lookalike
        is_known_whole = 0 < reading.rows == known.rows
        if source.path and (reading.took_rows or (is_known_whole and not has_gone_back)):
            self._note(_PATH + source.path, reading.digest)

    def _note(self, key: str, position: str) -> None:
        if self._stored.get(key) != position:
            self._stored[key] = position
            self.positions[key] = position

    def _known_files(self) -> dict[str, _KnownFile]:
        """By digest."""
        return {
            key.removeprefix(_FILE): _known_file(position)
            for key, position in self._stored.items()
            if key.startswith(_FILE)
        }

    def _compare(self, log: Log, place: int, without_marks: bool = False) -> _Comparison:
        """Read as much of a source as it takes to compare it with every known file."""
        candidates = self._known_files()
        if not candidates:
            return _Comparison({}, None)
        prefixes = {}
        digest = hashlib.sha256()
        rows = 0  # that are in the digest
        with closing(hashed_batches(log, place)) as batches:
            for batch, readable, hashes in batches:
                if without_marks:
                    hashes = hashes[~_have_marks(batch)[readable]]
                if len(hashes) and not rows:
                    candidates = _starting_with(_first_hash(hashes), candidates)

                # Look at the digest wherever a candidate ends.
                ends = sorted({file.rows - rows for file in candidates.values()})
                done = 0
                for end in ends:
                    if 0 < end <= len(hashes):
                        digest.update(hashes[done:end].data)
                        done = end
                        if digest.hexdigest() in candidates:
                            prefixes[digest.hexdigest()] = candidates[digest.hexdigest()]
                digest.update(hashes[done:].data)
                rows += len(hashes)
                if all(file.rows <= rows for file in candidates.values()):
                    break

        matched = max((file.rows for file in prefixes.values()), default=0)
        longer = (file.path or "a pipe" for file in candidates.values() if file.rows > matched)
        return _Comparison(prefixes, lookalike=next(longer, None))


def _known_file(position: str) -> _KnownFile:
    return _KnownFile(*json.loads(position))


def _first_hash(hashes: Array) -> str:
    return hashes[:1].tobytes().hex()


def _starting_with(first_hash: str, files: dict[str, _KnownFile]) -> dict[str, _KnownFile]:
    return {digest: file for digest, file in files.items() if file.first_hash == first_hash}


def _have_marks(batch: ReadBatch) -> Array:
    """The rows with a mark such as NA for a number or a date. The first release could not read
    them, so they are not in the digests that it stored.
    """
    found = np.zeros(len(batch), bool)
    for field in batch.layout.keys() - {"event_id"}:
        marks = batch.marks(field)
        if marks is not None:
            found |= is_present(marks)
    return found


def _with_marked_rows(file: _KnownFile, log: Log, place: int) -> _KnownFile:
    """Restate a file that was taken without its marked rows, as if they had been set aside."""
    batches = hashed_batches(log, place)
    is_marked = np.concatenate([_have_marks(hashed.batch)[hashed.rows] for hashed in batches])
    unmarked = np.flatnonzero(~is_marked)
    # The known part runs up to the first unmarked row that the file did not have.
    rows = int(unmarked[file.rows]) if file.rows < len(unmarked) else len(is_marked)
    refused = np.union1d(np.flatnonzero(is_marked[:rows]), unmarked[file.refused])
    return file._replace(rows=rows, refused=refused.tolist())


def _changed(name: str) -> InputError:
    remedy = Hint(
        "Give {} if none of these rows is in the store yet. Otherwise replay",
        Option("append", True),
        otherwise="Replay",
    )
    return InputError(
        f"{name} was replayed into this store before, and the rows taken then have changed, or "
        "are read with other column options. Unless the old rows and the new all have event ids, "
        f"they cannot be told apart. Nothing was applied. {remedy} the new rows alone, or build a "
        "new store."
    )
