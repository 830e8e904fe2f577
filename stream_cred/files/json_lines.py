"""JSON Lines as a source of rows."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import ENCODING, Rows
from stream_cred.events.json_objects import columns_of, read_objects
from stream_cred.events.naming import simplified
from stream_cred.files.lines import whole_lines
from stream_cred.files.stream import Block, Stream
from stream_cred.jit.compile import Array

# Once the header has this many keys, only wanted ones are added. Each line might bring new ones.
_ENOUGH_KEYS = 99


@dataclass(kw_only=True)
class _JsonRows(Rows):
    lines: list[bytes]
    line_numbers: list[int]

    def numbers(self, rows: Array) -> list[int]:
        return [self.line_numbers[row] for row in rows]

    def texts(self, rows: Array) -> list[str]:
        return [self.lines[row].decode(errors="backslashreplace") for row in rows]


class JsonLines:
    """A file with a JSON object on each line, as a `Source`. Messages call a line a `unit`."""

    def __init__(self, stream: Stream, wanted: Collection[str], unit: str = "line") -> None:
        self.name = stream.name
        self.path = stream.identity
        self.size = stream.size
        self._stream = stream
        self._unit = unit
        self.header = self._find_keys(set(map(simplified, wanted)))

    def _find_keys(self, wanted: set[str]) -> list[str]:
        """The objects' keys, in the order in which they first appear.

        A field may first appear on the last line, and which fields a log has decides how its first
        line is read. So the keys are found in a pass of their own.
        """
        keys: dict[str, None] = {}
        first_fault = ""
        for block in self._stream.blocks(whole_lines):
            lines, line_numbers = _filled_lines(block)
            objects, [fault] = read_objects(lines)
            if not first_fault and len(fault.rows) and callable(fault.reason):
                row = fault.rows[0]
                first_fault = f": at {self._unit} {line_numbers[row]}, {fault.reason(row)}"
            for object_keys in dict.fromkeys(map(tuple, objects)):
                if len(keys) < _ENOUGH_KEYS:
                    keys |= dict.fromkeys(object_keys)
                else:
                    keys |= dict.fromkeys(key for key in object_keys if simplified(key) in wanted)
        if not keys:
            raise InputError(
                f"{self.name} is not JSON Lines{first_fault}. Write each event as one whole JSON "
                "object on a line of its own."
            )
        return list(keys)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        self._check_spellings(names)
        for block in self._stream.blocks(whole_lines):
            yield partial(self._rows, block, names)

    def _check_spellings(self, names: Sequence[str]) -> None:
        """Refuse a key with two spellings. Lines with the other would seem to lack the field."""
        for name, key in product(names, self.header):
            if key not in names and simplified(key) == simplified(name):
                raise InputError(
                    f"{self.name} has the keys {quoted(name)} and {quoted(key)}. "
                    "Spell a field one way throughout, and rename any other key."
                )

    def _rows(self, block: Block, names: Sequence[str]) -> Rows:
        lines, line_numbers = _filled_lines(block)
        objects, faults = read_objects(lines)
        rows = _JsonRows(
            source=self.name,
            size=len(lines),
            columns=columns_of(objects, names),
            unit=self._unit,
            first=0,
            faults=faults,
            progress=block.progress,
            lines=lines,
            line_numbers=line_numbers,
        )
        if self._stream.assumed_encoding:
            rows.tally[ENCODING, self._stream.assumed_encoding] = 1
        return rows


def _filled_lines(block: Block) -> tuple[list[bytes], list[int]]:
    """The block's lines that are not blank, and their numbers."""
    lines = []
    numbers = []
    for number, line in enumerate(bytes(block.text).splitlines(), block.line):
        if line.strip():
            lines.append(line)
            numbers.append(number)
    return lines, numbers
