"""The report and the terminal's tables on a live book, against figures worked out by hand."""

from pathlib import Path

import pytest

import stream_cred as sc

pytestmark = pytest.mark.slow
# Ten units of cover a year. A year's claim stands at half its cost at that year's end, and is
# settled in the next. Costs rise by 10% a year.
LOG = """contract_id,time,until,exposure,amount,event_id,revision,reported
A,2021-01-01,2021-12-31,10,,Y21,0,
A,2022-01-01,2022-12-31,10,,Y22,0,
A,2023-01-01,2023-12-31,10,,Y23,0,
A,2024-01-01,2024-12-31,10,,Y24,0,
A,2021-07-01,,,500,K21,0,2021-12-31
A,2021-07-01,,,1000,K21,1,2022-12-31
A,2022-07-01,,,550,K22,0,2022-12-31
A,2022-07-01,,,1100,K22,1,2023-12-31
A,2023-07-01,,,605,K23,0,2023-12-31
"""
STRUCTURE = {"collective": 100, "within": 400, "between": 100}


@pytest.fixture
def book(cli):
    Path("log.csv").write_text(LOG)
    valuation = {"development": [0.5], "trend": 0.1, "base": "2023-12-31"}
    sc.BuhlmannStraub(**STRUCTURE, valuation=valuation).save("model.json")
    return ["log.csv", "--model", "model.json"]


def tables(page, title):
    """Each table of a section, as its columns of text by name."""
    rows = "t => [...t.rows].map(r => [...r.cells].map(c => c.textContent))"
    found = page.locator(f"section:has(h2:text-is('{title}')) table").all()
    return [{c[0]: list(c[1:]) for c in zip(*t.evaluate(rows), strict=True)} for t in found]


def numbers(texts):
    return [float(text.replace(",", "")) for text in texts]


def test_periods_pattern_trend_and_triangle(cli, book, opened):
    assert cli("report", *book, "--out", "report.html").status == 0
    page = opened()
    assert "valued at the end of 2023-12-31" in page.inner_text("header")
    (periods,) = tables(page, "Period by period")
    assert periods.pop("period") == ["2021", "2022", "2023"]
    assert {name: numbers(column) for name, column in periods.items()} == {
        "earned exposure": [10, 10, 10],
        "used-up exposure": [10, 10, 5],
        "amount": [1000, 1100, 605],
        "booked rate": [100, 110, 60.5],
        "developed rate": [100, 110, 121],
        "trended rate": pytest.approx([133.1] * 3, rel=1e-3),
    }
    pattern, triangle = tables(page, "Development and trend")
    assert pattern["on the books, in the model"] == pattern["from this log"] == ["50.0%", "100.0%"]
    assert triangle == {
        "year": ["2021", "2022", "2023"],
        "1": ["500", "550", "605"],
        "2": ["1,000", "1,100", ""],
        "3": ["1,000", "", ""],
    }
    assert "This log shows +10.0%, with a standard error of 0.0%" in page.inner_text("main")
    assert "fully developed" not in page.inner_text("main")


def test_a_past_valuation_shows_what_was_known(cli, book, opened):
    assert cli("report", *book, "--valued-at", "2022-07-02", "--out", "report.html").status == 0
    page = opened()
    (periods,) = tables(page, "Period by period")
    assert numbers(periods["amount"]) == [500, 0]
    assert numbers(periods["earned exposure"]) == pytest.approx([10, 10 * 183 / 365], rel=1e-5)
    assert tables(page, "Development and trend")[-1] == {"year": ["2021"], "1": ["500"]}


def test_a_book_without_a_valuation_has_its_periods(cli, book, opened):
    sc.BuhlmannStraub(**STRUCTURE).save("model.json")
    assert cli("report", *book, "--out", "report.html").status == 0
    page = opened()
    (periods,) = tables(page, "Period by period")
    assert numbers(periods["exposure"]) == [10] * 4
    assert numbers(periods["amount"]) == [1000, 1100, 605, 0]
    assert "Development and trend" not in page.inner_text("main")


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("options", "triangles"),
    [("--period month", 1), ("--model compound", 2), ("--target severity", 2), ("--tariff t", 1)],
)
def test_a_monthly_pattern_over_many_years_stays_readable(cli, opened, options, triangles):
    log = sc.simulate_live(contracts=60, end="2025-08-31")[0].to_pandas()
    log.assign(area="town").to_csv("log.csv", index=False)
    if "tariff" in options:
        rates = {"area": ["town", "rural"], "exposure": [5e4, 5e4], "count": [1e4, 5e3]}
        sc.fit_tariff(rates, "area", family="poisson").save("t")
    live = ["--development", "auto", "--trend", "auto", "--valued-at", "2025-08-31"]
    live += ["--periods", 1, *options.split()]
    assert cli("report", "log.csv", *live, "--out", "report.html").status == 0
    page = opened()
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    found = tables(page, "Development and trend")
    years = [str(year) for year in range(2020, 2025)]
    assert [table["year"] for table in found if "year" in table] == [years] * triangles
    corners = [table for table in found if "month" in table]
    assert [(len(c["month"]), c["month"][0]) for c in corners] == [(12, "2024-09")] * triangles


def test_the_terminal_says_the_date_once_and_explains_each_worth(cli, book):
    replayed = cli("replay", *book, "--store", "book.db", "--valued-at", "2023-12-31")
    for out in (replayed.out, cli("premiums", "--store", "book.db").out):
        assert (out.count("Valued at the end of 2023-12-31"), "valued_at" in out) == (1, False)
    assert cli("premiums", "--store", "book.db", "--out", "-").table[0]["valued_at"] == "2023-12-31"
    lines = cli("explain", "--store", "book.db", "A").out.splitlines()
    assert max(map(len, lines)) <= 110
    young = next(line.split() for line in lines if "Y23" in line)
    assert young[:3] == ["2023-01-01", "2023-12-31", "Y23"]
    assert numbers(young[3:]) == pytest.approx([10, 1, 0.5, 1.1**-0.5, 5 * 1.1**-0.5], rel=1e-3)


def test_explain_shows_both_parts_of_a_compound(cli, book):
    frequency = sc.BuhlmannStraub(**STRUCTURE, target="frequency")
    severity = sc.BuhlmannStraub(**STRUCTURE, target="severity", valuation={"development": [0.5]})
    sc.Compound(frequency=frequency, severity=severity).save("model.json")
    cli("replay", *book, "--store", "book.db")
    cover, claims = cli("explain", "--store", "book.db", "A").out.split("What each")[1:]
    assert cover.startswith(" exposure") and "K23" not in cover
    young = next(line.split() for line in claims.splitlines() if "K23" in line)
    assert numbers(young[2:]) == [605, 1, 0.5, 1, 1210]
