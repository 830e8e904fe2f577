"""Work out the report's figures: premiums over time, the largest movers, and deciles."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.book import Book
from stream_cred.engine.premiums import premium_table
from stream_cred.events.record import TARGETS
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.jit.compile import Floats
from stream_cred.models.base import Model
from stream_cred.models.estimation.experience import Cells

_RANKS = (0, 0.03, 0.2, 0.5)  # which contracts get a path, as shares down the order of weight
_POINTS, _MOVERS = 24, 10  # the most periods in a path, and rows in the table of movers


class PremiumPath(NamedTuple):
    """A contract's premium at the end of each period, and its observed mean in that period."""

    contract_id: str
    periods: list[str]
    premium: Floats
    std_error: Floats
    observed: Floats


def floats(table: pa.Table, name: str) -> Floats:
    return table[name].to_numpy().astype(float)


def unit_of(model: Model) -> str:
    """What the model's weights measure."""
    total, weight = TARGETS[model.target]
    return f"expected {total}" if model.tariff else weight


def paths(book: Book, forecasts: Forecasts, table: pa.Table, per: float) -> list[PremiumPath]:
    """The paths of the largest contract, and of a few others down to the one of median weight."""
    by_weight = np.argsort(-floats(table, "weight"), kind="stable")
    ranks = np.unique((np.array(_RANKS) * len(table)).astype(int))
    ranks = ranks if len(ranks) == len(_RANKS) else np.arange(min(len(_RANKS), len(table)))
    ids = table["contract_id"].take(by_weight[ranks]).to_pylist()
    periods = forecasts.periods[-_POINTS:]
    tables = [premium_table(book, forecasts.at_end_of(period), ids) for period in periods]
    found = []
    for contract_id in ids:
        quotes = pa.concat_tables(t.filter(pc.field("contract_id") == contract_id) for t in tables)
        row, observed = book.ledger.contracts.find(contract_id), np.full(len(periods), np.nan)
        own = forecasts.cells.where(forecasts.cells.contract == row)
        own = own.where(own.period >= periods[0])
        observed[np.searchsorted(periods, own.period)] = own.total / own.weight
        if book.basis.tariff:
            observed *= floats(quotes, "class_rate")
        figures = per * np.array([floats(quotes, "premium"), floats(quotes, "std_error"), observed])
        found.append(PremiumPath(contract_id, [*map(forecasts.show, periods)], *figures))
    return found


def movers(book: Book, forecasts: Forecasts, table: pa.Table) -> pa.Table:
    """The contracts whose premiums the last period changed by the greatest share."""
    earlier = premium_table(book, forecasts.at_end_of(forecasts.periods[-2]))
    places = pc.index_in(table["contract_id"], earlier["contract_id"])
    before, now = floats(earlier.take(places), "premium"), floats(table, "premium")
    with np.errstate(all="ignore"):
        change = np.where(before > 0, now / before - 1, np.nan)
    top = np.argsort(-np.nan_to_num(np.abs(change)), kind="stable")[:_MOVERS]
    top = top[np.abs(change[top]) > 1e-9]
    columns = {"contract": table["contract_id"].take(top), "before": before[top], "now": now[top]}
    return pa.table(columns | {"change": pa.array([f"{c:+.1%}" for c in change[top]], pa.string())})


def deciles(actual: Cells, premiums: Floats) -> tuple[Floats, Floats]:
    """Actual and expected per unit of weight, in tenths of the weight by rising premium."""
    order = np.argsort(premiums, kind="stable")
    weight = actual.weight[order]
    tenth = np.unique((weight.cumsum() - weight / 2) * 10 // weight.sum(), return_inverse=True)[1]
    sums = np.bincount(tenth, weight)
    expected = np.bincount(tenth, weight * premiums[order])
    return np.bincount(tenth, actual.total[order]) / sums, expected / sums
