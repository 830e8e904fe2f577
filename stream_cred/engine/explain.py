"""The steps that led to a contract's premium, event by event."""

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.event_columns import event_columns
from stream_cred.engine.valuation_columns import valuation_columns
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import PREMIUM, STD_ERROR
from stream_cred.projection.pipeline import Pipeline
from stream_cred.projection.valued import ValuedSource

Chain = list[int]  # the versions of one event, from the lowest up


def explanation(book: Book, contract_id: str, std_errors: bool = False) -> pa.Table:
    """A row for each version of each event. Live events come in the order of the fold, each
    after the versions that it replaced; voided ones follow.
    """
    ledger = book.ledger
    row = ledger.contracts.find(contract_id)
    rows = np.array([row] if row >= 0 else [], np.int32)
    pipeline = book.projection.pipeline_for(rows)
    source = pipeline.source

    statuses = _as_booked(ledger, rows)
    if isinstance(source, ValuedSource):
        statuses = _as_known(source, rows, statuses)
    entries = np.array(list(statuses), np.int32)
    is_live = np.array([status == "live" for status in statuses.values()], bool)
    worths = {}
    if isinstance(source, ValuedSource):
        worths = valuation_columns(source, entries, is_live)
    gains, quotes = _steps(pipeline, rows, entries, is_live)

    fields = event_columns(book, entries)
    columns = {
        **_among(fields, "time", "event_id", "revision", "revised_at"),
        "status": pa.array(statuses.values(), pa.string()),
        **_among(fields, "amount", "count", "exposure"),
        "gain": _column(gains),
        "premium_before": _column([quote[PREMIUM] for quote in quotes[:-1]]),
        "premium_after": _column([quote[PREMIUM] for quote in quotes[1:]]),
    }
    if std_errors:
        columns["std_error"] = _column([quote[STD_ERROR] for quote in quotes[1:]])
    columns |= _among(fields, "accepted_at", "group", "factors")
    for name in ("until", "reported"):
        if worths or fields[name].null_count < len(entries):
            columns[name] = fields[name]
    return pa.table(columns | worths)


def _chains(ledger: Ledger, rows: Array) -> list[Chain]:
    """The contract's live events in the order of the fold, and then its voided ones."""
    newest = [entry for histories in ledger.histories(rows) for entry in histories.entries.tolist()]
    entries = ledger.entries_of(rows)
    is_newest = ~(ledger.are_replaced(entries) | ledger.are_late(entries))
    newest += entries[is_newest & ledger.are_voids(entries)].tolist()
    earlier = dict(zip(entries.tolist(), ledger.earlier_versions(entries).tolist(), strict=True))
    chains = []
    for version in newest:
        chain = []
        while version >= 0:
            chain.append(version)
            version = earlier[version]
        chains.append(chain[::-1])
    return chains


def _as_booked(ledger: Ledger, rows: Array) -> dict[int, str]:
    """The status of each of the contract's entries, in the order in which they are shown."""
    entries = np.array([version for chain in _chains(ledger, rows) for version in chain], np.int32)
    is_void = ledger.are_voids(entries) & ~ledger.are_late(entries)
    statuses = np.select([ledger.are_live(entries), is_void], ["live", "void"], "replaced")
    return dict(zip(entries.tolist(), statuses.tolist(), strict=True))


def _as_known(source: ValuedSource, rows: Array, booked: dict[int, str]) -> dict[int, str]:
    """The order and the statuses on the valuation day. Versions above the one that counts, and
    events of which none counts yet, are "future".
    """
    counting = [version for versions in source.by_contract(rows) for version in versions.tolist()]
    places = {version: place for place, version in enumerate(counting)}
    statuses = booked | dict.fromkeys(counting, "live")
    chains = _chains(source.ledger, rows)
    for chain in chains:
        for version in reversed(chain):
            if version in places or source.knows(version):
                break
            statuses[version] = "future"

    def place_in_fold(chain: Chain) -> int:
        return min(places.get(version, len(places)) for version in chain)

    chains.sort(key=place_in_fold)
    return {version: statuses[version] for chain in chains for version in chain}


def _steps(
    pipeline: Pipeline, rows: Array, entries: Array, is_live: Array
) -> tuple[Floats, list[list[float]]]:
    """The gain of each entry, and the quote before the first and after each."""
    gains = np.full(len(entries), np.nan)
    if not len(entries):
        return gains, []
    [row] = rows.tolist()
    quotes = [pipeline.quote(row)]
    steps = pipeline.step_by_step(rows, entries[is_live])
    for place in range(len(entries)):
        if is_live[place]:
            gains[place] = next(steps)
        quotes.append(pipeline.quote(row))
    return gains, quotes


def _among(columns: dict[str, pa.Array], *names: str) -> dict[str, pa.Array]:
    return {name: columns[name] for name in names if name in columns}


def _column(figures: Floats | list[float]) -> pa.Array:
    """With a null for each NaN."""
    return pa.array(figures, pa.float64(), from_pandas=True)
