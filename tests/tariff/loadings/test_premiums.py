"""From a policy file and its tariffs to loaded premiums."""

import subprocess
import sys

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

from stream_cred import InputError
from stream_cred.errors import DataWarning
from stream_cred.tariff.loadings.premiums import load_premiums
from stream_cred.tariff.tariff import fit_tariff

pytestmark = pytest.mark.slow
pytest.importorskip("nutpie")
QUICK = {"level": 0.95, "scenarios": 20_000}


@pytest.fixture(scope="module")
def book(tmp_path_factory):
    """A folder with policies.csv and its three tariffs."""
    folder, rng, size = tmp_path_factory.mktemp("book"), np.random.default_rng(1), 3000
    area, value = rng.choice(["A", "B"], size, p=[0.9, 0.1]), rng.uniform(0, 2, size).round(2)
    exposure = rng.uniform(0.01, 1, size)
    count = rng.poisson(exposure * np.where(area == "A", 0.2, 0.5))
    amount = rng.gamma(2 * count, np.where(value > 1, 900, 500))
    columns = {"area": area, "value": value, "exposure": exposure, "count": count, "amount": amount}
    csv.write_csv(pa.table(columns), policies := folder / "policies.csv")
    for name, formula, family in (
        ("frequency", "area", "poisson"),
        ("severity", "bands(value, 1)", "gamma"),
        ("duration", "1", "unifed"),
    ):
        fixed = {"dispersion": 0.5} if family == "gamma" else {}
        fit_tariff(policies, formula, family, **fixed).save(folder / f"{name}.json")
    return folder


def tariffs(book, count=2):
    return [book / f"{name}.json" for name in ("frequency", "severity", "duration")[:count]]


def options(book):
    return [part for path in tariffs(book, 3) for part in (f"--{path.stem}", path)]


def test_classes_cross_the_tariffs(book):
    rows = csv.read_csv(book / "policies.csv")
    area, value, exposure = (rows[name].to_numpy() for name in ("area", "value", "exposure"))
    members = [(area == a) & ((value > 1) == high) for a in "AB" for high in (False, True)]
    found = load_premiums(rows, *tariffs(book), **QUICK)
    classes = found.classes.to_pydict()
    assert classes["area"] == ["A", "A", "B", "B"]
    assert classes["risks"] == [member.sum() for member in members]
    assert classes["exposure"] == pytest.approx([exposure[member].sum() for member in members])
    count, amount = rows["count"].to_numpy(), rows["amount"].to_numpy()
    rates = [count[area == a].sum() / exposure[area == a].sum() for a in "AB"]
    sizes = [amount[band].sum() / count[band].sum() for band in (value <= 1, value > 1)]
    assert classes["pure_premium"] == pytest.approx(np.outer(rates, sizes).ravel(), rel=0.02)
    assert min(classes["loading"]) > 0 and not len(found.subsidised)
    assert found.coverage == pytest.approx(0.95, abs=1e-3)
    backwards = load_premiums(rows[::-1], *tariffs(book), **QUICK)
    assert backwards.classes["premium"].to_pylist() == pytest.approx(classes["premium"])


def test_kept_premiums_are_spread_over_all_risks(book):
    returned, kept = (
        load_premiums(book / "policies.csv", *tariffs(book), returned=way, **QUICK).classes
        for way in (True, False)
    )
    share = returned["exposure"].to_numpy() / returned["risks"].to_numpy()
    for name in ("pure_premium", "premium"):
        np.testing.assert_allclose(kept[name], returned[name].to_numpy() * share, rtol=1e-6)


def test_each_category_meets_the_level(book):
    given = (book / "policies.csv", *tariffs(book, 3))
    found = load_premiums(*given, risks_cv=0.3, categories=[1, 200], **QUICK)
    assert found.categories["category"].to_pylist() == ["(1, 200]", "(200, inf]"]
    assert found.categories["coverage"].to_pylist() == pytest.approx([0.95] * 2, abs=2e-4)
    assert found.coverage > 0.95


def test_a_small_class_is_subsidised(book):
    rows = {"area": ["A"] * 500 + ["B"], "value": [0.5] * 501, "exposure": [1] * 500 + [0.01]}
    with pytest.warns(DataWarning, match=r"1 of 2 classes \(1 risk\), and zero in 1"):
        found = load_premiums(rows, *tariffs(book), **QUICK)
    assert found.subsidised["area"].to_pylist() == ["B"]
    assert not len(load_premiums(rows, *tariffs(book), measure="tail", **QUICK).subsidised)
    with pytest.raises(InputError, match=r"for the category \(0, 1\]"):
        load_premiums(rows, *tariffs(book), categories=[1], **QUICK)


def test_rows_with_ids_are_counted_as_they_now_stand(book):
    rows = {"event_id": list("aabbcc"), "revision": [0, 0, 0, 1, 0, 1], "void": [0] * 5 + [1]}
    rows |= {"area": ["B"] * 6, "value": [1] * 6, "exposure": [1, 1, 1, 0.5, 1, 1]}
    [found] = load_premiums(rows, *tariffs(book), **QUICK).classes.to_pylist()
    assert (found["risks"], found["exposure"]) == (2, 1.5)


@pytest.mark.parametrize(
    ("rows", "choices", "message"),
    [
        ({"area": ["Z"]}, {}, 'row 0: the row has the unknown level "Z"'),
        ({"value": [None]}, {}, 'lacks the tariff\'s rating factor "value"'),
        ({"exposure": [0]}, {}, "no risks to charge"),
        ({}, {"categories": [2, 1]}, "rising order"),
        ({}, {"risks_cv": -1}, "coefficient of variation"),
    ],
)
def test_bad_input(book, rows, choices, message):
    rows = {"area": ["A"], "value": [1], "exposure": [1]} | rows
    with pytest.raises(InputError, match=message):
        load_premiums(rows, *tariffs(book), **QUICK, **choices)


def test_advice_in_python_names_keywords(book):
    frequency, severity = tariffs(book)
    risks = {"area": ["A"], "value": [1], "exposure": [1]}
    with pytest.raises(InputError, match="give more `scenarios`"):
        load_premiums(risks, frequency, severity, level=0.99999)
    with pytest.raises(InputError, match='use measure="tail"'):
        load_premiums(risks, frequency, severity, level=0.1)
    with pytest.raises(InputError, match="fitted with `family` poisson"):
        load_premiums(risks, severity, severity, **QUICK)


def test_the_command(book, cli):
    command = ["tariff", "load", book / "policies.csv", *options(book), "--scenarios", 20_000]
    expected = load_premiums(book / "policies.csv", *tariffs(book, 3), **QUICK).classes["premium"]
    written = cli(*command, "--level", 0.95, "--out", "-")
    assert [float(row["premium"]) for row in written.table] == expected.to_pylist()
    shown = cli(*command, "--level", 0.3, "--categories", "200", "--not-returned").out
    assert "Subsidised classes" in shown and "(200, inf]" in shown
    for bad, message in (
        (["--level", 0.99999], "No allocation"),
        (["--categories", "a,b"], "rising order"),
        (["--frequency", book / "severity.json"], "--family poisson"),
    ):
        refused = cli(*command, *bad)
        assert refused.status == 2 and message in refused.err


def test_the_command_reads_a_file_as_it_is_told(book, cli, tmp_path):
    (tmp_path / "risks.csv").write_text("area;value;exposure\n" + "A;1;1,500\n" * 100)
    command = ["tariff", "load", "risks.csv", *options(book)[:4], "--scenarios", 5000, "--out", "-"]
    for mark, exposure in ((",", 150), (".", 150_000)):
        [found] = cli(*command, "--decimal", mark).table
        assert float(found["exposure"]) == exposure


def test_a_rejected_row_is_written_once(book, cli, tmp_path):
    (tmp_path / "risks.csv").write_text("area,value,exposure\nZ,1,1\n" + "A,1,1\n" * 100)
    cli("tariff", "load", "risks.csv", *options(book), "--scenarios", 5000, "--rejects", "bad.csv")
    assert csv.read_csv("bad.csv")["line"].to_pylist() == [2]


def test_help_needs_no_compiler():
    script = "import sys, stream_cred.cli.commands.tariff_load; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
