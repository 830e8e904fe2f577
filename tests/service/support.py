import json
import os
import re
import subprocess
import sys
import time
from contextlib import suppress

import httpx

import stream_cred as sc

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
TOKEN, ADMIN = "ordinary-secret", "admin-secret"
AS_ADMIN = {"Authorization": f"Bearer {ADMIN}"}


class Server:
    """The command, in a process of its own, on a free port of loopback."""

    def __init__(self, folder, *options, model=MODEL, port=0, tokens=None, wait=True):
        self.store, self.log = folder / "book.db", folder / f"serve-{time.monotonic_ns()}.log"
        command = [sys.executable, "-m", "stream_cred", "serve", "--store", self.store, *options]
        if model:
            model.save(folder / "model.json")
            command += ["--model", folder / "model.json"]
        tokens = {"STREAM_CRED_ADMIN_TOKEN": ADMIN} if tokens is None else tokens
        with self.log.open("w") as log:
            self.process = subprocess.Popen(
                [*command, "--listen", f"127.0.0.1:{port}"], env=os.environ | tokens, stderr=log
            )
        self._until(lambda: re.search(r"127.0.0.1:(\d+)", self.log.read_text()))
        self.port = int(re.search(r"127.0.0.1:(\d+)", self.log.read_text())[1])
        self.url = f"http://127.0.0.1:{self.port}"
        self.client = httpx.Client(base_url=self.url, trust_env=False, timeout=60)
        self.get, self.request = self.client.get, self.client.request
        if wait:
            self.wait()

    def _until(self, is_done):
        deadline = time.monotonic() + 400
        while not is_done():
            assert self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < deadline
            time.sleep(0.05)

    def wait(self):
        def is_healthy():
            with suppress(httpx.TransportError):
                return self.get("/health").status_code == 200

        self._until(is_healthy)

    def post(self, events, path="/v1/events"):
        return self.client.post(path, content=json.dumps(events))

    def premium(self, contract_id):
        return self.get("/v1/premium", params={"contract_id": contract_id}).json()

    def metric(self, name):
        return float(re.search(rf"^stream_cred_{name} (.*)", self.get("/metrics").text, re.M)[1])

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.process.kill()
        self.process.wait()


def server_sent(lines):
    """Each event of a stream, as a dict of its fields."""
    event = {}
    for line in lines:
        name, _, value = line.partition(": ")
        if line:
            event[name] = json.loads(value) if name == "data" else value
        else:
            if event.keys() & {"data", "id"}:
                yield event
            event = {}
