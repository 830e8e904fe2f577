"""The examples in the docstrings of `spark.fit` and `spark.premiums`, on a real cluster."""

import pytest

from stream_cred.consumers import spark as on_spark
from tests.docstrings import run_examples

pytestmark = pytest.mark.xdist_group("spark")


@pytest.mark.parametrize("name", on_spark.__all__)
def test_the_examples_run(spark, name, tmp_path, monkeypatch):
    run_examples(getattr(on_spark, name), tmp_path, monkeypatch, session=spark)
