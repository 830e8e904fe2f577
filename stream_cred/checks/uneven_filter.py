"""A filter of rows that leaves out the whole of one file, or cannot be applied to one."""

from collections.abc import Iterator, Sequence

from stream_cred.checks.check import Check, Tally
from stream_cred.checks.codes import Code
from stream_cred.errors import Finding, printable, quoted
from stream_cred.events.batch import FILTERED
from stream_cred.events.log import Log
from stream_cred.events.naming import matches
from stream_cred.hints import Option


class UnevenFilter(Check[None]):
    def __init__(self, log: Log, rows: Sequence[int], tallies: Sequence[Tally]) -> None:
        self._log = log
        self._rows = rows
        self._tallies = tallies

    def findings(self) -> Iterator[Finding]:
        log = self._log
        left_out = [tally[FILTERED, ""] for tally in self._tallies]
        if not any(left_out):
            return
        for place, source in enumerate(log.sources):
            if left_out[place] and not self._rows[place]:
                yield _filtered_out(source.name)
            columns = {condition.partition("=")[0] for condition in log.namings[place].where}
            for column in sorted(columns):
                if not matches(column, source.header):
                    yield _not_filtered(source.name, column)


def _filtered_out(source: str) -> Finding:
    return Finding(
        Code.FILE_FILTERED_OUT,
        f"{Option('where')} left out every row of {source}. A value must match exactly.",
    )


def _not_filtered(source: str, column: str) -> Finding:
    example = Option("where", f"FILE:{printable(column)}=VALUE")
    return Finding(
        Code.FILE_NOT_FILTERED,
        f"{source} has no column {quoted(column)}, so it counts whole beside files that were "
        f"filtered. If that is meant, tie the filter to those, as in {example}.",
    )
