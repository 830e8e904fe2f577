"""The premium table: now, or as it stood in the past."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.admission import check_suits
from stream_cred.engine.book import Book
from stream_cred.errors import InputError, counted, quoted, warn
from stream_cred.jit.compile import Array
from stream_cred.models.base import FIGURES, TARIFF_FIGURES
from stream_cred.projection.past import NOW, Past
from stream_cred.projection.price import quote_columns
from stream_cred.projection.projection import OUTDATED, Projection
from stream_cred.projection.tuning import TUNING

_EXAMPLES = 3  # contracts that a warning names


def projection_at(book: Book, past: Past) -> Projection:
    """The book's own projection, or for the past a new one under the model of that time."""
    if past == NOW:
        return book.projection
    model = book.model_at(past.known_at)
    if past.valued_at and not model.valuation:
        model = model._with(valuation={})
        check_suits(book.ledger, model)
    return book.project(model, past)


def premium_table(book: Book, past: Past = NOW, contracts: Sequence[str] | None = None) -> pa.Table:
    """The quotes of the contracts named, or of all that have an event, in order of id."""
    projection = projection_at(book, past)
    if contracts is None:
        ids = None
        rows = _rows_with_events(projection)
    else:
        names = sorted(set(contracts))
        ids = pa.array(names, pa.string())
        rows = np.array([book.ledger.contracts.find(name) for name in names], np.int32)
    size = TUNING.quoted_contracts
    blocks = []
    for start in range(0, max(len(rows), 1), size):  # an empty table has its columns too
        block = slice(start, start + size)
        block_ids = None if ids is None else ids[block]
        blocks.append(quote_table(projection, rows[block], block_ids))
    table = pa.concat_tables(blocks)

    _warn_of_ungrouped(table["contract_id"].filter(projection.are_ungrouped(rows)))
    if projection.is_outdated:
        warn(OUTDATED.message)
    _warn_of_low_figures(table, projection.model.floor)
    return table


def _rows_with_events(projection: Projection) -> Array:
    ledger = projection.ledger
    is_listed = projection.event_counts(np.arange(ledger.contracts.size)) > 0
    if projection.source.past == NOW:  # cover that has not yet begun needs a premium too
        is_listed |= ledger.live_counts() > 0
    return ledger.contracts.in_order(np.flatnonzero(is_listed))


def current_quotes(book: Book, rows: Array) -> pa.Table:
    return quote_table(book.projection, rows)


def quote_table(projection: Projection, rows: Array, ids: pa.Array | None = None) -> pa.Table:
    """`ids` is needed if some of the contracts are not in the ledger, and so have row -1."""
    if ids is None:
        ids = projection.ledger.contracts.names(rows).cast(pa.string())
    quotes = projection.quotes(rows)
    columns = {
        "contract_id": ids,
        **quote_columns(quotes, FIGURES),
        "events": projection.event_counts(rows).astype(np.int64),
    }
    if projection.model.tariff:
        columns |= quote_columns(quotes, TARIFF_FIGURES)
    return projection.source.with_date(pa.table(columns))


def group_table(book: Book, past: Past) -> pa.Table:
    projection = projection_at(book, past)
    table = projection.group_quotes()
    if table is None:
        raise InputError("Only a hierarchical model has premiums for groups.")
    return projection.source.with_date(table)


def _warn_of_ungrouped(ids: pa.ChunkedArray) -> None:
    if len(ids):
        warn(
            f"No event gives the group of {counted(len(ids), 'contract')}, such as "
            f"{quoted(ids[0].as_py())}. Each is rated as if alone in a new group."
        )


def _warn_of_low_figures(table: pa.Table, floor: float | None) -> None:
    words = "The net weight is below zero in {}, which get the collective premium"
    _warn_of(words, table, pc.less(table["weight"], 0.0))
    _warn_of("The premium is below zero in {}", table, pc.less(table["premium"], 0.0))
    if floor == 0:  # a premium of nothing is no surprise where nothing was lost
        is_lifted = pc.and_(pc.equal(table["premium"], 0.0), pc.not_equal(table["observed"], 0.0))
        _warn_of("The floor holds the premium at zero in {}", table, is_lifted)


def _warn_of(words: str, table: pa.Table, is_concerned: pa.ChunkedArray) -> None:
    ids = table["contract_id"].filter(is_concerned)
    if not len(ids):
        return
    examples = [quoted(id_) for id_ in ids[:_EXAMPLES].to_pylist()]
    if len(ids) > _EXAMPLES:
        examples.append("...")
    warn(f"{words.format(counted(len(ids), 'contract'))}: {', '.join(examples)}.")
