"""Remove every trace of one contract from a book in memory, and from its models."""

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.model_changes import ModelChange
from stream_cred.errors import quoted
from stream_cred.jit.compile import Array
from stream_cred.store import segments
from stream_cred.store.tuning import TUNING


def without_findings_on(contract_id: str, change: ModelChange) -> ModelChange:
    """The findings of a fit, which a model keeps, can name a contract and its losses."""
    evidence = change.model.evidence or {}
    findings = evidence.get("findings")
    if not isinstance(findings, list):
        return change
    kept = [finding for finding in findings if quoted(contract_id) not in str(finding)]
    update = {"evidence": evidence | {"findings": kept}}
    return change._replace(model=change.model.model_copy(update=update))


def copy_without(contract_id: str, source: Book, models: list[ModelChange]) -> Book:
    """A new book of the other contracts' events."""
    rows = source.ledger.records()["contract"]
    others = np.flatnonzero(rows != source.ledger.contracts.find(contract_id))
    return copy_of(source, others, models)


def copy_of(source: Book, entries: Array, models: list[ModelChange]) -> Book:
    """A new book of these entries. They must be in order, and be all that their contracts have."""
    target = Book(models)
    for start in range(0, len(entries), TUNING.segment_events):
        table = segments.table_of(source.ledger, entries[start : start + TUNING.segment_events])
        segments.StoredBatch(table).enter(target.ledger)
    target.commit()
    target.drop_warnings()
    return target
