"""The pieces into which policy terms were cut, before a book had a valuation.

A piece has no `until`, and nothing else marks it. One with an id is known by the form "ID from
DATE", and so is the first piece, whose id is ID. Without ids, a cover is taken for a first piece if
the same commit gave its contract, later on, a cover alone that starts the next period.
"""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events.batch import Batch
from stream_cred.events.record import Periods
from stream_cred.jit.compile import Array
from stream_cred.ledger.ledger import Ledger

_SUFFIX = r" from \d{4}-\d\d-\d\d$"


class Pieces(NamedTuple):
    # For each entry that came before the valuation: if it is one, the month in which years started
    # when it was cut, and otherwise 0.
    year_starts: Array
    terms: Array  # in rising order, the span of the id of each later piece's term
    later: Array  # the entry of each of those pieces

    @property
    def flags(self) -> Array:
        return self.year_starts > 0


NO_PIECES = Pieces(np.zeros(0, np.int8), np.zeros(0, np.int64), np.zeros(0, np.int64))


def find_pieces(ledger: Ledger, period: str, year_starts: Array) -> Pieces:
    """Among the first entries. `year_starts` has the month in which years started as each came."""
    count = len(year_starts)
    entries, flags = ledger.entries, np.zeros(count, bool)
    has_exposure = ~np.isnan(entries.records["exposure"][:count])
    covers = np.flatnonzero(has_exposure & (entries.days["until"][:count] == 0))
    named, unnamed = covers[entries.spans[covers] > 0], covers[entries.spans[covers] == 0]
    for year_start in np.unique(year_starts[unnamed]).tolist():
        some = unnamed[year_starts[unnamed] == year_start]
        flags[some[_is_continued(ledger, some, Periods.of(period, year_start))]] = True

    rows = pa.array(entries.records["contract"][named]).cast(pa.large_string())
    keys = pc.binary_join_element_wise(rows, ledger.event_ids(named), pa.scalar(" ", rows.type))
    is_later = pc.match_substring_regex(keys, _SUFFIX).to_numpy(zero_copy_only=False)
    firsts = pc.index_in(pc.replace_substring_regex(keys.filter(is_later), _SUFFIX, ""), keys)
    later = named[is_later][firsts.is_valid().to_numpy(zero_copy_only=False)]
    terms = entries.spans[named[firsts.drop_null().to_numpy()]]
    flags[later] = flags[named[np.isin(entries.spans[named], terms)]] = True
    order = np.argsort(terms)
    return Pieces(year_starts * flags, terms[order], later[order])


def _is_continued(ledger: Ledger, covers: Array, periods: Periods) -> Array:
    records = ledger.entries.records[covers]
    period = periods.numbers(np.nan_to_num(records["time"]))
    is_alone = np.isnan(records["amount"]) & np.isnan(records["count"])
    own = {"contract": records["contract"], "commit": ledger.accepted_at(covers)}
    following = pa.table(own | {"period": period - 1, "next": covers})
    following = following.filter(is_alone & (records["time"] == periods.starts(period)))
    latest = following.group_by([*own, "period"]).aggregate([("next", "max")])
    pairs = pa.table(own | {"period": period, "entry": covers}).join(latest, [*own, "period"])
    return np.isin(covers, pairs.filter(pc.field("entry") < pc.field("next_max"))["entry"])


def voids_for(ledger: Ledger, pieces: Pieces, start: int) -> Batch | None:
    """A void for each later piece whose whole term is among the entries from `start` on."""
    entries = ledger.entries
    whole = start + np.flatnonzero(entries.days["until"][start : ledger.size])
    first, last = (
        pieces.terms.searchsorted(entries.spans[whole], side) for side in ("left", "right")
    )
    lengths = last - first
    places = np.arange(lengths.sum()) + np.repeat(last - lengths.cumsum(), lengths)
    doomed, whole = pieces.later[places], np.repeat(whole, lengths)
    is_live = entries.notes["ended"][doomed] == 0
    if not is_live.any():
        return None
    doomed, whole = doomed[is_live], whole[is_live]
    batch = Batch(ledger.contracts.names(entries.records["contract"][doomed]).cast(pa.string()))
    batch.event_id, batch.void[:] = ledger.event_ids(doomed).cast(pa.string()), True
    # They become known when a revised term does. The term as it first was is known all along.
    batch.revision = np.maximum(*(entries.notes["revision"][each] for each in (whole, doomed)))
    batch.reported = np.where(batch.revision > 0, entries.days["reported"][whole], 0)
    for field in ("time", "amount", "count", "exposure"):
        batch.records[field] = np.nan
    return batch
