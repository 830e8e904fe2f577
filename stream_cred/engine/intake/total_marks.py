"""The marks that a file's total rows may share, and the evidence that they are totals.

A mark is a word in one column, such as Summa, or an empty cell there. The evidence is counted in
additions that come out right: a row that is the sum of five others stands for four.
"""

import re

import numpy as np
import pyarrow.compute as pc

from stream_cred.engine.intake.total_sums import FIGURES, Sums, are_near, match_sums
from stream_cred.events import columns
from stream_cred.events.batch import ReadBatch
from stream_cred.files.csv.totals import is_label
from stream_cred.jit.compile import Array, Floats

# How likely it is that so many additions come out right by chance.
_QUITE_LIKELY = 1
_LESS_LIKELY = 2
_UNLIKELY = 4
_HARDLY_EVER = 8
_MOST = 0.6  # of a mark's rows must be sums; a few totals may have been edited by hand

_WORD = re.compile(r"[^\W\d_]+")
_LONGEST_LABEL = 100  # characters of a cell in which words are sought
_WORDS_TRIED = 4  # of a cell
_SHORTEST_WORD = 3  # fewer Latin letters are more likely a code
_ROWS_BELOW = 100  # a suspect's cells are compared with those of the rows around it
_ROWS_COMPARED = 200


class Mark:
    """A word in a column, or with "" an empty cell there, and the rows that bear it so far.

    It `is_usual` if totals are usually marked so: by a word such as Total, or by the lack of a
    contract or a time. It `stands_out` then too, or if its cell is unlike the others of its column.
    """

    def __init__(self, column: str, word: str, is_usual: bool, stands_out: bool = False) -> None:
        self._column = column
        self._word = word
        self._is_usual = is_usual
        self._is_usual_word = is_usual and bool(word)
        self.stands_out = stands_out or is_usual
        self._is_column_read = False

        self.rows = np.zeros(0, np.int64)  # that bear it, counted from the file's first
        self._stated = np.zeros((0, len(FIGURES)))  # their figures
        self._are_sums = np.zeros(0, bool)
        self._terms = np.zeros((0, len(FIGURES)))  # how many each figure adds up

        # The sums of the file's other rows: of all so far, and at the top and each of `rows`.
        self._others = Sums(np.zeros(len(FIGURES)), np.zeros(len(FIGURES)))
        self._others_above = self._others.at(np.newaxis)

    def add(self, batch: ReadBatch, first_row: int, figures: Floats, skip: Array) -> None:
        """Take the file's next batch. `skip` flags its rows that bear another total's mark."""
        bears = self._is_borne(batch) & ~skip
        is_other = ~(bears | skip)
        running = self._others.running_on(figures * is_other[:, np.newaxis])
        self._others = running.at(-1)
        self._is_column_read = any(self._column in names for names in batch.layout.values())
        if bears.any():
            self.rows = np.append(self.rows, first_row + np.flatnonzero(bears))
            self._stated = np.vstack([self._stated, figures[bears]])
            self._others_above = self._others_above.followed_by(running.at(bears))
            self._are_sums, self._terms = match_sums(self._stated, self._others_above)

    def _is_borne(self, batch: ReadBatch) -> Array:
        pattern = rf"(^|\PL){self._word}($|\PL)" if self._word else r"^\s*$"
        cells = columns.as_text(batch.rows.columns[self._column]).fill_null("")
        return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)

    @property
    def is_plausible(self) -> bool:
        """Whether it may still prove to be a total's mark."""
        if self._is_usual_word:  # its rows may come anywhere, so only the end can tell
            return True
        return bool(self._are_sums.all()) or (self.stands_out and self._are_most_sums)

    @property
    def strength(self) -> tuple[bool, bool, int]:
        """Of two plausible marks, the stronger is judged first."""
        return self._is_usual, self.stands_out, len(self.rows)

    @property
    def _are_most_sums(self) -> bool:
        return bool(self._are_sums.mean() > _MOST)

    def judge(self, rows_in_file: int) -> Array | None:
        """After the whole file: None if its rows are events. Otherwise a flag for each, which is
        true if it is certainly a total, and false if it may be one.
        """
        if not len(self.rows):
            return None
        additions = self._additions()
        is_single = len(self.rows) == 1
        rows_below = rows_in_file - 1 - self.rows[-1]
        is_alone_in_the_middle = is_single and rows_below > 0
        all_doubtful = np.zeros(len(self.rows), bool)

        if self._is_usual and additions and self._are_most_sums:
            return all_doubtful if is_alone_in_the_middle else self._are_sums
        if self._is_usual_word:
            return self._judge_together()

        # Subtotals go on to the end of a file, where a grand total may follow under another mark.
        stops_early = rows_below > 1 and not self.stands_out
        if is_alone_in_the_middle or stops_early:
            return None
        if self.stands_out and additions >= self._additions_to_skip(is_single):
            return self._are_sums
        if additions >= self._additions_to_refuse(is_single):
            return all_doubtful
        return None

    def _additions(self) -> float:
        """How many came out right. Equal sums count once, as files often repeat their figures."""
        is_sum = (self._stated != 0) & (self._terms > 1) & self._are_sums[:, np.newaxis]
        sums = self._stated[is_sum].tolist()
        terms_by_sum = dict(zip(sums, self._terms[is_sum].tolist(), strict=True))
        return sum(terms - 1 for terms in terms_by_sum.values())

    def _additions_to_skip(self, is_single: bool) -> int:
        """For a mark that stands out. Among the many unread columns, some word often does."""
        if not self._is_column_read:
            return _HARDLY_EVER
        return _UNLIKELY if is_single else _LESS_LIKELY

    def _additions_to_refuse(self, is_single: bool) -> int:
        if not self.stands_out:
            return _UNLIKELY
        if self._is_column_read:
            return _QUITE_LIKELY
        return _UNLIKELY if is_single else _LESS_LIKELY

    def _judge_together(self) -> Array | None:
        """The totals of each year may stand together, at the foot or the head. They then add up
        to the sum of the other rows, or with a grand total among them to twice that.
        """
        stated = self._stated.sum(axis=0)
        is_stated = stated != 0
        others = self._others
        for levels in (1, 2):
            is_sum = is_stated & are_near(stated, levels * others.totals, others.terms)
            if (is_sum & (others.terms > len(self.rows))).any():
                return np.full(len(self.rows), is_sum[is_stated].all())
        return None


def mark_of_label(column: str, label: str) -> Mark:
    """The mark of a contract that is called Total or the like."""
    word = next(filter(is_label, _WORD.findall(label)), "Total")
    return Mark(column, word, is_usual=True)


def marks_of(batch: ReadBatch, row: int, skip: Array) -> list[Mark]:
    """The marks that a suspect row bears. `skip` flags the rows that are known to be totals."""
    layout = batch.layout
    needed = {*layout.get("contract_id", ()), *layout.get("time", ())}  # by every event
    keys = {*needed, *layout.get("event_id", ())}
    neighbours = _rows_around(row, skip)

    marks = []
    for name, column in batch.rows.columns.items():
        cells = columns.as_text(columns.take(column, neighbours)).fill_null("").to_pylist()
        cell = cells[neighbours.searchsorted(row)]
        if not cell.strip() and name in keys:
            marks.append(Mark(name, "", is_usual=name in needed))
        for word in _WORD.findall(cell[:_LONGEST_LABEL])[:_WORDS_TRIED]:
            shapes = {_shape(other) for other in cells if word not in _WORD.findall(other)}
            if name in keys:  # where an empty cell may be the mark of another total
                shapes.discard("")
            marks.append(Mark(name, word, is_label(word), _stands_out(word, cell, shapes)))
    return marks


def _rows_around(row: int, skip: Array) -> Array:
    """A row and its neighbours, but not the batch's last below it, which may be a grand total."""
    stop = min(row + _ROWS_BELOW, len(skip) - 1)
    stop = max(stop, row + 1)
    return np.flatnonzero(~skip[:stop])[-_ROWS_COMPARED:]


def _shape(cell: str) -> str:
    """A cell with "a" for each letter and "9" for each number: POL-0073 is aaa-9."""
    return re.sub(r"[^\W\d]", "a", re.sub(r"\d+", "9", cell.strip()))


def _stands_out(word: str, cell: str, other_shapes: set[str]) -> bool:
    """Whether a real word sets its cell apart, in a column whose other cells follow a pattern."""
    if not other_shapes or "" in other_shapes:
        return False
    have_pattern = len(other_shapes) == 1 or all("9" in shape for shape in other_shapes)
    is_whole_word = re.search(rf"\b{word}\b", cell) is not None
    is_long_enough = len(word) >= _SHORTEST_WORD or not word.isascii()
    return have_pattern and is_whole_word and is_long_enough and _shape(cell) not in other_shapes
