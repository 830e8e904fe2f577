"""A PostgreSQL server on loopback, for the tests."""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scripts.broker import HOST, free_port

_START_SECONDS = 60  # it needs about one, and far more on a busy machine


def _program(name: str) -> str | None:
    places = [*map(str, Path("/usr/lib/postgresql").glob("*/bin")), os.environ["PATH"]]
    return shutil.which(name, path=os.pathsep.join(places))


def lacks() -> str | None:
    return None if _program("initdb") else "needs PostgreSQL (apt install postgresql)"


@contextmanager
def server() -> Iterator[int]:
    """Yields its port. The user `claims` has the database `postgres`, without a password."""
    port = free_port()
    address = (f"-h{HOST}", f"-p{port}")
    with tempfile.TemporaryDirectory() as folder:
        options: dict[str, Any] = {
            "cwd": folder,
            "env": {"LC_ALL": "C"},
            "stdout": subprocess.DEVNULL,
        }
        if os.geteuid() == 0:  # PostgreSQL will not run as root
            options["user"] = "nobody"
            shutil.chown(folder, "nobody")
        initdb = [_program("initdb"), "-NUclaims", "-Atrust", "-EUTF8", "data"]
        subprocess.run(initdb, check=True, **options)
        postgres = [_program("postgres"), "-FDdata", *address, "-k", "", "-cwal_level=logical"]
        with subprocess.Popen(postgres, **options) as process:
            try:
                _wait_until_ready(process, address, options)
                yield port
            finally:
                process.send_signal(signal.SIGINT)


def _wait_until_ready(
    process: subprocess.Popen[bytes], address: tuple[str, ...], options: dict[str, Any]
) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while subprocess.run([_program("pg_isready"), *address, "-Uclaims"], **options).returncode:
        if process.poll() is not None or time.monotonic() > deadline:
            raise RuntimeError("PostgreSQL did not start.")
        time.sleep(0.1)
