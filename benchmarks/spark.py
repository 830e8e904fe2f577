"""A replay and a fit on two Spark executors, beside one process on the same Parquet book."""

import resource
import sys
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import DataFrame, SparkSession

import stream_cred as sc
from benchmarks.support import CONTRACTS, EVENTS, MODEL, Result, book, race, skipped, time_ratio
from scripts.cluster import EXECUTORS, cluster, lacks
from stream_cred.consumers import spark

SIZE = EVENTS // 2
SETTINGS = {"spark.sql.shuffle.partitions": EXECUTORS}


def _finish(rows: DataFrame) -> None:
    rows.write.format("noop").mode("overwrite").save()


def _peak(session: SparkSession) -> int:
    """The most bytes that an executor's Python process has held."""

    def measure(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            yield pa.record_batch({"peak": [resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]})

    peaks = session.range(EXECUTORS, numPartitions=EXECUTORS).mapInArrow(measure, "peak long")
    return max(row.peak for row in peaks.collect()) * (1 if sys.platform == "darwin" else 1024)


def run() -> Iterator[Result]:
    if lack := lacks():
        yield skipped("Spark", lack)
        return
    with TemporaryDirectory() as folder, cluster(Path(folder), SETTINGS) as session:
        path = Path(folder) / "book.parquet"
        pq.write_table(book(SIZE, CONTRACTS // 2), path, row_group_size=2**18)
        events = session.read.parquet(str(path))

        def replay(rows: DataFrame = events) -> None:
            _finish(spark.premiums(rows, MODEL))

        def add_up(rows: DataFrame = events) -> None:
            _finish(rows.groupBy("contract_id").sum("amount", "exposure"))

        def one_engine() -> None:
            engine = sc.Engine(MODEL)
            engine.update_many(pq.read_table(path))
            engine.premiums()

        for job in (replay, add_up):  # first tasks load Python, the kernels and Spark's classes
            job(events.where("exposure < 0.11"))
        idle = _peak(session)
        ours, floor = race(replay, add_up, rounds=1)
        used = (_peak(session) - idle) / (SIZE / EXECUTORS)
        work = f"Spark replay of {SIZE:,} events on two executors"
        yield time_ratio(work, ours, "Spark's groupBy and sum", floor)
        yield time_ratio("the same", ours, "one engine", race(one_engine, rounds=2)[0])
        memory = f"{idle / 1e6:.0f} MB and {used:.0f} bytes an event"
        yield Result("Python's memory on an executor", memory)
        [ours] = race(lambda: spark.fit(events), rounds=1)
        [alone] = race(lambda: sc.fit(path), rounds=2)
        yield time_ratio("Spark `fit` of the same book", ours, "`fit` in one process", alone)
