"""The groups of a book that is to be fitted: each contract's path, and each level's members."""

import json
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, counted, printable
from stream_cred.hints import COLUMN, Column, Hint
from stream_cred.jit.compile import Array
from stream_cred.models.estimation.experience import Experience

_NO_GROUP = -1


class Paths(NamedTuple):
    """The paths of the contracts that have events. A path names a group a level, from the top."""

    distinct: list[tuple[str, ...]]
    place_of: Array  # for each contract row, the place of its path among those

    @property
    def levels(self) -> int:
        return len(self.distinct[0])

    def groupings(self, rows: Array) -> list[tuple[int, Array]]:
        """For each level from these contracts up: its place in `between`, and the group of each of
        its members, numbered from 0.
        """
        used, group = np.unique(self.place_of[rows], return_inverse=True)
        groupings = [(self.levels, group)]
        members = [self.distinct[place] for place in used.tolist()]
        for depth in reversed(range(self.levels)):
            parents: dict[tuple[str, ...], int] = {}
            numbers = [parents.setdefault(path[:depth], len(parents)) for path in members]
            groupings.append((depth, np.array(numbers)))
            members = list(parents)
        return groupings


def read_paths(experience: Experience) -> Paths:
    """The book's paths. Every contract with an event must have one, and all as many levels."""
    has_events = np.zeros(len(experience.ids), bool)
    has_events[experience.events["contract"]] = True
    rows = np.flatnonzero(has_events)
    if experience.groups is None:
        raise _without_group(experience, rows)
    encoded = experience.groups.dictionary_encode()
    codes = encoded.indices.fill_null(_NO_GROUP).to_numpy()[rows]
    if np.any(codes == _NO_GROUP):
        raise _without_group(experience, rows[codes == _NO_GROUP])

    used, places = np.unique(codes, return_inverse=True)
    place_of = np.zeros(len(has_events), np.intp)
    place_of[rows] = places
    texts = ",".join(encoded.dictionary.take(used).to_pylist())  # parsed at once, for speed
    paths = Paths([tuple(path) for path in json.loads(f"[{texts}]")], place_of)
    _check_levels(experience, paths, rows)
    return paths


def _without_group(experience: Experience, rows: Array) -> InputError:
    and_name = Hint(", and name its column with {}, once for each level", Column("group", COLUMN))
    return InputError(
        "A hierarchical fit needs every contract's group, and contract "
        f"{experience.quoted_id(rows[0])} has none ({counted(len(rows), 'such contract')} in all). "
        f"Give it on any one event{and_name}."
    )


def _check_levels(experience: Experience, paths: Paths, rows: Array) -> None:
    lengths = np.array([len(path) for path in paths.distinct])[paths.place_of[rows]]
    is_usual = lengths == np.bincount(lengths).argmax()
    if is_usual.all():
        return

    def describe(row: int) -> str:
        path = paths.distinct[paths.place_of[row]]
        groups = printable(", ".join(path))
        return f"contract {experience.quoted_id(row)} has {len(path)} ({groups})"

    odd = describe(rows[~is_usual][0])
    usual = describe(rows[is_usual][0])
    raise InputError(
        f"Every group needs the same number of levels, but {odd} and {usual}. "
        "Give each contract its whole path, top level first."
    )
