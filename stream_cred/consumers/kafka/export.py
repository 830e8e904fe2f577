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
from stream_cred.hints import Hint, Option, Placeholder
from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger
from stream_cred.store import segments
from stream_cred.store.tuning import TUNING

_CONTRACTS_NAMED = 5  # in an error


def export_book(
    client: Client, topic: str, group: str, path: Path, without: Collection[str]
) -> Book:
    """Write what the group has committed as a new store. Its workers may go on meanwhile."""
    tables = []
    times = []  # of acceptance, by which the partitions' events are merged
    positions: dict[str, str] = {}
    for partition in _partitions(client, ledger_name(topic, group)):
        models = partition.book.models  # which are the same in each
        ledger = partition.book.ledger
        positions |= {key: value for key, value in partition.positions.items() if is_portable(key)}
        kept = _entries_without(ledger, without)
        tables += [segments.table_of(ledger, entries) for entries in _in_segments(kept)]
        # Times that never fall keep a partition's order, even if a worker's clock was wrong.
        times.append(np.maximum.accumulate(ledger.accepted_at(kept)))
    for contract in without:
        models = [without_findings_on(contract, change) for change in models]

    book = Book(models)
    if tables:
        events = pa.concat_tables(tables, promote_options="default")
        _check_one_kind_of_time(events)
        _enter(book.ledger, events, np.argsort(np.concatenate(times), kind="stable"))
    book.commit()
    with JournaledBook(book, None) as journaled:
        journaled.positions = positions
        journaled.keep_in(path)
    return book


def _partitions(client: Client, name: str) -> Iterator[JournaledBook]:
    """The book of each partition of the ledger topic."""
    topic = client.topic(name)
    if topic is None:
        advice = Hint(" Check {}, and the first {}.", Option("group_id"), Option("topic"))
        raise InputError(f"There is no ledger {name}.{advice}")
    with closing(ChangelogReader(client, name)) as reader:
        for partition in range(topic.partitions):
            if reader.is_empty(partition):
                raise InputError(f"The ledger {name} is empty. Run a worker of the group first.")
            yield JournaledBook(None, Changelog(reader, partition, client.writer))


def _entries_without(ledger: Ledger, contracts: Collection[str]) -> Array:
    rows = [ledger.contracts.find(contract) for contract in contracts]
    return np.flatnonzero(~np.isin(ledger.records()["contract"], rows))


def _in_segments(entries: Array) -> Iterator[Array]:
    for start in range(0, len(entries), TUNING.segment_events):
        yield entries[start : start + TUNING.segment_events]


def _enter(ledger: Ledger, events: pa.Table, order: Array) -> None:
    try:
        for rows in _in_segments(order):
            segments.StoredBatch(events.take(rows)).enter(ledger)
    except ValueError:
        raise _not_one_book("a contract is in two, or only some have times") from None


def _check_one_kind_of_time(events: pa.Table) -> None:
    """Each partition settles its own kind. The rarer is taken to be the mistake."""
    if "date" not in events.column_names or "period" not in events.column_names:
        return
    with_dates = events["contract_id"].filter(events["date"].is_valid())
    with_periods = events["contract_id"].filter(events["period"].is_valid())
    rarer = min(with_dates, with_periods, key=len)
    named = ", ".join(map(quoted, rarer.unique()[:_CONTRACTS_NAMED].to_pylist()))
    raise _not_one_book(f"the times of {named} are of another kind than the others'")


def _not_one_book(cause: str) -> InputError:
    without = Option("without", Placeholder("CONTRACT"))
    advice = Hint(" Leave the contracts at fault out with {}.", without)
    return InputError(
        f"The group's partitions do not make one book: {cause}. Nothing was written.{advice}"
    )
