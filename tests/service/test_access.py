"""Tokens, other sites, limits and slow clients."""

import socket
from contextlib import ExitStack

import pytest

from stream_cred.service import limits
from stream_cred.service.access import Access
from tests.service.support import ADMIN, AS_ADMIN, MODEL, TOKEN, Server

pytestmark = pytest.mark.slow
EVENT = {"contract_id": "A", "amount": 1}


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "evil.example"},
        {"Host": "127.0.0.1.evil.example:80"},
        {"Origin": "http://evil.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_without_a_token_no_other_site_is_answered(shared, headers):
    assert shared.client.post("/v1/events", json=EVENT, headers=headers).status_code == 403
    assert shared.get("/v1/premiums", headers=headers).status_code == 403
    assert shared.premium("A")["events"] == 0


@pytest.mark.parametrize("host", ["localhost", "localhost:1", "[::1]:8000", "[::1]"])
def test_its_own_page_is(shared, host):
    own = {"Host": host, "Origin": f"http://{host}", "Sec-Fetch-Site": "same-origin"}
    assert shared.get("/v1/premiums", headers=own).status_code == 200


def test_tokens(tmp_path):
    tokens = {"STREAM_CRED_TOKEN": TOKEN, "STREAM_CRED_ADMIN_TOKEN": ADMIN}
    with Server(tmp_path, tokens=tokens) as server:

        def statuses(value):
            headers = {"Authorization": value, "Host": "rating.example"} if value else {}
            asked = [("GET", "/health"), ("GET", "/metrics"), ("GET", "/v1/premiums")]
            asked += [("DELETE", "/v1/contract?contract_id=A")]
            return [server.request(*each, headers=headers).status_code for each in asked]

        for wrong in (None, "Bearer", f"Bearer {TOKEN}x", f"Basic {TOKEN}", TOKEN, b"Bearer \xff"):
            assert statuses(wrong) == [200, 401, 401, 401]
        assert statuses(f"bearer {TOKEN}") == [200, 200, 200, 401]
        assert statuses(f"Bearer {ADMIN}") == [200] * 4
    assert "secret" not in server.log.read_text()


@pytest.mark.exhaustive
def test_without_an_admin_token_nothing_is_erased(tmp_path):
    with Server(tmp_path, tokens={}) as server:
        for headers in ({}, {"Authorization": "Bearer"}, AS_ADMIN):
            assert (
                server.request("DELETE", "/v1/contract?contract_id=A", headers=headers).status_code
                == 403
            )


@pytest.mark.parametrize("host", ["0.0.0.0", "[::]", "rating.example"])
def test_beyond_loopback_it_needs_a_token(host, monkeypatch):
    monkeypatch.setenv("STREAM_CRED_TOKEN", " ")
    with pytest.raises(ValueError, match="set STREAM_CRED_TOKEN"):
        Access(host)
    monkeypatch.setenv("STREAM_CRED_TOKEN", TOKEN)
    assert Access(host).needs_token


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--listen nowhere", "HOST:PORT"),
        ("--listen 0", "There is no store"),
        ("--listen 0 --model m.json --readonly", "There is no store"),
        ("--listen 0 --model m.json --valued-at today", "needs a model with a valuation"),
        ("--listen {} --model m.json", "Cannot listen"),
    ],
)
def test_a_start_that_fails_makes_no_store(cli, tmp_path, shared, options, words):
    MODEL.save("m.json")
    outcome = cli("serve", "--store", "b.db", *options.format(shared.port).split())
    assert (outcome.status, words in outcome.err) == (2, True), outcome.err
    assert not (tmp_path / "b.db").exists()


def connected(server, text):
    client = socket.create_connection(("127.0.0.1", server.port), timeout=60)
    client.sendall(text)
    return client


@pytest.mark.exhaustive
def test_slow_clients_hold_up_nobody_and_are_dropped(shared):
    head = b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n"
    with ExitStack() as stack:
        slow = [
            stack.enter_context(connected(shared, t)) for t in (b"", head[:30], head + b"{") * 30
        ]
        assert shared.post({"contract_id": "quick", "amount": 1}).status_code == 200
        assert [client.recv(12) for client in slow] == [b"", b"", b"HTTP/1.1 408"] * 30


def test_a_long_head_is_refused(shared):
    with connected(shared, b"GET / HTTP/1.1\r\nX: " + b"x" * limits.HEAD_BYTES) as client:
        assert client.recv(12) == b"HTTP/1.1 431"


def test_an_offer_of_http_2_loses_no_body(shared):
    body = b'{"contract_id": "java", "amount": 1}'
    head = b"POST /v1/events HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: h2c\r\n"
    with connected(shared, head + b"Content-Length: %d\r\n\r\n%s" % (len(body), body)) as client:
        assert client.recv(12) == b"HTTP/1.1 200"


@pytest.mark.exhaustive
def test_streams_are_limited_and_a_stalled_one_holds_up_nobody(server):
    asking = b"GET /v1/changes HTTP/1.1\r\nHost: localhost\r\n\r\n"
    with ExitStack() as stack:
        for _ in range(limits.STREAMS):
            assert stack.enter_context(connected(server, asking)).recv(12) == b"HTTP/1.1 200"
        assert server.get("/v1/changes").status_code == 503
        for turn in range(3):
            events = [{"contract_id": f"{n:250}x", "amount": turn} for n in range(1000)]
            assert server.post(events).status_code == 200
    server._until(lambda: server.metric("streams") == 0)
