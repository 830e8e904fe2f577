"""The columns in which `explain` shows how each event was valued.

Three factors multiply an exposure: for the share that is earned, the share of its claims that is
reported, and the trend. Under severity, an amount is divided by the last two.
"""

import numpy as np
import pyarrow as pa

from stream_cred.jit.compile import Array, Floats
from stream_cred.models.basis import Basis
from stream_cred.projection.valued import ValuedSource
from stream_cred.valuation.settings import Valuation

_FACTORS = ("earned_factor", "reported_factor", "trend_factor")


def valuation_columns(source: ValuedSource, entries: Array, is_live: Array) -> dict[str, pa.Array]:
    """They are null for the entries that do not count."""
    versions = entries[is_live]
    factors = np.full((len(_FACTORS), len(versions)), np.nan)
    for part in source.parts:  # an event has the factors of the first part that values it
        part_factors = _factors(source, part, versions)
        is_first = np.isnan(factors[0]) & ~np.isnan(part_factors[0])
        factors[:, is_first] = part_factors[:, is_first]
    figures = dict(zip(_FACTORS, factors, strict=True))
    # A compound's first part is its frequency, and its last its severity.
    figures["valued_exposure"] = _valued(source, source.parts[0], versions, "exposure")
    figures["valued_amount"] = _valued(source, source.parts[-1], versions, "amount")

    columns = {}
    for name, values in figures.items():
        column = np.full(len(entries), np.nan)
        column[is_live] = values
        columns[name] = pa.array(column, from_pandas=True)
    return columns


def _factors(source: ValuedSource, part: Basis, versions: Array) -> Floats:
    """A row for each factor, found by valuing with one more of the valuation's keys each time."""
    assert part.valuation
    field = "amount" if part.target == "severity" else "exposure"
    without_trend = part.valuation.model_copy(update={"trend": 0.0})
    without_either = without_trend.model_copy(update={"development": ()})
    booked = source.ledger.records(versions)[field]
    earned = _sums(source, part, without_either, versions, field)
    developed = _sums(source, part, without_trend, versions, field)
    trended = _sums(source, part, part.valuation, versions, field)
    with np.errstate(all="ignore"):
        reported_factor = developed / earned
        trend_factor = trended / developed
        if field == "amount":
            return np.array([earned / booked, 1 / reported_factor, 1 / trend_factor])
        return np.array([earned / booked, reported_factor, trend_factor])


def _valued(source: ValuedSource, part: Basis, versions: Array, field: str) -> Floats:
    is_absent = np.isnan(source.ledger.records(versions)[field])
    return np.where(is_absent, np.nan, _sums(source, part, part.valuation, versions, field))


def _sums(
    source: ValuedSource, part: Basis, valuation: Valuation | None, versions: Array, field: str
) -> Floats:
    """The valued field of each version, added up over the periods that share it."""
    run = source.in_order(source.tables_for(part, valuation), versions)
    by_entry = np.argsort(versions)
    places = by_entry[np.searchsorted(versions[by_entry], np.asarray(run.entries))]
    return np.bincount(places, np.nan_to_num(run.events[field]), len(versions)).astype(float)
