"""`serve` under 32 clients, which share this machine's cores with it."""

import asyncio
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import numpy as np
import uvloop

from benchmarks.support import COMMAND, Result, model_file, span
from scripts.broker import free_port

CLIENTS, CONTRACTS, SECONDS, ROUNDS = 32, 20_000, 3, 3
BARE = """
import json, sys, uvicorn
from fastapi import FastAPI, Request, Response
from stream_cred.service.server import config_of
app = FastAPI(openapi_url=None)
@app.post("/v1/events")
async def parse(request: Request):
    json.loads(await request.body())
    return Response(b"{}", media_type="application/json")
config = config_of(app)
config.port = int(sys.argv[1])
uvicorn.Server(config).run()
"""
_serials = count()


def post(number: int) -> bytes:
    event = {"contract_id": f"POL-{number * 7919 % CONTRACTS:07}", "event_id": f"C{number}"}
    body = json.dumps(event | {"time": "2026-03-01", "amount": 900.5}).encode()
    head = b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    return head + b"Content-Length: %d\r\n\r\n%s" % (len(body), body)


def look_up(number: int) -> bytes:
    asked = b"GET /v1/premium?contract_id=POL-%07d HTTP/1.1\r\nHost: localhost\r\n\r\n"
    return asked % (number * 7919 % CONTRACTS)


async def _client(port: int, request: Callable[[int], bytes], until: float) -> list[float]:
    """A library's client would take longer than the server does."""
    (reader, writer), delays = await asyncio.open_connection("127.0.0.1", port), []
    try:
        while (started := time.perf_counter()) < until:
            writer.write(request(next(_serials)))
            head = await reader.readuntil(b"\r\n\r\n")
            await reader.readexactly(int(head.partition(b"content-length: ")[2].split()[0]))
            if not head.startswith(b"HTTP/1.1 200"):
                raise ConnectionError(head)
            delays.append(time.perf_counter() - started)
    finally:
        writer.close()
    return delays


def _load(port: int, request: Callable[[int], bytes], seconds: float = SECONDS) -> list[float]:
    async def together() -> list[list[float]]:
        until = time.perf_counter() + seconds
        return await asyncio.gather(*(_client(port, request, until) for _ in range(CLIENTS)))

    return [delay for own in uvloop.run(together()) for delay in own]


def _wait_for(port: int) -> None:
    for _ in range(600):
        with suppress(OSError):
            _load(port, post, 1)
            return
        time.sleep(0.5)
    raise RuntimeError("The server did not start.")


def _shown(delays: list[float]) -> str:
    median, tail = map(span, np.percentile(delays, [50, 99]))
    return f"{len(delays) / SECONDS:,.0f} a second; {median}; {tail}"


def run() -> Iterator[Result]:
    ours, bare = free_port(), free_port()
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        serve = (COMMAND, "serve", "--store", Path(folder, "book.db"), "--model", model_file())
        for command in ((*serve, "--listen", ours), (sys.executable, "-c", BARE, bare)):
            server = stack.enter_context(
                subprocess.Popen([*map(str, command)], stderr=subprocess.DEVNULL)
            )
            stack.callback(server.terminate)
        _wait_for(ours), _wait_for(bare)
        loads = ((bare, post), (ours, post), (ours, look_up))
        rounds = [[_load(*load) for load in loads] for _ in range(ROUNDS)]
    floor, *others = (max(each, key=len) for each in zip(*rounds, strict=True))
    for work, delays in zip(("durable posts", "look-ups"), others, strict=True):
        ratio = f"{len(delays) / len(floor):.0%} of its rate"
        yield Result(
            f"{work}: rate; median; 99%", _shown(delays), f"bare route: {_shown(floor)}", ratio
        )
