"""The premium table of a DataFrame of events."""

from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as sql
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from stream_cred.consumers.spark.driver import Columns, Job, Rejects, heading_of
from stream_cred.consumers.spark.executor import Partition
from stream_cred.engine.engine import Engine
from stream_cred.errors import warn
from stream_cred.events.times import NO_TIME, Time
from stream_cred.fitting.plan import check_fields
from stream_cred.models.base import Model

_HOME = "home"
_BY_ARRIVAL = (
    "The events have no times, so each contract's were taken in the order of the DataFrame, and "
    "this model's premiums can depend on it. Spark chooses that order when it reads several files "
    "or joins: give the events times, or fix the order with orderBy."
)


def premiums(
    events: DataFrame,
    model: Model,
    *,
    as_of: Time | None = None,
    columns: Columns | None = None,
    rejects: Rejects | None = None,
) -> DataFrame:
    """The premium table that one engine would give for these events, in no set order.

    The job runs now. A bad row raises InputError, unless `rejects` is a function, which is then
    given the DataFrame of bad rows. `columns` names any column that is not named after its field.
    """
    blank = Engine(model).premiums(as_of)  # which checks both before any job starts
    heading = heading_of(events, columns, model.tariff)
    check_fields(model, heading.fields)
    job, recursion = Job(events, heading, model, rejects), model._recursion()
    if recursion.levels and "group" in heading.fields:
        _gather_groups(job)
    outcome = job.run(partial(_rate, as_of), from_arrow_schema(blank.schema))
    job.account(outcome)
    if job.time_kind == NO_TIME and (recursion.order_matters or model.tariff):
        warn(_BY_ARRIVAL)
    return outcome.result


def _rate(as_of: Time | None, partition: Partition) -> tuple[pa.Table, None]:
    return partition.journaled.premiums(as_of), None


def _gather_groups(job: Job) -> None:
    """Deal the events out by top-level group. Those meet only in the collective, which is fixed.

    A row's own group will not do: it may be absent, refused, voided or revised. So a first run,
    by contract, asks an engine where each contract ends up.
    """
    schema = StructType([*job.events.schema]).add(_HOME, "string")
    job.events = job.run(_with_homes, schema).result
    # A contract without a group stands alone, so it can go anywhere.
    job.key = sql.coalesce(sql.get_json_object(_HOME, "$[0]"), job.key.cast("string"))


def _with_homes(partition: Partition) -> tuple[pa.Table, None]:
    book, homes = partition.experience(), pa.nulls(len(partition.events), pa.string())
    if book is not None and book.groups is not None:
        ids = pa.chunked_array(partition.contract_ids)
        homes = book.groups.take(pc.index_in(ids, book.ids.cast(ids.type)))
    return partition.events.append_column(_HOME, homes), None
