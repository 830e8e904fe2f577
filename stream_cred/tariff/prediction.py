"""The prediction table: a log's risks, by the classes that several tariffs make together."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from stream_cred.book import Book
from stream_cred.engine import Engine
from stream_cred.errors import InputError
from stream_cred.events.batch import REFUSED
from stream_cred.intake import Intake
from stream_cred.jit import Array, Floats
from stream_cred.models.expressions import expression
from stream_cred.models.rate_card import RateCard, factors_of
from stream_cred.models.unfitted import Unfitted


class PredictionTable:
    """A row with a positive exposure is one risk."""

    def __init__(self, cards: Sequence[RateCard], intake: Intake) -> None:
        self._cards = cards
        self._levels = {text: levels for card in cards for text, levels in card.levels.items()}
        numeric = (text for card in cards for term in card.terms for text in term.numbers)
        self._numeric = list(dict.fromkeys(numeric))
        self._totals: dict[tuple[Any, ...], Floats] = {}
        self._labels: dict[tuple[Any, ...], str | None] = {}
        self._read(intake)
        self._keys = sorted((k for k, sums in self._totals.items() if sums[1] > 0), key=self._order)
        if not self._keys:
            raise InputError("No class has a positive exposure, so there are no risks to charge.")
        self.labels = [self._labels[key] for key in self._keys]  # one set of factors for each
        self.risks, self.exposure = np.array([self._totals[key] for key in self._keys]).T

    def _read(self, intake: Intake) -> None:
        log = intake.log
        if "exposure" not in log.fields:
            raise InputError("Loadings need each risk's exposure. Name its column with --exposure.")
        plan = Unfitted(name="buhlmann-straub", fixed={})
        # A later row may repeat, revise or void one with an id, so those go through a ledger.
        book = Engine(plan)._book if "event_id" in log.fields else None
        for place in range(len(log.sources)):
            intake.rows.append(0)
            for batch in log.batches(place):
                factors = batch.factors or pa.nulls(len(batch), pa.string())
                exposure = np.where(batch.void, 0, np.nan_to_num(batch.records["exposure"]))
                labels, codes = _distinct(factors)
                for card in self._cards:
                    is_unrated = np.isnan(card.rates(labels))[codes] & (exposure != 0)
                    batch.refuse(None, is_unrated, partial(_fault, card, factors))
                if book:
                    book.stage(batch)
                else:
                    self._add(labels, codes, np.where(batch.verdict == REFUSED, 0, exposure))
                intake._count(batch, reads_counts=False)
                intake.watch(batch)
        intake._check_ids()
        if not intake.lenient:
            intake.bad.check(intake.remedy)
        if book:
            self._add_live(book)

    def _add_live(self, book: Book) -> None:
        book.fold()
        entries = book.ledger.entries
        for some in book.ledger.histories(as_of=np.inf):
            stored = entries.notes["factors"][some.entries]
            factors = book.ledger.labels_of(stored)
            self._add(*_distinct(factors), np.nan_to_num(entries.records["exposure"][some.entries]))

    def _add(self, labels: list[str], codes: Array, exposure: Floats) -> None:
        totals = np.column_stack([np.bincount(codes, w) for w in (exposure > 0, exposure)])
        keys = self._keys_of(labels)
        for place in np.flatnonzero(totals.any(axis=1)):
            self._totals[keys[place]] = self._totals.get(keys[place], 0) + totals[place]
            self._labels.setdefault(keys[place], labels[place])

    def _keys_of(self, labels: list[str]) -> list[tuple[Any, ...]]:
        factors = factors_of(labels, [name for card in self._cards for name in card.columns])
        parts: list[Any] = [expression(text).levels(factors) for text in self._levels]
        parts += [expression(text).numbers(factors).tolist() for text in self._numeric]
        return list(zip(*parts, strict=True)) if parts else [()] * len(labels)

    def _order(self, key: tuple[Any, ...]) -> list[float]:
        places = (levels.index(k) for levels, k in zip(self._levels.values(), key, strict=False))
        return [*places, *key[len(self._levels) :]]

    def columns(self) -> list[tuple[str, list[Any]]]:
        """The value of each of the formulas' expressions, by class."""
        texts = [*self._levels, *self._numeric]
        return [(text, [key[place] for key in self._keys]) for place, text in enumerate(texts)]


def _distinct(factors: pa.Array) -> tuple[list[str], Array]:
    encoded = factors.fill_null("{}").dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def _fault(card: RateCard, factors: pa.Array, row: int) -> str:
    return f"the row {card.fault(factors[row].as_py())}"
