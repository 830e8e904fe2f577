"""Policy terms that are cut into pieces, one for each period, as a log is read.

Without a valuation nothing earns cover over time, so a log's terms are cut as they are staged. The
row itself keeps the first piece, and each later piece is an event of exposure alone.

Stores hold such pieces, and nothing marks them there. A book that gains a valuation must find them
again, since each ends with its period and not a whole period after its start:

- A later piece with an id has the form "ID from DATE", and its first piece has the id ID.
- Without ids, a cover is taken for a first piece if the same commit later gave its contract a cover
  alone that starts the next period.

When the whole term is then sent again, it revises its first piece and voids the later ones.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.model_changes import ModelChange
from stream_cred.events.batch import APPLIED, Batch, ReadBatch
from stream_cred.events.record import DAY, Periods
from stream_cred.events.times import DATES
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger.ledger import Ledger

_JOINER = " from "
_SUFFIX = _JOINER + r"\d{4}-\d\d-\d\d$"


class _Pieces(NamedTuple):
    """The pieces among the entries that came before a valuation."""

    # For each of those entries: 0, or if it is a piece, the month in which years started then.
    year_starts: Array
    later: Array  # the entries of the later pieces that have ids
    terms: Array  # the event key of each one's term, in rising order


_NO_PIECES = _Pieces(np.zeros(0, np.int8), np.zeros(0, np.int64), np.zeros(0, np.int64))


class CutTerms:
    """The pieces of one book's terms."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._remembered: list[Array] = []
        self.take_models([])

    def take_models(self, models: list[ModelChange]) -> None:
        self._models = models
        self._is_valued = bool(models and models[-1].model.valuation)
        self._pieces = _NO_PIECES

    # A fit treats a piece apart from a whole period's cover.

    def remember(self, pieces: Array) -> None:
        self._remembered.append(_contracts_and_days(pieces))

    @property
    def has_remembered(self) -> bool:
        return bool(self._remembered)

    def are_remembered(self, events: Array) -> Array | None:
        if not self._remembered:
            return None
        return np.isin(_contracts_and_days(events), np.concatenate(self._remembered))

    # A valuation finds the pieces that came before it.

    def find_pieces(self) -> Array:
        """For each entry that came without a valuation: 0, or if it is a piece, the month in which
        years started when it was cut.
        """
        count = self._unvalued_entries()
        if count != len(self._pieces.year_starts):
            period = self._models[-1].model.period
            self._pieces = _find(self._ledger, period, self._year_starts(count))
        return self._pieces.year_starts

    def _unvalued_entries(self) -> int:
        if self._models and not self._is_valued:
            return self._ledger.linked
        changes = [new for old, new in pairwise(self._models) if not old.model.valuation]
        return self._ledger.accepted_by(changes[-1].accepted_at) if changes else 0

    def _year_starts(self, count: int) -> Array:
        """For each of the first entries, that of the model which was in force when it came."""
        first_model, *later_models = self._models
        year_starts = np.full(count, first_model.model._calendar.year_start, np.int8)
        for change in later_models:
            first = self._ledger.accepted_by(change.accepted_at)
            year_starts[first:] = change.model._calendar.year_start
        return year_starts

    @property
    def has_stored_pieces(self) -> bool:
        """Whether the book's valuation reads any pieces."""
        return self._is_valued and bool(self._pieces.year_starts.any())

    @property
    def may_void(self) -> bool:
        """Whether a whole term could call for voids."""
        return self._is_valued and len(self._pieces.later) > 0

    def voids_for(self, start: int) -> Batch | None:
        """A void for each later piece whose whole term is among the entries from `start` on."""
        if not self.may_void:
            return None
        ledger = self._ledger
        terms = start + np.flatnonzero(ledger.until_days(slice(start, None)))
        keys = ledger.event_keys(terms)
        firsts = self._pieces.terms.searchsorted(keys, "left")
        counts = self._pieces.terms.searchsorted(keys, "right") - firsts
        pieces = self._pieces.later[_ranges(firsts, counts)]
        terms = np.repeat(terms, counts)
        is_live = ledger.are_live(pieces)
        if not is_live.any():
            return None
        return _voids(ledger, pieces[is_live], terms[is_live])


# Cutting.


def stage_in_pieces(
    stage: Callable[[Batch], None], batch: ReadBatch, periods: Periods, as_of: float | None
) -> list[Array]:
    """Stage a batch whose terms are cut where a period ends, and after the day of `as_of`. A term
    earns its exposure evenly. Returns the records of the pieces.
    """
    assert batch.term_end is not None
    end = batch.term_end
    term_start = batch.records["time"].copy()
    pace = batch.records["exposure"] / (end - term_start)
    cut = np.inf if as_of is None else (as_of // DAY + 1) * DAY

    rows = np.flatnonzero(~np.isnan(pace) & (batch.verdict == 0))
    stop = _piece_end(term_start[rows], end[rows], cut, periods)
    goes_on = stop < end[rows]
    rows = rows[goes_on]
    stop = stop[goes_on]
    batch.records["exposure"][rows] = pace[rows] * (stop - term_start[rows])
    stage(batch)

    is_new = batch.verdict[rows] == APPLIED  # any other is refused, or has its pieces already
    rows = rows[is_new]
    start = stop[is_new]
    records = [batch.records[rows]]
    while len(rows):
        stop = _piece_end(start, end[rows], cut, periods)
        pieces = _later_pieces(batch, rows, start, pace[rows] * (stop - start))
        stage(pieces)
        records.append(pieces.records)
        goes_on = stop < end[rows]
        rows = rows[goes_on]
        start = stop[goes_on]
    return records


def _piece_end(start: Floats, end: Floats, cut: float, periods: Periods) -> Floats:
    next_period = periods.starts(periods.numbers(start) + 1)
    next_cut = np.where(start < cut, cut, np.inf)
    return np.minimum(np.minimum(next_period, end), next_cut)


def _later_pieces(terms: ReadBatch, rows: Array, start: Floats, exposure: Floats) -> Batch:
    batch = Batch(terms.contract_id.take(rows))
    batch.time_kind[:] = DATES
    batch.records["time"] = start
    batch.records["exposure"] = exposure
    batch.records["amount"] = np.nan
    batch.records["count"] = np.nan
    if terms.factors is not None:
        batch.factors = terms.factors.take(rows)
    if terms.group is not None:
        batch.group = terms.group.take(rows)
    if terms.event_id is not None:
        days = pa.array((start // DAY).astype(np.int32)).view(pa.date32()).cast(pa.string())
        batch.event_id = pc.binary_join_element_wise(terms.event_id.take(rows), days, _JOINER)
    return batch


def _contracts_and_days(events: Array) -> Array:
    """Each event's contract and day, as one number."""
    days = np.nan_to_num(events["time"] // DAY).astype(np.int64)
    return (events["contract"].astype(np.int64) << 32) + days


# Finding.


def _find(ledger: Ledger, period: str, year_starts: Array) -> _Pieces:
    """Among the first entries. `year_starts` has the month in which years started as each came."""
    early = slice(len(year_starts))
    has_exposure = ~np.isnan(ledger.records(early)["exposure"])
    covers = np.flatnonzero(has_exposure & (ledger.until_days(early) == 0))
    with_ids = covers[ledger.have_ids(covers)]
    without_ids = covers[~ledger.have_ids(covers)]

    is_piece = np.zeros(len(year_starts), bool)
    for year_start in np.unique(year_starts[without_ids]).tolist():
        alike = without_ids[year_starts[without_ids] == year_start]
        is_piece[alike] = _are_continued(ledger, alike, Periods.of(period, year_start))
    later, terms = _later_pieces_by_id(ledger, with_ids)
    is_piece[later] = True
    is_piece[with_ids[np.isin(ledger.event_keys(with_ids), terms)]] = True

    by_term = np.argsort(terms)
    return _Pieces(np.where(is_piece, year_starts, np.int8(0)), later[by_term], terms[by_term])


def _later_pieces_by_id(ledger: Ledger, covers: Array) -> tuple[Array, Array]:
    """The covers whose id is that of another cover and a suffix, and that other's event key."""
    rows = pa.array(ledger.records(covers)["contract"]).cast(pa.large_string())
    names = pc.binary_join_element_wise(rows, ledger.event_ids(covers), pa.scalar(" ", rows.type))
    has_suffix = pc.match_substring_regex(names, _SUFFIX).to_numpy(zero_copy_only=False)
    term_names = pc.replace_substring_regex(names.filter(has_suffix), _SUFFIX, "")
    term_places = pc.index_in(term_names, names)
    has_term = term_places.is_valid().to_numpy(zero_copy_only=False)
    terms = covers[term_places.drop_null().to_numpy()]
    return covers[has_suffix][has_term], ledger.event_keys(terms)


def _are_continued(ledger: Ledger, covers: Array, periods: Periods) -> Array:
    """Whether a later cover of its contract and commit is alone, and starts the next period."""
    records = ledger.records(covers)
    period = periods.numbers(np.nan_to_num(records["time"]))
    origin = {"contract": records["contract"], "commit": ledger.accepted_at(covers)}
    keys = [*origin, "period"]
    is_alone = np.isnan(records["amount"]) & np.isnan(records["count"])
    starts_period = records["time"] == periods.starts(period)
    sequels = pa.table(origin | {"period": period - 1, "sequel": covers})
    sequels = sequels.filter(is_alone & starts_period)
    last_sequels = sequels.group_by(keys).aggregate([("sequel", "max")])
    pairs = pa.table(origin | {"period": period, "entry": covers}).join(last_sequels, keys)
    continued = pairs.filter(pc.field("entry") < pc.field("sequel_max"))
    return np.isin(covers, continued["entry"])


# Voiding.


def _ranges(firsts: Array, counts: Array) -> Array:
    """So many numbers counted from each first, end to end."""
    offsets = counts.cumsum() - counts
    return np.arange(counts.sum()) + np.repeat(firsts - offsets, counts)


def _voids(ledger: Ledger, pieces: Array, terms: Array) -> Batch:
    """`terms` has the entry of the whole term that takes each piece's place."""
    batch = Batch(ledger.contracts.names(ledger.records(pieces)["contract"]).cast(pa.string()))
    batch.event_id = ledger.event_ids(pieces).cast(pa.string())
    batch.void[:] = True
    # They become known when a revised term does. The term as it first was is known all along.
    batch.revision = np.maximum(ledger.revisions(terms), ledger.revisions(pieces))
    batch.reported = np.where(batch.revision > 0, ledger.reported_days(terms), 0)
    for field in ("time", "amount", "count", "exposure"):
        batch.records[field] = np.nan
    return batch
