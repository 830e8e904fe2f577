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

_NUMBERED = re.compile(r"(?P<kind>ratio|weight)[._ ]?(?P<period>\d{1,4})", re.IGNORECASE)
_NO_VALUE = "NA"  # as R writes it


def as_long_table(source: Source, naming: Naming) -> Source:
    """The source with a row for each contract and period, if it is a wide table."""
    layout = naming.layout(source.name, source.header)
    if layout.keys() & TOTALS:
        return source
    ratios, weights = _numbered_columns(source)
    if not ratios:
        return source
    unpaired = ratios.keys() ^ weights.keys()
    if weights and unpaired:
        period = min(unpaired)
        raise InputError(f"{source.name} needs both ratio.{period} and weight.{period}.")
    return _LongTable(source, ratios, weights)


def _numbered_columns(source: Source) -> tuple[dict[int, str], dict[int, str]]:
    """The names of the columns of ratios, and of weights, by period."""
    ratios: dict[int, str] = {}
    weights: dict[int, str] = {}
    for name in source.header:
        if match := _NUMBERED.fullmatch(name.strip()):
            by_period = ratios if match["kind"].lower() == "ratio" else weights
            first_name = by_period.setdefault(int(match["period"]), name)
            if first_name != name:
                raise InputError(f"{source.name} has two columns for {quoted(name)}. Remove one.")
    return ratios, weights


class _LongTable:
    """A wide table as a `Source` with a row for each contract and period.

    Without weights, every period has a weight of one. A period marked NA has no event.
    """

    def __init__(self, wide: Source, ratios: dict[int, str], weights: dict[int, str]) -> None:
        self.name = wide.name
        self.path = wide.path
        self.size = wide.size
        self._wide = wide
        self._periods = sorted(ratios)
        self._columns_by_field = {"ratio": ratios}
        if weights:
            self._columns_by_field["exposure"] = weights
        self._numbered = [*ratios.values(), *weights.values()]
        self._others = [name for name in wide.header if name not in self._numbered]
        self.header = [*self._others, "time", "ratio", "exposure"]

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        others = [name for name in names if name in self._others]
        for block in self._wide.blocks([*others, *self._numbered]):
            yield partial(self._rows, block, others)

    def _rows(self, block: Callable[[], Rows], others: Sequence[str]) -> Rows:
        wide = block()
        stacked = {
            field: _stack([wide.columns[names[period]] for period in self._periods])
            for field, names in self._columns_by_field.items()
        }
        wide_rows, period_places = self._filled_cells(wide, stacked)
        size = len(wide_rows)

        long: dict[str, Column] = {}
        for field, column in stacked.items():
            long[field] = columns.take(column, period_places * wide.size + wide_rows)
        for name in others:
            long[name] = columns.take(wide.columns[name], wide_rows)
        long["time"] = pa.array(np.take(self._periods, period_places))
        long.setdefault("exposure", pa.array(np.ones(size)))

        faults = [fault.among(wide_rows) for fault in wide.faults]
        faults += _weights_without_ratios(long)
        return DerivedRows(
            source=self.name,
            size=size,
            columns=long,
            unit=wide.unit,
            first=0,
            faults=faults,
            progress=wide.progress,
            skipped=wide.skipped,
            origin=wide,
            places=wide_rows,
        )

    def _filled_cells(self, wide: Rows, stacked: dict[str, Column]) -> tuple[Array, Array]:
        """The row and the place of the period of each event, in order of rows."""
        is_filled = np.any([columns.is_present(column) for column in stacked.values()], axis=0)
        for fault in wide.faults:
            is_filled[fault.rows] = True  # a broken row is reported once, under its first period
        by_row = is_filled.reshape(len(self._periods), wide.size).T
        return np.divmod(np.flatnonzero(by_row), len(self._periods))


def _weights_without_ratios(long: dict[str, Column]) -> list[Fault]:
    # A weight that is no number is refused later, by the event's rules.
    weights = columns.read_numbers(long["exposure"], lambda *_: None)
    rows = np.flatnonzero(~columns.is_present(long["ratio"]) & (np.abs(weights) > 0))
    if not len(rows):
        return []
    return [Fault(rows, "exposure", "is a weight without a ratio; give both or neither")]


def _stack(parts: Sequence[Column]) -> Column:
    """The periods' columns end to end, with nulls for NA."""
    plain = [columns.plain(part) for part in parts]
    if all(not isinstance(part, list) and part.type == pa.string() for part in plain):
        text = pa.concat_arrays(plain)
        return pc.if_else(pc.equal(text, _NO_VALUE), None, text)
    values = []
    for part in plain:
        values += columns.values_at(part, np.arange(len(part)))
    return [None if value == _NO_VALUE else value for value in values]
