"""Recognise the rows below a header that are no events.

They are totals with a label, rules, footers, and the header repeated.
"""

import re
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import pyarrow as pa

from stream_cred.events.naming import NUMBERS, simplified
from stream_cred.files.csv import totals
from stream_cred.files.csv.header import NUMBER
from stream_cred.files.csv.running_sums import RunningSums
from stream_cred.files.csv.totals import EVENT, LABEL, PLAIN_LABEL, SKIPPED
from stream_cred.jit.compile import Array

_RULE = re.compile(r"[-=]{2}[-=+| ]*")
# What a database's shell prints under its rows.
_FOOTER = re.compile(
    r"\(\d[\d,.]*(?: [^\W\d][\w()]*){1,4}\)"  # (12 rows affected)
    r"|\d[\d,.]* (?:row|record)[\w()]*(?: [a-z]+){0,2}\.?"  # 12 rows selected.
    r"|(?:completion time|elapsed): [\d:.TZ+-]+",
    re.IGNORECASE,
)
_WIDE_TABLE_COLUMN = re.compile(r"ratio|weight", re.IGNORECASE)

# Reads the file from its start. For each block it gives the rows' lines, and the columns asked for.
Reread: TypeAlias = Callable[[Sequence[int]], Iterator[tuple[Array, list[pa.Array]]]]


class NonEventRows:
    """Tells totals and repeated headers from events.

    Only the key column, which is the contract's, is scanned in every row. The few rows that it
    makes `suspects` are then judged in full, so that the others cost next to nothing.
    """

    def __init__(self, header: list[str], layout: dict[str, list[str]], reread: Reread) -> None:
        places = {field: header.index(columns[0]) for field, columns in layout.items()}
        self.key_place = places.get("contract_id", 0)
        self._key_name = header[self.key_place]
        self._has_contracts = "contract_id" in places
        # The columns that say which event a row is. A total has nothing there but its label.
        self._identifying_places = [self.key_place]
        self._identifying_places += [
            places[name] for name in ("time", "event_id") if name in places
        ]
        self._number_places = _number_places(header, places)
        self._names = _simplified_names(header)
        self._reread = reread
        self._lock = threading.Lock()
        self._verdicts_by_line: dict[int, int] | None = None

    def suspects(self, keys: pa.Array) -> Array:
        return totals.suspects(keys, self._key_name)

    def is_header(self, cells: list[str]) -> bool:
        return _simplified_names(cells) == self._names

    def judge(self, cells: list[str], line: int, fits: bool) -> int:
        """Whether a suspect row is an EVENT, to be SKIPPED, or DOUBTFUL.

        `fits` says whether it has as many fields as the header. A row that is neither a total nor
        a sound event counts as an EVENT, so that it is refused for what is wrong with it.
        """
        filled = [cell for cell in cells if cell]
        if not filled:
            return EVENT
        if all(map(_RULE.fullmatch, filled)) or _FOOTER.fullmatch(",".join(filled)):
            return SKIPPED

        key = _cell_at(cells, self.key_place)
        label = key if LABEL.fullmatch(key) else filled[0]
        if not LABEL.fullmatch(label):
            return EVENT
        for place in self._identifying_places:
            if _cell_at(cells, place) not in ("", "-", label):
                return EVENT

        has_only_figures = all(cell in (label, "-") or NUMBER.fullmatch(cell) for cell in filled)
        if not fits:
            return SKIPPED if has_only_figures and PLAIN_LABEL.fullmatch(label) else EVENT
        if self._has_contracts and not key:
            return SKIPPED if has_only_figures else EVENT
        return self._verdict_by_sums(line)  # since it would also do as an event

    def _verdict_by_sums(self, line: int) -> int:
        with self._lock:
            if self._verdicts_by_line is None:
                self._verdicts_by_line = self._compare_sums()
        return self._verdicts_by_line.get(line, EVENT)

    def _compare_sums(self) -> dict[int, int]:
        """Go through the whole file, and judge each labelled row by the sums of those above it."""
        if not self._number_places:
            return {}
        sums = RunningSums(len(self._number_places))
        for lines, (keys, *numbers) in self._reread([self.key_place, *self._number_places]):
            sums.start_block(numbers)
            rows = self.suspects(keys)
            for row, key in zip(rows.tolist(), keys.take(rows).to_pylist(), strict=True):
                text = key.decode(errors="replace")
                if self._is_key_name(text):
                    sums.pass_over(row)
                elif LABEL.fullmatch(text):
                    sums.compare(row, text, int(lines[row]))
            sums.end_block()
        return sums.verdicts()

    def _is_key_name(self, text: str) -> bool:
        """Whether a cell of the key column shows its row to be the header, repeated."""
        return bool(text) and simplified(text) == simplified(self._key_name)


def _number_places(header: list[str], places: dict[str, int]) -> list[int]:
    """The columns in which a total would have its figures."""
    named = [places[field] for field in NUMBERS if field in places]
    return named or [place for place, name in enumerate(header) if _WIDE_TABLE_COLUMN.match(name)]


def _cell_at(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


def _simplified_names(cells: list[str]) -> list[str]:
    """A row's cells as the names of columns, without empty ones at its end."""
    names = [simplified(cell) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names
