"""Find the separator and the header of a CSV file, from its first rows."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events.naming import NUMBERS, Naming, simplified
from stream_cred.files.csv.records import MISQUOTED, cells_of, find_records
from stream_cred.files.stream import Stream, empty, whole_lines
from stream_cred.jit.compile import Array

MAX_TITLE_ROWS = 100
NUMBER = re.compile(r"(?:[A-Z]{3} )?[^\w]*\d[\d\W]*(?:[eE][-+]?\d+)?(?: [A-Z]{3})?")
STRAY_QUOTE = (
    "a quote opens a value and does not close at its end, so the row may have taken in the lines "
    "after it; close the quote, and double any quote inside a value"
)
_SAMPLE_BYTES = 2**16
_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}
_DECLARED = re.compile(rb'\s*"?sep=([^\w"\r\n \x80-\xff])"?[,;\t ]*[\r\n]', re.IGNORECASE)
_WIDE_COLUMN = re.compile(r"(ratio|weight)\d+")


class HeaderRow(NamedTuple):
    separator: int
    header: list[str]
    stop: int  # the length of the text up to the header's end
    titles: int  # the rows above the header
    fields: int  # how many a row has, which trailing separators may make more than the header
    spare: bool  # whether an odd row may end in more separators than that


class _Trial:
    """The first rows, split at one candidate separator. `hits` counts each row's known names."""

    def __init__(self, sample: bytes, separator: int, wanted: set[str]) -> None:
        self.separator, self.all = separator, find_records(sample, separator)
        self.places = np.flatnonzero(self.all["filled"])
        self.records = self.all[self.places]
        first = self.records[: MAX_TITLE_ROWS + 1]
        self.cells = [cells_of(sample[r["start"] : r["stop"]], separator) for r in first]
        self.hits = [
            sum(
                name in wanted or bool(_WIDE_COLUMN.fullmatch(name))
                for name in {*map(simplified, row)}
            )
            for row in self.cells
        ]

    def proposal(self) -> tuple[tuple[int, ...], int]:
        """A score by which to compare separators, and the row that is the likeliest header.

        The first row with two known column names wins. Failing that, the first well-filled row
        does.
        """
        for row, hits in enumerate(self.hits):
            if hits > 1:
                return (2, -int(self.records["line"][row]), hits), row
        fields, rows = _commonest(self.records["fields"][: len(self.cells)])
        full = (
            row
            for row, cells in enumerate(self.cells)
            if 2 * sum(map(bool, cells)) > fields or (self.hits[row] and len(cells) >= fields)
        )
        row = next(full, 0)
        return (int(fields > 1), sum(self.hits[row : row + 1]), rows, fields), row


def find_header(stream: Stream, naming: Naming) -> HeaderRow:
    sample = _sample(stream)
    declared = _DECLARED.match(sample)
    given = _separator(naming.dialect.delimiter) or (declared[1] if declared else None)
    if declared:  # blanked, so that it is counted as a row and never taken for the header
        sample = re.sub(rb"[^\r\n]", b" ", declared[0]) + sample[declared.end() :]
    wanted = set(map(simplified, naming.wanted()))
    candidates = given or [s for s in b",;\t|" if s in sample] or b","
    trials = (_Trial(sample, separator, wanted) for separator in candidates)
    trial = max(trials, key=lambda trial: trial.proposal()[0])
    if not trial.cells:
        raise empty(stream.name)
    row = trial.proposal()[1]
    record, header = trial.records[row], trial.cells[row]
    line = int(record["line"]) + 1
    if record["fields"] == MISQUOTED:
        raise InputError(f"{stream.name}, line {line}: {STRAY_QUOTE}.")
    if len(header) != record["fields"]:
        raise InputError(f"{stream.name}, line {line}: the header cannot be read.")
    if row:
        _check_titles(stream.name, trial, row, naming.layout(stream.name, header))
    _check_row_names(stream.name, sample, trial.records[row + 1 :], len(header))
    fields, spare = _fields_per_row(trial.records[row + 1 :], len(header), int(record["filled"]))
    stop, titles = int(record["stop"]), int(trial.places[row])
    return HeaderRow(trial.separator, header[:fields], stop, titles, fields, spare)


def _sample(stream: Stream) -> bytes:
    sample = bytearray()
    for block in stream.blocks(whole_lines):
        sample += block.text
        if len(sample) > _SAMPLE_BYTES:
            end = re.compile(rb"[\r\n]|\Z").search(sample, _SAMPLE_BYTES)
            return bytes(sample[: end.end() if end else None])
    return bytes(sample)


def _separator(given: str | None) -> bytes | None:
    if given is None:
        return None
    character = _SEPARATOR_NAMES.get(given.lower(), given)
    if len(character) != 1 or not character.isascii() or re.match(r'[\w"\r\n\0]', character):
        raise InputError(
            f"--delimiter {quoted(given)}: give one punctuation mark, "
            "or comma, semicolon, tab or pipe."
        )
    return character.encode()


def _commonest(counts: Array) -> tuple[int, int]:
    """The most frequent count, the larger in a tie, and how often it comes."""
    return max(Counter(counts.tolist()).items(), key=lambda pair: pair[::-1], default=(0, 0))


def _fields_per_row(rows: Array, fields: int, named: int) -> tuple[int, bool]:
    """How many fields a row should have, and whether it may end in extra separators.

    An extra empty field may also be an empty last value, pushed along by an unquoted comma. So it
    passes only if every row has one, or the last column is not seen to be empty.
    """
    common, count = _commonest(rows["fields"])
    usual = rows[rows["fields"] == common]
    if named <= common < fields:
        return common, True
    if common > fields and count > 0.9 * len(rows) and (usual["filled"] <= fields).all():
        return common, False
    exact = rows[rows["fields"] == fields]
    return fields, len(exact) > 0 and bool((exact["filled"] >= named).all())


def _check_row_names(source: str, sample: bytes, rows: Array, fields: int) -> None:
    """R's write.table starts each row with its number, in quotes, and gives that no header."""
    starts = (re.match(rb'"(\d{1,9})"', sample[start : start + 12]) for start in rows["start"][:50])
    if len(rows) and (rows["fields"][:50] == fields + 1).all() and all(found := [*starts]):
        numbers = [int(match[1]) for match in found if match]
        if len({*numbers}) == len(numbers):
            raise InputError(
                f"{source}, line {rows['line'][0] + 1}: each row has a field more than the header, "
                "and starts with what looks like R's row name, which would shift every column. "
                "Write it with row.names=FALSE. If it is no row name, end the header with a "
                "separator too."
            )


def _check_titles(source: str, trial: _Trial, row: int, layout: dict[str, list[str]]) -> None:
    """Refuse to pass over events as if they were titles."""
    header = trial.cells[row]
    numbers = [header.index(layout[name][0]) for name in NUMBERS if name in layout]
    for cells, line in zip(trial.cells[:row], trial.records["line"], strict=False):
        filled = [cell for cell in cells if cell]
        if 2 * len(filled) <= len(header) or filled[0].endswith(":"):
            continue
        if any(NUMBER.fullmatch(cells[place]) for place in numbers if place < len(cells)):
            raise InputError(
                f"{source}, line {line + 1} looks like data, but the header is on line "
                f"{trial.records['line'][row] + 1}. Move the header up, or remove the line."
            )
