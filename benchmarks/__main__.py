"""Run the benchmarks named, or all of them, and print the table of the performance page."""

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
    "store",
    "memory",
    "growth",
    "tariff",
    "loadings",
    "kafka",
    "spark",
)
MET = {True: "met", False: "**missed**", None: ""}

compileall.compile_dir("stream_cred", quiet=1)  # as pip does, and has done for the peers
warnings.simplefilter("ignore", DataWarning)  # of the made-up books
print("| work | stream-cred | peer | result | target | |\n" + "| --- " * 6 + "|")
for name in sys.argv[1:] or BENCHMARKS:
    for *cells, met in import_module(f"benchmarks.{name}").run():
        print("| " + " | ".join([*cells, MET[met]]) + " |", flush=True)
