"""JSON Lines as a source of rows."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

from stream_cred.errors import InputError, quoted
from stream_cred.events.batch import ENCODING, Rows
from stream_cred.events.json_objects import columns_of, read_objects
from stream_cred.events.naming import simplified
from stream_cred.files.stream import Block, Stream, whole_lines
from stream_cred.jit.compile import Array


@dataclass(kw_only=True)
class _Lines(Rows):
    lines: list[tuple[int, bytes]]

    def numbers(self, rows: Array) -> list[int]:
        return [self.lines[row][0] for row in rows]

    def texts(self, rows: Array) -> list[str]:
        return [self.lines[row][1].decode(errors="backslashreplace") for row in rows]


class JsonLines:
    def __init__(self, stream: Stream, wanted: Collection[str], unit: str = "line") -> None:
        self.path, self._unit = stream.identity, unit
        self.name, self.size, self._stream = stream.name, stream.size, stream
        # A field may first appear on the last line, and which fields a log has decides how its
        # first line is read. So the keys are found in a pass of their own.
        keys, wanted = dict[str, None](), set(map(simplified, wanted))
        cause = ""
        for block in stream.blocks(whole_lines):
            lines = _lines(block)
            objects, [fault] = read_objects([line for _, line in lines])
            if not cause and len(fault.rows) and callable(fault.reason):
                cause = f": at {unit} {lines[fault.rows[0]][0]}, {fault.reason(fault.rows[0])}"
            for own_keys in dict.fromkeys(map(tuple, objects)):
                keys |= {
                    key: None for key in own_keys if len(keys) < 99 or simplified(key) in wanted
                }
        if not keys:
            raise InputError(
                f"{self.name} is not JSON Lines{cause}. Write each event as one whole JSON "
                "object on a line of its own."
            )
        self.header = list(keys)

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        for name, key in product(names, self.header):
            # Otherwise the lines with the other spelling would be read as lacking the field.
            if key not in names and simplified(key) == simplified(name):
                raise InputError(
                    f"{self.name} has the keys {quoted(name)} and {quoted(key)}. "
                    "Spell a field one way throughout, and rename any other key."
                )
        for block in self._stream.blocks(whole_lines):
            yield partial(self._rows, block, names)

    def _rows(self, block: Block, names: Sequence[str]) -> Rows:
        lines = _lines(block)
        objects, faults = read_objects([line for _, line in lines])
        columns = columns_of(objects, names)
        rows = _Lines(
            self.name, len(lines), columns, self._unit, 0, faults, block.progress, lines=lines
        )
        if encoding := self._stream.assumed_encoding:
            rows.tally[ENCODING, encoding] = 1
        return rows


def _lines(block: Block) -> list[tuple[int, bytes]]:
    numbered = enumerate(bytes(block.text).splitlines(), block.line)
    return [(number, line) for number, line in numbered if line.strip()]
