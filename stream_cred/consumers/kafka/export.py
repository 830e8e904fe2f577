"""Write a group's book as a store."""

from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa

from stream_cred.consumers.kafka.changelog import Changelog
from stream_cred.consumers.kafka.changelog_reader import ChangelogReader
from stream_cred.consumers.kafka.clients.protocol import Client
from stream_cred.consumers.kafka.positions import is_portable
from stream_cred.consumers.kafka.topics import ledger_name
from stream_cred.engine.book import Book
from stream_cred.engine.erase import without_findings_on
from stream_cred.engine.journaled_book import JournaledBook
from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Array
from stream_cred.store import segments

_UNFIT = (
    "The group's partitions do not make one book: {}. Nothing was written. Leave the contracts at "
    "fault out with --without CONTRACT."
)


def export_book(
    client: Client, topic: str, group: str, path: Path, without: Collection[str]
) -> Book:
    """Write what the group has committed as a new store. Its workers may go on meanwhile."""
    tables, times, positions = [], [], dict[str, str]()
    for part in _partitions(client, ledger_name(topic, group)):
        models, own = part.book.models, part.book.ledger
        positions |= {key: value for key, value in part.positions.items() if is_portable(key)}
        left_out = [*map(own.contracts.find, without)]
        kept = np.flatnonzero(~np.isin(own.records()["contract"], left_out))
        tables += [segments.table_of(own, some) for some in _in_segments(kept)]
        times.append(np.maximum.accumulate(own.accepted_at(kept)))
    for contract in without:
        models = [without_findings_on(contract, change) for change in models]
    book = Book(models)
    if tables:
        events = pa.concat_tables(tables, promote_options="default")
        _check_times(events)
        try:
            for some in _in_segments(np.argsort(np.concatenate(times), kind="stable")):
                segments.StoredBatch(events.take(some)).enter(book.ledger)
        except ValueError:
            raise InputError(
                _UNFIT.format("a contract is in two, or only some have times")
            ) from None
    book.commit()
    with JournaledBook(book, None) as whole:
        whole.positions = positions
        whole.keep_in(path)
    return book


def _partitions(client: Client, name: str) -> Iterator[JournaledBook]:
    if (ledger := client.topic(name)) is None:
        raise InputError(f"There is no ledger {name}. Check --group-id, and the first --topic.")
    with closing(ChangelogReader(client, name, lambda: None)) as reader:
        for partition in range(ledger.partitions):
            if reader.is_empty(partition):
                raise InputError(f"The ledger {name} is empty. Run a worker of the group first.")
            yield JournaledBook(None, Changelog(reader, partition, client.writer))


def _in_segments(entries: Array) -> Iterator[Array]:
    return (entries[at : at + segments.EVENTS] for at in range(0, len(entries), segments.EVENTS))


def _check_times(events: pa.Table) -> None:
    if {"date", "period"} <= {*events.column_names}:
        kinds = (events["contract_id"].filter(events[k].is_valid()) for k in ("date", "period"))
        odd = ", ".join(map(quoted, min(kinds, key=len).unique()[:5].to_pylist()))
        raise InputError(_UNFIT.format(f"the times of {odd} are of another kind than the others'"))
