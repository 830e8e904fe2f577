"""The tests themselves: what the Makefile's targets run, and what a test file may import."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PYTEST_LINE = re.compile(
    r'^(?P<target>[\w-]+):.*\n(?:\t.*\n)*?\t\$\(PYTEST\) -m "(?P<marks>.*)"$', re.M
)


def collected(marks=""):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-m", marks]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
    return {line for line in done.stdout.splitlines() if line.startswith("tests/")}


def folders_of(tests):
    return {Path(test.partition("::")[0]).parent for test in tests}


@pytest.mark.exhaustive
def test_make_test_all_runs_each_test_once_and_make_test_touches_every_part():
    makefile = (ROOT / "Makefile").read_text()
    tiers = {line["target"]: collected(line["marks"]) for line in PYTEST_LINE.finditer(makefile)}
    suite = collected()

    assert "\ntest-all: test\n" in makefile
    assert tiers["test"] | tiers["test-all"] == suite
    assert not tiers["test"] & tiers["test-all"]
    assert tiers["quick"] < tiers["test"]
    assert folders_of(tiers["test"]) == folders_of(suite)


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_no_file_imports_a_test_file():
    """What tests share belongs in a support.py or a conftest.py."""
    imports = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in sorted((ROOT / "tests").rglob("*.py"))
        for name in imported_names(path)
        if re.search(r"\btest_", name)
    ]
    assert imports == []
