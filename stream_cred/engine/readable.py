"""A premium table as people read it: in a sensible unit, and relative to the collective."""

from typing import NamedTuple, Self

import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.display import per_for, per_words
from stream_cred.engine.book import Book
from stream_cred.engine.premiums import projection_at
from stream_cred.engine.quote import rates_among
from stream_cred.events.record import TARGETS
from stream_cred.models.base import PREMIUM
from stream_cred.projection.past import Past

_NEW_CONTRACT = -1  # as a row


class Readable(NamedTuple):
    """The scale at which a book's rates are shown to a person, such as per 1,000 of payroll."""

    per: float  # the units of weight that a rate is for
    weight: str  # what those units measure
    collective: float  # a new contract's premium; NaN under a tariff, which has relativities

    @classmethod
    def of(cls, book: Book, past: Past, table: pa.Table, per: float | None) -> Self:
        projection = projection_at(book, past)
        figures, _ = projection.quote(_NEW_CONTRACT)
        collective = figures[PREMIUM]
        usual = collective
        if projection.model.tariff:
            usual = pc.approximate_median(table["premium"]).as_py()
        _, weight = TARGETS[projection.model.target]
        return cls(per or per_for(usual), weight, collective)

    @property
    def unit(self) -> str:
        """A sentence that names the unit of the rates, unless that is one."""
        return f"Rates are{per_words(self.per)} of {self.weight}." if self.per != 1 else ""

    def table(self, table: pa.Table) -> pa.Table:
        if self.collective > 0:
            relative = pc.divide(table["premium"], self.collective)
            table = table.add_column(table.column_names.index("premium") + 1, "relative", relative)
        return self.scaled(table, rates_among(table.column_names))

    def scaled(self, table: pa.Table, names: list[str]) -> pa.Table:
        for name in names:
            rates = pc.multiply(table[name], self.per)
            table = table.set_column(table.column_names.index(name), name, rates)
        return table
