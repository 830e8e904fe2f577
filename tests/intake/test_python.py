"""Frames as people hold them, and the commands' reading options as keywords."""

import subprocess
import sys
from pathlib import Path

import pandas as pd
import polars as pl
import pytest

import stream_cred as sc
from tests.intake.support import MODELS, premium

ROWS = pd.DataFrame(
    {"contract_id": list("AAAABBBBCCCC"), "time": [2022, 2022, 2023, 2023] * 3, "exposure": 1}
    | {"amount": [10, 90, 20, 100, 200, 300, 190, 330, 400, 520, 380, 560]}
)


@pytest.mark.parametrize(
    "frame",
    [
        ROWS.set_index("time"),
        ROWS.set_index("time", drop=False),
        ROWS.groupby(["contract_id", "time"]).sum(),
        pl.from_pandas(ROWS).lazy(),
        pl.from_pandas(ROWS).with_columns(unused=pl.lit(1).cast(pl.Int128)),
        pl.from_pandas(ROWS).with_columns(pl.col("amount").cast(pl.Int128)),
    ],
    ids=["index", "index and column", "two levels", "lazy", "odd and unread", "odd and read"],
)
def test_frames(frame):
    # Each contract's two years differ by 10 in their ratio, and weigh 2: 2 · 2 · 5² = 100.
    assert sc.fit(frame).within == pytest.approx(100)


def test_an_extension_type_is_never_its_storage(cli):
    spans = pd.arrays.IntervalArray.from_breaks([0, 1])
    with pytest.raises(sc.InputError, match=r"pandas\.interval"):
        sc.Engine(MODELS["plain"]).update_many(pd.DataFrame({"contract_id": "A", "amount": spans}))


@pytest.mark.slow
def test_a_period_in_a_process_without_pandas(tmp_path):
    quarters = pd.PeriodIndex(["2022Q1", "2023Q1"], freq="Q")
    frame = pd.DataFrame(
        {"contract_id": "A", "time": quarters, "amount": [1000, 100], "exposure": 4}
    )
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_feather(tmp_path / "b.arrow")
    MODELS["decay"].save(tmp_path / "m.json")
    command = [
        sys.executable,
        "-m",
        "stream_cred",
        "replay",
        "a.parquet",
        "b.arrow",
        "--model",
        "m.json",
    ]
    done = subprocess.run([*command, "--out", "-"], cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout.splitlines()[1].startswith("A,12,100,"), done.stderr


OPTIONS = {
    "columns": {"contract_id": "Policy", "time": "Day", "amount": "Paid+Reserve"},
    "encoding": "cp1250", "delimiter": ";", "decimal": ",", "day_first": True, "missing": "?",
    "ignore": "count", "where": {"Line": ["car", "van"]}, "rejects": "rejects.csv",
}  # fmt: skip


def test_each_function_takes_the_reading_options(cli):
    lines, plain = ["Policy;Day;Paid;Reserve;exposure;count;Line"], []
    for n in range(16):
        id_, year, paid = "ŁB"[n % 2], 2020 + n // 4, 1000 + 37 * (n * n % 11) + 500 * (n % 2)
        lines.append(
            f"{id_};01/02/{year};{paid // 1000}.{paid % 1000:03};?;1;x;{['car', 'van'][n % 2]}"
        )
        plain.append({"contract_id": id_, "time": f"{year}-02-01", "amount": paid, "exposure": 1})
    lines += ["B;01/02/2020;5;5;1;x;home", "B;never;5;5;1;x;car"]
    Path("c.csv").write_text("\n".join(lines), "cp1250")
    assert sc.fit("c.csv", **OPTIONS).within == sc.fit(plain).within
    assert sc.backtest("c.csv", "exact", **OPTIONS) == sc.backtest(plain, "exact")
    (engine := sc.Engine(MODELS["plain"])).update_many("c.csv", **OPTIONS)
    assert engine.premium("B").premium == premium(sum(row["amount"] for row in plain[1::2]), 8)
    assert "never" in Path("rejects.csv").read_text()


def test_a_frame_takes_them_too():
    frame = {
        "contract_id": ["A", "A"],
        "claim": [1, 1],
        "amount": ["1.000,5", "2"],
        "time": [45000] * 2,
    }
    engine = sc.Engine(MODELS["severity"])
    engine.update_many(
        frame, columns={"event_id": "claim"}, payments=True, decimal=",", time_format="excel"
    )
    assert engine.premium("A").premium == premium(1002.5, 1)
    with pytest.raises(TypeError, match="decimals"):
        engine.update_many(frame, decimals=",")


@pytest.mark.parametrize("call", [sc.fit, sc.backtest, sc.Engine(MODELS["plain"]).update_many])
@pytest.mark.parametrize(
    ("frame", "words"),
    [
        (ROWS.assign(time="2022Q1"), "`time_format`"),
        (ROWS.rename(columns={"contract_id": "Policy"}), 'columns={"contract_id": "Policy"}'),
    ],
)
def test_errors_speak_of_keywords(call, frame, words):
    with pytest.raises(sc.InputError) as caught:
        call(frame)
    assert words in str(caught.value) and "--" not in str(caught.value)


def test_a_value_that_looks_like_an_option_is_shown_as_it_is():
    with pytest.raises(sc.InputError, match='"--amount x" is not a number'):
        sc.Engine(MODELS["plain"]).update_many({"contract_id": ["A"], "amount": ["--amount x"]})
