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

_PATH_RANKS = (0, 0.03, 0.2, 0.5)  # which contracts get a path, as shares down the order of weight
_MOST_PATH_PERIODS = 24  # more would crowd a small chart
_MOST_MOVERS = 10
_LEAST_MOVE = 1e-9  # a smaller relative change is rounding error


class PremiumPath(NamedTuple):
    """A contract's premium at the end of each period, and its observed mean in that period."""

    contract_id: str
    periods: list[str]
    premium: Floats
    std_error: Floats
    observed: Floats


class Deciles(NamedTuple):
    """Totals per unit of weight, in tenths of the weight by rising premium."""

    actual: Floats
    expected: Floats


def floats(table: pa.Table, name: str) -> Floats:
    return table[name].to_numpy().astype(float)


def unit_of(model: Model) -> str:
    """What the model's weights measure."""
    total, weight = TARGETS[model.target]
    return f"expected {total}" if model.tariff else weight


def paths(book: Book, forecasts: Forecasts, premiums: pa.Table, per: float) -> list[PremiumPath]:
    """The paths of the largest contract, and of a few others down to the one of median weight."""
    contract_ids = _contracts_to_follow(premiums)
    periods = forecasts.periods[-_MOST_PATH_PERIODS:]
    tables = [premium_table(book, forecasts.at_end_of(period), contract_ids) for period in periods]
    all_quotes = pa.concat_tables(tables)

    found = []
    for contract_id in contract_ids:
        quotes = all_quotes.filter(pc.field("contract_id") == contract_id)
        row = book.ledger.contracts.find(contract_id)
        observed = _observed_means(forecasts.cells, row, periods)
        if book.basis.tariff:
            observed *= floats(quotes, "class_rate")
        path = PremiumPath(
            contract_id=contract_id,
            periods=[forecasts.show(period) for period in periods],
            premium=per * floats(quotes, "premium"),
            std_error=per * floats(quotes, "std_error"),
            observed=per * observed,
        )
        found.append(path)
    return found


def _contracts_to_follow(premiums: pa.Table) -> list[str]:
    heaviest_first = np.argsort(-floats(premiums, "weight"), kind="stable")
    ranks = np.unique((np.array(_PATH_RANKS) * len(premiums)).astype(int))
    if len(ranks) < len(_PATH_RANKS):  # in a small book some coincide, so take the largest few
        ranks = np.arange(min(len(_PATH_RANKS), len(premiums)))
    return premiums["contract_id"].take(heaviest_first[ranks]).to_pylist()


def _observed_means(cells: Cells, row: int, periods: list[float]) -> Floats:
    """One contract's total over its weight in each period, or NaN where it has no weight."""
    cells = cells.where(cells.contract == row)
    cells = cells.where(cells.period >= periods[0])
    means = np.full(len(periods), np.nan)
    means[np.searchsorted(periods, cells.period)] = cells.total / cells.weight
    return means


def movers(book: Book, forecasts: Forecasts, premiums: pa.Table) -> pa.Table:
    """The contracts whose premiums the last period changed by the greatest share."""
    earlier = premium_table(book, forecasts.at_end_of(forecasts.periods[-2]))
    places = pc.index_in(premiums["contract_id"], earlier["contract_id"])
    before = floats(earlier.take(places), "premium")
    now = floats(premiums, "premium")
    with np.errstate(all="ignore"):
        changes = np.where(before > 0, now / before - 1, np.nan)

    sizes = np.nan_to_num(np.abs(changes))
    largest = np.argsort(-sizes, kind="stable")[:_MOST_MOVERS]
    largest = largest[sizes[largest] > _LEAST_MOVE]
    percentages = [f"{change:+.1%}" for change in changes[largest]]
    return pa.table(
        {
            "contract": premiums["contract_id"].take(largest),
            "before": before[largest],
            "now": now[largest],
            "change": pa.array(percentages, pa.string()),
        }
    )


def deciles(actual: Cells, premiums: Floats) -> Deciles:
    """Each cell goes whole to the tenth in which the middle of its weight falls."""
    order = np.argsort(premiums, kind="stable")
    weight = actual.weight[order]
    middles = weight.cumsum() - weight / 2
    # One heavy cell can leave a tenth empty, so those that are used are numbered afresh.
    _, tenth = np.unique(middles * 10 // weight.sum(), return_inverse=True)
    weights = np.bincount(tenth, weight)
    return Deciles(
        actual=np.bincount(tenth, actual.total[order]) / weights,
        expected=np.bincount(tenth, weight * premiums[order]) / weights,
    )
