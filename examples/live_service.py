"""Serve a simulated book, and feed it a year of events, so that its page can be watched.

Usage: live_service.py [PORT [EVENTS A SECOND]]
"""

import json
import os
import signal
import subprocess
import sys
import time
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, Request, build_opener

import stream_cred as sc

port = sys.argv[1] if len(sys.argv) > 1 else "8000"
pace = float(sys.argv[2]) if len(sys.argv) > 2 else 2
address, call = f"http://127.0.0.1:{port}", build_opener(ProxyHandler({})).open
warnings.simplefilter("ignore", sc.DataWarning)
signal.signal(signal.SIGTERM, signal.default_int_handler)


def is_ready() -> bool:
    with suppress(OSError), call(f"{address}/health", timeout=5):
        return True
    return False


def feed(events: list[dict], server: subprocess.Popen) -> None:
    while not is_ready():
        if server.poll() is not None:
            sys.exit("The service did not start. For another port: make live PORT=8001")
        time.sleep(0.2)
    print(f"Open {address}/ to watch the premiums move. Ctrl-C stops it.", flush=True)
    for event in events:
        body = json.dumps(event, default=str).encode()
        call(Request(f"{address}/v1/events", body, {"Content-Type": "application/json"})).close()
        time.sleep(1 / pace)
    print("That was the year's last event. The page stays up until Ctrl-C.", flush=True)
    server.wait()


print("Fitting a model to five years of a simulated book...", flush=True)
history, _ = sc.simulate_live(contracts=300, end="2024-12-31")
to_come = sc.simulate_live(contracts=300, end="2025-12-31")[0][len(history) :]
with TemporaryDirectory() as folder, suppress(KeyboardInterrupt):
    store = Path(folder, "book.db")
    with sc.Engine.open(store, sc.fit(history, development="auto", trend="auto")) as engine:
        engine.update_many(history)
    command = [sys.executable, "-m", "stream_cred", "serve", "--store", store, "--listen", port]
    with subprocess.Popen(command, env=os.environ | {"STREAM_CRED_TOKEN": ""}) as server:
        try:
            feed(to_come.to_pylist(), server)
        finally:
            server.terminate()
