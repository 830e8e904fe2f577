"""Where a ledger is kept beyond the life of its process."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol

from stream_cred.ledger.ledger import Ledger
from stream_cred.store.segments import StoredBatch


class StoredModel(NamedTuple):
    accepted_at: int
    text: str  # a model file


class Contents(NamedTuple):
    afresh: bool  # the events start from the first, not from the end of the last reading
    models: list[StoredModel]
    positions: dict[str, str]  # how far each source has been read
    events: Iterator[StoredBatch]


class Journal(Protocol):
    def read(self, afresh: bool) -> AbstractContextManager[Contents]:
        """All that is stored, less the events that this journal has already read or written,
        unless `afresh`.

        A ValueError raised in the block is reported as damage.
        """

    def commit(
        self, ledger: Ledger, models: Sequence[StoredModel], positions: Mapping[str, str]
    ) -> None:
        """Store the ledger's new entries, these new models and these positions: all or none."""

    def check(self) -> None:
        """Raise if what was committed is no longer where the next reader will look."""

    def close(self) -> None: ...
