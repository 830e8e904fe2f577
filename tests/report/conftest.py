from pathlib import Path

import pytest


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
