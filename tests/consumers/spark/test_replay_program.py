"""consumers/spark_replay.py under the real spark-submit, with the sample settings."""

import os
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pyspark
import pytest

import stream_cred as sc
from scripts.cluster import lacks
from tests.consumers.spark.support import QUICK_JVM

pytestmark = [pytest.mark.xdist_group("spark"), pytest.mark.exhaustive]
PROGRAM = Path(__file__).parents[3] / "consumers" / "spark_replay.py"
SPARK_HOME = Path(pyspark.__file__).parent


@pytest.fixture
def submit(need, tmp_path, monkeypatch):
    need(lacks())
    monkeypatch.chdir(tmp_path)
    sc.BuhlmannStraub(collective=100, within=400, between=100).save("model.json")
    environment = {"SPARK_HOME": str(SPARK_HOME), "SPARK_LOCAL_IP": "127.0.0.1"}
    environment |= {"SPARK_LOCAL_DIRS": str(tmp_path), "PYSPARK_PYTHON": sys.executable}
    command = [SPARK_HOME / "bin" / "spark-submit", "--master", "local[2]"]
    command += ["--properties-file", PROGRAM.with_suffix(".conf")]
    command += ["--conf", "spark.ui.enabled=false", "--driver-java-options", QUICK_JVM]

    def run(arguments, status):
        done = subprocess.run(
            [*command, PROGRAM, "--model", "model.json", *arguments.split()],
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=600,
        )
        assert done.returncode == status and "Traceback" not in done.stdout, done.stdout
        return done.stdout

    return run


def test_a_csv_log_gives_premiums_and_rejects_which_are_not_overwritten(submit):
    rows = ["007,1,600,2", "7,1,0,1", "007,2,300,4", "7,2,oops,1", "7,3,5000,1"]
    Path("log.csv").write_text("\n".join(["Policy,time,Paid,exposure", *rows]))
    arguments = "log.csv --contract Policy --amount Paid --as-of 2"
    said = submit(f"{arguments} --out out --rejects bad", 0)
    assert "Premiums: 2, in out" in said and "FileNotFoundException" not in said
    assert "out exists already" in submit(f"{arguments} --out out", 2)

    premiums = {row["contract_id"]: row["premium"] for row in pq.read_table("out").to_pylist()}
    k = 400 / 100
    assert premiums == pytest.approx({"007": (900 + k * 100) / (6 + k), "7": k * 100 / (1 + k)})
    [reject] = pq.read_table("bad").to_pylist()
    assert (reject["contract_id"], reject["column"]) == ("7", "Paid")


def test_terms_are_earned_up_to_the_day_that_is_given(submit):
    rows = ["A,2025-01-01,2025-01-10,,10,", "A,2025-01-02,,2025-01-09,,900"]
    Path("log.csv").write_text("\n".join(["contract_id,time,Ends,Told,exposure,amount", *rows]))
    submit("log.csv --until Ends --reported Told --valued-at 2025-01-06 --out out", 0)
    [row] = pq.read_table("out").to_pylist()
    assert (row["premium"], str(row["valued_at"])) == (pytest.approx(400 / 10), "2025-01-06")


def test_a_bad_row_of_parquet_is_named_and_nothing_is_written(submit):
    log = {"contract_id": ["A", None], "amount": [5.0, 6.0], "exposure": [1.0, 1.0]}
    pq.write_table(pa.table(log), "log.parquet")
    said = submit("log.parquet --out out", 2)
    assert "every event needs a contract" in said and "with --rejects FOLDER." in said
    assert not Path("out").exists()
