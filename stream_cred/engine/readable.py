"""A premium table as people read it: in a sensible unit, and relative to the collective."""

import math
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.display import per_for, per_words
from stream_cred.engine.book import Book
from stream_cred.engine.premiums import Past, fold
from stream_cred.engine.quote import rates_among
from stream_cred.events.record import TARGETS
from stream_cred.models.base import PREMIUM


class Readable(NamedTuple):
    per: float  # the units of weight that a rate is for
    weight: str
    collective: float  # a new contract's premium; NaN under a tariff, which has relativities

    @classmethod
    def of(cls, book: Book, past: Past, table: pa.Table, per: float | None) -> "Readable":
        model, new = book.model_at(past.known_at), np.array([-1], np.int32)
        as_of = math.nan if past.as_of is None else past.as_of
        collective = float(fold(book, past, new).states.figures(new, as_of)[0, PREMIUM])
        usual = pc.approximate_median(table["premium"]).as_py() if model.tariff else collective
        return cls(per or per_for(usual), TARGETS[model.target][1], collective)

    @property
    def unit(self) -> str:
        """A sentence that names it, unless it is one."""
        return f"Rates are{per_words(self.per)} of {self.weight}." if self.per != 1 else ""

    def table(self, table: pa.Table) -> pa.Table:
        if self.collective > 0:
            place = table.column_names.index("premium") + 1
            table = table.add_column(
                place, "relative", pc.divide(table["premium"], self.collective)
            )
        return self.scaled(table, rates_among(table.column_names))

    def scaled(self, table: pa.Table, names: list[str]) -> pa.Table:
        for name in names:
            rates = pc.multiply(table[name], self.per)
            table = table.set_column(table.column_names.index(name), name, rates)
        return table
