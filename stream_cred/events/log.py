"""The sources of one run, read as batches of events."""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Protocol, TypeVar

import numpy as np

from stream_cred.errors import InputError, counted, quoted
from stream_cred.events.batch import ReadBatch, Rows
from stream_cred.events.naming import Naming, are_payments, check_complete, check_shape, check_used
from stream_cred.system.read_ahead import read_ahead

_Result = TypeVar("_Result")
_SHOWN = 3  # bad rows named in an error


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
    """The files or the frame of one run, with the columns that hold each field in each of them."""

    def __init__(
        self, sources: Sequence[Source], naming: Naming, own: Sequence[Naming] | None = None
    ) -> None:
        """Files each have their `own` naming, as an option may be tied to one."""
        self.sources, self.naming, self.has_files = sources, naming, own is not None
        self.namings = own or [naming] * len(sources)
        check_used({source.name: source.header for source in sources}, self.namings)
        pairs = zip(sources, self.namings, strict=True)
        self.layouts = [each.layout(source.name, source.header) for source, each in pairs]
        self.open_end: float | None = None  # up to which open cover is earned, without a valuation
        for source, layout in zip(sources, self.layouts, strict=True):
            check_complete(source.name, source.header, layout, naming.needs_contracts)
            check_shape(source.name, layout, naming)
        if naming.payments and not any(map(are_payments, self.layouts)):
            raise InputError("--payments needs a file of amounts without exposure.")
        self.fields = {name for layout in self.layouts for name in layout}
        if naming.until_exclusive and "until" not in self.fields:
            raise InputError(
                "--until-exclusive needs the end of cover. Name it with --until COLUMN."
            )
        # Beside a count column, to infer counts would be to count each claim twice.
        self.infers_counts = "count" not in self.fields
        if "ratio" in self.fields:
            self.fields.add("amount")
        if "until" in self.fields:
            self.fields.add("exposure")
        if "amount" in self.fields:
            self.fields.add("count")

    def batches(self, place: int, more: Sequence[str] = ()) -> Generator[ReadBatch, None, None]:
        """The batches of one source, in order. Other threads read ahead."""
        return self.prepared(place, lambda batch: batch, more)

    def prepared(
        self, place: int, prepare: Callable[[ReadBatch], _Result], more: Sequence[str] = ()
    ) -> Generator[_Result, None, None]:
        """What `prepare` makes of each batch. It runs on the threads that read ahead.

        The batch's rows also have the `more` columns, which are not read.
        """
        layout, naming = self.layouts[place], self.namings[place]
        names = list(dict.fromkeys(chain(*layout.values(), more)))

        def read(block: Callable[[], Rows]) -> _Result:
            return prepare(ReadBatch(block(), layout, naming, self.infers_counts, self.open_end))

        return read_ahead(partial(read, block) for block in self.sources[place].blocks(names))


class BadRows:
    """Counts a run's refused rows, and keeps the first few for its error."""

    def __init__(self) -> None:
        self.count = 0
        self._shown: list[str] = []

    def note(self, batch: ReadBatch) -> None:
        self.count += sum(len(fault.rows) for fault in batch.faults)
        if not batch.faults or len(self._shown) == _SHOWN:
            return
        rows = batch.rows
        for refusal in batch.refusals(_SHOWN - len(self._shown)):
            place = f"{rows.source}, {rows.unit} {rows.numbers(np.array([refusal.row]))[0]}"
            column = "" if refusal.column is None else f", column {quoted(refusal.column)}"
            self._shown.append(f"{place}{column}: {refusal.reason}")

    def check(self, remedy: str = "Fix them and try again.") -> None:
        if self.count:
            total = f"({counted(self.count, 'bad row')} in all)"
            raise InputError(".\n".join(self._shown) + f" {total}.\nNothing was applied. {remedy}")
