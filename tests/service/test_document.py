"""The OpenAPI document against the service, and the guide's calls against both."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest.mock import Mock

import jsonschema
import pytest

from stream_cred.service import limits, openapi
from stream_cred.service.routes import app_of
from tests.service.support import ADMIN

ROOT = Path(__file__).parents[2]
GUIDE = (ROOT / "docs" / "guides" / "http.md").read_text(encoding="utf-8")
DIRECT = {"NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_headers_conformance,response_schema_conformance"
)


def test_it_has_every_route_and_its_examples_fit():
    document = openapi.document()
    routes = {(m.lower(), r.path) for r in app_of(Mock()).routes for m in r.methods - {"HEAD"}}
    assert routes == {(m, path) for path, own in document["paths"].items() for m in own}
    for operation in (o for own in document["paths"].values() for o in own.values()):
        for part in (operation["responses"]["200"], operation.get("requestBody", {"content": {}})):
            content = part["content"].get("application/json", {})
            for example in content.get("examples", {}).values():
                schema = content["schema"] | {"components": document["components"]}
                jsonschema.validate(example["value"], schema)


@pytest.mark.exhaustive
def test_schemathesis(server, tmp_path):
    """A stream has no end for it to wait for, so test_routes.py has that route."""
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{server.url}/openapi.json"]
    command += ["--checks", CHECKS, "--seed", "1", "--max-examples", "25", "--no-color"]
    command += ["--exclude-path", "/v1/changes", "--generation-database", "none"]
    command += ["--header", f"Authorization: Bearer {ADMIN}", "--suppress-health-check", "all"]
    done = subprocess.run(
        command, cwd=tmp_path, env=os.environ | DIRECT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout[-6000:]
    assert int(re.search(r"(\d+) generated", done.stdout)[1]) > 200


@pytest.mark.slow
def test_the_guides_curl(server, need):
    need(not shutil.which("curl") and "it needs curl")
    blocks = re.findall(r"```console\n(curl .*?)```\s*```text\n(.*?)```", GUIDE, re.S)
    assert len(blocks) >= 3
    for command, expected in blocks:
        command = command.replace("localhost:8000", f"127.0.0.1:{server.port}")
        done = subprocess.run(["sh", "-ec", command], env=os.environ | DIRECT, capture_output=True)
        assert json.loads(done.stdout) == json.loads(expected)


@pytest.mark.slow
def test_the_guides_java(server, tmp_path, need):
    need(not shutil.which("javac") and "it needs a JDK")
    (source := tmp_path / "SendClaim.java").write_text(
        re.search(r"```java\n(.*?)```", GUIDE, re.S)[1]
    )
    for status in ("applied", "duplicate"):
        done = subprocess.run(["java", source, server.url], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        quote = json.loads(done.stdout)
        assert (quote["status"], quote["premium"]) == (status, (400 + 1200) / 4)


def test_the_guide_states_each_limit():
    table = GUIDE.partition("## Limits")[2]
    for name in ("SENDING_SECONDS", "LIST_EVENTS", "WAITING_EVENTS", "WAITING_READS", "STREAMS"):
        assert re.search(rf"\| {getattr(limits, name):,}\b", table), name
