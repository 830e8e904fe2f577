"""Cells that could mean two things: a mark such as NA, or a time such as 2010-11."""

from collections.abc import Iterator, Sequence

from stream_cred.checks.check import Check, Tally
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, counted, quoted
from stream_cred.events.batch import EMPTIED, KEPT_MARK, MONTH_OR_YEAR
from stream_cred.events.log import Log
from stream_cred.hints import FILE, Hint, Option

_MARKS_NAMED = 5


class DoubtfulCells(Check[None]):
    """Says how such cells were read. The readers of files have counted them in the tallies."""

    def __init__(self, log: Log, tallies: Sequence[Tally]) -> None:
        self._log = log
        self._tallies = tallies

    def findings(self) -> Iterator[Finding]:
        for source, tally in zip(self._log.sources, self._tallies, strict=True):
            marks = _details(tally, EMPTIED)
            if marks:
                yield _read_as_empty(source.name, marks)
            for mark, rows in _details(tally, KEPT_MARK).items():
                yield _read_as_contract(source.name, mark, rows)
            cells = list(_details(tally, MONTH_OR_YEAR))
            if cells:
                yield _read_as_month(source.name, cells[0])


def _details(tally: Tally, kind: int) -> dict[str, int]:
    return {detail: count for (what, detail), count in tally.items() if what == kind}


def _read_as_empty(source: str, cells_by_mark: dict[str, int]) -> Finding:
    marks = list(cells_by_mark)
    cells = counted(sum(cells_by_mark.values()), "cell")
    named = " or ".join(map(quoted, marks[:_MARKS_NAMED]))
    advice = Hint(" If that is as meant, say so with {}.", Option("missing", marks[0]))
    return Finding(Code.DOUBTFUL_CELLS, f"{source}: {cells} marked {named} had no value.{advice}")


def _read_as_contract(source: str, mark: str, rows: int) -> Finding:
    advice = Hint(
        ": give {} to have them refused, and {} to go on without them",
        Option("missing", mark),
        Option("rejects", FILE),
    )
    return Finding(
        Code.DOUBTFUL_CELLS,
        f"{source}: the contract {quoted(mark)} has {counted(rows, 'row')}. If that is a mark for "
        f"no value, they belong to many contracts{advice}.",
    )


def _read_as_month(source: str, cell: str) -> Finding:
    example = Hint("as in {}", Option("year_start", "7"), otherwise="with the model's `year_start`")
    return Finding(
        Code.DOUBTFUL_CELLS,
        f"{source}, {cell} is read as a month. If it is a policy year, say in which month years "
        f"start, {example}.",
    )
