from pathlib import Path

import pyarrow as pa
import pyarrow.parquet
import pytest

import stream_cred as sc
from tests.support import MODELS, marked

pytestmark = pytest.mark.slow
HOSTILE = '</script><img src=x onerror="document.title=1">$x$'


def column(page, place):
    return page.locator(f"#premiums td:nth-child({place})").all_text_contents()


def test_the_report_in_a_browser(cli, opened):
    log = sc.simulate(MODELS["buhlmann-straub"], contracts=60, periods=6).to_pydict()
    log["contract_id"] = [HOSTILE if id_ == "C01" else id_ for id_ in log["contract_id"]]
    log["exposure"] = [
        e * (99 if c == HOSTILE else 1)
        for c, e in zip(log["contract_id"], log["exposure"], strict=True)
    ]
    pyarrow.parquet.write_table(pa.table(log), "<b>log.parquet")
    assert cli("report", "<b>log.parquet", "--out", "report.html").status == 0
    premiums = {
        r["contract_id"]: float(r["premium"])
        for r in cli("replay", "<b>log.parquet", "--out", "-").table
    }
    page = opened()
    assert page.title() == "Credibility report: <b>log.parquet"
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 10
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.inner_text("#shown") == "1 to 25 of 60."
    page.click("#on")
    assert column(page, 1) == sorted(premiums)[25:50]
    page.fill("#search", "c4")
    assert column(page, 1) == [f"C4{n}" for n in range(10)]
    assert float(column(page, 5)[0]) == pytest.approx(premiums["C40"], rel=1e-4)
    page.fill("#search", "script")
    assert column(page, 1) == [HOSTILE]
    page.fill("#search", "")
    page.click("#premiums th:nth-child(5) button")
    assert column(page, 1)[0] == max(premiums, key=premiums.get)


KINDS = {model.model: model for model in MODELS.values()}


@pytest.mark.parametrize("model", marked(KINDS, pytest.mark.exhaustive, but=["hierarchical"]))
def test_every_model_has_a_report(model, cli):
    model.save("model.json")
    cli("simulate", "--model", "model.json", "--contracts", 12, "--periods", 3, "--out", "log.csv")
    assert cli("report", "log.csv", "--model", "model.json", "--out", "report.html").status == 0
    assert "model.json: Used as it is" in Path("report.html").read_text()


def test_a_log_without_times_has_no_backtest(cli, hachemeister):
    columns = ("--contract", "state", "--exposure", "weight")
    outcome = cli("report", hachemeister, *columns, "--out", "report.html")
    assert (outcome.status, "--time" in outcome.err) == (0, True)
    assert "There is no backtest" in Path("report.html").read_text()


def test_models_and_quotes_print_for_people():
    model = sc.BuhlmannStraub(collective=100, within=400, between=100)
    quote = sc.Engine(model).update("<A>", exposure=6, amount=900)
    assert "Weight for 50% credibility (k)  4" in str(model)
    assert "<th>Collective premium</th><td>100</td>" in model._repr_html_()
    assert "premium      130" in str(quote)
    assert "&lt;A&gt;" in quote._repr_html_()


def tiles(cli, opened, *options):
    log = sc.simulate(MODELS["buhlmann-straub"], contracts=60, periods=6)
    pyarrow.parquet.write_table(log, "log.parquet")
    assert cli("report", "log.parquet", "--out", "report.html", *options).status == 0
    return (page := opened()).inner_text(".tiles"), page


@pytest.mark.exhaustive
def test_the_headline_is_true_of_the_model_shown(cli, opened):
    shown, _ = tiles(cli, opened, "--set", "between=0")
    assert "one rate" in shown
    assert "deviance" not in shown
    shown, _ = tiles(cli, opened, "--model", "best")
    assert "less deviance" in shown
    assert shown == tiles(cli, opened, "--model", "dynamic")[0]


def test_the_report_shows_the_balance_and_its_unit(cli, opened):
    plain = float(column(tiles(cli, opened)[1], 5)[0])
    shown, page = tiles(cli, opened, "--per", 100)
    assert "100.0%\npremiums over losses" in shown
    assert "Rates are per 100 of exposure." in page.inner_text("header")
    assert float(column(page, 5)[0].replace(",", "")) == pytest.approx(100 * plain, rel=1e-3)
    assert page.inner_text("#premiums th:nth-child(6)") == "relative"
