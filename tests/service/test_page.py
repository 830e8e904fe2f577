"""The live page in a real browser."""

import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import expect

import stream_cred as sc
from scripts.broker import free_port
from tests.service.support import TOKEN, Server

pytestmark = pytest.mark.slow
MARKUP = "<img src=x onerror=alert(1)>&é"
LIVE_SERVICE = Path(__file__).parents[2] / "examples" / "live_service.py"


@contextmanager
def opened(browser, url, width=1280):
    page, troubles = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("request", lambda r: r.url.startswith(url) or troubles.append(r.url[:80]))
    page.goto(url)
    expect.set_options(timeout=30_000)
    try:
        yield page
    finally:
        page.close()
    assert not troubles


@pytest.mark.parametrize("width", [1280, 360])
def test_it_shows_a_posted_claim_without_a_reload(browser, server, width):
    with opened(browser, server.url, width) as page:
        expect(page.locator("#quiet")).to_be_visible()
        server.post({"contract_id": "other", "exposure": 1})
        expect(page.locator("#name")).to_have_text("other")
        server.post({"contract_id": MARKUP, "exposure": 6})
        server.post({"contract_id": MARKUP, "amount": 900})
        newest = page.locator("#events li").first
        expect(newest).to_contain_text("Claim of 900")
        expect(newest).to_contain_text(f"{MARKUP}40.00 → 130.00")
        page.fill("#search", "IMG")
        page.click("#matches button")
        expect(page.locator("#name")).to_have_text(MARKUP)
        expect(page.locator("#steps tr")).to_have_count(3)
        expect(page.locator("#chart .band")).to_be_visible()
        page.fill("#amount", "100")
        page.click("#preview button")
        expect(page.locator("#outcome")).to_contain_text("from 130.00 to 140.00")
        assert server.premium(MARKUP)["premium"] == 130
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("img").count() == 0


@pytest.mark.exhaustive
def test_it_asks_for_the_token(browser, tmp_path):
    tokens = {"STREAM_CRED_TOKEN": TOKEN}
    with Server(tmp_path, tokens=tokens) as server, opened(browser, server.url) as page:
        page.fill("#token", TOKEN)
        page.click("#login button")
        expect(page.locator("#state")).to_have_text("live")


@pytest.mark.exhaustive
def test_the_newcomers_command(browser):
    port = free_port()
    command = [sys.executable, LIVE_SERVICE, str(port), "5"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert any(line.startswith("Open ") for line in process.stdout)
            with opened(browser, f"http://127.0.0.1:{port}") as page:
                expect(page.locator("#book")).to_contain_text("2025-01")
                expect(page.locator("#chart .path")).to_be_visible()
        finally:
            process.terminate()
    assert process.returncode == 0


def test_the_newcomers_command_leaves_another_service_on_its_port_alone(server):
    command = [sys.executable, LIVE_SERVICE, str(server.port), "1000"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=400)
    with sc.Engine.open(server.store, readonly=True) as engine:
        assert len(engine.latest(1)) == 0
    assert done.returncode == 1
    assert "Cannot listen" in done.stderr and "make live PORT=8001" in done.stderr
