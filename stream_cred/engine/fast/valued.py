"""The kernel of the fast update under a valuation, which also values the event or its contract.

An event that moves the valuation date is handed back, like any other that is not plain.
"""

from typing import Any, NamedTuple

from stream_cred.engine.fast.arrays import BookArrays, SentEvent
from stream_cred.engine.fast.entering import HANDED_BACK, commit, enter
from stream_cred.engine.fast.folding import rearrange, reset
from stream_cred.engine.fast.quoting import Result, handed_back, priced_result
from stream_cred.events.batch import APPLIED
from stream_cred.jit.compile import Array, inline, kernel_with_gil
from stream_cred.jit.memory import call_at
from stream_cred.ledger import chains, known, order
from stream_cred.ledger.acceptance import accept_now
from stream_cred.ledger.entries import SIZE
from stream_cred.ledger.known import AsKnown
from stream_cred.projection.doubts import doubt_about
from stream_cred.projection.valued import choose_versions
from stream_cred.valuation.tables import MOST_PIECES, ValuationTables, most_pieces, value_one

_DATED = True  # a valued book's times are always dates


class ValuationArrays(NamedTuple):
    """What a valuation adds to BookArrays."""

    as_known: AsKnown
    earliest: int  # this and `latest` are those of the ValuationDate
    latest: int
    tables: ValuationTables
    read_time: float
    tallies: Array  # a TALLY for each contract
    stamps: Array  # a contract's state is up to date if its stamp is `current_stamp`
    current_stamp: int
    doubts: int  # that have not yet been warned of
    cover_starts: Array
    may_void_pieces: int  # of terms that were cut before the book had a valuation
    valued: Array  # room for the valued events


@kernel_with_gil
def take(
    address: Any,
    contract_id: Any,
    event_id: Any,
    instant: Any,
    time: tuple[int, float],
    amount: Any,
    count: Any,
    exposure: Any,
    marks: tuple[int, ...],
    nanoseconds: int,
) -> Result:
    """Enter one event, value it, and price its contract. `address` points to the book's arrays."""
    book, valuation = address[0]
    entries = book.entries
    entry = entries.counters[SIZE]
    sent = SentEvent(contract_id, event_id, instant, time, amount, count, exposure, marks)
    verdict = enter(book, sent)
    if verdict == HANDED_BACK:
        return handed_back(book)
    accept_now(entries, entry, nanoseconds // 1000)
    as_known = known.with_arrived(valuation.as_known, entry + 1)
    if not _is_plain(book, valuation, as_known, entry, verdict):
        return handed_back(book)
    disturbs = commit(book, entry)

    # A plain new event is one more step. Otherwise its contract is valued again from the start.
    row = entries.records[entry]["contract"]
    found = book.scratch.found
    if disturbs and book.ordering.matters:
        rearrange(book, row)  # for the cursor's sake
    if disturbs or not _can_step(book, valuation, row):
        _restart(book, valuation, row)
        size = chains.gather_one(entries, row, found)
    else:
        found[0] = entry
        size = 1
    chosen = choose_versions(entries, as_known, found[:size], valuation.tallies)
    versions = found[:chosen]
    if book.ordering.matters:
        order.sort(entries, versions, book.scratch.spare)
    _value_and_fold(book, valuation, as_known, versions)

    model = book.model
    state = book.states[row : row + 1]
    figures = book.scratch.figures
    call_at(model.read, (model.parameters, state, valuation.read_time, _DATED, figures))
    return priced_result(book, row, valuation.tallies[row]["events"], verdict)


@inline
def _is_plain(
    book: BookArrays, valuation: ValuationArrays, as_known: AsKnown, entry: int, verdict: int
) -> bool:
    """Whether an entry leaves the date alone, and calls for no void and no warning."""
    entries = book.entries
    if valuation.may_void_pieces:
        revises_a_term = verdict != APPLIED and entries.days[entry]["until"] != 0
        if revises_a_term:
            return False
    extent = known.extent(entries, entry, as_known)
    if extent.earliest < valuation.earliest or extent.latest > valuation.latest:
        return False
    if doubt_about(entries, entry, as_known, valuation.doubts, valuation.cover_starts):
        return False
    # If periods are closed, all the contract's valued events are made, and sorted, at once.
    versions = entries.contracts[entries.records[entry]["contract"]]["entries"] + 1
    fits = versions * most_pieces(valuation.tables) <= MOST_PIECES
    return fits or not book.ordering.closes_months


@inline
def _can_step(book: BookArrays, valuation: ValuationArrays, row: int) -> bool:
    """Whether a contract's state is up to date, and can take a new event in one step."""
    if book.ordering.closes_months or valuation.tallies[row]["irregular"]:
        return False
    return valuation.stamps[row] == valuation.current_stamp


@inline
def _restart(book: BookArrays, valuation: ValuationArrays, row: int) -> None:
    valuation.stamps[row] = valuation.current_stamp
    valuation.tallies[row]["events"] = 0
    valuation.tallies[row]["irregular"] = False
    reset(book, row)


@inline
def _value_and_fold(
    book: BookArrays, valuation: ValuationArrays, as_known: AsKnown, versions: Array
) -> None:
    """Value these versions, and fold what they give whenever the room for it is half full."""
    model = book.model
    valued = valuation.valued
    size = 0
    for i in range(len(versions)):
        end = known.cover_end(book.entries, versions[i], as_known)
        size = value_one(valuation.tables, book.entries.records[versions[i]], end, valued, size)
        if size >= MOST_PIECES or i + 1 == len(versions):
            if book.ordering.closes_months:
                _sort_by_time(valued, size)
            call_at(model.fold, (model.parameters, book.states, valued[:size], _DATED))
            size = 0


@inline
def _sort_by_time(events: Array, size: int) -> None:
    """By insertion, as they are nearly in order. The one that moves is held after the last."""
    for i in range(1, size):
        events[size] = events[i]
        place = i
        while place and events[place - 1]["time"] > events[size]["time"]:
            events[place] = events[place - 1]
            place -= 1
        events[place] = events[size]
