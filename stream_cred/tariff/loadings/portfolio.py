"""Count a log's risks and exposure by class: the prediction table of Quijano Xacur (2019)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from stream_cred.engine.intake.logs import Intake
from stream_cred.errors import InputError
from stream_cred.events.batch import ReadBatch
from stream_cred.hints import Column, Hint
from stream_cred.rate_card.card import RateCard, by_row, factors_of, numeric_expressions
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.rows import Key, Rows, live_rows


@dataclass
class _Tally:
    """What has been counted of one class."""

    label: str | None  # the factors of its first row, as JSON
    risks: float = 0.0
    exposure: float = 0.0


class Portfolio:
    """The risks to charge. A row with a positive exposure is one risk.

    A class is a combination of the levels and numbers in all the cards. `labels`, `risks` and
    `exposure` have an entry for each class.
    """

    def __init__(self, cards: Sequence[RateCard], intake: Intake) -> None:
        self._cards = cards
        # A class's key has the level of each categorical expression, then each numeric one's value.
        self._levels = {text: levels for card in cards for text, levels in card.levels.items()}
        self._numeric = numeric_expressions(term for card in cards for term in card.terms)
        self._tallies: dict[Key, _Tally] = {}
        self._read(intake)

        exposed = [key for key, tally in self._tallies.items() if tally.exposure > 0]
        if not exposed:
            raise InputError("No class has a positive exposure, so there are no risks to charge.")
        self._keys = sorted(exposed, key=self._order)
        tallies = [self._tallies[key] for key in self._keys]
        self.labels = [tally.label for tally in tallies]
        self.risks = np.array([tally.risks for tally in tallies])
        self.exposure = np.array([tally.exposure for tally in tallies])

    def _read(self, intake: Intake) -> None:
        fields = intake.log.fields
        if "exposure" not in fields:
            advice = Hint(" Name its column with {}.", Column("exposure"))
            raise InputError(f"Loadings need each risk's exposure.{advice}")
        batches = intake.batches(needs_rows=False)
        for rows in live_rows(batches, "event_id" in fields, self._keys_of, self._screen):
            self._add(rows)

    def _screen(self, batch: ReadBatch, rows: Rows) -> None:
        """Refuse the rows that have exposure, and no rate on some card."""
        is_exposed = (np.abs(batch.records["exposure"]) > 0) & ~batch.void
        for card in self._cards:
            is_unrated = np.isnan(card.rates(rows.labels))[rows.codes] & is_exposed
            batch.refuse(None, is_unrated, partial(_fault, card, rows))

    def _add(self, rows: Rows) -> None:
        exposure = np.nan_to_num(rows.records["exposure"])
        risks_by_code = np.bincount(rows.codes, weights=exposure > 0)
        exposure_by_code = np.bincount(rows.codes, weights=exposure)
        for code in np.flatnonzero((risks_by_code != 0) | (exposure_by_code != 0)):
            tally = self._tallies.setdefault(rows.keys[code], _Tally(rows.labels[code]))
            tally.risks += risks_by_code[code]
            tally.exposure += exposure_by_code[code]

    def _keys_of(self, labels: list[str | None]) -> list[Key]:
        factors = factors_of(labels, [name for card in self._cards for name in card.columns])
        levels = [expression(text).levels(factors) for text in self._levels]
        numbers = [expression(text).numbers(factors).tolist() for text in self._numeric]
        return list(by_row([*levels, *numbers], len(labels)))

    def _order(self, key: Key) -> list[float]:
        """Classes are sorted by their levels, in the cards' order, and then by their numbers."""
        levels = key[: len(self._levels)]
        numbers = key[len(self._levels) :]
        pairs = zip(self._levels.values(), levels, strict=True)
        return [*(listed.index(level) for listed, level in pairs), *numbers]

    def columns(self) -> list[tuple[str, list[Any]]]:
        """The value of each of the formulas' expressions, by class."""
        columns = []
        for place, text in enumerate([*self._levels, *self._numeric]):
            columns.append((text, [key[place] for key in self._keys]))
        return columns


def _fault(card: RateCard, rows: Rows, row: int) -> str:
    return f"the row {card.fault(rows.labels[rows.codes[row]])}"
