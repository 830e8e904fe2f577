"""The records that messages of one shape hold, once any envelope is off, and their fields."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from stream_cred.events.columns import Column
from stream_cred.events.naming import FACTOR, matches
from stream_cred.messages import logical_types
from stream_cred.messages.shapes import SCHEMA, Path, Shape, as_list, at

ENVELOPES = ("debezium", "connect", "cloudevents")
DELETED = "__deleted"  # the key that Debezium adds when it flattens a change
Layout = dict[str, list[str]]  # the keys that hold each field


class Records(NamedTuple):
    shape: Shape
    types: Any
    scopes: tuple[Path, ...] = ((),)  # where the record is, and then each envelope around it

    @property
    def sample(self) -> dict[str, Any]:
        return at(self.shape.sample, self.scopes[0])

    def inside(self, key: str) -> "Records":
        if not isinstance(self.sample.get(key), dict):
            raise ValueError(f'the message has no object under "{key}"')
        return self._replace(scopes=((*self.scopes[0], key), *self.scopes))

    def paths(self, named: Iterable[str]) -> dict[str, Path]:
        """Each key of the record, and each of these names that leads somewhere else. Only a name
        that the user gave may, or {"contract": {"id": 7}} would bind by accident.
        """
        own = {key: (*self.scopes[0], key) for key in self.sample}
        for name in named:
            if name not in own and ("." in name or not matches(name, [*own])):
                found = (_follow(at(self.shape.sample, each), each, name) for each in self.scopes)
                if path := next(filter(None, found), None):
                    own[name] = path
        return own

    def column(self, path: Path) -> Column:
        return logical_types.typed(self.shape.column(path), self.types, path)

    def get(self, name: str) -> Column:
        """By its exact name. It is empty where the records lack it."""
        if name not in self.sample:
            return [None] * len(self.shape.rows)
        return self.column((*self.scopes[0], name))

    def deleted(self) -> list[bool]:
        """Which of these flattened changes are deletes."""
        return [value in (True, "true") for value in as_list(self.get(DELETED))]

    def fields(self, paths: dict[str, Path], layout: Layout) -> dict[str, Column]:
        fields, factors = dict[str, Column](), {}
        for name, keys in layout.items():
            columns = [self.column(paths[key]) for key in keys]
            if name.startswith(FACTOR):
                factors[name.removeprefix(FACTOR)] = as_list(columns[0])
            elif len(keys) == 1:
                fields[name] = columns[0]
            else:  # as in a file, a group whose every level is empty is absent
                groups = zip(*map(as_list, columns), strict=True)
                fields[name] = [None if all(p in (None, "") for p in g) else [*g] for g in groups]
        if factors:  # as one field, which other messages of the batch may give whole
            rows = zip(*factors.values(), strict=True)
            fields["factors"] = [dict(zip(factors, row, strict=True)) for row in rows]
        return fields


def _follow(content: Any, path: Path, name: str) -> Path | None:
    """A key may hold dots itself. The way ends early at a null, whose every part is null."""
    if content is None:
        return path
    ends = [len(name), *(place for place, mark in enumerate(name) if mark == ".")]
    for end in ends if isinstance(content, dict) else ():
        for key in matches(name[:end], [*content])[:1]:
            if end == len(name):
                return (*path, key)
            if found := _follow(content[key], (*path, key), name[end + 1 :]):
                return found
    return None


def unwrapped(shape: Shape, envelope: str | None) -> Records:
    """Raises ValueError if the messages have no record. Debezium's own layer is left on."""
    records, sample = Records(shape, shape.types), shape.sample
    if envelope in ("debezium", "connect") and is_connect(sample):
        types = logical_types.from_connect(sample[SCHEMA])
        return Records(shape, types and {"payload": types}).inside("payload")
    if envelope == "cloudevents" and "specversion" in sample:  # else it is all in the headers
        return records.inside("data")
    return records


def is_connect(sample: dict[str, Any]) -> bool:
    """Whether Kafka Connect has wrapped the content with its schema."""
    return sample.keys() == {SCHEMA, "payload"}


def likely_envelope(sample: dict[str, Any]) -> str | None:
    inner = sample["payload"] if is_connect(sample) else sample
    if isinstance(inner, dict) and ({"op", "source"} <= inner.keys() or DELETED in inner):
        return "debezium"
    return "connect" if is_connect(sample) else "cloudevents" if "specversion" in sample else None
