"""Events that the book's model takes, but warns of: a recovery that its cap cuts, for one."""

from collections.abc import Iterator

import numpy as np

from stream_cred.checks.check import Check, Destination, EntryBatch
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding
from stream_cred.events.record import RECORD
from stream_cred.models.shared.cautions import worded


class ModelCautions(Check[EntryBatch]):
    def __init__(self, book: Destination) -> None:
        self._book = book
        # A caution about the model's own parameters is due even if no event is new.
        self._by_batch = [book.cautions(np.zeros(0, RECORD))]

    def add(self, batch: EntryBatch) -> None:
        self._by_batch.append(self._book.cautions(batch.events))

    def findings(self) -> Iterator[Finding]:
        for message in worded(*self._by_batch):
            yield Finding(Code.MODEL_CAUTION, message)
