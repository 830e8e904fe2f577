"""The states of a model under a valuation, which sees each event at its worth on the valuation day.

When the day moves, every state is out of date. None is folded again until it is read, so a move
costs nothing by itself, and at most one fold of the book.
"""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.engine.states.adjustment import floor_of, floored
from stream_cred.engine.states.base import Path, States
from stream_cred.engine.view import View
from stream_cred.events.days import end_of
from stream_cred.events.record import RECORD
from stream_cred.jit.compile import Array, Floats
from stream_cred.ledger import known
from stream_cred.ledger.growing_array import GrowingArray
from stream_cred.ledger.ledger import Ledger
from stream_cred.models.base import FIGURES, OBSERVED, PREMIUM, RELATIVITY, STD_ERROR, Model
from stream_cred.valuation.settings import Valuation, price_level
from stream_cred.valuation.worth import MOST_PIECES, Worth, value, worth_on

_BLOCK = 2**15  # entries valued at a time, so that they are still in the cache when folded
_PRICES = [OBSERVED, PREMIUM, STD_ERROR]
CONTRACT = np.dtype(
    [
        ("stamp", "i4"),  # 1 + the valuation day for which its state stands, or 0 if for none
        ("events", "i4"),  # how many count on that day
        ("irregular", "?"),  # a further event cannot simply be stepped
    ],
    align=True,
)
_STALE = 0
_SPARE = 256  # so that the fast update finds room for a run of new contracts


class Valuer:
    """Finds the versions that were known on a view's day, and values them."""

    def __init__(self, ledger: Ledger, model: Model, view: View) -> None:
        self._ledger, self._model, self._view = ledger, model, view
        self._contracts = GrowingArray(CONTRACT)
        self._out, self._sources = (
            np.empty(2 * MOST_PIECES, RECORD),
            np.empty(2 * MOST_PIECES, "i4"),
        )

    @property
    def contracts(self) -> Array:
        """A CONTRACT for each contract."""
        self._contracts.reserve(self._ledger.contracts.size + _SPARE)
        return self._contracts.array

    @property
    def sight(self) -> known.Sight:
        return self._view.sight(self._ledger, self._model)

    def worth(self, model: Model, valuation: Valuation | None = None) -> Worth:
        """For the model or a part of it, under its own valuation or another."""
        view, valuation = self._view, valuation or model.valuation or Valuation()
        seen_as = (model.target, model._periods, model._takes_single_claims)
        return worth_on(view.day, view.earliest, valuation, *seen_as, view.as_of)

    def choose(self, entries: Array) -> Array:
        """The versions that count, of the events whose newest entries are among these."""
        found, ledger = entries.astype(np.int32), self._ledger
        return found[: known.choose(ledger.entries, self.sight, found, self.contracts)]

    def knows(self, version: int) -> bool:
        return known.known_from(self._ledger.entries, version, self.sight)[0] <= self._view.day

    def by_contract(self, rows: Array) -> Iterator[Array]:
        """The versions that count, each contract's together and in the order of the fold."""
        for _, _, entries in self._ledger.runs_of(rows):
            versions = self.choose(entries)
            known.sort_each(self._ledger.entries, versions, np.empty_like(versions))
            yield versions

    def cover_ends(self, versions: Array) -> Floats:
        known.cover_ends(
            self._ledger.entries, self.sight, versions, ends := np.empty(len(versions))
        )
        return ends

    def valued(self, worth: Worth, versions: Array) -> Iterator[tuple[Array, Array]]:
        """Valued events, with the version that each is of. They last until the next are made."""
        entries, ends, done = self._ledger.entries, self.cover_ends(versions), 0
        while done < len(versions):
            rest = versions[done:], ends[done:]
            taken, size = value(worth, entries.records, *rest, self._out, self._sources)
            yield self._out[:size], self._sources[:size]
            done += taken

    def in_order(self, worth: Worth, versions: Array) -> tuple[Array, Array]:
        """The same all at once, by contract and time: a later period's part of a cover comes after
        the claims of the period before.
        """
        parts = [(e.view("u1").copy(), s.copy()) for e, s in self.valued(worth, versions)]
        events = np.concatenate([np.empty(0, "u1"), *(e for e, _ in parts)]).view(RECORD)
        sources = np.concatenate([versions[:0], *(s for _, s in parts)])
        order = np.lexsort((events["time"], events["contract"]))
        return events.take(order), sources[order]


class ValuedStates(States):
    def __init__(self, model: Model, ledger: Ledger, inner: States, view: View) -> None:
        super().__init__(inner.recursion, ledger)
        self.valuer, self._inner, self._view = Valuer(ledger, model, view), inner, view
        self._parts = list(zip(model._models, inner.parts, strict=True))
        # A term's later part must wait for the claims of the period before, if a model closes that.
        self._closes_periods = any(part._recursion().closes_months for part in model._models)
        self._worths: list[Worth] = []
        self._worths_for = (-1, -1)  # the valuation day and the earliest day
        self._level, self._floor = 1.0, floor_of(model)
        # In a hierarchy a quote needs every contract's state, so the stale ones are listed.
        self._whole_for, self._waiting = -1, list[Array]()

    def _stamps(self) -> Array:
        return self.valuer.contracts["stamp"]

    @property
    def parts(self) -> list[States]:
        return self._inner.parts

    @property
    def core(self) -> States:
        return self._inner.core

    @property
    def _folds_afresh(self) -> bool:
        """Whether a contract's events must come together, and from the starting state."""
        return self._closes_periods or self.recursion.needs_history

    def worths(self) -> tuple[list[Worth], float]:
        """For each part, and the level of the prices that are quoted."""
        view = self._view
        if self._worths_for != (view.day, view.earliest):
            self._worths = [self.valuer.worth(model) for model, _ in self._parts]
            valuations = (model.valuation or Valuation() for model, _ in self._parts)
            self._level = math.prod(price_level(each, view.day) for each in valuations)
            self._worths_for = view.day, view.earliest
        return self._worths, self._level

    def fold(self, entries: Array | slice) -> float:
        """Step the contracts that are up to date. The others will be folded when they are read."""
        if isinstance(entries, slice):
            if 2 * entries.start <= entries.stop:  # most of the book is new
                self._forget_all()
                return math.nan
            entries = np.arange(entries.start, entries.stop, dtype=np.int32)
        rows = self._ledger.entries.records["contract"][entries]
        contracts = self.valuer.contracts[rows]
        current = (contracts["stamp"] == self._view.day + 1) & ~contracts["irregular"]
        current &= not self._closes_periods
        if not current.all():
            self.reset(rows[~current])
            entries = entries[current]
        return self.take(self.valuer.choose(entries)) if len(entries) else math.nan

    def take(self, versions: Array) -> float:
        """Step through these versions at their worth. Returns the gain of the last."""
        self._inner.note_classes(versions)
        gain = math.nan
        for (_, part), worth in zip(self._parts, self.worths()[0], strict=True):
            if self._folds_afresh:
                runs: Any = [self.valuer.in_order(worth, versions)]
            else:
                runs = self.valuer.valued(worth, versions)
            for events, sources in runs:
                gain = part.step(part.seen(sources, events))
        return gain if len(self._parts) == 1 else math.nan

    def step(self, events: Array) -> float:
        raise AssertionError("a valuation needs the ledger's entries")

    def steps(self, rows: Array, entries: Array) -> Iterator[float]:
        self.restart(rows)
        yield math.nan
        for place in range(len(entries)):
            if self._folds_afresh:  # a term's later parts come after events that follow it
                self.restart(rows)
            yield self.take(entries[0 if self._folds_afresh else place : place + 1])

    def borrow_groups(self, other: Self, rows: Array) -> None:
        other._refresh(rows)
        self._inner.borrow_groups(other._inner, rows)
        self._whole_for = self._view.day

    def reset(self, rows: Array) -> None:
        self._stamps()[rows] = _STALE
        if self.recursion.levels and self._whole_for == self._view.day:
            self._waiting.append(rows)

    def _forget_all(self) -> None:
        self._stamps()[:], self._whole_for = _STALE, -1

    def restart(self, rows: Array) -> None:
        """Put these contracts in the starting state, and count that as up to date."""
        self._inner.reset(rows)
        self.valuer.contracts[rows] = self._view.day + 1, 0, False

    def _refresh(self, rows: Array) -> None:
        """Bring up to date the states that the quotes of these contracts need."""
        day, size = self._view.day, self._ledger.contracts.size
        if self.recursion.levels:
            listed = self._waiting if self._whole_for == day else [np.arange(size)]
            rows = np.concatenate([rows, *listed])
        rows = rows[(rows >= 0) & (self._stamps()[rows] != day + 1)]
        if len(rows):
            try:
                self._fold_again(rows)
            except BaseException:  # an interruption must not leave a half-folded state current
                self._forget_all()
                raise
        self._whole_for, self._waiting = day, []

    def _fold_again(self, rows: Array) -> None:
        size, arrived = self._ledger.contracts.size, self.valuer.sight.known
        if 2 * len(rows) <= size or self.recursion.order_matters or self.recursion.needs_history:
            rows = np.sort(rows).astype(np.int32)
            self.restart(rows := rows[np.diff(rows, prepend=-1) > 0])
            for versions in self.valuer.by_contract(rows):
                self.take(versions)
            return
        # For most of a book, it is quicker to go through all the entries in order of arrival.
        self.restart(np.arange(size))
        for start in range(0, arrived, _BLOCK):
            self.take(self.valuer.choose(np.arange(start, min(start + _BLOCK, arrived))))

    def event_counts(self, rows: Array) -> Array:
        self._refresh(rows)
        return np.where(rows < 0, 0, self.valuer.contracts["events"][rows])

    def figures(self, rows: Array, as_of: float = math.nan, group: Path | None = None) -> Floats:
        self._refresh(rows)
        return self._priced(self._inner.figures(rows, self.last_instant, group))

    def figures_in_class(
        self, row: int, group: Path | None, rate: float, as_of: float = math.nan
    ) -> Floats:
        self._refresh(np.array([row]))
        return self._priced(self._inner.figures_in_class(row, group, rate, self.last_instant))

    @property
    def last_instant(self) -> float:
        """Of the valuation day, at whose period a decay stands."""
        return end_of(self._view.day) - 1000 if self._view.day else math.nan

    def _priced(self, figures: Floats) -> Floats:
        prices = _PRICES if figures.shape[1] == len(FIGURES) else [*_PRICES, RELATIVITY]
        figures[:, prices] *= self.worths()[1]
        return floored(figures, self._floor)

    def ungrouped(self, rows: Array) -> Array:
        return self._inner.ungrouped(rows)

    def groups(self) -> pa.Table | None:
        self._refresh(np.empty(0, np.int32))
        if (table := self._inner.groups()) is None:
            return None
        columns = dict(zip(table.column_names, table.columns, strict=True))
        return pa.table(
            columns
            | {FIGURES[i]: pc.multiply(table[FIGURES[i]], self.worths()[1]) for i in _PRICES}
        )
