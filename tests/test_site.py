"""Build the manual's site as `make docs` does, and look at the result."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from tests.docstrings import PUBLIC, members

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
HEADING_ID = re.compile(r'<h\d id="([\w.]+)"')
CODE = re.compile(r"<(code|script)\b.*?</\1>", re.DOTALL)
# A dollar sign or a TeX command, with enough around it to find it by.
UNRENDERED = re.compile(r".{0,30}(?:\$|\\[a-zA-Z(\[]).{0,30}")
LINK = re.compile(r"]\((?P<path>[^)#]+)#?(?P<anchor>[^)]*)\)")


def build(project, site):
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", site]
    return subprocess.run(command, cwd=project, capture_output=True, encoding="utf-8")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    done = build(ROOT, folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_the_reference_has_every_public_name(site):
    page = (site / "reference" / "python.html").read_text(encoding="utf-8")
    methods = {f"{name}.{method}" for name in PUBLIC for method, _ in members(PUBLIC[name])}
    assert {*PUBLIC, *methods} <= set(HEADING_ID.findall(page))


def test_every_formula_is_rendered(site):
    for source in (ROOT / "docs").rglob("*.md"):
        path = site / source.relative_to(ROOT / "docs").with_suffix(".html")
        page = path.read_text(encoding="utf-8")
        displayed = source.read_text(encoding="utf-8").count("$$") // 2
        assert page.count('display="block"') >= displayed, source
        prose = CODE.sub("", page)
        assert not UNRENDERED.findall(prose), source


def test_a_browser_draws_the_formulas_without_the_network(site, need):
    need(not shutil.which("chromium") and "looking at the manual's site needs chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(offline=True)
        requests = []
        page.on("request", lambda request: requests.append(request.url))
        page.goto((site / "models" / "buhlmann-straub.html").as_uri())
        fraction = page.locator("math[display=block] mfrac").first
        above, below = (part.bounding_box() for part in fraction.locator("> *").all())
    assert above["y"] + above["height"] <= below["y"]
    assert [url for url in requests if not url.startswith(site.as_uri())] == []


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("[a page](absent.md)", "absent.md"),
        ("[a heading](index.md#absent)", "#absent"),
        (r"$\absent{x}$", r"cannot render \absent"),
    ],
)
def test_a_broken_link_or_formula_fails_the_build(text, complaint, tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs" / "index.md").write_text(text)
    shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (tmp_path / "mkdocs.yml").write_text(f"INHERIT: {ROOT / 'mkdocs.yml'}\nnav: [index.md]")
    done = build(tmp_path, tmp_path / "site")
    assert done.returncode != 0
    assert complaint in done.stderr


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md"])
def test_links_from_outside_the_site_lead_somewhere(name, site):
    for path, anchor in LINK.findall((ROOT / name).read_text("utf-8")):
        assert (ROOT / path).exists(), path
        if anchor:
            page = site / Path(path).relative_to("docs").with_suffix(".html")
            assert f'id="{anchor}"' in page.read_text(encoding="utf-8"), f"{path}#{anchor}"
