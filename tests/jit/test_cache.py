"""A kernel on disk is used again only while everything that went into it is unchanged."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import stream_cred

pytestmark = pytest.mark.slow
SOURCES = {
    "__init__.py": "",
    "constants.py": """
import numpy as np
NARROW = np.dtype("uint8")
SCALE = np.float64(2)
TABLE = np.array([1.0, 2.0])
PAIR = (10, 20)
""",
    "helpers.py": """
from stream_cred.jit.compile import inline
@inline
def double(x):
    return 2 * x
""",
    "toy.py": """
import numpy as np
from stream_cred.constants import NARROW, PAIR, SCALE, TABLE
from stream_cred.helpers import double
from stream_cred.jit.compile import kernel
from stream_cred.jit.text import count_bits
@kernel
def run(x, zero):
    bits = count_bits(np.uint64(x))
    return bits, NARROW.type(x), SCALE * x, TABLE[1], PAIR[1], double(x), x / zero
""",
}
PROGRAM = """
from stream_cred.toy import run
try:
    print(*run(264, 0.0))
except ZeroDivisionError:
    print("raised")
print("loaded" if run.stats.cache_hits else "compiled")
"""
FIRST = "2 8 528.0 2.0 20 528 inf"  # 264 is 100001000 in binary, and 8 in one byte


def run(folder, program=PROGRAM):
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    environment["HOME"] = os.devnull
    command = [sys.executable, "-B", "-c", program]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert ("is compiling" in done.stderr) == ("compiled" in done.stdout)
    return done.stdout.splitlines()


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A package of the real jit/ and one toy kernel, which has been compiled once."""
    package = tmp_path_factory.mktemp("cache") / "stream_cred"
    jit = Path(stream_cred.__file__).parent / "jit"
    shutil.copytree(jit, package / "jit", ignore=shutil.ignore_patterns("__pycache__"))
    for name, text in SOURCES.items():
        (package / name).write_text(text)
    assert run(package.parent) == [FIRST, "compiled"]
    return package


@pytest.fixture
def package(original, tmp_path):
    return shutil.copytree(original, tmp_path / "stream_cred")


def test_an_unchanged_kernel_is_loaded(package):
    assert run(package.parent) == [FIRST, "loaded"]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("jit/text.py", "builder.ctpop(", "builder.neg(", "-264 8 528.0 2.0 20 528 inf"),
        ("jit/compile.py", '"error_model": "numpy"', '"error_model": "python"', "raised"),
        ("constants.py", "uint8", "uint16", "2 264 528.0 2.0 20 528 inf"),
        ("constants.py", "float64(2)", "float64(3)", "2 8 792.0 2.0 20 528 inf"),
        ("constants.py", "2.0]", "2.000000000001]", "2 8 528.0 2.000000000001 20 528 inf"),
        ("constants.py", "20)", "21)", "2 8 528.0 2.0 21 528 inf"),
        ("helpers.py", "2 * x", "x + 1", "2 8 528.0 2.0 20 265 inf"),
    ],
    ids=["intrinsic", "options", "dtype", "scalar", "array", "tuple", "helper"],
)
def test_an_edit_outside_the_kernels_file_takes_effect(package, name, old, new, expected):
    path = package / name
    path.write_text(path.read_text(encoding="utf-8").replace(old, new), encoding="utf-8")
    assert run(package.parent) == [expected, "compiled"]


@pytest.mark.exhaustive
@pytest.mark.parametrize("damage", ["emptied", "cut short", "changed"])
def test_a_damaged_kernel_is_compiled_again(package, damage):
    for path in package.rglob("*.nbc"):
        content = path.read_bytes()
        changed = content[:2000] + bytes(100) + content[2100:]
        path.write_bytes({"emptied": b"", "cut short": content[:-9], "changed": changed}[damage])
    assert run(package.parent) == [FIRST, "compiled"]
    assert run(package.parent) == [FIRST, "loaded"]


AS_ANOTHER_USER = """
import os, sys, stream_cred.toy
stream_cred.toy.run(1, 1.0)  # while Python's own files are sure to be readable
del sys.modules["stream_cred.toy"]
if os.geteuid() == 0:  # whom no mode keeps out
    os.setuid(65534)
assert not os.access("stream_cred/__pycache__", os.W_OK)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_cache_that_cannot_be_written_is_read(original):
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(original, Path(folder, "stream_cred"))
        for path in [*Path(folder).rglob("*"), Path(folder)]:
            path.chmod(0o555)
        assert run(folder, AS_ANOTHER_USER + PROGRAM) == [FIRST, "loaded"]
