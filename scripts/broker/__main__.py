"""Run a broker until Ctrl-C. Its topics go with it. The one argument is the port."""

import contextlib
import signal
import sys
import tempfile
from pathlib import Path

from scripts.broker import Broker, lacks

lack = lacks()
if lack:
    sys.exit(lack)
port = sys.argv[1] if sys.argv[1:] else "9092"
if not (port.isdecimal() and 0 < int(port) < 2**16):
    sys.exit("The port must be a number from 1 to 65535.")
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    with (
        contextlib.suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory() as folder,
        Broker(Path(folder), int(port)) as broker,
    ):
        print(f"Kafka listens on {broker.address}. Ctrl-C stops it.", flush=True)
        sys.exit(broker.process and broker.process.wait())
except RuntimeError as error:
    sys.exit(str(error))
