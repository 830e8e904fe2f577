"""A contract that is called Total or the like, whose rows were not skipped as totals."""

from collections.abc import Iterator

import pyarrow as pa

from stream_cred.checks.check import Check, Destination
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, quoted
from stream_cred.files.csv.totals import labelled


class ContractCalledTotal(Check[None]):
    def __init__(self, book: Destination) -> None:
        self._ledger = book.ledger

    def findings(self) -> Iterator[Finding]:
        ids = self._ledger.contracts.names().cast(pa.string())
        rows = labelled(ids)
        if len(rows):
            yield Finding(
                Code.CONTRACT_CALLED_TOTAL,
                f"The contract {quoted(ids[rows[0]].as_py())} counts as experience. If its rows "
                "are totals, they do not add up, or a store took them earlier: remove them, or "
                "erase it.",
            )
