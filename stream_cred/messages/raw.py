"""Messages as they come from a broker, before they are decoded."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple, Self


class Place(NamedTuple):
    """A partition of a topic."""

    topic: str
    partition: int

    def __str__(self) -> str:
        return f"{self.topic}, partition {self.partition}"


@dataclass
class Messages:
    """Many messages, held as columns: an object for each would cost more than rating its event."""

    places: list[Place] = field(default_factory=list)
    offsets: list[int] = field(default_factory=list)
    keys: list[bytes | None] = field(default_factory=list)
    values: list[bytes | None] = field(default_factory=list)
    timestamps: list[int] = field(default_factory=list)  # milliseconds since 1970

    def __len__(self) -> int:
        return len(self.values)

    def __iadd__(self, more: Self) -> Self:
        for name, column in vars(self).items():
            column.extend(getattr(more, name))
        return self

    def counts(self, rows: Sequence[int] | None = None) -> Counter[str]:
        """How many of these rows, or of all, each topic has."""
        places = self.places if rows is None else [self.places[row] for row in rows]
        counts = Counter[str]()
        for place, run in groupby(places):
            counts[place.topic] += len(list(run))
        return counts

    def take(self, rows: Sequence[int]) -> "Messages":
        taken = {}
        for name, column in vars(self).items():
            taken[name] = [column[row] for row in rows]
        return Messages(**taken)
