"""Tell a row that is labelled Total from a contract of that name, by its figures.

A total is the sum of all rows above it, or of those since the last total. How the file writes its
numbers is not yet known here, so each is read twice: with a decimal point and with a decimal comma.
Arrays are therefore indexed by decimal mark, then by column, and then by row.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.files.csv.totals import DOUBTFUL, PLAIN_LABEL, SKIPPED
from stream_cred.jit.compile import Floats

_DECIMAL_MARKS = ".,"
# Figures may be shown rounded to whole units, and such errors grow as the root of their number.
_ROUNDING_PER_ROW = 0.5
_MAX_ROUNDING_SHARE = 1e-3  # of the sum, or else small figures would always match
_FLOAT_ERROR_SHARE = 1e-9  # of the sum, for the error of adding floats
_THOUSANDS_ENDING = len(".234")


class _Match(NamedTuple):
    """How well a row's figures match some sums. The greater of two is the better."""

    is_complete: bool  # whether every figure of the row matches
    rows: int  # how many rows were summed, or 0 if no figure matches


class _Total(NamedTuple):
    line: int
    events_above: int


class _Sums:
    """The sums of a stretch of rows."""

    def __init__(self, columns: int) -> None:
        self.values = np.zeros((len(_DECIMAL_MARKS), columns))
        self.rows = 0

    def add(self, values: Floats, rows: int) -> None:
        self.values += values
        self.rows += rows

    def match(self, figures: Floats) -> _Match:
        """Compare a row's figures with the sums, to within rounding, under either decimal mark."""
        is_stated = np.isfinite(figures) & (figures != 0)
        size = np.abs(self.values)
        rounding = np.minimum(_ROUNDING_PER_ROW * np.sqrt(self.rows), _MAX_ROUNDING_SHARE * size)
        is_close = np.abs(figures - self.values) <= rounding + _FLOAT_ERROR_SHARE * size
        column_matches = (is_stated & is_close).any(axis=0)
        if not column_matches.any():
            return _Match(is_complete=False, rows=0)
        is_complete = bool((column_matches == is_stated.any(axis=0)).all())
        return _Match(is_complete, self.rows)


class RunningSums:
    """Sums a file's events, block by block, and judges the labelled rows that it is shown.

    Within a block, call `compare` and `pass_over` in order of rows. All other rows are events.
    """

    def __init__(self, columns: int) -> None:
        self._columns = columns
        self._all = _Sums(columns)
        self._since_total = _Sums(columns)
        self._has_unreadable = np.zeros(len(_DECIMAL_MARKS), bool)  # so that the sums are unknown

        self._verdicts: dict[int, int] = {}  # by line
        self._totals: dict[str, list[_Total]] = defaultdict(list)  # by label
        self._contracts: set[str] = set()  # the labels that have been taken for contracts
        self._last_new_contract: _Total | None = None  # of those whose name is just the word

        self._figures = np.zeros((len(_DECIMAL_MARKS), columns, 0))  # of the block
        self._terms = self._figures  # the same, with 0 for those that are absent or unreadable
        self._next_row = 0  # the block's first row that has been neither added nor passed over

    def start_block(self, columns: Sequence[pa.Array]) -> None:
        figures = np.stack([_figures(column) for column in columns], axis=1)
        self._figures = np.ascontiguousarray(figures)
        self._terms = np.where(np.isfinite(self._figures), self._figures, 0)
        self._next_row = 0

    def end_block(self) -> None:
        self._add_up_to(self._figures.shape[-1])

    def pass_over(self, row: int) -> None:
        """Leave a row of the block out of the sums."""
        self._add_up_to(row)
        self._next_row = row + 1

    def _add_up_to(self, stop: int) -> None:
        start = self._next_row
        added = self._terms[..., start:stop].sum(axis=-1)
        self._all.add(added, stop - start)
        self._since_total.add(added, stop - start)
        self._has_unreadable |= np.isinf(self._figures[..., start:stop]).any(axis=(1, 2))
        self._next_row = stop

    def compare(self, row: int, label: str, line: int) -> None:
        """Judge a row of the block that has a label in place of a contract."""
        self._add_up_to(row)
        figures = self._figures[..., row]
        match = max(self._all.match(figures), self._since_total.match(figures))
        is_plain = bool(PLAIN_LABEL.fullmatch(label))
        is_subtotal = label.lower().endswith(" total")
        total = _Total(line, events_above=self._all.rows)

        # To equal one row is weak evidence, but a group with a subtotal may have just one.
        if match.rows > 1 or (match.rows and is_subtotal):
            is_sure = match.is_complete and (is_plain or is_subtotal)
            self._verdicts[line] = SKIPPED if is_sure else DOUBTFUL
            self._totals[label].append(total)
            self._since_total = _Sums(self._columns)
            self._next_row = row + 1
            return

        # The row is taken for a contract, so later sums include it.
        if is_plain and (match.rows or self._has_unreadable.all()):
            self._verdicts[line] = DOUBTFUL
        if is_plain and label not in self._contracts:
            self._last_new_contract = total
        self._contracts.add(label)

    def verdicts(self) -> dict[int, int]:
        """By line, the verdicts on the rows that are no plain events. Call it at the file's end."""
        verdicts = dict(self._verdicts)
        events = self._all.rows
        last = self._last_new_contract
        if last and last.events_above == events - 1:
            verdicts[last.line] = DOUBTFUL  # it may be the total of a sheet that was filtered
        for label, totals in self._totals.items():
            # A sum may match by chance: where the name is a contract too, or once in mid-file.
            is_lone_in_mid_file = len(verdicts) == 1 and totals[0].events_above < events
            if label in self._contracts or is_lone_in_mid_file:
                for total in totals:
                    verdicts[total.line] = DOUBTFUL
        return verdicts


def _figures(cells: pa.Array) -> Floats:
    """A column's figures under each decimal mark: NaN if absent, and infinite if unreadable."""
    try:
        plain = pc.if_else(pc.equal(cells, b""), None, cells).cast(pa.string()).cast(pa.float64())
    except pa.ArrowInvalid:
        encoded = cells.dictionary_encode()
        figures = np.array([_written_figures(encoded.dictionary, mark) for mark in _DECIMAL_MARKS])
        return figures[:, encoded.indices.to_numpy()]
    with_point = plain.to_numpy(zero_copy_only=False)
    # With a decimal comma, 1.234 is 1234.
    point = pc.find_substring(cells, ".").to_numpy()
    ending = pc.binary_length(cells).to_numpy() - point
    may_be_thousands = (point >= 0) & (ending == _THOUSANDS_ENDING)
    with np.errstate(over="ignore"):
        with_comma = np.where(may_be_thousands, with_point * 1000, with_point)
    return np.array([with_point, with_comma])


def _written_figures(cells: pa.Array, mark: str) -> Floats:
    """The figures under one decimal mark, where cells have currencies, separators or brackets."""
    is_present = pc.match_substring_regex(cells, "[0-9]").to_numpy(zero_copy_only=False)
    is_negative = pc.match_substring_regex(cells, r"^[^0-9]*[-(]|-$").to_numpy(zero_copy_only=False)
    before = f"^[^0-9{mark}]+"
    after = "[^0-9]+$"
    separators = f"[^0-9eE+{mark}-]"
    digits = pc.replace_substring_regex(cells, f"{before}|{after}|{separators}", "")
    digits = pc.replace_substring(digits, ",", ".")
    is_number = pc.match_substring_regex(digits, r"^[0-9]*\.?[0-9]+([eE][-+]?[0-9]{1,2})?$")
    sizes = pc.if_else(is_number, digits, b"inf").cast(pa.string()).cast(pa.float64()).to_numpy()
    return np.where(is_present, np.where(is_negative, -sizes, sizes), np.nan)
