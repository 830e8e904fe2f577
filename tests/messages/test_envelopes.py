"""Nested fields, keys, and the envelopes of Kafka Connect, CloudEvents and Debezium."""

from datetime import UTC, date, datetime

import pytest

from stream_cred.messages.tuning import TUNING
from tests.messages.support import CENTS, CLAIMS, DAYS, MODEL, Reader, cents, change, row, struct

NEW_YEAR = datetime(2024, 1, 1, tzinfo=UTC)  # day 19723


@pytest.fixture(autouse=True, params=[0, 100], ids=["kernel", "parser"])
def each_way(request, monkeypatch):
    monkeypatch.setattr(TUNING, "few_texts", request.param)


def test_a_path_leads_into_a_message():
    reader = Reader(contract_id="Policy.No", amount="loss.gross.incurred", exposure="a.b.years")
    assert not reader.take(
        {"policy": {"no": "A"}, "loss": {"gross": {"incurred": 900}}, "a.b": {"years": 5}},
        {"policy": {"no": "A"}, "loss": None, "a.b.years": 1, "event": {"id": "unread"}},
    )
    assert reader.premiums() == {"A": 130}
    assert reader.live("A", "event_id") == [(None,)] * 2


@pytest.mark.parametrize(
    ("key", "contract"),
    [
        (b"P1", "P1"),
        (b'"P1"', "P1"),
        ({"policy_id": "P1"}, "P1"),
        ({"contract_id": 7, "line": "motor"}, "7"),
        ({"schema": struct(policy={}), "payload": {"policy": "P1"}}, "P1"),
        (b'\0\0\0\0\1"P1"', "P1"),
        (b"{P1}", "{P1}"),
        ({"claim_id": 5}, None),
        (b"\0\0\0\0\1\4P1", None),
        ((1001).to_bytes(8), None),
        ((1001).to_bytes(4), None),
    ],
)
def test_a_key_is_unwrapped_or_refused(key, contract):
    reasons = (reader := Reader()).take({"amount": 900, "exposure": 6}, key=key)
    assert reader.premiums() == ({contract: 130} if contract else {})
    assert ["key" in reason for reason in reasons] == [True] * (not contract)


@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("io.debezium.time.Date", 9131, datetime(1995, 1, 1, tzinfo=UTC)),
        ("org.apache.kafka.connect.data.Date", -365, datetime(1969, 1, 1, tzinfo=UTC)),
        ("org.apache.kafka.connect.data.Timestamp", 1704067200000, NEW_YEAR),
        ("io.debezium.time.Timestamp", 1704067200000, NEW_YEAR),
        ("io.debezium.time.MicroTimestamp", 1704067200000001, NEW_YEAR.replace(microsecond=1)),
        ("io.debezium.time.NanoTimestamp", 1704067200000000000, NEW_YEAR),
        ("io.debezium.time.ZonedTimestamp", "2024-01-01T01:00:00+01:00", NEW_YEAR),
    ],
)
def test_connects_times_are_read_by_the_schema(name, value, expected):
    schema = struct(time={"name": name}, amount=CENTS)
    payload = {"contract_id": "A", "time": value, "amount": "/tQ="}  # -300 in two bytes
    assert not (reader := Reader(envelope="connect")).take({"schema": schema, "payload": payload})
    assert reader.live("A", "time", "amount") == [(expected, -3)]


def test_decimals_of_any_scale_and_bad_ones():
    schema = struct(contract_id={"name": "io.debezium.data.VariableScaleDecimal"}, amount=CENTS)
    ids = {"contract_id": {"scale": 0, "value": "ASAAAAAAAAAB"}}  # 0x012000000000000001
    amounts = ["AMNp", 7.5, "not base64", "A" * 400]
    reader = Reader(envelope="connect")
    reasons = reader.take(*({"schema": schema, "payload": ids | {"amount": a}} for a in amounts))
    assert reader.live(0x012000000000000001, "amount") == [(500.25,), (7.5,)]
    assert "not a number" in reasons[0] and "limit" in reasons[1]


def test_a_cloud_event_that_is_sent_again_counts_once():
    event = {"specversion": "1.0", "id": "1", "source": "/claims", "subject": "A"}
    event |= {"time": "2024-05-05T00:00:00Z", "data": {"amount": 450, "exposure": 3}}
    reader = Reader(envelope="cloudevents", contract_id="subject")
    assert not reader.take(event, event, event | {"source": "/broker"})
    assert not reader.take({"subject": "B", "exposure": 1})  # in binary mode the value is the data
    assert reader.premiums() == {"A": 130, "B": 80}
    assert "no object under" in reader.take(event | {"data": "<xml/>"})[0]


@pytest.mark.parametrize(
    ("message", "envelope"),
    [
        (change("c", 1, after=row()), "debezium"),
        (change("c", 1, after=row())["payload"], "debezium"),
        ({"contract_id": "A", "amount": 1, "__deleted": "true"}, "debezium"),
        ({"schema": struct(), "payload": {"amount": 1}}, "connect"),
        ({"specversion": "1.0", "data": {"amount": 1}}, "cloudevents"),
    ],
)
def test_a_forgotten_envelope_is_named(message, envelope):
    assert f"--envelope {envelope}" in Reader().take(message)[0]


LIFE = [
    change("r", 100, after=row(1)),
    change("r", 100, after=row(2, paid=50)),
    change("u", 110, row(1), row(1, paid=1200)),
    change("c", 120, after=row(3, "B", 70)),
    change("d", 130, row(2, paid=50)),
    None,
    change("u", 140, row(3, "B", 70), row(3, "A", 70)),  # to another policy
    change("u", 150, row(3, "A", 70), row(4, "A", 75)),  # under another id
    change("c", 160, after=row(5, "B", 10)),
    change("d", 170, {"id": 5, "policy": "", "loss": None, "paid": None}),  # only the key is logged
    None,
]


@pytest.mark.parametrize("size", [1, 3, 99])
@pytest.mark.parametrize("again", [0, 2, 6, 11])
def test_a_tables_changes_end_on_its_rows_whatever_is_repeated(size, again):
    reader, sent = Reader(envelope="debezium", **CLAIMS), LIFE + LIFE[again : again + 5]
    for start in range(0, len(sent), size):
        assert not reader.take(*sent[start : start + size])
    live = reader.live("A", "event_id", "amount", "time")
    assert (live, reader.live("B")) == ([("1", 1200, NEW_YEAR), ("4", 75, NEW_YEAR)], [])


def test_a_change_that_was_open_during_the_snapshot_wins_and_so_does_a_later_snapshot():
    reader = Reader(envelope="debezium", **CLAIMS)
    reader.take(change("r", 100, after=row()), change("u", 90, row(), row(paid=5)))
    assert reader.live("A", "amount") == [(5,)]
    reader.take(change("r", 200, after=row(paid=7)))
    assert reader.live("A", "amount") == [(7,)]


def test_an_incremental_snapshot_fills_gaps_and_undoes_nothing():
    reader = Reader(envelope="debezium", **CLAIMS)
    reader.take(change("c", 100, after=row()))
    chunk = [change("r", None, after=row(n), snapshot="incremental") for n in (1, 2)]
    assert not reader.take(change("u", 110, after=row(paid=5)), *chunk)
    assert reader.live("A", "amount") == [(5,), (900,)]


@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        ({"file": "bin.000009", "pos": 900}, {"file": "bin.000010", "pos": 4}),
        ({"scn": "99"}, {"scn": "100"}),
        ({"ts_ms": 1_710_000_000_000}, {"ts_ms": 1_710_000_000_001}),
    ],
    ids=["mysql", "oracle", "by time"],
)
def test_the_order_of_other_sources(earlier, later):
    reader = Reader(envelope="debezium", **CLAIMS)
    reader.take(change("u", None, row(), row(paid=5), **later))
    assert not reader.take(change("c", None, after=row(), **earlier))
    assert reader.live("A", "amount") == [(5,)]


def test_flattened_changes():
    def flat(lsn, deleted, **fields):
        payload = row(**fields) | {"__deleted": deleted, "__lsn": lsn}
        return {"schema": struct(loss=DAYS, paid=CENTS), "payload": payload}

    reader = Reader(envelope="debezium", **CLAIMS)
    assert not reader.take(flat(1, "false"), flat(2, "false", id_=2), flat(3, "true"))
    assert reader.live("A", "event_id") == [("2",)]
    assert "add.fields" in reader.take(flat(None, "false"))[0]
    assert "deletes are lost" in reader.take(row())[0]


def test_without_a_schema_a_day_is_not_taken_for_a_year():
    bare = change("c", 1, after=row(loss=9131) | {"paid": "900.00"})["payload"]
    assert "epoch-days" in Reader(envelope="debezium", **CLAIMS).take(bare)[0]
    reader = Reader(envelope="debezium", time_format="epoch-days", **CLAIMS)
    assert not reader.take(bare)
    assert reader.live("A", "time") == [(datetime(1995, 1, 1, tzinfo=UTC),)]


def test_what_cannot_be_followed_says_what_to_do():
    reader = Reader(envelope="debezium", **CLAIMS)
    assert (
        "REPLICA IDENTITY" in reader.take(change("d", 1, {"id": 9, "policy": 0, "paid": None}))[0]
    )
    assert "no row" in reader.take(change("t", 1))[0]
    nameless = Reader(envelope="debezium", contract_id="policy", amount="paid")
    assert "--event-id" in nameless.take(change("c", 1, after=row()))[0]


def test_under_a_valuation_the_sources_time_is_reported_and_policies_keep_their_own_ids():
    policy = {"id": 1, "policy": "A", "loss": 19723, "ends": None, "cars": 366 / 61}
    model = MODEL._with(valuation={})
    reader = Reader(model, "debezium", **CLAIMS, until="ends", exposure="cars")
    assert not reader.take(
        change("r", 22180101, after=policy, table="policies"),  # a place that looks like a date
        change("r", 22180101, after=row()),
        change("u", 22180200, row(), row() | {"paid": cents(1200)}),
    )
    assert reader.live("A", "event_id", "reported", "until") == [
        ("1", date(2024, 3, 9), None),
        ("policies:1", None, date.max),
    ]
    early = reader.engine.premiums(valued_at="2024-03-01").to_pylist()[0]
    assert early["observed"] * early["weight"] == pytest.approx(900)


def test_a_stray_first_message_does_not_settle_the_kind_of_time():
    stray, dated = ({"contract_id": "A", "amount": 1, "time": time} for time in (7, "2024-01-01"))
    fitted = Reader(MODEL._with(time_kind="dates"))
    assert "needs dates" in fitted.take(stray)[0]
    assert not fitted.take(dated)
    assert len((reader := Reader()).take(stray, dated, dated)) == 1
    assert reader.live("A", "time") == [(NEW_YEAR,)] * 2
