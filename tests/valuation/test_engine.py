"""A valuation's rules, each on a book small enough to work out by hand. k is 4."""

import math
import warnings
from datetime import date, timedelta

import pytest

import stream_cred as sc
from stream_cred.projection.states.independent import IndependentStates
from tests.rated import MODEL as RATED
from tests.rated import RURAL, TOWN
from tests.support import assert_same, frame

PLAIN = sc.BuhlmannStraub(collective=100, within=400, between=100)
YEAR_2023 = {"time": "2023-01-01", "until": "2023-12-31"}


def engine(model=PLAIN, **valuation):
    return sc.Engine(model._with(valuation=valuation))


def weight(book, day, contract="A"):
    return book.premiums(valued_at=day, contracts=[contract])["weight"][0].as_py()


def test_a_renewal_does_not_cut_the_quote():
    book = engine()
    book.update("A", **YEAR_2023, exposure=6)
    book.update("A", time="2023-12-31", amount=600)
    renewed = book.update("A", time="2024-01-01", until="2024-12-31", exposure=6)
    assert (renewed.premium, renewed.valued_at) == (pytest.approx(100), date(2023, 12, 31))


def test_a_cancellation_is_a_revision_and_an_audit_keeps_the_last_day():
    book = engine()
    book.update("A", **YEAR_2023, exposure=365, event_id="P")
    cancelled = {"until": "2023-04-10", "reported": "2023-04-01"}
    book.update("A", **cancelled, exposure=100, event_id="P", revision=1)
    book.update("A", exposure=200, event_id="P", revision=2, reported="2023-08")
    days = ("2023-03-31", "2023-08-30", "2023-08-31")
    assert [weight(book, day) for day in days] == pytest.approx([90, 100, 200])


def test_a_negative_exposure_ends_with_the_cover_that_it_cancels():
    book = engine()
    book.update("A", time="2023-01-01", exposure=365)
    book.update("A", time="2023-12-02", exposure=-30)
    assert [weight(book, day) for day in ("2023-12-10", 2024)] == pytest.approx([335, 335])


def test_open_cover_is_per_year():
    book = engine()
    book.update("A", time="2022-07-01", until="9999-12-31", exposure=2)
    assert weight(book, 2023) == pytest.approx(2 * 549 / 365.25)


def test_the_date_follows_claims_and_revalue_but_not_the_future():
    book, tomorrow = engine(base="2022-12-31"), date.today() + timedelta(3)
    assert book.update("A", **YEAR_2023, exposure=1).valued_at == date(2022, 12, 31)
    book.update("A", time="2023-02-01", amount=1, reported="2023-03-05")
    with pytest.warns(sc.DataWarning, match=f'after today, as in contract "A" on {tomorrow}'):
        quote = book.update("A", time=tomorrow, amount=1)
    assert (quote.valued_at, quote.events) == (date(2023, 3, 5), 2)
    for day, expected in (("2023-01-31", date(2023, 3, 5)), ("2023Q2", date(2023, 6, 30))):
        book.revalue(day)
        assert book.valued_at == expected
    with pytest.raises(sc.InputError, match="is after today"):
        book.revalue(tomorrow)


def test_an_earlier_report_of_the_latest_claim_moves_the_date_back():
    book, claim = engine(), {"time": "2023-02-01", "amount": 1, "event_id": "C"}
    book.update("A", **claim, reported="2023-09-01")
    quote = book.update("A", **claim, reported="2023-03-01")
    assert (quote.status, quote.valued_at) == ("duplicate", date(2023, 3, 1))


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"time": "2023-02-01", "until": "2023-01-31"}, "until: .* before the first day of cover"),
        ({"time": "2023-02-01", "amount": 1, "reported": "2023-01"}, "before the day of the loss"),
        ({"time": 3, "amount": 1}, "needs dates"),
        ({"amount": 1}, "needs dates"),
        ({"time": "2023-02-01", "amount": 1, "reported": 7}, "reported: .* is not a date"),
    ],
)
def test_bad_days_are_refused(event, words):
    book = engine()
    with pytest.raises(sc.InputError, match=words):
        book.update("A", **event)
    with pytest.raises(sc.InputError, match=words.partition(": .* ")[2] or words):
        book.update_many(frame([{"contract_id": "A"} | event]))
    assert len(book.premiums()) == 0


@pytest.mark.parametrize(
    ("valuation", "words"),
    [
        ({"development": [0.5, 0]}, "above zero"),
        ({"trend": 0.05}, 'needs "base"'),
        ({"window": [12, 48]}, "earlier end first"),
        ({"tail": 1}, "not a parameter .*development"),
    ],
)
def test_a_bad_valuation_is_refused(valuation, words):
    with pytest.raises(sc.InputError, match=words):
        engine(**valuation)


def test_what_a_valuation_needs():
    with pytest.raises(sc.InputError, match="needs history"):
        sc.Engine(PLAIN._with(valuation={}), history=False)
    with pytest.raises(sc.InputError, match="needs a model with a valuation"):
        sc.Engine(PLAIN).revalue("2023-01-01")


def test_days_bind_by_name_only_under_a_valuation():
    columns = frame([{"contract_id": "A", **YEAR_2023, "exposure": 1, "reported": "by phone"}])
    assert sc.Engine(PLAIN).update_many(columns)["applied"] == 1
    with pytest.raises(sc.InputError, match="by phone"):
        engine().update_many(columns)


@pytest.mark.parametrize(
    ("starts", "warned"),
    [(["2023-01-01", "2023-02-01"], 1), (["2023-01-01", "2023-01-01", "2023-12-28"], 0)],
)
def test_covers_that_overlap_for_want_of_a_last_day(starts, warned):
    events = [{"contract_id": "A", "time": start, "exposure": 1.0} for start in starts * 2]
    singly = engine(base="2024-01-01")
    with warnings.catch_warnings(record=True, action="always") as said:
        for event in events:
            singly.update(**event)
        engine().update_many(frame(events))
        engine().update_many(frame([event | {"until": event["time"]} for event in events]))
    assert ["overlap" in str(each.message) for each in said] == [True, True] * warned


def test_explain_gives_each_factor():
    book = engine(development=[0.5], trend=0.1, base="2022-12-31")
    book.update("A", time="2023-01-01", until="2024-12-31", exposure=731, event_id="P")
    book.update("A", time="2023-05-01", amount=900, event_id="C", reported="2023-12-31")
    book.update("A", time="2024-01-01", until="2024-12-31", exposure=5, event_id="Q")
    term, claim, later = book.explain("A").to_pylist()
    growth = math.log(1.1) * 365 / 365.25
    factors = [365 / 731, 0.5, math.expm1(growth) / growth]
    names = ("earned_factor", "reported_factor", "trend_factor")
    assert [term[name] for name in names] == pytest.approx(factors)
    assert term["valued_exposure"] == pytest.approx(731 * math.prod(factors))
    assert (claim["valued_amount"], later["status"]) == (900, "future")
    premium = (400 + 900) / (4 + term["valued_exposure"]) * 1.1 ** (365 / 365.25 + 0.5)
    assert later["premium_after"] == book.premium("A").premium == pytest.approx(premium)


def test_under_a_tariff_the_expected_claims_are_earned():
    book = engine(RATED, development=[0.5], trend=0.0)
    book.update("A", time="2022-01-01", until="2022-12-31", exposure=5, factors=TOWN)  # rate 0.4
    book.update("A", time="2023-01-01", until="2024-12-31", exposure=731, factors=RURAL)  # 0.3
    quote = book.update("A", time="2023-12-31", count=40)
    expected = 5 * 0.4 + 365 * 0.3 * 0.5
    assert (quote.weight, quote.class_rate) == pytest.approx((expected, 0.3))
    assert quote.premium == pytest.approx(0.3 * (4 + 40) / (4 + expected))
    assert book.premium("A", factors=TOWN).premium == pytest.approx(quote.premium * 4 / 3)


def test_in_a_hierarchy_every_contract_moves_with_the_date():
    model = sc.Hierarchical(collective=100, within=400, between=[200, 100])
    book, earned = engine(model), sc.Engine(model)
    for contract, group in ("An", "Bn", "Cs"):
        book.update(contract, **YEAR_2023, exposure=365, group=group)
        earned.update(contract, exposure=59, group=group)
    for day in ("2023-01-31", "2023-02-28"):
        book.update("A", time=day, amount=5000)
        earned.update("A", amount=5000)
        book.premium("B")
    assert_same(book.premiums().drop_columns("valued_at"), earned.premiums())
    assert_same(book.group_premiums().drop_columns("valued_at"), earned.group_premiums())


def test_an_interrupted_fold_is_done_again(monkeypatch):
    book = engine()
    book.update_many(frame([{"contract_id": c, **YEAR_2023, "exposure": 365} for c in "AB"]))
    book.revalue("2023-01-10")
    step = IndependentStates.step

    def interrupted(states, events):
        step(states, events)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(IndependentStates, "step", interrupted)
        book.premiums()
    assert book.premiums()["weight"].to_pylist() == pytest.approx([10, 10])


@pytest.mark.parametrize("stored", [False, True])
def test_an_erasure_keeps_the_revaluation(stored, tmp_path):
    model = PLAIN._with(valuation={})
    with sc.Engine.open(tmp_path / "book.db", model) if stored else sc.Engine(model) as book:
        for contract in "AB":
            book.update(contract, **YEAR_2023, exposure=365)
        book.revalue("2023-01-10")
        book.erase("B")
        assert book.premium("A").weight == pytest.approx(10)
