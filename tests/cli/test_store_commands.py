"""The commands that work on a store, and how it knows a file."""

import json
import os
import shutil
from datetime import UTC, datetime
from pathlib import Path

import pyarrow.csv
import pyarrow.parquet
import pytest

import stream_cred as sc
from stream_cred.files.tuning import TUNING as FILES_TUNING
from tests.support import MODELS
from tests.twins.engine import Twin

MODEL, STORE = MODELS["buhlmann-straub"], ("--store", "book.db")
ROWS = [(f"POL-{n % 4}", 1 + n // 8, 20 + 30 * (n % 4) + n % 7, 1 + n % 3) for n in range(40)]
PANEL = ("--contract", "state", "--time", "quarter", "--exposure", "weight")


def write(rows, name="log.csv", ids=False):
    lines = [[*row, f"E{n}"] for n, row in enumerate(rows)]
    lines.insert(0, ["contract_id", "time", "amount", "exposure", "event_id" if ids else "note"])
    Path(name).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))
    return name


def expected(rows, model=MODEL, as_of=None):
    twin = Twin(model)
    for contract_id, time, amount, exposure in rows:
        twin.update(contract_id, time=time, amount=amount, exposure=exposure)
    return pytest.approx({row["contract_id"]: row["premium"] for row in twin.premiums(as_of)})


@pytest.fixture
def replay(cli):
    MODEL.save("model.json")
    return lambda *arguments: cli("replay", *arguments, *STORE, "--model", "model.json")


@pytest.fixture
def premiums(cli):
    def read(*arguments):
        rows = cli("premiums", *STORE, *arguments, "--out", "-").table
        return {row["contract_id"]: float(row["premium"]) for row in rows}

    return read


def test_the_same_rows_change_nothing(replay, premiums):
    assert "Events: 40 applied." in replay(write(ROWS)).out
    table = pyarrow.csv.read_csv("log.csv")
    pyarrow.parquet.write_table(table, "log.parquet")
    Path("log.jsonl").write_text("\n".join(map(json.dumps, table.to_pylist())))
    for name in ("log.csv", shutil.copy("log.csv", "copy.csv"), "log.parquet", "log.jsonl"):
        assert "Events: 40 already in the store." in replay(name).out
        reading, writing = os.pipe()
        with os.fdopen(reading, "rb"):
            with os.fdopen(writing, "wb") as pipe:
                pipe.write(Path(name).read_bytes())
            assert "Events: 40 already in the store." in replay(f"/dev/fd/{reading}").out
    assert premiums() == expected(ROWS)


@pytest.mark.parametrize("block", [61, 2**21])
def test_a_growing_file(replay, premiums, monkeypatch, block):
    monkeypatch.setattr(FILES_TUNING, "block_bytes", block)
    for size in (1, 2, 3, 11, 12, 29, 40):
        assert replay(write(ROWS[:size])).status == 0
        assert premiums() == expected(ROWS[:size])
    assert "11 already" in replay(write(ROWS[:11])).out
    assert replay(write(ROWS[:11] + ROWS[20:])).status == 2


@pytest.mark.parametrize("ids", [False, True])
def test_a_changed_file_whose_old_rows_had_no_ids(replay, premiums, ids):
    replay(write(ROWS[:20]))
    refusal = replay(write(ROWS[20:], ids=ids))
    assert refusal.status == 2
    assert "--append" in refusal.err
    assert premiums() == expected(ROWS[:20])
    for _ in range(2):
        assert replay("log.csv", "--append").status == 0
        assert premiums() == expected(ROWS)


def test_a_changed_file_with_ids(replay, premiums):
    replay(write(ROWS[:20], ids=True))
    header, *lines = Path(write(ROWS, ids=True)).read_text().splitlines()
    Path("log.csv").write_text("\n".join([header, *lines[::-1]]))
    assert "20 applied, 20 duplicate" in replay("log.csv").out
    assert premiums() == expected(ROWS)


def test_a_path_follows_the_known_file_that_is_put_there(replay, premiums):
    replay(write(ROWS[:10]), write(ROWS[10:20], "other.csv"))
    replay(write(ROWS[10:20]))
    assert replay(write(ROWS[10:])).status == 0
    assert premiums() == expected(ROWS)


def test_a_file_that_only_starts_alike_is_warned_of(replay):
    replay(write(ROWS[:20]))
    assert "count twice" in replay(write(ROWS[:5] + ROWS[20:], "other.csv")).err


def test_rows_set_aside_stay_in_the_rejects(replay, premiums):
    bad = [("POL-1", 2, "oops", 1), ("POL-1", "2026-01-01", 5, 1)]
    for size in (20, 20, 40):
        log = write(ROWS[:10] + bad + ROWS[10:size])
        assert "2 set aside" in replay(log, "--rejects", "bad.csv").out
        assert pyarrow.csv.read_csv("bad.csv")["line"].to_pylist() == [12, 13]
        assert premiums() == expected(ROWS[:size])


def test_a_file_that_gave_nothing_is_not_remembered(replay, premiums):
    replay(write(ROWS[:20], "first.csv"))
    assert replay(write([("POL-1", "2026-01-01", 5, 1)]), "--rejects", "bad.csv").status == 2
    assert replay(write(ROWS[20:])).status == 0
    assert premiums() == expected(ROWS)


@pytest.mark.parametrize(
    "choice",
    [
        "--model buhlmann-straub --set cap=auto --set method=buhlmann-gisler",
        "--set half-life=4 --period quarter --target loss",
        "--model exact --set family=normal",
    ],
)
def test_the_same_command_twice(cli, hachemeister, choice):
    command = ("replay", hachemeister, *PANEL, *STORE, "--out", "-")
    first, second = (cli(*command, *choice.split()) for _ in range(2))
    assert (first.status, second.status, second.out) == (0, 0, first.out)
    assert "set-model" in cli(*command, "--set", "collective=1").err


def test_an_interrupted_replay_is_finished_by_another(replay, premiums, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    replay(write(ROWS[:10]))
    for step, stored in (
        ("engine.intake.logs.Intake._review", 10),
        ("cli.summary.describe_intake", 40),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(f"stream_cred.{step}", interrupt)
            assert replay(write(ROWS)).status != 0
        assert premiums() == expected(ROWS[:stored])
    assert replay("log.csv").status == 0
    assert premiums() == expected(ROWS)


@pytest.mark.parametrize("rows", [[*ROWS, ("POL-1", 2, "oops", 1)], ROWS[:1]], ids=["row", "fit"])
def test_a_failed_first_run_leaves_no_store(cli, rows):
    assert cli("replay", write(rows), *STORE).status == 2
    assert [*Path().iterdir()] == [Path("log.csv")]


def test_premiums_of_other_times_and_models(cli, replay, premiums):
    replay(write(ROWS[:20]))
    then = datetime.now(UTC).isoformat()
    replay(write(ROWS))
    MODELS["gamma"].save("gamma.json")
    assert cli("set-model", *STORE, "--model", "gamma.json").status == 0
    assert premiums("--as-of", 2) == expected(ROWS, MODELS["gamma"], 2)
    assert premiums("--known-at", then) == expected(ROWS[:20])
    named = premiums("POL-3", "new", "POL-0", "--known-at", then)
    assert named.pop("new") == MODEL.collective
    assert named == expected([row for row in ROWS[:20] if row[0] in ("POL-0", "POL-3")])
    assert "buhlmann-straub" in cli("premiums", *STORE, "--known-at", "2001-01-01").out
    assert "set-model" in replay("log.csv").err


def test_explain(cli, replay):
    replay(write(ROWS))
    steps = cli("explain", *STORE, "POL-1", "--out", "-").table
    assert {"POL-1": float(steps[-1]["premium_after"])} == expected(ROWS[1::4])
    assert len(cli("premiums", *STORE, "--known-at", steps[0]["accepted_at"], "--out", "-").table)
    assert cli("explain", *STORE, "POL-1").out.count(" live ") == 10
    for name in ("steps.jsonl", "steps.parquet"):
        assert cli("explain", *STORE, "POL-1", "--out", name).status == 0


def test_erase(cli, replay, premiums):
    replay(write(ROWS))
    assert "Erased 10 events" in cli("erase", *STORE, "POL-1").out
    replay("log.csv")
    assert premiums() == expected([row for row in ROWS if row[0] != "POL-1"])


def test_fit_reads_a_store(cli, hachemeister):
    MODEL.save("model.json")
    cli("replay", hachemeister, *PANEL, *STORE, "--model", "model.json")
    before = Path("book.db").read_bytes()
    fitted = json.loads(cli("fit", *STORE, "--out", "-").out)
    # actuar: cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12)
    assert (fitted["collective"], fitted["between"]) == pytest.approx((1683.713, 89638.73))
    assert Path("book.db").read_bytes() == before


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("premiums --store none.db", "no store"),
        ("erase --store none.db A", "no store"),
        ("set-model --store none.db --model model.json", "no store"),
        ("premiums --store log.csv", "log.csv"),
        ("premiums --store book.db --known-at 3", "not a date"),
        ("premiums --store book.db --out book.db", "already used"),
        ("explain --store book.db A", "no event"),
        ("erase --store book.db A", "no event"),
        ("set-model --store book.db --model none.json", "none.json"),
        ("fit --store book.db", "no events"),
        ("fit --store book.db log.csv", "not both"),
        ("fit --store book.db --amount Paid", "for logs"),
        ("replay log.csv --store none/book.db", "none"),
        ("replay log.csv --append", "--store"),
        ("replay log.csv --no-history", "model file"),
        ("replay log.csv --no-history --store book.db", "--store needs"),
        ("replay log.csv --no-history --as-of 2", "--as-of needs"),
    ],
)
def test_refusals(cli, replay, command, words):
    write(ROWS)
    sc.Engine.open("book.db", MODEL).close()
    outcome = cli(*command.split())
    assert (outcome.status, outcome.out) == (2, "")
    assert words in outcome.err
    assert not Path("none.db").exists()


def test_a_store_in_use(cli, replay, monkeypatch):
    monkeypatch.delenv("STREAM_CRED_TRACEBACK")
    with sc.Engine.open("book.db", MODEL):
        assert replay(write(ROWS)).status == 1
        assert cli("premiums", *STORE).status == 0


@pytest.mark.parametrize("more", [(), ("--rejects", "bad.csv")])
def test_a_column_that_is_not_an_id(cli, data, more):
    columns = "--contract PolicyNum --time Year --amount Claim --event-id ClaimNum"
    outcome = cli("replay", data / "wisconsin-claims.csv", *columns.split(), *STORE, *more)
    assert outcome.status == 2
    assert '"ClaimNum" is not an id' in outcome.err
    assert not any(Path().iterdir())
