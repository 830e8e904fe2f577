"""What the driver does: partition a log, run the tasks, and check the log as a whole."""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StringType, StructField, StructType

from stream_cred.consumers.spark.executor import (
    ARRIVAL,
    REJECT,
    REJECT_FIELDS,
    REPORT,
    SHOWN,
    Reading,
    Report,
    Work,
    run_task,
)
from stream_cred.engine.intake.logs import are_too_many
from stream_cred.errors import InputError, counted, printable, quoted, warn
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.models.base import Model
from stream_cred.rate_card.card import RateCard

Columns: TypeAlias = Mapping[str, str | Sequence[str]]
Rejects: TypeAlias = Callable[[DataFrame], Any]
_PARTICULARS = re.compile(r'"[^"]*"|\d[\d,.]* \w+|\W')  # a warning's examples and counts


def empty_log(
    events: DataFrame,
    columns: Columns | None,
    tariff: RateCard | None,
    valued: bool = False,
    calendar: Calendar = GREGORIAN,
) -> Log:
    """The log without its rows, which is enough to say which column holds each field."""
    if not isinstance(events, DataFrame):
        raise InputError(
            f"The events must be a Spark DataFrame, not a {type(events).__name__}. "
            "For any other frame, use Engine.update_many or stream_cred.fit."
        )
    if events.isStreaming:
        raise InputError("A streaming DataFrame has no end to replay to. Use a Kafka Consumer.")
    naming = Naming.of(columns).for_model(tariff, valued, calendar)
    if "until" in naming.columns and not valued:
        raise InputError(
            'Spark does not split terms by "until". Give a row for each period, or for premiums '
            "use a model with a valuation, which earns whole terms."
        )
    source = Frame({name: [] for name in events.columns})
    source.name = "the DataFrame"
    source.header = events.columns  # unlike a dict's, its names may repeat
    return Log([source], naming)


class Outcome(NamedTuple):
    """What a run gave. The result and the rejects stay on the executors."""

    result: DataFrame
    rejects: DataFrame
    reports: list[Report]


class Job:
    """Runs work on a log, partitioned by `key` so that each contract's events are together."""

    def __init__(
        self, events: DataFrame, header: Log, model: Model, rejects: Rejects | None
    ) -> None:
        if not (rejects is None or callable(rejects)):
            raise InputError(
                "rejects must be a function that takes the DataFrame of bad rows, as in "
                'rejects=lambda rows: rows.write.parquet("rejects").'
            )
        self._layout, self._rejects = header.layouts[0], rejects
        # Columns are renamed by position, since Spark would read a dot in a name as a path.
        names = {f"c{place}": name for place, name in enumerate(events.columns)}
        used = set(chain.from_iterable(self._layout.values()))
        read = {key: name for key, name in names.items() if name in used}
        arrival = sql.monotonically_increasing_id().alias(ARRIVAL)
        self.events = events.toDF(*names).select(*read, arrival)
        # The raw column will do as a key: it has one type, so it cannot hold both 7 and "7".
        self.key: Column = sql.col(f"c{events.columns.index(self._layout['contract_id'][0])}")
        self._reading = Reading(model._to_json(), header.naming, read, rejects is not None)

    @property
    def time_kind(self) -> int | None:
        return self._reading.time_kind

    def run(self, work: Work, schema: StructType) -> Outcome:
        """Do the work on every partition, and keep its result on the executors.

        The log's first good row settles its kind of time: dates, periods or none. A partition knows
        only its own first row, so if any partition chose another kind, all are run again.
        """
        outcome = self._run(work, schema)
        firsts = [report.first_time for report in outcome.reports if report.first_time]
        if firsts and self.time_kind is None:
            self._reading = replace(self._reading, time_kind=min(firsts)[1])
            if any(kind != self.time_kind for _, kind in firsts):
                return self._run(work, schema)
        return outcome

    def _run(self, work: Work, schema: StructType) -> Outcome:
        # A task returns one DataFrame, so its rejects and its report travel in extra columns.
        wide = StructType([StructField(field.name, field.dataType) for field in schema])
        wide.add(REJECT, StructType([StructField(name, StringType()) for name in REJECT_FIELDS]))
        wide.add(REPORT, StringType())
        task = partial(run_task, self._reading, work, to_arrow_schema(wide))
        rows = _checkpointed(self.events.repartition(self.key).mapInArrow(task, wide))
        is_reject, is_report = rows[REJECT].isNotNull(), rows[REPORT].isNotNull()
        reports = rows.where(is_report).select(REPORT).collect()
        return Outcome(
            rows.where(~is_reject & ~is_report).drop(REJECT, REPORT),
            rows.where(is_reject).select(f"{REJECT}.*"),
            [Report(**json.loads(text)) for [text] in reports],
        )

    def check_reports(self, outcome: Outcome) -> None:
        """Refuse the log or hand over its rejects, and repeat the executors' warnings."""
        reports = outcome.reports
        rows, conflicts = sum(r.rows for r in reports), sum(r.conflicts for r in reports)
        if are_too_many(conflicts, rows):
            raise InputError(
                f"{_bad_rows(reports)}\nThe column {quoted(self._layout['event_id'][0])} is not "
                f"an id: {conflicts:,} of {rows:,} rows share its value with a different event of "
                "their contract. If they are separate claims, drop the column. If they are later "
                "valuations, give their order as the revision."
            )
        bad = sum(report.bad for report in reports)
        if bad and bad == rows:
            raise InputError(f"{_bad_rows(reports)}\nThe DataFrame has no good row.")
        if bad and self._rejects is None:
            raise InputError(f"{_bad_rows(reports)}\nFix them, or set them aside with rejects=.")
        for error in filter(None, (report.error for report in reports)):
            raise InputError(error)
        if self._rejects is not None:
            self._rejects(outcome.rejects)
        _repeat_warnings(reports)


def _checkpointed(rows: DataFrame) -> DataFrame:
    """Compute the rows only once, so that those returned are those that were checked. A cache
    would not do: Spark fills it again from a source that may have changed, and never frees it.
    """
    if rows.sparkSession.conf.get("spark.checkpoint.dir", None):
        return rows.checkpoint()
    return rows.localCheckpoint(eager=False)


def _bad_rows(reports: Sequence[Report]) -> str:
    first = sorted((bad for report in reports for bad in report.first_bad), key=lambda bad: bad[0])
    lines = []
    for _, reject in first[:SHOWN]:
        contract, column, reason, row = (reject[name] for name in REJECT_FIELDS)
        place = f"Contract {quoted(contract)}" if contract else f"The row {printable(row[:200])}"
        lines.append(f"{place}{f', column {quoted(column)}' if column else ''}: {reason}")
    return ".\n".join(lines) + f" ({counted(sum(r.bad for r in reports), 'bad row')} in all)."


def _repeat_warnings(reports: Sequence[Report]) -> None:
    """Give each kind of warning once, however many partitions gave it."""
    kinds = defaultdict[str, list[str]](list)
    for message in chain.from_iterable(report.warnings for report in reports):
        kinds[_PARTICULARS.sub("", message)].append(message)
    for first, *others in kinds.values():
        more = f" That is in one partition, and the like is in {len(others):,} more."
        warn(first + more * bool(others))
