"""Run the examples of the README and the manual.

Each page has a scratch folder with a copy of examples/. Its python blocks share one namespace and
its sh blocks run under `bash -e`; a text block directly after either is its exact output. A json
block with a "model" key must load as a model. Other blocks, such as console, are not run.
"""

import json
import re
import shutil
from pathlib import Path

import pytest

import stream_cred as sc
from tests.manual import BLOCK, run_python, run_shell

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODEL_KEY = re.compile(r'"model"\s*:')


def check_output(block, printed, place):
    if block["output"] is not None:
        assert printed == block["output"], place


def check_model_file(code, folder, place):
    file = folder / "model.json"
    file.write_text(code, encoding="utf-8")
    assert sc.load_model(file).model == json.loads(code)["model"], place


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_examples(page, tmp_path, tmp_path_factory, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        line = text.count("\n", 0, block.start()) + 1
        place = f"{page.name}, the block at line {line}"
        code = block["code"]
        if block["language"] == "python":
            check_output(block, run_python(code, place, namespace), place)
        elif block["language"] == "sh":
            check_output(block, run_shell(code, place), place)
        elif block["language"] == "json" and MODEL_KEY.search(code):
            # In a folder of its own, so as not to replace a model.json that the page has made.
            check_model_file(code, tmp_path_factory.mktemp("model"), place)
