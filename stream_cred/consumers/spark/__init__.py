"""Replays and fits on Spark. The names in `__all__` are the public interface."""

from stream_cred.system.extras import require

require("spark", "A run on Spark", "pyspark", "pandas")

from stream_cred.consumers.spark.estimate import fit  # noqa: E402
from stream_cred.consumers.spark.replay import premiums  # noqa: E402

__all__ = ["fit", "premiums"]
