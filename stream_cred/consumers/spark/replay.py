"""Compute the premium table of a Spark DataFrame of events."""

from functools import partial

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from stream_cred.consumers.spark.driver import Columns, Job, Outcome, Rejects, empty_log
from stream_cred.consumers.spark.executor import Partition
from stream_cred.engine.engine import Engine
from stream_cred.errors import warn
from stream_cred.events.times import NO_TIME, Time
from stream_cred.fitting.log_fields import check_fields
from stream_cred.hints import Call, worded_for
from stream_cred.models.base import Model

_DOOR = Call(("as_of", "valued_at", "columns", "rejects"))
_NO_DAY = 0  # as a revaluation, it leaves the date to the events
_GROUP = "group"  # an added column: the group in which each event's contract ends up
_ORDER_WARNING = (
    "The events have no times, so each contract's were taken in the order of the DataFrame, and "
    "this model's premiums can depend on it. Spark chooses that order when it reads several files "
    "or joins: give the events times, or fix the order with orderBy."
)


def premiums(
    events: DataFrame,
    model: Model,
    *,
    as_of: Time | None = None,
    valued_at: Time | None = None,
    columns: Columns | None = None,
    rejects: Rejects | None = None,
) -> DataFrame:
    """The premium table that one engine would give for these events, in no set order.

    The job runs when this is called, and its result stays on the executors.

    Parameters
    ----------
    events
        A Spark DataFrame with a row for each event. It must not be a streaming one.
    model
        The model to rate with.
    as_of
        Use only the events up to this date or period.
    valued_at
        Value the book as it was known at the end of this day. A model without a valuation then
        earns cover and no more. By default, a model with one takes its date from the whole log.
    columns
        The column of any field that is not named after it, as in `{"amount": "Paid"}`.
    rejects
        A function that is called once with the DataFrame of bad rows, which are then left out. Its
        columns are `contract_id`, `column`, `reason` and `row`. Without it, a bad row raises
        `InputError`.

    Returns
    -------
    DataFrame
        A row for each contract, with the columns of `Engine.premiums`.

    Examples
    --------
    `session` is a `SparkSession`.

    >>> from stream_cred.consumers import spark
    >>> rows = [("A", 900.0, 6.0), ("B", 0.0, 1.0)]
    >>> events = session.createDataFrame(rows, ["contract_id", "amount", "exposure"])
    >>> model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    >>> sorted((row.contract_id, row.premium) for row in spark.premiums(events, model).collect())
    [('A', 130.0), ('B', 80.0)]
    """
    with worded_for(_DOOR):
        # An empty book checks the arguments before any job starts, and gives the table's columns.
        empty_table = Engine(model).premiums(as_of, valued_at=valued_at)
        schema = from_arrow_schema(empty_table.schema)
        if valued_at is not None and not model.valuation:
            model = model._with(valuation={})
        header = empty_log(events, columns, model.tariff, bool(model.valuation), model._calendar)
        check_fields(model, header.fields)

        job = Job(events, header, model, rejects, _DOOR)
        if model._basis.levels and "group" in header.fields:
            _partition_by_group(job)
        if model.valuation and valued_at is None:
            outcome = _run_on_one_date(job, as_of, schema)
        else:
            outcome = job.run(partial(_rate, as_of, valued_at), schema)
        job.check_reports(outcome)
    order_matters = model._recursion().order_matters or model.tariff
    if order_matters and job.time_kind == NO_TIME:
        warn(_ORDER_WARNING)
    return outcome.result


def _rate(
    as_of: Time | None, valued_at: Time | None, partition: Partition
) -> tuple[pa.Table, None]:
    return partition.journaled.premiums(as_of, valued_at=valued_at), None


def _run_on_one_date(job: Job, as_of: Time | None, schema: StructType) -> Outcome:
    """Value every partition on the date of the whole log.

    A partition knows only the date of its own events. In a large log they all end on the same day;
    if they do not, all are run again with the latest.
    """
    outcome = job.run(partial(_rate_on, as_of, _NO_DAY), schema)
    days = {report.summary for report in outcome.reports if report.summary is not None}
    if len(days) > 1:
        return job.run(partial(_rate_on, as_of, max(days)), schema)
    return outcome


def _rate_on(as_of: Time | None, day: int, partition: Partition) -> tuple[pa.Table, int]:
    """The premiums once the date has moved on to `day`, and the date of the partition's events."""
    book = partition.journaled.book
    book.revalue([(book.ledger.now(), day)])
    table = partition.journaled.premiums(as_of)
    return table, book.source.day_of_events


def _partition_by_group(job: Job) -> None:
    """Partition the job by top-level group. Such groups share only the collective, which is fixed.

    A row's own group will not do: it may be absent, refused, voided or revised. So a first run,
    partitioned by contract, asks an engine which group each contract ends up in.
    """
    schema = StructType([*job.events.schema]).add(_GROUP, "string")
    job.events = job.run(_with_groups, schema).result
    top_level_group = sql.get_json_object(_GROUP, "$[0]")
    # A contract without a group stands alone, so it can go anywhere.
    job.key = sql.coalesce(top_level_group, job.key.cast("string"))


def _with_groups(partition: Partition) -> tuple[pa.Table, None]:
    return partition.events.append_column(_GROUP, partition.groups()), None
