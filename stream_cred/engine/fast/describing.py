"""Describe a book to the fast update's kernels, as the arrays and numbers that they take."""

import math

import numpy as np

from stream_cred.engine.book import Book
from stream_cred.engine.fast.arrays import BookArrays, CompiledModel, Scratch
from stream_cred.engine.fast.valued import ValuationArrays
from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array
from stream_cred.jit.memory import address_of
from stream_cred.projection.price import QUOTE_COLUMNS
from stream_cred.projection.projection import OUTDATED, TIES, Projection
from stream_cred.projection.states.base import room_for_figures
from stream_cred.projection.states.hierarchy import HierarchyStates
from stream_cred.projection.states.independent import KernelStates
from stream_cred.projection.upkeep import OnReading
from stream_cred.projection.valued import ValuedSource

_NO_TREE = np.zeros((1, 1)), np.zeros(1, np.int32), np.zeros(1, np.int32)


def new_scratch(entries: int) -> Scratch:
    return Scratch(
        figures=room_for_figures(1),
        quote=np.zeros(len(QUOTE_COLUMNS)),
        code=np.zeros(1, np.uint8),
        row=np.zeros(1, np.int32),
        end=np.zeros(1, np.int64),
        found=np.empty(entries, np.int32),
        spare=np.empty(entries, np.int32),
        events=np.empty(entries, RECORD),
    )


def _states_of(projection: Projection) -> KernelStates:
    states = projection.pipeline.states
    assert isinstance(states, KernelStates)
    return states


def compiled_model(projection: Projection, scratch: Scratch) -> CompiledModel:
    """Each kernel is compiled for arguments of the types that it will be called with."""
    recursion = projection.recursion
    parameters = recursion.parameters
    states = _states_of(projection).table.rows
    if recursion.tree:
        fold = address_of(recursion.fold, parameters, states, scratch.events, _NO_TREE)
        read = address_of(recursion.read, parameters, states, _NO_TREE, scratch.figures)
        remove = address_of(recursion.tree.remove, parameters, states, scratch.row, _NO_TREE)
    else:
        fold = address_of(recursion.fold, parameters, states, scratch.events, False)
        read = address_of(recursion.read, parameters, states, math.nan, False, scratch.figures)
        remove = 0
    screen = 0
    if recursion.screen:
        screen = address_of(recursion.screen, parameters, scratch.events, scratch.code)
    return CompiledModel(
        parameters=parameters,
        start=np.array(recursion.start),
        fold=fold,
        read=read,
        screen=screen,
        remove=remove,
        can_amend=int(recursion.adds_up and not projection.pipeline.claim_steps.depends_on_order),
        needs_history=int(recursion.needs_history),
    )


def book_arrays(book: Book, model: CompiledModel, scratch: Scratch) -> BookArrays:
    projection = book.projection
    states = _states_of(projection)
    quiet_from, quiet_until = book.span.limits
    # Where events age, it is the valuation date that outdates a forecast, and not an event's time.
    if not (book.source.ages or book.warnings.was_given(OUTDATED)):
        quiet_until = min(quiet_until, projection.expiry)
    return BookArrays(
        entries=book.ledger.entries,
        contracts=book.ledger.contracts.tables,
        rules=book.admission.rules,
        history=int(book.history),
        quiet_from=quiet_from,
        quiet_until=quiet_until,
        warns_of_ties=int(projection.ties_matter and not book.warnings.was_given(TIES)),
        passed=projection.cursor.passed,
        places=projection.cursor.places,
        ordering=projection.cursor.ordering,
        class_rates=projection.pipeline.claim_steps.class_rates,
        model=model,
        states=states.table.rows,
        wear=states.wear,
        tree=states.tree if isinstance(states, HierarchyStates) else _NO_TREE,
        pricing=projection.pipeline.pricing,
        scratch=scratch,
    )


def valuation_arrays(book: Book, room: Array) -> ValuationArrays:
    source = book.source
    upkeep = book.projection.upkeep
    assert isinstance(source, ValuedSource) and isinstance(upkeep, OnReading)
    [tables] = source.tables_by_part
    return ValuationArrays(
        as_known=source.as_known,
        earliest=source.date.earliest,
        latest=source.date.latest,
        tables=tables,
        read_time=source.read_time,
        tallies=source.tallies,
        stamps=upkeep.stamps,
        current_stamp=upkeep.current_stamp,
        doubts=source.doubts.wanted,
        cover_starts=source.doubts.cover_starts,
        may_void_pieces=int(book.cut_terms.may_void),
        valued=room,
    )
