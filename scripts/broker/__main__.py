"""Run a broker until Ctrl-C. Its topics go with it. The one argument is the port."""

import contextlib
import signal
import sys
import tempfile
from pathlib import Path

from scripts.broker import Broker, lacks

if lack := lacks():
    sys.exit(lack)
signal.signal(signal.SIGTERM, signal.default_int_handler)
with (
    contextlib.suppress(KeyboardInterrupt),
    tempfile.TemporaryDirectory() as folder,
    Broker(Path(folder), int(sys.argv[1]) if sys.argv[1:] else 9092) as broker,
):
    print(f"Kafka listens on {broker.address}. Ctrl-C stops it.", flush=True)
    sys.exit(broker.process and broker.process.wait())
