"""A real Spark cluster on this machine, for tests and benchmarks: two executors, on loopback."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pyspark
from pyspark.sql import SparkSession

EXECUTORS = 2
ROOT = Path(__file__).parents[1]


def lacks() -> str | None:
    return None if shutil.which("java") else "Spark needs Java 17 or later"


@contextmanager
def cluster(folder: Path, settings: dict[str, Any]) -> Iterator[SparkSession]:
    """A session whose executors are both up. All that it writes goes into `folder`."""
    for part in ("bin", "jars", "python"):  # executors keep their logs in Spark's home
        (folder / part).symlink_to(Path(pyspark.__file__).with_name(part))
    environment = {
        "SPARK_HOME": str(folder),
        "SPARK_LOCAL_DIRS": str(folder),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
    }
    settings = {
        "spark.master": f"local-cluster[{EXECUTORS},1,1024]",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": False,
        "spark.ui.showConsoleProgress": False,
        "spark.log.level": "ERROR",
        "spark.scheduler.minRegisteredResourcesRatio": 1.0,
        "spark.scheduler.maxRegisteredResourcesWaitingTime": "120s",
        "spark.cores.max": EXECUTORS,
        "spark.executorEnv.PYTHONPATH": str(ROOT),
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        **settings,
    }
    with patch.dict(os.environ, environment):
        session = SparkSession.builder.config(map=settings).getOrCreate()
    try:
        yield session
    finally:
        session.stop()
