"""Messages as they come from a broker, before they are decoded."""

from dataclasses import dataclass, field
from typing import Self


@dataclass
class Messages:
    """Many messages, held as columns: an object for each would cost more than rating its event."""

    partitions: list[int] = field(default_factory=list)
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
