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

from scripts.broker import HOST, free_port


def _program(name: str) -> str | None:
    places = [*map(str, Path("/usr/lib/postgresql").glob("*/bin")), os.environ["PATH"]]
    return shutil.which(name, path=os.pathsep.join(places))


def lacks() -> str | None:
    return None if _program("initdb") else "needs PostgreSQL (apt install postgresql)"


@contextmanager
def server() -> Iterator[int]:
    """Yields its port. The user `claims` has the database `postgres`, without a password."""
    user, port = "nobody" if os.geteuid() == 0 else None, free_port()  # it will not run as root
    with tempfile.TemporaryDirectory() as folder:
        if user:
            shutil.chown(folder, user)
        own = {"user": user, "cwd": folder, "env": {"LC_ALL": "C"}, "stdout": subprocess.DEVNULL}
        subprocess.run(
            [_program("initdb"), "-NUclaims", "-Atrust", "-EUTF8", "data"], check=True, **own
        )
        where = (f"-h{HOST}", f"-p{port}")
        command = [_program("postgres"), "-FDdata", *where, "-k", "", "-cwal_level=logical"]
        with subprocess.Popen(command, **own) as process:
            try:
                deadline = time.monotonic() + 60
                while subprocess.run(
                    [_program("pg_isready"), *where, "-Uclaims"], **own
                ).returncode:
                    if process.poll() is not None or time.monotonic() > deadline:
                        raise RuntimeError("PostgreSQL did not start.")
                    time.sleep(0.1)
                yield port
            finally:
                process.send_signal(signal.SIGINT)
