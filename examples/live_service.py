"""Serve a simulated book, and feed it a year of events, so that its page can be watched.

Usage: live_service.py [PORT [EVENTS A SECOND]]
"""

import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
import warnings
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from urllib.request import ProxyHandler, Request, build_opener

import stream_cred as sc

port = sys.argv[1] if len(sys.argv) > 1 else "8000"
pace = float(sys.argv[2]) if len(sys.argv) > 2 else 2
call = build_opener(ProxyHandler({})).open
warnings.simplefilter("ignore", sc.DataWarning)
signal.signal(signal.SIGTERM, signal.default_int_handler)


def address_of(server: subprocess.Popen) -> str:
    """The address that this service says it has taken.

    An answer on the port would prove nothing: it may come from a service with a real store.
    """
    for line in server.stderr:
        sys.stderr.write(line)
        serving = re.search(r"Serving .* at (http://\S+)/$", line)
        if serving:
            rest_of_log = threading.Thread(target=sys.stderr.writelines, args=[server.stderr])
            rest_of_log.start()
            return serving[1]
    sys.exit("The service did not start. For another port: make live PORT=8001")


def check_running(server: subprocess.Popen) -> None:
    """Once it has stopped, its port is free for any other service to take."""
    if server.poll() is not None:
        sys.exit("The service has stopped.")


def is_ready(address: str) -> bool:
    with suppress(OSError), call(f"{address}/health", timeout=5):
        return True
    return False


def feed(events: list[dict], server: subprocess.Popen) -> None:
    address = address_of(server)
    while not is_ready(address):
        check_running(server)
        time.sleep(0.2)
    print(f"Open {address}/ to watch the premiums move. Ctrl-C stops it.", flush=True)
    for event in events:
        check_running(server)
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
    without_token = os.environ | {"STREAM_CRED_TOKEN": ""}
    with subprocess.Popen(command, env=without_token, stderr=subprocess.PIPE, text=True) as server:
        try:
            feed(to_come.to_pylist(), server)
        finally:
            server.terminate()
            server.wait()
