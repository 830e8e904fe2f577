"""The arithmetic of total rows: whether a row's figures are the sums of rows above it.

A row's figures are its amount, count and exposure. One that it does not give is 0.
"""

from typing import Any, NamedTuple

import numpy as np

from stream_cred.events.batch import ReadBatch
from stream_cred.jit.compile import Array, Floats, inline, kernel

FIGURES = ("amount", "count", "exposure")
RUNNING_SUMS = np.dtype([(name, "f8") for name in (*FIGURES, "rows")])
_ROUNDING = 0.5  # of each term, which may have been written without its decimals
_FLOAT_ERROR = 1e-9  # of a sum
_LARGEST_GAP = 1e-3  # of a sum, however many terms it has
# If this share of the rows are subtotals, or the rows are few, the others may be of a higher level.
_SHARE_OF_SUBTOTALS = 0.4
_FEW_ROWS = 2
_MOST_SEARCHED = 1000  # of those others


class Sums(NamedTuple):
    """Sums of figures. Both arrays have a column for each figure, and may have many rows."""

    totals: Floats
    terms: Floats  # how many figures other than 0 each total adds up

    def at(self, rows: Any) -> "Sums":
        return Sums(self.totals[rows], self.terms[rows])

    def less(self, other: "Sums") -> "Sums":
        return Sums(self.totals - other.totals, self.terms - other.terms)

    def followed_by(self, other: "Sums") -> "Sums":
        return Sums(np.vstack([self.totals, other.totals]), np.vstack([self.terms, other.terms]))

    def running_on(self, figures: Floats) -> "Sums":
        """These sums, after each further row of figures has been added."""
        return Sums(
            self.totals + figures.cumsum(axis=0), self.terms + (figures != 0).cumsum(axis=0)
        )


def figures_of(batch: ReadBatch) -> Floats:
    """A row of figures for each of the batch's. A count that was inferred is not in the file."""
    records = batch.records
    counts = np.where(batch.lone_amounts, 0, records["count"])
    return np.nan_to_num(np.column_stack([records["amount"], counts, records["exposure"]]))


def are_near(stated: Any, total: Any, terms: Any) -> Any:
    """Whether stated figures equal their totals, to within the rounding of so many terms."""
    gap = np.abs(stated - total)
    rounding = _ROUNDING * np.sqrt(terms) + _FLOAT_ERROR * np.abs(total)
    return (gap <= _LARGEST_GAP * np.abs(total)) & (gap <= rounding)


_is_near = inline(are_near)  # the same, for kernels


@inline
def or_zero(figure: float) -> float:
    """Zero for an absent figure, which is NaN."""
    return figure if abs(figure) > 0 else 0.0


@inline
def _may_be_sum(amount: float, amounts: float, exposure: float, exposures: float) -> bool:
    """A cheap test that rules out nearly every row: a sum is at least half of itself."""
    if amount != 0:
        return 2 * abs(amount) >= abs(amounts)
    return exposure == 0 or 2 * abs(exposure) >= abs(exposures)


@kernel
def add_until_sum(running: Array, events: Array, lone: Array, skip: Array, start: int) -> int:
    """Add rows to the RUNNING_SUMS, from `start` up to the next that equals them. Returns that row,
    or the number of rows if there is none. `lone` flags the rows whose count was inferred.
    """
    sums = running[0]
    amounts = sums["amount"]
    counts = sums["count"]
    exposures = sums["exposure"]
    terms = sums["rows"]
    row = start
    while row < len(events):
        event = events[row]
        amount = or_zero(event["amount"])
        count = 0.0 if lone[row] else or_zero(event["count"])
        exposure = or_zero(event["exposure"])
        if (amount != 0 or count != 0 or exposure != 0) and not skip[row]:
            if (
                _may_be_sum(amount, amounts, exposure, exposures)
                and (exposure == 0 or _is_near(exposure, exposures, terms))
                and (amount == 0 or _is_near(amount, amounts, terms))
                and (count == 0 or _is_near(count, counts, terms))
            ):
                break
            amounts += amount
            counts += count
            exposures += exposure
            terms += 1
        row += 1
    sums["amount"] = amounts
    sums["count"] = counts
    sums["exposure"] = exposures
    sums["rows"] = terms
    return row


def match_sums(stated: Floats, above: Sums) -> tuple[Array, Floats]:
    """Whether each of some rows adds up the file's other rows since an earlier one of them, or
    since the top; and the number of terms in each of its figures.

    `above` has the sums of those other rows: at the top of the file, and then at each stated row.
    """
    since_last = above.at(np.s_[1:]).less(above.at(np.s_[:-1]))
    are_sums = _equal(stated, since_last)
    terms = since_last.terms
    if are_sums.mean() >= _SHARE_OF_SUBTOTALS or len(stated) <= _FEW_ROWS:
        for row in np.flatnonzero(~are_sums)[:_MOST_SEARCHED]:
            since_each = above.at(row + 1).less(above.at(np.s_[: row + 1]))
            fits = _equal(stated[row], since_each)
            if fits.any():
                are_sums[row] = True
                terms[row] = since_each.terms[fits.argmax()]
    return are_sums, terms


def _equal(stated: Floats, sums: Sums) -> Array:
    """Whether each row's figures are these sums. A row that states any may leave others out."""
    is_left_out = (stated == 0) & stated.any(axis=-1, keepdims=True)
    return (are_near(stated, sums.totals, sums.terms) | is_left_out).all(axis=1)
