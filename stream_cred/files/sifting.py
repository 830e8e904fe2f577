"""Keep the rows that --where asks for, and empty the cells that hold a mark for no value."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.events import columns
from stream_cred.events.batch import EMPTIED, FILTERED, KEPT_MARK, MARKED, DerivedRows, Rows
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.events.naming import IDS, NUMBERS, TIMES, Naming, matches
from stream_cred.jit.compile import Array, kernel

# What R, SAS, Stata, pandas and databases write for no value, in any case of letters.
_USUAL = pa.array(["na", "n/a", "n.a.", "<na>", "null", "(null)", "none", "\\n", "."])
_USUAL_FOR_IDS = pa.array([*_USUAL.to_pylist(), "#n/a", "nan", "-", "--", "?"])
_LONGEST, _TRUTHS = 6, ("True", "False")
_FIRST_BYTES = np.isin(np.arange(256), [*b"nN<(\\.#-?"])
# No value of these fields is meant as such a mark. A contract or a group may be: Namibia is NA.
_NEVER_MARKS = {*NUMBERS, *TIMES, "event_id", "revision", "void"}


@kernel
def _may_have_marks(offsets: Array, text: Array) -> bool:
    for row in range(len(offsets) - 1):
        start, stop = offsets[row], offsets[row + 1]
        if (
            0 < stop - start <= _LONGEST
            and _FIRST_BYTES[text[start]]
            and not 48 <= text[stop - 1] <= 57
        ):
            return True
    return False


class Sifted:
    """With `usual_marks`, those that programs write need no --missing."""

    def __init__(self, source: Source, naming: Naming, usual_marks: bool) -> None:
        self.name, self.path, self.size = source.name, source.path, source.size
        self.header, self._source = source.header, source
        self._marks = pa.array(_spellings(naming.missing), pa.string())
        layout = naming.layout(source.name, source.header) if usual_marks else {}
        self._contracts = {*layout.get("contract_id", ())}
        self._ids = {column for name in IDS for column in layout.get(name, ())}
        self._emptied = {column for name in _NEVER_MARKS for column in layout.get(name, ())}
        self._emptied -= self._contracts
        self._wanted = defaultdict[str, list[str]](list)
        for name, _, value in (condition.partition("=") for condition in naming.where):
            for column in matches(name, source.header):
                self._wanted[column] += _spellings([value])

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        for block in self._source.blocks([*dict.fromkeys([*names, *self._wanted])]):
            yield partial(self._rows, block)

    def _rows(self, block: Callable[[], Rows]) -> Rows:
        rows, changed = block(), dict[str, Column]()
        if self._wanted:
            rows = self._filtered(rows)
        for name, column in rows.columns.items():
            if (marks := self._marks_in(name, column, rows)) is not None:
                is_mark, column = columns.is_present(marks), columns.plain(column)
                if isinstance(column, list):
                    changed[name] = [None if m else v for m, v in zip(is_mark, column, strict=True)]
                else:
                    changed[name] = column.take(pa.array(np.arange(rows.size), mask=is_mark))
                changed[MARKED + name] = marks
        return rows.with_columns(changed, rows.faults) if changed else rows

    def _marks_in(self, name: str, column: Column, rows: Rows) -> pa.Array | None:
        """The cells to empty, and nulls for the others."""
        is_sought = name in self._emptied or name in self._contracts
        if not len(self._marks) and not (is_sought and _may_be_text(column)):
            return None
        text = columns.as_text(column)
        if not len(self._marks) and not _may_have_marks(*columns.text_buffers(text)):
            return None
        bare = pc.utf8_trim_whitespace(text)
        is_mark = pc.is_in(bare, self._marks)
        is_usual = pc.and_not(
            pc.is_in(pc.ascii_lower(bare), _USUAL_FOR_IDS if name in self._ids else _USUAL), is_mark
        )
        for found in bare.filter(is_usual).value_counts().to_pylist() if is_sought else ():
            what = EMPTIED if name in self._emptied else KEPT_MARK
            rows.tally[what, found["values"]] += found["counts"]
        is_mark = pc.or_(is_mark, is_usual) if name in self._emptied else is_mark
        return pc.if_else(is_mark, text, None) if pc.any(is_mark).as_py() else None

    def _filtered(self, rows: Rows) -> Rows:
        kept = np.ones(rows.size, bool)
        for name, values in self._wanted.items():
            text = pc.utf8_trim_whitespace(columns.as_text(rows.columns[name]).fill_null(""))
            kept &= pc.is_in(text, pa.array(values)).to_numpy(zero_copy_only=False)
        # A row with a cell that could not be read may be one that is wanted.
        for fault, name in product(rows.faults, self._wanted):
            kept[fault.rows] |= ~columns.is_present(columns.plain(rows.columns[name]))[fault.rows]
        places = np.flatnonzero(kept)
        rows.tally[FILTERED, ""] += rows.size - len(places)
        taken = {name: columns.take(column, places) for name, column in rows.columns.items()}
        faults = [fault.among(places) for fault in rows.faults]
        return DerivedRows(
            rows.source, len(places), taken, rows.unit, 0, faults, rows.progress, rows.skipped,
            origin=rows, places=places,
        )  # fmt: skip


def _spellings(texts: Sequence[str]) -> list[str]:
    """Each as it is, and as files and frames write the same number, day or truth."""
    found = []
    for text in map(str.strip, texts):
        found += [text, text.removesuffix(" 00:00:00"), text.lower() if text in _TRUTHS else text]
        if whole := re.fullmatch(r"(-?\d+)(\.0+)?", text):
            found += [whole[1], *(f"{whole[1]}{mark}{'0' * n}" for mark in ".," for n in (1, 2))]
    return found


def _may_be_text(column: Column) -> bool:
    return isinstance(column, list) or not pa.types.is_primitive(column.type)
