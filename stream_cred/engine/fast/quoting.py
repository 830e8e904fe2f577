"""The end of the fast update's kernels: price the figures that were read, and return them."""

import math
from typing import TypeAlias

from stream_cred.engine.fast.arrays import BookArrays
from stream_cred.engine.fast.entering import HANDED_BACK
from stream_cred.jit.compile import Floats, inline
from stream_cred.models.base import (
    CLASS_RATE,
    CREDIBILITY,
    OBSERVED,
    PREMIUM,
    RELATIVITY,
    STD_ERROR,
    WEIGHT,
)
from stream_cred.projection.price import price

Figure: TypeAlias = float | None
# The fields of a Quote from `weight` to `relativity`, with the verdict in place of the status.
Result: TypeAlias = tuple[float, Figure, Figure, Figure, Figure, int, int, Figure, Figure]


@inline
def _defined(value: float) -> Figure:
    return None if math.isnan(value) else value


@inline
def _result(quote: Floats, events: int, verdict: int) -> Result:
    return (
        quote[WEIGHT],
        _defined(quote[OBSERVED]),
        _defined(quote[CREDIBILITY]),
        _defined(quote[PREMIUM]),
        _defined(quote[STD_ERROR]),
        events,
        verdict,
        _defined(quote[CLASS_RATE]),
        _defined(quote[RELATIVITY]),
    )


@inline
def priced_result(book: BookArrays, row: int, events: int, verdict: int) -> Result:
    class_rate = book.class_rates.by_contract[row, 0] if book.pricing.has_tariff else math.nan
    price(book.pricing, book.scratch.figures[0], class_rate, book.scratch.quote)
    return _result(book.scratch.quote, events, verdict)


@inline
def handed_back(book: BookArrays) -> Result:
    return _result(book.scratch.quote, 0, HANDED_BACK)
