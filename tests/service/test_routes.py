"""Each figure is (400 + total) / (4 + weight)."""

import csv
import io
import json
import time

import pyarrow.parquet
import pytest

import stream_cred as sc
from tests.service.support import AS_ADMIN, MODEL, Server, server_sent

ODD = "a/b?c&d=%20 +#\r\n\u202e<é>"


def test_an_event_is_answered_by_its_quote(shared):
    event = {"contract_id": ODD, "exposure": 6, "amount": 900, "event_id": "e"}
    quote = shared.post(event).json()
    assert quote == sc.Engine(MODEL).update(**event).to_dict()
    assert (quote["premium"], quote["status"]) == (130, "applied")
    assert shared.post(event).json()["status"] == "duplicate"
    assert shared.premium(ODD) == quote | {"status": None}
    [step] = shared.get("/v1/explain", params={"contract_id": ODD}).json()["steps"]
    assert (step["premium_before"], step["premium_after"]) == (100, 130)
    assert step["std_error"] == pytest.approx((100 * 0.4) ** 0.5)
    assert ODD not in shared.log.read_text()


def test_a_list_and_a_preview(shared):
    events = [{"contract_id": "L", "exposure": 6}, {"contract_id": "M", "amount": 100}]
    assert [quote["premium"] for quote in shared.post(events).json()] == [40, 125]
    assert shared.post([]).json() == []
    assert shared.post({"contract_id": "L", "amount": 900}, "/v1/preview").json()["premium"] == 130
    assert shared.premium("L")["premium"] == 40


GOOD = {"contract_id": "never", "amount": 1, "event_id": "e"}


@pytest.mark.parametrize(
    ("event", "status", "field"),
    [
        (GOOD | {"amount": 2}, 409, "event_id"),
        (GOOD | {"amount": "x"}, 422, "amount"),
        (GOOD | {"amount": float("nan")}, 422, "amount"),
        (GOOD | {"ammount": 1}, 422, "ammount"),
        (GOOD | {"time": "01/02/2024"}, 422, "time"),
        (GOOD | {"event_id": "f", "time": 2024}, 422, "time"),
        (GOOD | {"contract_id": "x" * 300}, 422, "contract_id"),
        ({"amount": 1}, 422, "contract_id"),
        ({"contract_id": "never"}, 422, "amount"),
        ({"contract_id": "never", "void": True}, 422, "void"),
        (7, 422, None),
    ],
)
def test_an_error_names_the_item_and_field_and_stores_nothing(shared, event, status, field):
    response = shared.post([GOOD, event])
    fault = response.json()
    assert (response.status_code, fault["field"], fault["item"]) == (status, field, 1)
    assert fault["detail"].startswith("Item 1: ") and "--" not in fault["detail"]
    assert shared.premium("never")["events"] == 0


@pytest.mark.parametrize(
    ("method", "path", "body", "status"),
    [
        ("POST", "/v1/events", b"{", 422),
        ("POST", "/v1/events", b"[" * 10**5, 422),
        ("POST", "/v1/events", b'{"contract_id": "\\ud800", "amount": 1}', 422),
        ("POST", "/v1/events", b" " * (2**20 + 1), 413),
        ("POST", "/v1/events", iter([b" " * 2**19] * 3), 413),
        ("POST", "/v1/events", json.dumps([GOOD] * 1001), 413),
        ("POST", "/v1/preview", b"[]", 422),
        ("POST", "/v1/preview", b'{"contract_id": "A", "self": 1}', 422),
        ("GET", "/v1/premium", None, 422),
        ("GET", "/v1/premium?contract_id=%ff", None, 422),
        ("GET", "/v1/premium?contract_id=A&contract_id=B", None, 422),
        ("GET", "/v1/premium?contract=A", None, 422),
        ("GET", "/v1/premiums?limit=10001", None, 422),
        ("GET", "/v1/premiums?format=xml", None, 422),
        ("GET", "/v1/premiums?format=csv&search=A", None, 422),
        ("GET", "/v1/premiums?as_of=soon", None, 422),
        ("GET", "/v1/changes?since=yesterday", None, 422),
        ("PUT", "/v1/model", b'{"model": "none"}', 422),
    ],
    ids=lambda value: str(value)[:40] if isinstance(value, str | int) else "",
)
def test_bad_requests(shared, method, path, body, status):
    response = shared.request(method, path, content=body, headers=AS_ADMIN)
    assert (response.status_code, [*response.json()]) == (status, ["detail", "field", "item"])


def test_no_thread_advises_an_option(shared):
    event = GOOD | {"time": "01/02/2024"}
    responses = [
        shared.post(event),  # the writer's thread
        shared.post(event, "/v1/preview"),  # the event loop
        shared.get("/v1/premiums", params={"as_of": event["time"]}),  # the reader's thread
    ]
    for response in responses:
        detail = response.json()["detail"]
        assert "is not a date" in detail
        assert not any(advice in detail for advice in ("--", "time_format", "its form")), detail


@pytest.mark.slow
def test_pages_and_downloads(server):
    ids = sorted(["=1+1", "é", *(f"P{n}" for n in range(23))])
    server.post([{"contract_id": id_, "exposure": 6, "time": n} for n, id_ in enumerate(ids)])
    found, more = [], {}
    while more is not None:
        page = server.get("/v1/premiums", params={"limit": 10} | more).json()
        found += [row["contract_id"] for row in page["premiums"]]
        more = page["next"] and {"after": page["next"]}
    assert (found, page["total"]) == (ids, 25)
    assert server.get("/v1/premiums?search=p2").json()["total"] == 4
    assert server.get("/v1/premiums?as_of=2").json()["total"] == 3
    server.post({"contract_id": "é", "amount": 900, "time": 30})
    text = server.get("/v1/premiums?format=csv").content.decode("utf-8-sig")
    rows = [(row["contract_id"], row["premium"]) for row in csv.DictReader(io.StringIO(text))]
    assert (rows[0], rows[-1]) == (("'=1+1", "40"), ("é", "130"))
    table = pyarrow.parquet.read_table(
        io.BytesIO(server.get("/v1/premiums?format=parquet").content)
    )
    assert table["contract_id"].to_pylist() == ids
    assert server.metric("streams") == 0


@pytest.mark.slow
def test_changes_resume_and_start_again_after_an_erasure(server):
    server.post([{"contract_id": id_, "exposure": 6} for id_ in ("A", ODD)])
    with server.client.stream("GET", "/v1/changes") as response:
        events = server_sent(response.iter_lines())
        assert next(events)["event"] == "reset"
        assert [next(events)["data"]["contract_id"] for _ in range(2)] == ["A", ODD]
        server.post({"contract_id": "A", "amount": 900})
        last = next(events)
        assert last["data"]["premium"] == 130
    server.post({"contract_id": "B", "amount": 100})
    with server.client.stream(
        "GET", "/v1/changes", headers={"Last-Event-ID": last["id"]}
    ) as response:
        events = server_sent(response.iter_lines())
        assert next(events)["data"]["premium"] == 125
        erased = server.request(
            "DELETE", "/v1/contract", params={"contract_id": ODD}, headers=AS_ADMIN
        )
        assert erased.json() == {"erased": 1}
        assert next(events)["event"] == "reset"
        assert [next(events)["data"]["contract_id"] for _ in range(2)] == ["A", "B"]
    assert ODD.encode() not in b"".join(
        f.read_bytes() for f in server.store.parent.glob("book.db*")
    )
    with server.client.stream("GET", "/v1/changes?since=now") as response:
        events = server_sent(response.iter_lines())
        assert [*next(events)] == ["id"]


@pytest.mark.slow
def test_the_latest_events_and_a_new_model(server):
    server.post({"contract_id": "A", "exposure": 6})
    server.post({"contract_id": "A", "amount": 900})
    events = server.get("/v1/events").json()["events"]
    assert [(e["premium_before"], e["premium_after"]) for e in events] == [(40, 130), (100, 40)]
    keys = server.get("/v1/model").json() | {"within": 600}
    assert server.client.put("/v1/model", json=keys, headers=AS_ADMIN).json() == keys
    assert server.premium("A")["premium"] == 125
    unsuited = server.client.put("/v1/model", json=keys | {"half_life": 1}, headers=AS_ADMIN)
    assert (unsuited.status_code, server.premium("A")["premium"]) == (422, 125)


@pytest.mark.slow
def test_read_only_follows_a_writer(tmp_path):
    with (
        sc.Engine.open(tmp_path / "book.db", MODEL) as engine,
        Server(tmp_path, "--readonly", model=None) as server,
    ):
        with server.client.stream("GET", "/v1/changes?since=now") as response:
            engine.update("A", exposure=6, amount=900)
            events = server_sent(response.iter_lines())
            assert next(e for e in events if "data" in e)["data"]["premium"] == 130
        assert server.premium("A")["premium"] == 130
        event = {"contract_id": "A", "amount": 100}
        assert server.post(event, "/v1/preview").json()["premium"] == 140
        assert server.post(event).status_code == 403
        assert (
            server.request("DELETE", "/v1/contract?contract_id=A", headers=AS_ADMIN).status_code
            == 403
        )


@pytest.mark.slow
def test_valued_at_today(tmp_path):
    model = sc.BuhlmannStraub(collective=100, within=400, between=100, valuation={})
    with Server(tmp_path, "--valued-at", "today", model=model) as server:
        cover = {"contract_id": "A", "time": "2020-01-01", "until": "2020-12-31", "exposure": 6}
        quote = server.post(cover).json()
    assert quote["premium"] == pytest.approx(40)
    assert quote["valued_at"] >= time.strftime("%Y-%m-%d", time.gmtime(time.time() - 600))
