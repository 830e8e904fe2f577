"""What a report is made from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from stream_cred.engine.book import Book
from stream_cred.engine.readable import Readable
from stream_cred.fitting.backtest import Backtest
from stream_cred.fitting.candidates import Candidate
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.valued_book import ValuedBook


@dataclass(frozen=True, kw_only=True)
class Contents:
    book: Book
    premiums: pa.Table
    readable: Readable
    file_names: Sequence[str]
    account: str  # the summary of how many rows were read, applied and refused
    control_totals: dict[str, list[Any]]
    warnings: Sequence[str]
    candidate: Candidate  # the book's model, as it stands in the backtest
    forecasts: Forecasts | None  # None without times
    backtest: Backtest | str  # or why there is none
    valued_book: ValuedBook | None  # None without a valuation

    @property
    def book_per(self) -> float:
        """The units of weight for the whole book's rates.

        Under a tariff those rates are actual over expected, which has no unit.
        """
        if self.book.basis.tariff:
            return 1.0
        return self.readable.per

    @property
    def has_credibility(self) -> bool:
        return bool(self.premiums["credibility"].null_count < len(self.premiums))
