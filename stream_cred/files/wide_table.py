"""Read a wide table, as R's actuar keeps it: a row a contract, with ratio.1, weight.1, ..."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stream_cred.errors import InputError, quoted
from stream_cred.events import columns
from stream_cred.events.batch import DerivedRows, Fault, Rows
from stream_cred.events.columns import Column
from stream_cred.events.log import Source
from stream_cred.events.naming import TOTALS, Naming
from stream_cred.jit.compile import Array

_NUMBERED = re.compile(r"(ratio|weight)[._ ]?(\d{1,4})", re.IGNORECASE)


def as_long_table(source: Source, naming: Naming) -> Source:
    """The source with a row for each contract and period, if it is a wide table."""
    found = {c: m for c in source.header if (m := _NUMBERED.fullmatch(c.strip()))}
    layout = naming.layout(source.name, source.header)
    if layout.keys() & TOTALS or not found:
        return source
    cells: dict[str, dict[int, str]] = {"ratio": {}, "weight": {}}
    for column, match in found.items():
        if cells[match[1].lower()].setdefault(int(match[2]), column) != column:
            raise InputError(f"{source.name} has two columns for {quoted(column)}. Remove one.")
    ratios, weights = cells.values()
    if not ratios:
        return source
    for period in sorted(ratios.keys() ^ weights.keys()) if weights else ():
        raise InputError(f"{source.name} needs both ratio.{period} and weight.{period}.")
    return _Long(source, ratios, weights)


class _Long:
    """A wide table as a `Source` with a row for each contract and period.

    Without weights, every period has a weight of one. A period marked NA has no event.
    """

    def __init__(self, wide: Source, ratios: dict[int, str], weights: dict[int, str]) -> None:
        self.name, self.path, self.size, self._wide = wide.name, wide.path, wide.size, wide
        self._periods = sorted(ratios)
        self._cells = {"ratio": ratios, "exposure": weights}
        self._melted = [*ratios.values(), *weights.values()]
        self._others = [column for column in wide.header if column not in self._melted]
        self.header = [*self._others, "time", "ratio", "exposure"]

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        others = [name for name in names if name in self._others]
        for block in self._wide.blocks([*others, *self._melted]):
            yield partial(self._melt, block, others)

    def _melt(self, block: Callable[[], Rows], others: Sequence[str]) -> Rows:
        wide, periods = block(), len(self._periods)
        cells = {
            name: _stack([wide.columns[held[period]] for period in self._periods])
            for name, held in self._cells.items()
            if held
        }
        kept = np.any([columns.is_present(column) for column in cells.values()], axis=0)
        for fault in wide.faults:
            kept[fault.rows] = True  # a broken row is reported once, under its first period
        places = np.flatnonzero(kept.reshape(periods, wide.size).T)
        origins, period = np.divmod(places, periods)
        long: dict[str, Column] = {
            n: columns.take(c, period * wide.size + origins) for n, c in cells.items()
        }
        long |= {name: columns.take(wide.columns[name], origins) for name in others}
        long |= {"time": pa.array(np.take(self._periods, period))}
        long.setdefault("exposure", pa.array(np.ones(len(places))))
        faults = [fault.among(origins) for fault in wide.faults]
        if len(lone := np.flatnonzero(~columns.is_present(long["ratio"]) & _has_weight(long))):
            faults.append(
                Fault(lone, "exposure", "is a weight without a ratio; give both or neither")
            )
        return DerivedRows(
            self.name, len(places), long, wide.unit, 0, faults, wide.progress, wide.skipped,
            origin=wide, places=origins,
        )  # fmt: skip


def _has_weight(long: dict[str, Column]) -> Array:
    return np.abs(columns.read_numbers(long["exposure"], lambda *_: None)) > 0


def _stack(parts: Sequence[Column]) -> Column:
    plain = [columns.plain(part) for part in parts]
    if all(not isinstance(part, list) and part.type == pa.string() for part in plain):
        text = pa.concat_arrays(plain)
        return pc.if_else(pc.equal(text, "NA"), None, text)
    values = (value for part in plain for value in columns.values_at(part, np.arange(len(part))))
    return [None if value == "NA" else value for value in values]
