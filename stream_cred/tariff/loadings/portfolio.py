"""Count a log's risks and exposure by class: the prediction table of Quijano Xacur (2019)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import RateCard, factors_of, numeric_expressions
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.rows import Key, Rows, live_rows


class Portfolio:
    """The risks to charge. A row with a positive exposure is one risk.

    A class is a combination of the levels and numbers in all the cards. `labels`, `risks` and
    `exposure` have an entry for each class.
    """

    def __init__(self, cards: Sequence[RateCard], intake: Intake) -> None:
        self._cards = cards
        self._levels = {text: levels for card in cards for text, levels in card.levels.items()}
        self._numeric = numeric_expressions(term for card in cards for term in card.terms)
        self._totals: dict[Key, Floats] = {}  # each class's risks and exposure
        self._labels: dict[Key, str | None] = {}
        self._read(intake)
        self._keys = sorted((k for k, sums in self._totals.items() if sums[1] > 0), key=self._order)
        if not self._keys:
            raise InputError("No class has a positive exposure, so there are no risks to charge.")
        self.labels = [self._labels[key] for key in self._keys]  # each class's factors, as JSON
        self.risks, self.exposure = np.array([self._totals[key] for key in self._keys]).T

    def _read(self, intake: Intake) -> None:
        log = intake.log
        if "exposure" not in log.fields:
            raise InputError("Loadings need each risk's exposure. Name its column with --exposure.")
        batches = intake.batches(needs_rows=False)
        for rows in live_rows(batches, "event_id" in log.fields, self._keys_of, self._screen):
            self._add(rows)

    def _screen(self, batch: ReadBatch, rows: Rows) -> None:
        is_exposed = (np.abs(batch.records["exposure"]) > 0) & ~batch.void
        for card in self._cards:
            is_unrated = np.isnan(card.rates(rows.labels))[rows.codes] & is_exposed
            batch.refuse(None, is_unrated, partial(_fault, card, rows))

    def _add(self, rows: Rows) -> None:
        exposure = np.nan_to_num(rows.records["exposure"])
        totals = np.column_stack([np.bincount(rows.codes, w) for w in (exposure > 0, exposure)])
        for place in np.flatnonzero(totals.any(axis=1)):
            key = rows.keys[place]
            self._totals[key] = self._totals.get(key, 0) + totals[place]
            self._labels.setdefault(key, rows.labels[place])

    def _keys_of(self, labels: list[str | None]) -> list[Key]:
        factors = factors_of(labels, [name for card in self._cards for name in card.columns])
        parts: list[Any] = [expression(text).levels(factors) for text in self._levels]
        parts += [expression(text).numbers(factors).tolist() for text in self._numeric]
        return list(zip(*parts, strict=True)) if parts else [()] * len(labels)

    def _order(self, key: Key) -> list[float]:
        places = (levels.index(k) for levels, k in zip(self._levels.values(), key, strict=False))
        return [*places, *key[len(self._levels) :]]

    def columns(self) -> list[tuple[str, list[Any]]]:
        """The value of each of the formulas' expressions, by class."""
        texts = [*self._levels, *self._numeric]
        return [(text, [key[place] for key in self._keys]) for place, text in enumerate(texts)]


def _fault(card: RateCard, rows: Rows, row: int) -> str:
    return f"the row {card.fault(rows.labels[rows.codes[row]])}"
