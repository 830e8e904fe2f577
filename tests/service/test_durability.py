"""A 200 means that the event is on disk, whatever then happens to the service."""

import asyncio
import json
import random
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import httpx
import pytest

import stream_cred as sc
from scripts.broker import free_port
from stream_cred.service import service
from stream_cred.service.access import Access
from stream_cred.service.routes import app_of
from tests.service.support import MODEL, Server
from tests.support import MODELS, assert_same

pytestmark = pytest.mark.slow


@contextmanager
def stalled(server):
    """Another program holds the store's write lock, as a slow disk would hold a commit."""
    with closing(sqlite3.connect(server.store, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


def test_requests_share_a_commit_and_quotes_do_not_wait(server):
    server.post({"contract_id": "A", "exposure": 6, "event_id": "e"})
    good = [{"contract_id": "A", "amount": 30}] * 30
    half_bad = [
        {"contract_id": "B", "amount": 5},
        {"contract_id": "A", "amount": 1, "event_id": "e"},
    ]
    with ThreadPoolExecutor(40) as pool:
        with stalled(server):
            posts = [pool.submit(server.post, each) for each in (*good[:15], half_bad, *good[15:])]
            time.sleep(1)
            assert server.premium("A")["premium"] == 40
            assert server.post(good[0], "/v1/preview").json()["premium"] == 43
            assert not any(post.done() for post in posts[:15])
        assert sorted(post.result().status_code for post in posts) == [200] * 30 + [409]
    assert (server.premium("A")["premium"], server.premium("B")["events"]) == (130, 0)
    assert server.metric("commit_seconds_count") < 10


def test_writes_that_wait_are_limited(server):
    with ThreadPoolExecutor(16) as pool:
        with stalled(server):
            posts = [
                pool.submit(server.post, [{"contract_id": "A", "amount": 1}] * 1000)
                for _ in range(16)
            ]
            server._until(lambda: sum(post.done() for post in posts) >= 4)
            assert {post.result().status_code for post in posts if post.done()} == {503}
        taken = sum(post.result().status_code == 200 for post in posts)
    assert server.premium("A")["events"] == 1000 * taken >= 10_000


def test_sigterm_finishes_what_is_in_hand(server):
    with ThreadPoolExecutor(1) as pool, server.client.stream("GET", "/v1/changes"):
        with stalled(server):
            post = pool.submit(server.post, {"contract_id": "A", "amount": 100})
            time.sleep(1)
            server.process.terminate()
            time.sleep(1)
        assert (post.result().status_code, server.process.wait(15)) == (200, 0)
    with sc.Engine.open(server.store) as engine:
        assert engine.premium("A").premium == 125


def test_a_store_that_is_gone(server):
    server.store.unlink()
    assert server.post({"contract_id": "A", "amount": 100}).status_code == 503
    assert server.get("/health").json() == {"status": "failing"}


def test_nothing_is_served_until_it_is_warm(tmp_path, monkeypatch):
    compiled = threading.Event()
    monkeypatch.setattr(service, "warm_up", lambda model: compiled.wait(60))

    async def statuses(own):
        running, found = asyncio.create_task(own.run()), []
        transport = httpx.ASGITransport(app_of(own))
        async with httpx.AsyncClient(transport=transport, base_url="http://localhost") as client:
            for _ in range(2):
                found += [(await client.get(path)).status_code for path in ("/health", "/v1/model")]
                compiled.set()
                while not own.is_warm:
                    await asyncio.sleep(0.01)
        running.cancel()
        return found

    with closing(service.Service(tmp_path / "b.db", MODEL, False, None, Access("::1"))) as own:
        assert asyncio.run(statuses(own)) == [503, 503, 200, 200]


def send_until_answered(url, events, answered):
    with httpx.Client(base_url=url, trust_env=False, timeout=30) as client:
        for some in events:
            for _ in range(20_000):
                with suppress(httpx.TransportError):
                    if (status := client.post("/v1/events", json=some).status_code) != 503:
                        break
                time.sleep(0.02)
            assert status == 200
            answered.release()


@pytest.mark.exhaustive
def test_clients_that_resend_against_kills_end_on_replays_premiums(tmp_path, cli):
    draw, model, port = random.Random(1), MODELS["stepwise"], free_port()
    events = [
        {"contract_id": f"P{n % 17}", "time": n, "amount": draw.randint(100, 9000) / 100}
        | {"event_id": f"e{n}", "revision": revision}
        for n in range(800)
        for revision in range(1 + (n % 4 == 0))
    ]
    draw.shuffle(events)
    requests = [events[n : n + 3] if n % 2 else events[n] for n in range(len(events))]
    answered = threading.Semaphore(0)
    with ThreadPoolExecutor(8) as pool:
        url = f"http://127.0.0.1:{port}"
        clients = [
            pool.submit(send_until_answered, url, requests[n::8], answered) for n in range(8)
        ]
        for _ in range(6):
            with Server(tmp_path, model=model, port=port):
                assert all(answered.acquire(timeout=60) for _ in range(draw.randint(20, 90)))
                time.sleep(draw.uniform(0, 0.002))
            assert not all(client.done() for client in clients)
        with Server(tmp_path, model=model, port=port) as server:
            assert [client.result() for client in clients] == [None] * 8
            served = server.get("/v1/premiums").json()["premiums"]
    Path("log.json").write_text(json.dumps(events))
    assert cli("replay", "log.json", "--model", "model.json", "--out", "out.jsonl").status == 0
    assert_same(served, [*map(json.loads, Path("out.jsonl").read_text().splitlines())])


@pytest.mark.parametrize("seed", range(5))
def test_lists_that_share_a_commit_are_as_if_sent_one_by_one(seed):
    draw, together, apart = random.Random(seed), sc.Engine(MODEL), sc.Engine(MODEL)

    def event():
        own = {"contract_id": draw.choice("ABCD"), "event_id": draw.randrange(9), "time": 1}
        return own | {"amount": draw.choice([1, 1, 1, 2, "x"]), "revision": draw.randrange(2)}

    lists = [[event() for _ in range(draw.randrange(4))] for _ in range(60)]
    for events, outcome in zip(lists, together.update_each(lists), strict=True):
        try:
            counts = apart.update_many(events)
        except sc.InputError:
            assert isinstance(outcome, sc.InputError)
        else:
            assert counts == {key: sum(q.status == key for q in outcome) for key in counts}
    assert together.premiums() == apart.premiums()
