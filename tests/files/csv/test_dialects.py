"""Random logs in random dialects read back as the same events; no bytes can do worse than fail."""

import contextlib
import csv
import gzip
import io
from datetime import UTC, date, datetime
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stream_cred as sc
from stream_cred.events.naming import Naming
from stream_cred.files import open_log

IDS = st.sampled_from(["007", "7", "Å-1", "A B", "a,b", "x;y", 'q"t', "two\nlines", "1.50", "1e3"])
DATES = st.dates(date(1990, 1, 1), date(2030, 12, 31))
EVENTS = st.lists(st.tuples(IDS, DATES, st.integers(-(10**9), 10**9)), max_size=12)
# One row that settles the order of day and month, and the decimal mark.
SETTLES = ("P", date(2024, 3, 25), 123_456_78)
DATE_FORMS = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%y", "%B %d, %Y"]
MARKS = [("", "."), (",", "."), (".", ","), ("", ","), (" ", ","), ("'", ".")]


def events_in(path):
    with open_log([path], Naming()) as log:
        batches = list(log.batches(0))
        assert not [refusal for batch in batches for refusal in batch.refusals()]
    return [
        (contract, datetime.fromtimestamp(time / 1e6, UTC).date(), round(amount * 100))
        for batch in batches
        for contract, (time, amount, *_) in zip(
            batch.contract_id.to_pylist(), batch.records.tolist(), strict=True
        )
    ]


@pytest.mark.exhaustive
@settings(max_examples=300)
@given(EVENTS, st.data())
def test_a_log_reads_back_whatever_its_dialect(tmp_path, events, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    events.insert(data.draw(st.integers(0, len(events))), SETTLES)
    date_form, (thousands, decimal) = pick(*DATE_FORMS), pick(*MARKS)
    money, negative = pick("{}", "${}", "{} €"), pick("-{}", "({})", "{}-")

    def amount(cents):
        digits = f"{abs(cents) / 100:,.2f}".translate({44: thousands, 46: decimal})
        return (negative if cents < 0 else "{}").format(money.format(digits))

    header = pick(["contract_id", "time", "amount"], ["Contract ID", "TIME", "Amount"])
    rows = [[contract, day.strftime(date_form), amount(cents)] for contract, day, cents in events]
    rows.insert(data.draw(st.integers(0, len(rows))), pick([], ["", "", ""], header))
    title = pick([], [["Claims"], []], [["Claims", "", ""], ["", "", ""]])
    style = {"delimiter": pick(*",;\t|"), "lineterminator": pick("\n", "\r\n")}
    writer = csv.writer(
        text := io.StringIO(), **style, quoting=pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    )
    writer.writerows([*title, header, *rows])
    content = text.getvalue().encode(pick("utf-8", "utf-8-sig", "utf-16"))
    (tmp_path / "log.csv").write_bytes(pick(bytes, gzip.compress)(content))
    assert events_in(tmp_path / "log.csv") == events


STARTS = [
    b"",
    b"contract_id,time,amount\n",
    b"\xff\xfe",
    b"\x1f\x8b",
    b"\x28\xb5\x2f\xfd",
    b"PK\3\4",
]
STARTS += [
    b"PAR1",
    b"ARROW1",
    b"\xff" * 4,
    b"[{",
    b'{"contract_id":',
    b"sep=;\ncontract_id;amount\n",
]
PIECES = st.sampled_from(
    [*b', ; " \n \r \0 1 1,5 1/2/24 - ( $ Total { } [ : \xe9'.split(b" "), b" "]
)


@pytest.mark.slow
@settings(max_examples=500)
@given(st.sampled_from(STARTS), st.lists(PIECES | st.binary(max_size=6), max_size=30))
def test_any_bytes_give_a_result_or_an_input_error(tmp_path, start, pieces):
    (path := Path(tmp_path, "log.csv")).write_bytes(start + b"".join(pieces))
    with contextlib.suppress(sc.InputError):
        assert sc.fit(path, within=1, between=1, collective=1).collective == 1


def test_json_that_is_all_too_deep_names_the_limit(cli):
    Path("log.jsonl").write_text('{"contract_id":' + "[" * 200_000)
    assert (
        "line 1, the text is nested deeper than the limit of 32" in cli("replay", "log.jsonl").err
    )
