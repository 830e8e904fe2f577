"""What the driver does: partition a log, run the tasks, and check the log as a whole."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StringType, StructField, StructType

from stream_cred.consumers.spark.executor import ARRIVAL, REJECT, REPORT, Reading, Work, run_task
from stream_cred.consumers.spark.report import Reject, Report, check_log, repeat_warnings
from stream_cred.errors import InputError
from stream_cred.events.calendar import GREGORIAN, Calendar
from stream_cred.events.frames import Frame
from stream_cred.events.log import Log
from stream_cred.events.naming import Naming
from stream_cred.hints import Door
from stream_cred.models.base import Model
from stream_cred.rate_card.card import RateCard

Columns: TypeAlias = Mapping[str, str | Sequence[str]]
Rejects: TypeAlias = Callable[[DataFrame], Any]
_REJECT_TYPE = StructType([StructField(name, StringType()) for name in Reject._fields])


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
        self, events: DataFrame, header: Log, model: Model, rejects: Rejects | None, door: Door
    ) -> None:
        if not (rejects is None or callable(rejects)):
            raise InputError(
                "rejects must be a function that takes the DataFrame of bad rows, as in "
                'rejects=lambda rows: rows.write.parquet("rejects").'
            )
        self._layout = header.layouts[0]
        self._rejects = rejects
        # Columns are renamed by position, since Spark would read a dot in a name as a path.
        names = {f"c{place}": name for place, name in enumerate(events.columns)}
        used = set(chain.from_iterable(self._layout.values()))
        used_names = {key: name for key, name in names.items() if name in used}
        arrival = sql.monotonically_increasing_id().alias(ARRIVAL)
        self.events = events.toDF(*names).select(*used_names, arrival)
        # The raw column will do as a key: it has one type, so it cannot hold both 7 and "7".
        contract_place = events.columns.index(self._layout["contract_id"][0])
        self.key: Column = sql.col(f"c{contract_place}")
        self._reading = Reading(
            model=model._to_json(),
            naming=header.naming,
            names=used_names,
            keeps_rejects=rejects is not None,
            door=door,
        )

    @property
    def time_kind(self) -> int | None:
        return self._reading.time_kind

    def run(self, work: Work, schema: StructType) -> Outcome:
        """Do the work on every partition, and keep its result on the executors.

        The log's first good row settles its kind of time: dates, periods or none. A partition knows
        only its own first row, so if any partition chose another kind, all are run again.
        """
        outcome = self._run_once(work, schema)
        first_times = [report.first_time for report in outcome.reports if report.first_time]
        if self.time_kind is not None or not first_times:
            return outcome
        earliest = min(first_times, key=lambda first: first.arrival)
        self._reading = replace(self._reading, time_kind=earliest.kind)
        if any(first.kind != earliest.kind for first in first_times):
            return self._run_once(work, schema)
        return outcome

    def _run_once(self, work: Work, schema: StructType) -> Outcome:
        # The result's fields are made anew, so that all of them may be null.
        wide = StructType([StructField(field.name, field.dataType) for field in schema])
        wide.add(REJECT, _REJECT_TYPE)
        wide.add(REPORT, StringType())
        task = partial(run_task, self._reading, work, to_arrow_schema(wide))
        rows = _checkpointed(self.events.repartition(self.key).mapInArrow(task, wide))
        is_reject = rows[REJECT].isNotNull()
        is_report = rows[REPORT].isNotNull()
        report_rows = rows.where(is_report).select(REPORT).collect()
        return Outcome(
            result=rows.where(~is_reject & ~is_report).drop(REJECT, REPORT),
            rejects=rows.where(is_reject).select(f"{REJECT}.*"),
            reports=[Report.from_json(row[REPORT]) for row in report_rows],
        )

    def check_reports(self, outcome: Outcome) -> None:
        """Refuse the log or hand over its rejects, and repeat the executors' warnings."""
        id_columns = self._layout.get("event_id", ())
        check_log(outcome.reports, id_columns, sets_aside=self._rejects is not None)
        if self._rejects is not None:
            self._rejects(outcome.rejects)
        repeat_warnings(outcome.reports)


def _checkpointed(rows: DataFrame) -> DataFrame:
    """Compute the rows only once, so that those returned are those that were checked.

    A cache would not do: Spark fills it again from a source that may have changed, and never frees
    it.
    """
    if rows.sparkSession.conf.get("spark.checkpoint.dir", None):
        return rows.checkpoint()
    return rows.localCheckpoint(eager=False)
