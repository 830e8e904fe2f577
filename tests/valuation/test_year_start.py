"""A live book whose years start in July, against figures worked out by hand."""

import re
from datetime import date
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.fitting.settings import read_request
from stream_cred.fitting.valued_book import ValuedBook
from stream_cred.report import periods, valuation
from tests.support import frame

pytestmark = pytest.mark.filterwarnings("ignore::stream_cred.DataWarning")
STRUCTURE = {"collective": 100, "within": 400, "between": 100}


def book(first_month, growth=1.0):
    """Ten units of cover a year. A year's claim stands at half its cost at that year's end, and is
    settled in the next. In calendar years, those of a July book would be known a year late.
    """

    def start(year):
        return date(year, first_month, 1)

    def end(year):
        return date.fromordinal(start(year + 1).toordinal() - 1)

    events = []
    for contract_id, cost in (("A", 1000), ("B", 3000)):
        for year in range(2020, 2024):
            own = {"contract_id": contract_id, "time": start(year)}
            events.append(own | {"until": end(year), "exposure": 10.0})
            claim = own | {"event_id": f"K{year}"}
            for age, share in enumerate((0.5, 1.0)[: 2024 - year]):
                amount = share * cost * growth ** (year - 2020)
                events.append(
                    claim | {"amount": amount, "revision": age, "reported": end(year + age)}
                )
    return frame(events)


def test_development_and_trend_go_by_the_books_years():
    model = sc.fit(book(7, growth=1.1), development="auto", trend="auto", year_start=7)
    assert model.valuation.step == "year"
    assert model.valuation.development == pytest.approx((0.5, 1, 1))
    assert model.valuation.trend == pytest.approx(0.1, abs=2e-4)  # but for leap days


def test_a_fit_is_that_of_the_book_in_calendar_years():
    own = sc.fit(book(7, growth=1.1), development="auto", year_start=7)
    expected = sc.fit(book(1, growth=1.1), development="auto")
    for key in STRUCTURE:
        assert getattr(own, key) == pytest.approx(getattr(expected, key), rel=1e-9)


def test_cover_is_shared_among_the_books_years():
    engine = sc.Engine(sc.BuhlmannStraub(**STRUCTURE, half_life=1, year_start=7, valuation={}))
    engine.update("A", time="2023-04-01", until="2024-03-31", exposure=366)
    # 91 days up to 30 June, and 275 after.
    for day, weight in (("2023-06-30", 91), ("2024-06-30", 91 / 2 + 275), ("2024-07-01", 160.25)):
        engine.revalue(day)
        assert engine.premium("A").weight == pytest.approx(weight)


def test_a_sliver_is_one_of_the_books_year():
    """Cover from 21 June has ten days in its first year."""
    terms = [
        {"contract_id": name, "time": time, "until": "2023-06-30", "exposure": 10.0}
        for name, time in (("A", "2021-06-21"), ("B", "2021-07-01"))
    ]
    claims = [
        {"contract_id": name, "time": time, "amount": amount}
        for name, amount in (("A", 10.0), ("B", 90.0))
        for time in ("2022-03-01", "2023-06-30")
    ]
    model = sc.fit(frame(terms + claims), valuation={}, year_start=7)
    assert model.evidence["observations"] == 4
    assert any("1 sliver of cover joined" in each for each in model.evidence["findings"])


@pytest.mark.parametrize("event_id", ["P-1", ""])
@pytest.mark.parametrize(("cut_under", "valued_under"), [(7, 7), (None, 7), (7, None)])
def test_stored_pieces_end_where_they_were_cut(cli, event_id, cut_under, valued_under):
    """The term earns 1 a day from 1 April 2023."""
    header = "contract_id,time,end,exposure,amount,event_id"
    Path("terms.csv").write_text(f"{header}\nA,2023-04-01,2024-03-31,366,,{event_id}\n")
    sc.BuhlmannStraub(**STRUCTURE, year_start=cut_under).save("model.json")
    options = ("--until", "end", "--model", "model.json", "--store", "book.db")
    assert cli("replay", "terms.csv", *options).status == 0
    with sc.Engine.open("book.db") as engine:
        engine.set_model(sc.BuhlmannStraub(**STRUCTURE, year_start=valued_under, valuation={}))
    with sc.Engine.open("book.db") as engine:
        first_end = ("2023-06-30", 91) if cut_under else ("2023-12-31", 275)
        for day, earned in (("2023-05-31", 61), first_end, ("2024-12-31", 366)):
            assert engine.premiums(valued_at=day)["weight"].to_pylist() == pytest.approx([earned])


def test_the_report_names_the_books_years():
    model = sc.BuhlmannStraub(**STRUCTURE, year_start=7, valuation={"development": [0.5]})
    engine = sc.Engine(model)
    engine.update_many(book(7))
    request = read_request(
        model.model, {"year_start": 7, "valuation": {}}, {"time", "amount", "exposure"}
    )
    valued = ValuedBook(engine._journaled.book, request, None)
    page = "".join([*valuation.section(model, valued, 1), *periods.valued(model, valued, 1)])
    text = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert "2021-22 2,000 4,000 4,000 2022-23 2,000 4,000 2023-24 2,000" in text  # the triangle
    assert "2023-24 20 10 2,000" in text  # earned, used up, and on the books
