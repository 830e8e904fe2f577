"""A program or script that was written against a release keeps working.

fixtures/interface/ has a file of facts for each release, and the script that records one. Today's
code must still have every fact, and may require nothing new. Anything optional may be added.
"""

import inspect
import json
import tomllib
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.service import openapi, routes
from tests.fixtures.interface.record import REQUIRED, interface

RELEASES = Path(__file__).parent / "fixtures" / "interface"


def broken_promises(released, today):
    for thing, parts in released.items():
        if thing not in today:
            yield f"{thing} is gone"
            continue
        for part, facts in parts.items():
            if part not in today[thing]:
                yield f"{thing}: {part} is gone"
            elif set(facts) - {REQUIRED} - set(today[thing][part]):
                yield f"{thing}: {part} was {facts}, and is now {today[thing][part]}"
        for part, facts in today[thing].items():
            if REQUIRED in facts and REQUIRED not in parts.get(part, ()):
                yield f"{thing}: {part} is now required"


def check(release):
    return list(broken_promises(tomllib.loads(release.read_text(encoding="utf-8")), interface()))


@pytest.mark.parametrize("release", sorted(RELEASES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_released_interface_still_stands(release):
    assert check(release) == []


@pytest.fixture
def faults_if_open_takes(monkeypatch):
    """What the first release's check finds, once `Engine.open` has other parameters."""

    def faults(stand_in):
        monkeypatch.setattr(sc.Engine, "open", staticmethod(stand_in))
        return [f for f in check(RELEASES / "52a1fbf.toml") if "Engine.open" in f]

    return faults


@pytest.mark.parametrize(
    "stand_in",
    [
        lambda path, model=None, *, readonly=False, timeout=None: None,
        lambda path, model=None, timeout=None, *, readonly=False: None,
        lambda path=None, model=None, readonly=False: None,
    ],
    ids=lambda stand_in: str(inspect.signature(stand_in)),
)
def test_a_change_that_breaks_no_call_passes(faults_if_open_takes, stand_in):
    assert faults_if_open_takes(stand_in) == []


@pytest.mark.parametrize(
    ("stand_in", "fault"),
    [
        (lambda path, model=None: None, "readonly is gone"),
        (lambda file, model=None, *, readonly=False: None, "path is gone"),
        (lambda path, timeout=None, model=None, *, readonly=False: None, "now ['position 3'"),
        (lambda path, *, model=None, readonly=False: None, "model was ['position 2'"),
        (lambda path, /, model=None, *, readonly=False: None, "now ['position 1', 'required']"),
        (lambda path, model=None, *, readonly=True: None, "default True"),
        (lambda path, model, *, readonly=False: None, "model is now required"),
        (lambda path, model=None, *, readonly=False, user: None, "user is now required"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_change_that_breaks_a_call_fails(faults_if_open_takes, stand_in, fault):
    assert fault in "\n".join(faults_if_open_takes(stand_in))


def test_a_route_that_is_described_and_not_answered_fails(monkeypatch):
    app_of = routes.app_of

    def without_erasing(service):
        app = app_of(service)
        app.router.routes = [route for route in app.routes if "DELETE" not in route.methods]
        return app

    monkeypatch.setattr(routes, "app_of", without_erasing)
    assert check(RELEASES / "a50eea3.toml") == ["DELETE /v1/contract is gone"]


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('"/v1/explain"', '"/v1/steps"', "GET /v1/explain is gone"),
        ('"put"', '"patch"', "PUT /v1/model is gone"),
        ('"name": "known_at"', '"name": "known"', "GET /v1/premiums: query known_at is gone"),
        ('"name": "since"', '"name": "since", "required": true', "query since is now required"),
        ('"default": 20', '"default": 10', "GET /v1/events: query limit was"),
        ('"until":', '"end":', "POST /v1/events: body until is gone"),
        ('"required": ["contract_id"]', '"required": ["contract_id", "time"]', "time is now req"),
        ('"gain":', '"step":', "GET /v1/explain: answer steps gain is gone"),
    ],
)
def test_a_change_that_breaks_a_request_fails(monkeypatch, old, new, fault):
    changed = json.loads(json.dumps(openapi.document()).replace(old, new))
    monkeypatch.setattr(openapi, "document", lambda: changed)
    assert fault in "\n".join(check(RELEASES / "a50eea3.toml"))
