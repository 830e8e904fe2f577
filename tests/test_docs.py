"""Run the examples of the README and the manual.

Each page has a scratch folder with a copy of examples/. Its python blocks share one namespace and
its sh blocks run under `bash -e`; a text block directly after either is its exact output. A json
block with a "model" key must load as a model. Other blocks, such as console, are not run.
"""

import contextlib
import io
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stream_cred as sc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$(\s*^```text\n(?P<output>.*?)^```$)?", re.M | re.S
)


def run_python(code, place, namespace):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(compile(code, place, "exec"), namespace)
    return output.getvalue()


def run_shell(code, place):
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples(page, tmp_path, tmp_path_factory, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code, expected = block.group("language", "code", "output")
        line = text.count("\n", 0, block.start()) + 1
        place = f"{page.name}, the block at line {line}"
        if language in ("python", "sh"):
            out = run_shell(code, place) if language == "sh" else run_python(code, place, namespace)
            assert expected is None or out == expected, place
        elif language == "json" and re.search(r'"model"\s*:', code):
            file = tmp_path_factory.mktemp("model") / "model.json"
            file.write_text(code, encoding="utf-8")
            assert sc.load_model(file).model == json.loads(code)["model"], place
