"""Keep the rows that the option `where` asks for, and empty the cells that mark no value."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.batch import EMPTIED, FILTERED, KEPT_MARK, MARKED, DerivedRows, Rows
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.events.naming import IDS, NUMBERS, TIMES, Naming, matches
from stream_cred.events.plain_cells import NINE, ZERO
from stream_cred.jit.compile import Array, kernel

# What R, SAS, Stata, pandas and databases write for no value, in any case of letters.
_USUAL_MARKS = pa.array(["na", "n/a", "n.a.", "<na>", "null", "(null)", "none", "\\n", "."])
_USUAL_ID_MARKS = pa.array([*_USUAL_MARKS.to_pylist(), "#n/a", "nan", "-", "--", "?"])
# For the quick test: the length of the longest of those, and the bytes that they start with.
_LONGEST_MARK = len("(null)")
_STARTS_A_MARK = np.isin(np.arange(256), [*b"nN<(\\.#-?"])
# No value of these fields looks like such a mark. A contract or a group may: Namibia is NA.
_EMPTIED_FIELDS = {*NUMBERS, *TIMES, "event_id", "revision", "void"}
_WHOLE_NUMBER = re.compile(r"(?P<digits>-?\d+)(\.0+)?")


class Sifted:
    """A `Source` without the rows that are not wanted, and with nulls for marks of no value.

    The marks that the user states are emptied in every column. With `usual_marks`, so are those
    that programs write, in the columns where they can mean nothing else. In a column of contracts
    they are only counted, for a warning.
    """

    def __init__(self, source: Source, naming: Naming, usual_marks: bool) -> None:
        self.name = source.name
        self.path = source.path
        self.size = source.size
        self.header = source.header
        self._source = source
        self._stated_marks = pa.array(_spellings(naming.missing), pa.string())

        layout = naming.layout(source.name, source.header) if usual_marks else {}
        self._contract_columns = _columns_of(layout, ["contract_id"])
        self._id_columns = _columns_of(layout, IDS)
        self._emptied_columns = _columns_of(layout, _EMPTIED_FIELDS) - self._contract_columns

        self._wanted_values: dict[str, list[str]] = defaultdict(list)  # by column
        for condition in naming.where:
            name, _, value = condition.partition("=")
            for column in matches(name, source.header):
                self._wanted_values[column] += _spellings([value])

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        needed = list(dict.fromkeys([*names, *self._wanted_values]))
        for block in self._source.blocks(needed):
            yield partial(self._rows, block)

    def _rows(self, block: Callable[[], Rows]) -> Rows:
        rows = block()
        if self._wanted_values:
            rows = self._filtered(rows)
        changed: dict[str, Column] = {}
        for name, column in rows.columns.items():
            marks = self._marks_in(name, column, rows)
            if marks is not None:
                changed[name] = _emptied(column, columns.is_present(marks))
                changed[MARKED + name] = marks
        if not changed:
            return rows
        return rows.with_columns(changed, rows.faults)

    def _marks_in(self, name: str, column: Column, rows: Rows) -> pa.Array | None:
        """The column's cells that are to be emptied, with nulls for the others. None if none is."""
        is_emptied = name in self._emptied_columns
        seeks_usual = is_emptied or name in self._contract_columns
        has_stated = len(self._stated_marks) > 0
        if not has_stated and not (seeks_usual and _may_be_text(column)):
            return None
        text = columns.as_text(column)
        if not has_stated and not _may_have_usual_marks(*columns.text_buffers(text)):
            return None

        trimmed = pc.utf8_trim_whitespace(text)
        is_mark = pc.is_in(trimmed, self._stated_marks)
        if seeks_usual:
            usual = _USUAL_ID_MARKS if name in self._id_columns else _USUAL_MARKS
            is_usual = pc.and_not(pc.is_in(pc.ascii_lower(trimmed), usual), is_mark)
            outcome = EMPTIED if is_emptied else KEPT_MARK
            for mark in trimmed.filter(is_usual).value_counts().to_pylist():
                rows.tally[outcome, mark["values"]] += mark["counts"]
            if is_emptied:
                is_mark = pc.or_(is_mark, is_usual)
        if not pc.any(is_mark).as_py():
            return None
        return pc.if_else(is_mark, text, None)

    def _filtered(self, rows: Rows) -> Rows:
        places = np.flatnonzero(self._are_wanted(rows))
        rows.tally[FILTERED, ""] += rows.size - len(places)
        return DerivedRows(
            source=rows.source,
            size=len(places),
            columns={name: columns.take(column, places) for name, column in rows.columns.items()},
            unit=rows.unit,
            first=0,
            faults=[fault.among(places) for fault in rows.faults],
            progress=rows.progress,
            skipped=rows.skipped,
            origin=rows,
            places=places,
        )

    def _are_wanted(self, rows: Rows) -> Array:
        is_wanted = np.ones(rows.size, bool)
        for name, values in self._wanted_values.items():
            text = pc.utf8_trim_whitespace(columns.as_text(rows.columns[name]).fill_null(""))
            is_wanted &= pc.is_in(text, pa.array(values)).to_numpy(zero_copy_only=False)
        # A row with a cell that could not be read may be one that is wanted.
        for fault in rows.faults:
            for name in self._wanted_values:
                is_empty = ~columns.is_present(columns.plain(rows.columns[name]))
                is_wanted[fault.rows] |= is_empty[fault.rows]
        return is_wanted


def _columns_of(layout: Mapping[str, list[str]], fields: Iterable[str]) -> set[str]:
    return {column for field in fields for column in layout.get(field, ())}


def _spellings(texts: Sequence[str]) -> list[str]:
    """The texts, and the other ways in which files write the same day, truth or whole number."""
    spellings = []
    for text in map(str.strip, texts):
        spellings += [text, text.removesuffix(" 00:00:00")]
        if text in ("True", "False"):
            spellings.append(text.lower())
        if match := _WHOLE_NUMBER.fullmatch(text):
            spellings += [match["digits"] + end for end in ("", ".0", ".00", ",0", ",00")]
    return spellings


def _may_be_text(column: Column) -> bool:
    return isinstance(column, list) or not pa.types.is_primitive(column.type)


@kernel
def _may_have_usual_marks(offsets: Array, text: Array) -> bool:
    """A quick test for a short cell that starts as a mark does, and does not end in a digit."""
    for row in range(len(offsets) - 1):
        start = offsets[row]
        stop = offsets[row + 1]
        is_short = 0 < stop - start <= _LONGEST_MARK
        if is_short and _STARTS_A_MARK[text[start]] and not ZERO <= text[stop - 1] <= NINE:
            return True
    return False


def _emptied(column: Column, is_mark: Array) -> Column:
    column = columns.plain(column)
    if isinstance(column, list):
        return [None if marked else value for marked, value in zip(is_mark, column, strict=True)]
    return column.take(pa.array(np.arange(len(column)), mask=is_mark))
