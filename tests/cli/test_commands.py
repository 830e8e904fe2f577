import csv
import gzip
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

MODEL = {"model": "buhlmann-straub", "collective": 100, "within": 400, "between": 100}
HEAD = "contract_id,time,amount,exposure\n"
LOG = HEAD + "007,2024-01-01,0.1,3\n7,2024-01-01,50,1\n007,2025-01-01,500,4\n"
PREMIUMS = {"007": (500.1 + 400) / (7 + 4), "7": (50 + 400) / (1 + 4)}
COLUMNS = ["contract_id", "weight", "observed", "credibility", "premium", "std_error", "events"]
STATES = ["--contract", "state", "--time", "quarter", "--exposure", "weight"]
REPLAY = ["replay", "log.csv", "--model", "model.json"]


@pytest.fixture(autouse=True)
def files(cli):
    Path("model.json").write_text(json.dumps(MODEL))
    Path("log.csv").write_text(LOG)


@pytest.fixture
def replay(cli):
    def run(text, *options):
        Path("log.csv").write_text(text, encoding="utf-8")
        return cli(*REPLAY, "--out", "-", *options)

    return run


def column(table, name="premium"):
    return {row["contract_id"]: float(row[name]) for row in table}


def rows_of(path):
    path = Path(path)
    if path.suffix == ".parquet":
        return pd.read_parquet(path).to_dict("records")
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", newline="") as file:
        return list(map(json.loads, file) if ".jsonl" in path.name else csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "csv.gz", "parquet", "jsonl", "jsonl.gz"])
def test_every_format_in_and_out(cli, suffix):
    frame, name = pd.read_csv("log.csv", dtype={"contract_id": str}), f"in.{suffix}"
    if suffix == "parquet":
        frame.to_parquet(name)
    elif "csv" in suffix:
        frame.to_csv(name, index=False)
    else:
        frame.to_json(name, orient="records", lines=True)
    done = cli("replay", name, "--model", "model.json", "--out", f"out.{suffix}")
    assert (done.status, done.out) == (0, "")
    table = rows_of(f"out.{suffix}")
    assert list(table[0]) == COLUMNS
    assert column(table) == pytest.approx(PREMIUMS, rel=1e-15, abs=0)


def test_summary_shows_the_ends_of_a_long_table(cli):
    Path("log.csv").write_text(HEAD + "".join(f"P{i:02},1,5,1\n" for i in range(50)))
    out = cli(*REPLAY).out
    assert all(words in out for words in ("P00", "P49", "30 more", "Read 50 rows"))
    assert "P25" not in out


def test_ids_that_look_like_formulas_are_guarded_and_read_back(replay):
    done = replay(HEAD + "".join(f"{id_},1,5,1\n" for id_ in ("=A1", "@x", "-5", "'a", '"a,b"')))
    assert set(column(done.table)) == {"'=A1", "'@x", "-5", "'a", "a,b"}
    options = ["--amount", "premium", "--exposure", "weight", "--out", "again.jsonl"]
    assert replay(done.out, *options).status == 0
    assert set(column(rows_of("again.jsonl"))) == {"=A1", "@x", "-5", "'a", "a,b"}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Contract ID,AMOUNT,Exposure\nA,800,4", ""),
        ("contract_id,ratio,exposure\nA,200,4", ""),
        ("p,amount,r,w\nA,1,200,4", "--contract p --ratio r --exposure w"),
        ("contract_id,amount,ratio\nA,4,200", "--exposure amount"),
        ("contract_id,amount,exposure,time\nA,800,4,noon", "--ignore time"),
        (
            HEAD + "A,02/03/2024,800,4\nA,01/04/2024,9,9",
            "--time-format %d/%m/%Y --as-of 02/03/2024",
        ),
        (HEAD + "A,86400,800,4", "--time-format epoch-seconds --as-of 1970-01-02"),
        ("contract_id,amount,exposure,a,b\nA,800,4,N,x", "--group a --group b"),
        ("contract_id,amount,exposure,i,r\nA,1,1,c,0\nA,800,4,c,1", "--event-id i --revision r"),
    ],
)
def test_column_options(replay, text, options):
    assert column(replay(text, *options.split()).table) == pytest.approx({"A": 150})


@pytest.mark.parametrize(("header", "claims"), [("count", 2), ("note", 1)])
def test_a_count_column_in_any_file_stops_inference(cli, header, claims):
    Path("model.json").write_text(json.dumps(MODEL | {"target": "severity"}))
    Path("log.csv").write_text(f"contract_id,exposure,{header}\nA,1,2\n")
    Path("claims.csv").write_text("Policy,amount\nA,5\n")
    options = ["--contract", "Policy", "--out", "-"]
    assert column(cli(*REPLAY, "claims.csv", *options).table, "weight") == {"A": claims}


BAD = LOG + 'B,2024-01-01,"12,5O0",1\nB,soon,1,1\n'


def test_bad_rows_stop_the_run_and_nothing_is_written(replay):
    Path("old.csv").write_text("old")
    done = replay(BAD, "--out", "old.csv")
    assert (done.status, done.out) == (2, "")
    assert 'log.csv, line 5, column "amount": "12,5O0" is not a number' in done.err
    assert "2 bad rows" in done.err
    assert Path("old.csv").read_text() == "old"
    assert len(list(Path().iterdir())) == 3


def test_rejects(replay):
    done = replay(BAD, "--rejects", "bad.csv")
    assert column(done.table) == pytest.approx(PREMIUMS)
    assert "2 set aside" in done.err
    assert [(r["file"], r["line"], r["column"], r["row"]) for r in rows_of("bad.csv")] == [
        ("log.csv", "5", "amount", 'B,2024-01-01,"12,5O0",1'),
        ("log.csv", "6", "time", "B,soon,1,1"),
    ]


def test_a_log_with_no_good_row_is_an_error_even_with_rejects(replay):
    done = replay(HEAD + "A,1,5x,1\n", "--rejects", "bad.csv")
    assert (done.status, done.out, len(rows_of("bad.csv"))) == (2, "", 1)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("replay", "one log at least"),
        ("replay none.csv", "Cannot read none.csv"),
        ("replay log.csv ./log.csv", "twice"),
        ("replay log.csv --amount Paid", "no such column"),
        ("replay log.csv --out log.csv", "already used"),
        ("replay log.csv --out out.xls", "picks the format"),
        ("replay log.csv --out none/out.csv", "no folder"),
        ("replay log.csv --rejects -", "needs a file"),
        ("replay log.csv --model nothing", "neither a file nor a model"),
        ("replay log.csv --model model.json --set within=1", "used as it is"),
        ("replay log.csv --set cap", "KEY=VALUE"),
        ("replay log.csv --set within=-1", "within"),
        ("replay log.csv --ignore exposure --target loss", "no exposure"),
        ("replay log.csv --as-of 3", "needs a date"),
        ("fit log.csv --model model.json", "already fitted"),
        ("simulate --model model.json --out new.csv --periods 0", "periods"),
        ("simulate --model model.json --out new.csv --seed -1", "seed"),
    ],
)
def test_bad_usage(cli, command, words):
    done = cli(*command.split())
    assert (done.status, done.out) == (2, "")
    assert words in done.err
    assert len(list(Path().iterdir())) == 2


def test_a_header_alone_is_refused(replay):
    done = replay(HEAD)
    assert done.status == 2
    assert "no rows" in done.err


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_any_other_failure_is_status_one(cli, monkeypatch):
    monkeypatch.delenv("STREAM_CRED_TRACEBACK")
    done = cli(*REPLAY, "--out", "/dev/full")
    assert done.status == 1
    assert "Traceback" not in done.err


@pytest.mark.parametrize(("last", "warned"), [("100,1", 0), ("20,1", 1), ("100,0.2", 1)])
def test_incomplete_last_period(replay, last, warned):
    text = HEAD + f"A,2021,100,1\nA,2022,100,1\nA,2023,100,1\nA,2024,{last}\n"
    assert replay(text).err.count("2024, looks incomplete") == warned
    assert "incomplete" not in replay(text, "--as-of", "2023").err


def test_fit_then_replay(cli, hachemeister):
    assert "Evidence" in cli("fit", hachemeister, *STATES, "--out", "fit.json").out
    assert cli("fit", hachemeister, *STATES, "--out", "-").out == Path("fit.json").read_text()
    table = cli("replay", hachemeister, *STATES, "--model", "fit.json", "--out", "-").table
    # actuar: predict(cm(~state, hachemeister, ratio.1:ratio.12, weight.1:weight.12))
    published = [2055.165, 1523.706, 1793.444, 1442.967, 1603.285]
    assert list(column(table).values()) == pytest.approx(published, abs=1e-3)


SIMULATED = [
    MODEL,
    MODEL | {"target": "severity", "time_kind": "none"},
    MODEL | {"target": "frequency", "period": "month", "time_kind": "periods"},
    {"model": "exact", "family": "poisson", "target": "frequency", "collective": 0.2,
     "prior_weight": 3},
    {"model": "sequential", "family": "normal", "precision": 1, "collective": 7, "between": 0.2,
     "scale": "log", "period": "quarter"},
]  # fmt: skip


@pytest.mark.parametrize("suffix", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize("model", SIMULATED)
def test_simulate_is_seeded_and_replayable(cli, model, suffix):
    Path("model.json").write_text(json.dumps(model))
    logs = [Path(f"{name}.{suffix}") for name in "abc"]
    for seed, log in zip((1, 1, 2), logs, strict=True):
        size = ["--contracts", 12, "--periods", 4]
        done = cli("simulate", "--model", "model.json", *size, "--seed", seed, "--out", log)
        assert done.status == 0, done.err
    assert logs[0].read_bytes() == logs[1].read_bytes() != logs[2].read_bytes()
    done = cli("replay", logs[0], "--model", "model.json", "--out", "-")
    assert done.status == 0, done.err
    assert column(done.table, "events") == Counter(row["contract_id"] for row in rows_of(logs[0]))


def python(*arguments):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["-m", "stream_cred", "replay", "--help"], {"numba", "scipy", "pyarrow"}),
        (["-c", "import stream_cred"], {"scipy", "typer"}),
    ],
)
def test_light_imports(arguments, unwanted):
    lines = python("-X", "importtime", *arguments).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "stream_cred" in loaded
    assert not loaded & unwanted


@pytest.mark.slow
def test_a_second_process_compiles_nothing():
    python("-m", "stream_cred", *REPLAY)
    assert "compiling" not in python("-m", "stream_cred", *REPLAY).stderr


def test_progress_shows_on_a_terminal_alone(cli, monkeypatch):
    assert "Reading" not in cli(*REPLAY).err
    reader, writer = pytest.importorskip("pty").openpty()
    monkeypatch.setenv("TERM", "xterm")
    with os.fdopen(writer, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        done = cli(*REPLAY, "--out", "-")
        print("end", file=terminal, flush=True)
        shown = b""
        while not shown.rstrip().endswith(b"end"):
            shown += os.read(reader, 2**16)
    os.close(reader)
    assert b"Reading" in shown
    assert column(done.table) == pytest.approx(PREMIUMS)


WISCONSIN = ["--contract", "PolicyNum", "--time", "Year", "--amount", "Claim", "--out", "-"]


def test_wisconsin_claims(cli, data):
    log = data / "wisconsin-claims.csv"
    table = cli("replay", log, *WISCONSIN, "--model", "sequential", "--set", "scale=log").table
    assert column(table, "events") == Counter(row["PolicyNum"] for row in rows_of(log))
    assert min(column(table).values()) > 0


def test_wisconsin_policies_and_claims(cli, data):
    logs = [data / "wisconsin-policies.csv", data / "wisconsin-claims.csv"]
    command = ["replay", *logs, *WISCONSIN, "--exposure", "BCcov"]
    capped, table = cli(*command, "--set", "cap=auto").table, cli(*command).table
    cover, losses = Counter(), Counter()
    for row in rows_of(logs[0]) + rows_of(logs[1]):
        cover[row["PolicyNum"]] += float(row.get("BCcov", 0))
        losses[row["PolicyNum"]] += float(row.get("Claim", 0))
    assert column(capped, "weight") == pytest.approx(dict(cover))
    assert min(column(capped).values()) > 0
    observed = {id_: losses[id_] / weight for id_, weight in cover.items() if weight}
    assert column([row for row in table if row["observed"]], "observed") == pytest.approx(observed)
