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
    """One object within each message of a shape: at first the whole message."""

    shape: Shape
    types: Any  # a tree of `logical_types` for the whole message, or None
    scopes: tuple[Path, ...] = ((),)  # where the record is, and then each envelope around it

    @property
    def path(self) -> Path:
        return self.scopes[0]

    @property
    def sample(self) -> dict[str, Any]:
        return at(self.shape.sample, self.path)

    def inside(self, key: str) -> "Records":
        """The records under one key of these."""
        if not isinstance(self.sample.get(key), dict):
            raise ValueError(f'the message has no object under "{key}"')
        return self._replace(scopes=((*self.path, key), *self.scopes))

    def paths(self, named: Iterable[str]) -> dict[str, Path]:
        """The path of each key of the record, and of each name that leads somewhere else.

        Only a name that the user gave may lead into an object or out to an envelope. Otherwise
        {"contract": {"id": 7}} would be taken for a contract_id by accident.
        """
        paths = {key: (*self.path, key) for key in self.sample}
        for name in named:
            if name in paths or ("." not in name and matches(name, list(paths))):
                continue
            path = self._find(name)
            if path:
                paths[name] = path
        return paths

    def _find(self, name: str) -> Path | None:
        """Where a name leads from the record, or else from the nearest envelope that has it."""
        for scope in self.scopes:
            path = _follow(at(self.shape.sample, scope), scope, name)
            if path:
                return path
        return None

    def column(self, path: Path) -> Column:
        return logical_types.typed(self.shape.column(path), self.types, path)

    def get(self, name: str) -> Column:
        """The column of a key, by its exact name. It is empty if the records lack that key."""
        if name not in self.sample:
            return [None] * len(self.shape.rows)
        return self.column((*self.path, name))

    def deleted(self) -> list[bool]:
        """Which of these flattened changes are deletes."""
        return [value in (True, "true") for value in as_list(self.get(DELETED))]

    def fields(self, paths: dict[str, Path], layout: Layout) -> dict[str, Column]:
        """A column for each field of the event that the layout has."""
        fields: dict[str, Column] = {}
        factors = {}
        for name, keys in layout.items():
            columns = [self.column(paths[key]) for key in keys]
            if name.startswith(FACTOR):
                factors[name.removeprefix(FACTOR)] = as_list(columns[0])
            elif len(keys) == 1:
                fields[name] = columns[0]
            else:
                fields[name] = _groups(columns)
        if factors:  # as one field, which other messages of the batch may give whole
            rows = zip(*factors.values(), strict=True)
            fields["factors"] = [dict(zip(factors, row, strict=True)) for row in rows]
        return fields


def _groups(levels: list[Column]) -> Column:
    """A column of groups. As in a file, a group whose every level is empty is absent."""
    groups = []
    for labels in zip(*map(as_list, levels), strict=True):
        is_empty = all(label in (None, "") for label in labels)
        groups.append(None if is_empty else list(labels))
    return groups


def _follow(content: Any, path: Path, name: str) -> Path | None:
    """Where a dotted name such as loss.paid leads from `content`, which stands at `path`."""
    if content is None:  # every part of a null is null, so the way ends here
        return path
    if not isinstance(content, dict):
        return None
    # A key may hold dots itself. So the whole name is tried first, and then each of its dots.
    keys = matches(name, list(content))
    if keys:
        return (*path, keys[0])
    dots = [place for place, character in enumerate(name) if character == "."]
    for dot in dots:
        keys = matches(name[:dot], list(content))
        if not keys:
            continue
        found = _follow(content[keys[0]], (*path, keys[0]), name[dot + 1 :])
        if found:
            return found
    return None


def unwrapped(shape: Shape, envelope: str | None) -> Records:
    """The records inside the envelope, though Debezium's own layer is left on.

    Raises ValueError if the messages have no record.
    """
    if envelope in ("debezium", "connect") and is_connect(shape.sample):
        payload_types = logical_types.from_connect(shape.sample[SCHEMA])
        types = {"payload": payload_types} if payload_types else payload_types
        return Records(shape, types).inside("payload")
    records = Records(shape, shape.types)
    # A CloudEvent without `specversion` has its envelope in the message's headers.
    if envelope == "cloudevents" and "specversion" in shape.sample:
        return records.inside("data")
    return records


def is_connect(sample: dict[str, Any]) -> bool:
    """Whether Kafka Connect has wrapped the content with its schema."""
    return sample.keys() == {SCHEMA, "payload"}


def is_change(sample: dict[str, Any]) -> bool:
    """Whether this is one of Debezium's changes, whole or flattened."""
    return DELETED in sample or {"op", "source"} <= sample.keys()


def likely_envelope(sample: dict[str, Any]) -> str | None:
    content = sample["payload"] if is_connect(sample) else sample
    if isinstance(content, dict) and is_change(content):
        return "debezium"
    if is_connect(sample):
        return "connect"
    if "specversion" in sample:
        return "cloudevents"
    return None
