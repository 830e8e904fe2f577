"""Find the examples on a page of the manual, and run them."""

import contextlib
import io
import os
import re
import subprocess
import sys
from pathlib import Path

# A fenced block of code, and the text block directly after it, if any, which is its output.
BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$(\s*^```text\n(?P<output>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)


def run_python(code, place, namespace):
    """What the code prints. `place` names the block in a traceback."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(code, place, "exec"), namespace)
    return output.getvalue()


def run_shell(code, place):
    """What the commands print, with this Python's `python` and `stream-cred` first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["bash", "-e", "-c", code],
        env={**os.environ, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, f"{place}\n{done.stderr}"
    return done.stdout
