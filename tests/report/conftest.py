import shutil
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@pytest.fixture(scope="module")
def browser(need):
    need(not shutil.which("chromium") and "the report's tests need chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)


@pytest.fixture
def opened(browser):
    page, troubles = browser.new_page(viewport={"width": 375, "height": 700}), []
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", troubles.append)
    page.on("request", lambda r: r.url.endswith("report.html") or troubles.append(r.url[:80]))

    def open_report():
        page.goto(Path("report.html").resolve().as_uri())
        return page

    yield open_report
    page.close()
    assert not troubles
