import csv
import io
import os
import shutil
import uuid
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import HealthCheck, settings

from scripts.broker import Broker, lacks
from stream_cred.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A test that needs one of these fixtures is slow without saying so.
SLOW_FIXTURES = {"broker", "spark", "browser", "data"}


@pytest.hookimpl(tryfirst=True)  # before `-m` and xdist read the marks
def pytest_collection_modifyitems(items):
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")
        # A file stays on one worker, or each would build its fixtures and compile its kernels.
        if not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(item.nodeid.partition("::")[0]))


@pytest.fixture(scope="session")
def data():
    """The folder of real insurance data, which the project may not redistribute."""
    folder = os.environ.get("STREAM_CRED_DATA")
    if not folder:
        pytest.skip("set STREAM_CRED_DATA to the folder of real insurance data")
    return Path(folder)


@pytest.fixture(scope="session")
def hachemeister():
    return Path(__file__).parents[1] / "examples" / "hachemeister.csv"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        """The CSV on standard output, as a list of dicts of text."""
        return list(csv.DictReader(io.StringIO(self.out)))


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("STREAM_CRED_TRACEBACK", "1")

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Outcome(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def need():
    """Skip for want of something on this machine; in CI, fail."""

    def check(lack):
        if lack:
            (pytest.fail if os.environ.get("CI") else pytest.skip)(lack)

    return check


@pytest.fixture(scope="session")
def broker(need, tmp_path_factory):
    need(lacks())
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture
def topic():
    """A name that no topic has."""
    return f"claims-{uuid.uuid4().hex[:8]}"


QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser(need):
    need(not shutil.which("chromium") and "it needs chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
