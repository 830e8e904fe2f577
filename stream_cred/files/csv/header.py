"""Find the separator and the header of a CSV file, from its first rows."""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.events.naming import NUMBERS, Naming, simplified
from stream_cred.files.csv.records import MISQUOTED, cells_of, find_records
from stream_cred.files.lines import whole_lines
from stream_cred.files.stream import Stream, empty_log
from stream_cred.hints import Option
from stream_cred.jit.compile import Array

MAX_TITLE_ROWS = 100
# A cell that looks like a figure, in any spelling and perhaps with a currency.
NUMBER = re.compile(r"(?:[A-Z]{3} )?[^\w]*\d[\d\W]*(?:[eE][-+]?\d+)?(?: [A-Z]{3})?")
STRAY_QUOTE = (
    "a quote opens a value and does not close at its end, so the row may have taken in the lines "
    "after it; close the quote, and double any quote inside a value"
)
_SAMPLE_BYTES = 2**16  # of the file's start, from which all is decided
_LINE_BREAK = re.compile(rb"[\r\n]")
_USUAL_SEPARATORS = b",;\t|"
_SEPARATOR_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "pipe": "|"}
# A first line such as sep=; by which Excel is told the separator.
_DECLARATION = re.compile(
    rb'\s*"?sep=(?P<separator>[^\w"\r\n \x80-\xff])"?[,;\t ]*[\r\n]', re.IGNORECASE
)
_WIDE_TABLE_COLUMN = re.compile(r"(ratio|weight)\d+")
_SURE_NAMES = 2  # a row with this many known names is the header; a title may have one by chance
_NEARLY_ALL = 0.9  # of the rows, since a total or a footer may be written differently
_ROW_NAME = re.compile(rb'"(?P<number>\d{1,9})"')
_ROW_NAME_SAMPLE = 50  # rows that must all start with one

# What speaks for a separator, from the weakest to the strongest.
_ONE_COLUMN, _SEVERAL_COLUMNS, _KNOWN_NAMES = range(3)


class HeaderRow(NamedTuple):
    separator: int
    names: list[str]
    stop: int  # the length of the text up to the header's end
    titles: int  # the rows above the header
    fields: int  # how many a row has, which trailing separators may make more than the header
    allows_extra: bool  # whether an odd row may end in more separators than that


class _Proposal(NamedTuple):
    """The likeliest header under one separator. The strongest evidence wins, then the score."""

    evidence: int
    score: tuple[int, ...]
    row: int


class _Trial:
    """The first rows that are not empty, split at one candidate separator."""

    def __init__(self, sample: bytes, separator: int, wanted: set[str]) -> None:
        all_records = find_records(sample, separator)
        self.separator = separator
        self.rows_above = np.flatnonzero(all_records["filled"])  # each record, empty ones included
        self.records = all_records[self.rows_above]
        self.cells = [
            cells_of(sample[record["start"] : record["stop"]], separator)
            for record in self.records[: MAX_TITLE_ROWS + 1]
        ]
        self._known_names = [_count_known_names(cells, wanted) for cells in self.cells]
        self.proposal = self._propose()

    def line(self, row: int) -> int:
        return int(self.records["line"][row]) + 1

    def _propose(self) -> _Proposal:
        """The first row with enough known names. Failing that, the first well-filled row."""
        if not self.cells:
            return _Proposal(_ONE_COLUMN, score=(0, 0, 0), row=0)
        for row, known in enumerate(self._known_names):
            if known >= _SURE_NAMES:
                return _Proposal(_KNOWN_NAMES, score=(-self.line(row), known), row=row)
        fields, rows_alike = _commonest(self.records["fields"][: len(self.cells)])
        row = self._first_well_filled(fields)
        evidence = _SEVERAL_COLUMNS if fields > 1 else _ONE_COLUMN
        return _Proposal(evidence, score=(self._known_names[row], rows_alike, fields), row=row)

    def _first_well_filled(self, usual_fields: int) -> int:
        for row, cells in enumerate(self.cells):
            filled = [cell for cell in cells if cell]
            if len(filled) > usual_fields / 2:
                return row
            if self._known_names[row] and len(cells) >= usual_fields:
                return row
        return 0


def find_header(stream: Stream, naming: Naming) -> HeaderRow:
    sample = _sample(stream)
    trial = _best_trial(sample, naming)
    if not trial.cells:
        raise empty_log(stream.name)
    row = trial.proposal.row
    record = trial.records[row]
    names = trial.cells[row]
    if record["fields"] == MISQUOTED:
        raise InputError(f"{stream.name}, line {trial.line(row)}: {STRAY_QUOTE}.")
    if len(names) != record["fields"]:
        raise InputError(f"{stream.name}, line {trial.line(row)}: the header cannot be read.")
    if row:
        _check_titles(stream.name, trial, naming.layout(stream.name, names))
    below = trial.records[row + 1 :]
    _check_row_names(stream.name, sample, below, len(names))
    fields, allows_extra = _fields_per_row(below, len(names), named=int(record["filled"]))
    return HeaderRow(
        separator=trial.separator,
        names=names[:fields],
        stop=int(record["stop"]),
        titles=int(trial.rows_above[row]),
        fields=fields,
        allows_extra=allows_extra,
    )


def _sample(stream: Stream) -> bytes:
    """The file's start, up to the first line break after `_SAMPLE_BYTES`."""
    sample = bytearray()
    for block in stream.blocks(whole_lines):
        sample += block.text
        if len(sample) > _SAMPLE_BYTES:
            if match := _LINE_BREAK.search(sample, _SAMPLE_BYTES):
                return bytes(sample[: match.end()])
            break
    return bytes(sample)


def _best_trial(sample: bytes, naming: Naming) -> _Trial:
    """The sample, split at the separator that the user or the file states, or at the likeliest."""
    separators = _stated_separator(naming.dialect.delimiter)
    if match := _DECLARATION.match(sample):
        separators = separators or match["separator"]
        # It is blanked, so that it counts as a row and is never taken for the header.
        sample = re.sub(rb"[^\r\n]", b" ", match.group()) + sample[match.end() :]
    if not separators:
        separators = bytes(byte for byte in _USUAL_SEPARATORS if byte in sample) or b","
    wanted = set(map(simplified, naming.wanted()))
    trials = (_Trial(sample, separator, wanted) for separator in separators)
    return max(trials, key=lambda trial: (trial.proposal.evidence, trial.proposal.score))


def _stated_separator(delimiter: str | None) -> bytes | None:
    if delimiter is None:
        return None
    character = _SEPARATOR_NAMES.get(delimiter.lower(), delimiter)
    if len(character) != 1 or not character.isascii() or re.match(r'[\w"\r\n\0]', character):
        raise InputError(
            f"{Option('delimiter')} {quoted(delimiter)}: give one punctuation mark, "
            "or comma, semicolon, tab or pipe."
        )
    return character.encode()


def _count_known_names(cells: list[str], wanted: set[str]) -> int:
    names = set(map(simplified, cells))
    return len([name for name in names if name in wanted or _WIDE_TABLE_COLUMN.fullmatch(name)])


def _commonest(field_counts: Array) -> tuple[int, int]:
    """The most frequent number of fields, the larger in a tie, and how many rows have it."""
    rows = Counter(field_counts.tolist())
    fields = max(rows, key=lambda count: (rows[count], count), default=0)
    return fields, rows[fields]


def _fields_per_row(rows: Array, header_fields: int, named: int) -> tuple[int, bool]:
    """How many fields a row should have, and whether it may end in extra separators.

    An extra empty field may also be an empty last value, pushed along by an unquoted comma. So it
    passes only if every row has one, or the last column is not seen to be empty.
    """
    usual_fields, rows_alike = _commonest(rows["fields"])
    if named <= usual_fields < header_fields:  # only the header ends in separators
        return usual_fields, True
    if usual_fields > header_fields and rows_alike > _NEARLY_ALL * len(rows):
        usual_rows = rows[rows["fields"] == usual_fields]
        if (usual_rows["filled"] <= header_fields).all():  # only the rows end in separators
            return usual_fields, False
    fitting_rows = rows[rows["fields"] == header_fields]
    is_last_filled = len(fitting_rows) > 0 and bool((fitting_rows["filled"] >= named).all())
    return header_fields, is_last_filled


def _check_row_names(source: str, sample: bytes, rows: Array, header_fields: int) -> None:
    """R's write.table starts each row with its number, in quotes, and gives that no header."""
    rows = rows[:_ROW_NAME_SAMPLE]
    if not len(rows) or (rows["fields"] != header_fields + 1).any():
        return
    matches = [_ROW_NAME.match(sample, start) for start in rows["start"].tolist()]
    numbers = {int(match["number"]) for match in matches if match}
    if len(numbers) == len(rows):  # each row has one, and no two have the same
        raise InputError(
            f"{source}, line {rows['line'][0] + 1}: each row has a field more than the header, "
            "and starts with what looks like R's row name, which would shift every column. "
            "Write it with row.names=FALSE. If it is no row name, end the header with a "
            "separator too."
        )


def _check_titles(source: str, trial: _Trial, layout: dict[str, list[str]]) -> None:
    """Refuse to pass over events as if they were titles."""
    header_row = trial.proposal.row
    names = trial.cells[header_row]
    number_places = [names.index(layout[field][0]) for field in NUMBERS if field in layout]
    for row, cells in enumerate(trial.cells[:header_row]):
        filled = [cell for cell in cells if cell]
        if len(filled) <= len(names) / 2 or filled[0].endswith(":"):
            continue
        if any(NUMBER.fullmatch(cells[place]) for place in number_places if place < len(cells)):
            raise InputError(
                f"{source}, line {trial.line(row)} looks like data, but the header is on line "
                f"{trial.line(header_row)}. Move the header up, or remove the line."
            )
