"""The sources of one run, read as batches of events."""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Protocol, TypeVar

import numpy as np

from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import ReadBatch, Rows
from stream_cred.events.layout_checks import check_complete, check_shape, check_used
from stream_cred.events.naming import Naming, are_payments
from stream_cred.hints import COLUMN, Column, Hint, Option
from stream_cred.system.read_ahead import read_ahead

_Result = TypeVar("_Result")
_MOST_NAMED = 3  # bad rows that an error names


class Source(Protocol):
    """A file or a frame."""

    name: str
    path: str | None  # by which a store recognises a file that it has read before
    header: list[str]
    size: int  # what its blocks' `progress` adds up to

    def blocks(self, names: Sequence[str]) -> Iterator[Callable[[], Rows]]:
        """Jobs, which any thread may run, that each return the next rows of these columns.

        Start them in order, since one may wait for those before it. Each call starts from the
        first row.
        """


class Log:
    """The files or the frame of one run, with the columns that hold each field in each of them.

    Files come with `file_namings`, one for each, since an option may be tied to one file.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        naming: Naming,
        file_namings: Sequence[Naming] | None = None,
    ) -> None:
        self.sources = sources
        self.naming = naming
        self.has_files = file_namings is not None
        self.namings = file_namings or [naming for _ in sources]
        self.open_end: float | None = None  # up to which open cover is earned, without a valuation

        check_used({source.name: source.header for source in sources}, self.namings)
        self.layouts = [
            source_naming.layout(source.name, source.header)
            for source, source_naming in zip(sources, self.namings, strict=True)
        ]
        self._check_layouts()

        with_columns = {name for layout in self.layouts for name in layout}
        # Beside a count column, to infer counts would be to count each claim twice.
        self.infers_counts = "count" not in with_columns
        self.fields = _with_derived(with_columns)

    def _check_layouts(self) -> None:
        naming = self.naming
        for source, layout in zip(self.sources, self.layouts, strict=True):
            check_complete(source.name, source.header, layout, naming.needs_contracts)
            check_shape(source.name, layout, naming)
        if naming.payments and not any(map(are_payments, self.layouts)):
            option = Option("payments", True)
            raise InputError(f"{option} needs a file of amounts without exposure.")
        if naming.until_exclusive and not any("until" in layout for layout in self.layouts):
            option = Option("until_exclusive", True)
            advice = Hint(" Name it with {}.", Column("until", COLUMN))
            raise InputError(f"{option} needs the end of cover.{advice}")

    def batches(self, place: int, more: Sequence[str] = ()) -> Generator[ReadBatch, None, None]:
        """The batches of one source, in order. Other threads read ahead."""
        return self.prepared(place, lambda batch: batch, more)

    def prepared(
        self, place: int, prepare: Callable[[ReadBatch], _Result], more: Sequence[str] = ()
    ) -> Generator[_Result, None, None]:
        """What `prepare` makes of each batch. It runs on the threads that read ahead.

        The batch's rows also have the `more` columns, which are not read.
        """
        layout = self.layouts[place]
        naming = self.namings[place]
        names = list(dict.fromkeys(chain(*layout.values(), more)))

        def read(block: Callable[[], Rows]) -> _Result:
            return prepare(ReadBatch(block(), layout, naming, self.infers_counts, self.open_end))

        return read_ahead(partial(read, block) for block in self.sources[place].blocks(names))


def _with_derived(fields: set[str]) -> set[str]:
    """These fields, and those that can be worked out from them."""
    fields = set(fields)
    if "ratio" in fields:
        fields.add("amount")
    if "until" in fields:
        fields.add("exposure")
    if "amount" in fields:
        fields.add("count")
    return fields


class BadRows:
    """Counts a run's refused rows, and keeps the first few for its error."""

    def __init__(self) -> None:
        self.count = 0
        self._first_few: list[str] = []

    def note(self, batch: ReadBatch) -> None:
        self.count += sum(len(fault.rows) for fault in batch.faults)
        room = _MOST_NAMED - len(self._first_few)
        if not batch.faults or room == 0:
            return
        rows = batch.rows
        for refusal in batch.refusals(room):
            [number] = rows.numbers(np.array([refusal.row]))
            place = f"{rows.source}, {rows.unit} {number}"
            if refusal.column is not None:
                place += f", column {quoted(refusal.column)}"
            self._first_few.append(f"{place}: {refusal.reason}")

    def check(self, remedy: str = "Fix them and try again.") -> None:
        if self.count:
            named = ".\n".join(self._first_few)
            total = counted(self.count, "bad row")
            raise InputError(f"{named} ({total} in all).\nNothing was applied. {remedy}")
