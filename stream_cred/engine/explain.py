"""The steps that led to a contract's premium, event by event."""

from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.states import states_of
from stream_cred.engine.states.base import States
from stream_cred.engine.states.valued import ValuedStates, Valuer
from stream_cred.events import revisions
from stream_cred.events.times import PERIODS
from stream_cred.jit.compile import Array, Floats
from stream_cred.models.base import PREMIUM, STD_ERROR, Model
from stream_cred.store import segments
from stream_cred.valuation.settings import Valuation

_WORTHS = ("earned_factor", "reported_factor", "trend_factor", "valued_exposure", "valued_amount")


def explanation(book: Book, contract_id: str, std_errors: bool = False) -> pa.Table:
    """A row for each version of each event. Live events come in the order of the fold, each
    after the versions that it replaced; voided ones follow.
    """
    ledger, row = book.ledger, book.ledger.contracts.find(contract_id)
    rows = np.array([row] if row >= 0 else [], np.int32)
    notes, arrived = ledger.entries.notes, ledger.entries_of(rows)
    live = [entry for some in ledger.histories(rows) for entry in some.entries.tolist()]
    voids = arrived[notes["ended"][arrived] == arrived + 1]
    voids = np.setdiff1d(voids, notes["replaces"][arrived] - 1)
    chains = [_versions(notes, last) for last in [*live, *voids]]
    entries = np.array([version for chain in chains for version in chain], np.int32)
    ended = notes["ended"][entries]
    status = np.where(ended == 0, "live", np.where(ended == entries + 1, "void", "replaced"))
    states, worths = states_of(book.model, ledger, book.view), {}
    if isinstance(states, ValuedStates):
        entries, status = _as_known(states.valuer, rows, chains, entries, status)
        worths = _worths(book, states.valuer, entries, status == "live")
    gains, figures = _steps(book, states, rows, entries, status == "live")
    columns, premiums = _events(book, entries), [each[PREMIUM] for each in figures]
    days = {
        name: columns[name]
        for name in ("until", "reported")
        if worths or columns[name].null_count < len(entries)
    }
    errors = pa.array([each[STD_ERROR] for each in figures[1:]], pa.float64(), from_pandas=True)
    return pa.table(
        {
            **{
                n: columns[n]
                for n in ("time", "event_id", "revision", "revised_at")
                if n in columns
            },
            "status": pa.array(status, pa.string()),
            **{name: columns[name] for name in ("amount", "count", "exposure")},
            "gain": pa.array(gains, mask=np.isnan(gains)),
            "premium_before": pa.array(premiums[:-1], pa.float64(), from_pandas=True),
            "premium_after": pa.array(premiums[1:], pa.float64(), from_pandas=True),
            **({"std_error": errors} if std_errors else {}),
            **{name: columns[name] for name in ("accepted_at", "group", "factors")},
            **days,
            **worths,
        }
    )


def latest(book: Book, count: int) -> pa.Table:
    last = book.ledger.linked - 1
    columns = _events(book, np.arange(last, max(last - count, -1), -1, dtype=np.int32))
    return pa.table(columns | {"void": columns["void"].fill_null(False)})


def _events(book: Book, entries: Array) -> dict[str, Any]:
    """The columns of the entries' own fields, those that none has included."""
    events = segments.table_of(book.ledger, entries)
    columns = {
        field.name: events[field.name]
        if field.name in events.column_names
        else _blank(field, entries)
        for field in segments.SCHEMA
    }
    # Under a zone they are what its clock showed, which must not be labelled as UTC.
    date = columns.pop("date").cast(pa.timestamp("us", None if book.model.zone else "UTC"))
    period = columns.pop("period")
    columns["time"] = period if book.ledger.time_kind == PERIODS else date
    return columns | _revisions(columns["revision"].to_pylist())


def _revisions(stored: list[int]) -> dict[str, pa.Array]:
    """An instant stands as its date, and in full in a column of its own."""
    columns = {"revision": pa.array([revisions.parts_of(each)[0] for each in stored], pa.int64())}
    if any(moments := [*map(revisions.moment_of, stored)]):
        columns["revised_at"] = pa.array(moments, segments.INSTANT)
    return columns


def _as_known(
    valuer: Valuer, rows: Array, chains: list[list[int]], entries: Array, status: Array
) -> tuple[Array, Array]:
    """The order and the statuses on the valuation day. Versions above the one that counts, and
    events of which none counts yet, are "future".
    """
    counting = [version for some in valuer.by_contract(rows) for version in some.tolist()]
    places = {version: place for place, version in enumerate(counting)}
    statuses = dict(zip(entries.tolist(), status.tolist(), strict=True))
    for chain in chains:
        for version in reversed(chain):
            if version in places or valuer.knows(version):
                break
            statuses[version] = "future"
    statuses |= dict.fromkeys(counting, "live")
    chains = sorted(chains, key=lambda chain: min(places.get(v, len(places)) for v in chain))
    ordered = [version for chain in chains for version in chain]
    return np.array(ordered, np.int32), np.array([statuses[v] for v in ordered], object)


def _worths(book: Book, valuer: Valuer, entries: Array, counts: Array) -> dict[str, pa.Array]:
    """The three factors by which each event that counts was valued, and the result.

    They multiply an exposure. Under severity an amount is divided by the last two.
    """
    versions, records = entries[counts], book.ledger.entries.records
    columns = {name: np.full(len(entries), np.nan) for name in _WORTHS}
    for part in book.model._models:
        assert part.valuation
        field = "amount" if part.target == "severity" else "exposure"
        stages: Any = ({"development": (), "trend": 0.0}, {"trend": 0.0}, {})
        earned, developed, valued = (
            _sums(valuer, part, part.valuation.model_copy(update=stage), versions, field)
            for stage in stages
        )
        with np.errstate(all="ignore"):
            factors = [earned / records[field][versions], developed / earned, valued / developed]
            if field == "amount":
                factors[1:] = 1 / factors[1], 1 / factors[2]
        applies = ~np.isnan(factors[0]) & np.isnan(columns["earned_factor"][counts])
        for name, values in zip(_WORTHS, factors, strict=False):
            columns[name][np.flatnonzero(counts)[applies]] = values[applies]
    for part, field in ((book.model._models[0], "exposure"), (book.model._models[-1], "amount")):
        valued = _sums(valuer, part, part.valuation, versions, field)
        absent = np.isnan(records[field][versions])
        columns[f"valued_{field}"][counts] = np.where(absent, np.nan, valued)
    return {name: pa.array(values, from_pandas=True) for name, values in columns.items()}


def _sums(
    valuer: Valuer, model: Model, valuation: Valuation | None, versions: Array, field: str
) -> Floats:
    """The valued field of each version, added up over the periods that share it."""
    events, sources = valuer.in_order(valuer.worth(model, valuation), versions)
    order = np.argsort(versions)
    places = order[np.searchsorted(versions[order], sources)]
    return np.bincount(places, np.nan_to_num(events[field]), len(versions)).astype(float)


def _steps(
    book: Book, states: States, rows: Array, entries: Array, live: Array
) -> tuple[Array, list[list[float]]]:
    """The gain of each entry, and the figures before the first and after each."""
    if book.recursion.levels:  # the other contracts are taken as they stand now
        states.borrow_groups(book.states, rows)
    gains, steps = np.full(len(entries), np.nan), states.steps(rows, entries[live])
    next(steps)
    figures = [states.figures_of(row) for row in rows.tolist()]
    for place, counts in enumerate(live.tolist()):
        if counts:
            gains[place] = next(steps)
        figures.append(states.figures_of(rows[0]))
    return gains, figures


def _blank(field: pa.Field, entries: Array) -> pa.Array:
    column = pa.nulls(len(entries), field.type)
    return column.fill_null(0) if field.name == "revision" else column


def _versions(notes: Array, last: int) -> list[int]:
    versions = [last]
    while replaced := int(notes["replaces"][versions[-1]]):
        versions.append(replaced - 1)
    return versions[::-1]
