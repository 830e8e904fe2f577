"""Run the benchmarks named, or all of them, and print their figures beside their peers."""

import compileall
import sys
import warnings
from importlib import import_module

from stream_cred import DataWarning

BENCHMARKS = (
    "kernels",
    "updates",
    "models",
    "fits",
    "choice",
    "singles",
    "replay",
    "valuation",
    "store",
    "memory",
    "growth",
    "tariff",
    "loadings",
    "service",
    "kafka",
    "spark",
)
HEADER = "| work | stream-cred | compared with | ratio |\n| --- | --- | --- | --- |"

compileall.compile_dir("stream_cred", quiet=1)  # as pip does, and has done for the peers
warnings.simplefilter("ignore", DataWarning)  # of the made-up books
for name in sys.argv[1:] or BENCHMARKS:
    benchmark = import_module(f"benchmarks.{name}")
    print(f"\n### {name}\n\n{benchmark.__doc__}\n\n{HEADER}")
    for cells in benchmark.run():
        print(f"| {' | '.join(cells)} |", flush=True)
