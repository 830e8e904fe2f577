"""A store of format 1, whose policy terms were cut into pieces, gains a valuation."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import stream_cred as sc
from tests.support import instant

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"
VALUED = sc.BuhlmannStraub(collective=100, within=400, between=100, valuation={})
# A earns 1 a day from 1 July 2023, and B earns 2 from 1 October. The claim is of 31 March 2024.
EARNED = [275, 2 * 183]
POLICIES = """\
contract_id,time,end,exposure,event_id
A,2023-07-01,2024-06-30,366,P-1
B,2023-10-01,2024-09-30,732,
"""


@pytest.fixture
def store(tmp_path):
    return shutil.copy(FIXTURES / "terms.db", tmp_path)


def version(store):
    with closing(sqlite3.connect(store)) as connection:
        return connection.execute("PRAGMA user_version").fetchone()[0]


def weights(engine, **past):
    return engine.premiums(**past)["weight"].to_pylist()


def test_pieces_end_with_their_periods(store):
    with sc.Engine.open(store) as engine:
        before = instant()
        assert weights(engine) == pytest.approx([366, 732])
        assert weights(engine, valued_at=2023) == pytest.approx([184, 2 * 92])
        engine.set_model(VALUED)
    with sc.Engine.open(store) as engine:
        assert weights(engine, valued_at=2023) == pytest.approx([184, 2 * 92])
        assert weights(engine, valued_at=2024) == pytest.approx([366, 732])
        assert weights(engine, known_at=before) == pytest.approx([366, 732])
    assert version(store) == 1


@pytest.mark.parametrize(("revision", "exposure"), [(0, 366), (1, 3660)])
def test_a_whole_term_replaces_its_pieces(store, revision, exposure):
    term = {"time": "2023-07-01", "until": "2024-06-30", "event_id": "P-1", "revision": revision}
    with sc.Engine.open(store) as engine:
        engine.set_model(VALUED)
        assert engine.update("A", **term, exposure=exposure).status == "revised"
    with sc.Engine.open(store) as engine:
        assert engine.update("A", **term, exposure=exposure).status == "duplicate"
        assert engine.premium("A").weight == pytest.approx(EARNED[0] * exposure / 366)
        assert weights(engine, valued_at=2024)[0] == pytest.approx(exposure)
    assert version(store) == 2


def test_its_policy_file_is_still_known(store, cli):
    with sc.Engine.open(store) as engine:
        engine.set_model(VALUED)
    Path("policies.csv").write_text(POLICIES + "C,2024-01-01,2024-12-31,366,P-3\n")
    options = ("--until", "end", "--store", store, "--valued-at", "2024", "--out", "-")
    rows = cli("replay", "policies.csv", *options).table
    assert [float(row["weight"]) for row in rows] == pytest.approx([366, 732, 366])
