import pytest

from scripts.cluster import cluster, lacks
from tests.consumers.spark.support import QUICK_JVM, table

SETTINGS = {
    "spark.sql.shuffle.partitions": 2,
    "spark.sql.adaptive.enabled": False,  # which would merge partitions this small
    "spark.locality.wait": 0,  # so that two tasks go to two executors
    "spark.sql.execution.arrow.maxRecordsPerBatch": 50,
    "spark.sql.session.timeZone": "America/Los_Angeles",
    "spark.sql.codegen.wholeStage": False,
    "spark.driver.extraJavaOptions": QUICK_JVM,
    "spark.executor.extraJavaOptions": QUICK_JVM,
}


@pytest.fixture(scope="session")
def spark(need, tmp_path_factory):
    need(lacks())
    with cluster(tmp_path_factory.mktemp("spark"), SETTINGS) as session:
        yield session


@pytest.fixture
def spread(spark):
    """A DataFrame of these events, in this order."""
    return lambda events: spark.createDataFrame(table(events))
