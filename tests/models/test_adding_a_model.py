"""Follow the manual's page on adding a model, in a copy of the repository."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.exhaustive
ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "internals" / "adding-a-model.md").read_text(encoding="utf-8")
FILE = re.compile(r"^```(py|diff)\n# (\S+)\n(.*?)^```$", re.M | re.S)
INSERTION = re.compile(r"^ (.*\n)\+(.*\n)", re.M)


def follow_the_page(copy):
    for language, name, text in FILE.findall(PAGE):
        path = copy / name
        path.parent.mkdir(exist_ok=True)
        if language == "diff":
            insertions, text = INSERTION.findall(text), path.read_text(encoding="utf-8")
            for line, new in insertions:
                assert text.count(line) == 1, line
                text = text.replace(line, line + new)
        path.write_text(text, encoding="utf-8")


def test_the_pages_model_passes_the_tests_of_every_model(tmp_path):
    for folder in ("stream_cred", "tests", "examples", "scripts"):
        shutil.copytree(ROOT / folder, tmp_path / folder, ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    follow_the_page(tmp_path)

    def run(*arguments):
        """With the compiler off, since the copy has no cached kernels."""
        env = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            [sys.executable, "-m", *arguments], cwd=tmp_path, env=env, capture_output=True
        )
        assert done.returncode == 0, (done.stdout + done.stderr).decode()

    tests = ("tests/models/test_contract.py", "tests/test_docstrings.py", "tests/test_format_1.py")
    chosen = "smoothing and not cached or every_registered or has_a_file"
    run("pytest", *tests, "-k", chosen, "-W", "ignore:overflow")  # hashes overflow on purpose
    (tmp_path / "claims.csv").write_text("contract_id,amount\nA,100\nB,300\n")
    run("stream_cred", "fit", "claims.csv", "--model", "smoothing", "--out", "model.json")
    assert '"collective": 200.0' in (tmp_path / "model.json").read_text()
