"""A book whose years start in month m is the same book, m - 1 months earlier, in calendar years."""

import json
import random
import warnings
from datetime import date, datetime
from pathlib import Path

import pytest

import stream_cred as sc
from stream_cred.fitting.backtest import run_backtest
from stream_cred.fitting.candidates import everyone
from stream_cred.fitting.forecasts import Forecasts
from stream_cred.fitting.settings import read_request
from tests.support import LINEAR, MODELS, assert_same, frame, row_of
from tests.twins.valuation import add_months

pytestmark = pytest.mark.filterwarnings("ignore::stream_cred.DataWarning")

TIMED = {
    name: MODELS[name]
    for name in ("decayed", "dynamic", "dynamic-sized", "regression", "regression-origin")
} | {
    "robust": MODELS["robust-periods"],
    "decayed by year": sc.BuhlmannStraub(**LINEAR, half_life=1),
    "exact": MODELS["poisson"]._with(half_life=2),
    "compound": sc.Compound(
        frequency=MODELS["dynamic-sized"], severity=MODELS["severity"]._with(half_life=1)
    ),
}
timed_models = pytest.mark.parametrize("model", TIMED.values(), ids=TIMED)
BERLIN = {"year_start": 8, "zone": "Europe/Berlin"}


def book(contracts, years=4):
    """Cover and claims in calendar years from 2020, on days that every month has."""
    draw, events = random.Random(1), []
    for contract in range(contracts):
        risk = draw.uniform(0.4, 2.5)
        for month in range(0, 12 * years, 3):
            first = add_months(date(2020, 1, 1), month)
            own = {"contract_id": f"C{contract}", "group": f"G{contract % 4}"}
            events.append(own | {"time": first, "exposure": draw.uniform(1, 3)})
            for _ in range(round(risk * draw.uniform(0.3, 1.7))):
                time = add_months(first, draw.randrange(3)).replace(day=draw.randint(1, 28))
                events.append(own | {"time": time, "amount": risk * draw.lognormvariate(3, 0.5)})
    return [event | {"event_id": f"{n}"} for n, event in enumerate(events)]


def later(events, year_start):
    return [event | {"time": add_months(event["time"], year_start - 1)} for event in events]


def premiums(model, events, as_of=None):
    engine = sc.Engine(model)
    engine.update_many(frame(events))
    return engine.premiums(as_of)


def test_cover_and_its_claims_fade_together():
    model = sc.BuhlmannStraub(collective=100, within=400, between=100, half_life=1, year_start=7)
    engine = sc.Engine(model)
    for year in (2022, 2023):
        engine.update("A", time=date(year, 7, 1), exposure=10)
        quote = engine.update("A", time=date(year + 1, 3, 1), amount=1000)
    assert (quote.weight, quote.premium) == (15, 100)


@timed_models
@pytest.mark.parametrize("year_start", [2, 7, 12])
def test_every_way_in_gives_the_shifted_books_premiums(model, year_start, tmp_path):
    events, own = book(3), model._with(year_start=year_start)
    expected, shifted = premiums(model, events), later(events, year_start)
    random.Random(2).shuffle(shifted)
    assert_same(premiums(own, shifted), expected)

    singly = sc.Engine(own)
    last = {event["contract_id"]: row_of(singly.update(**event)) for event in shifted}
    assert_same([last[contract_id] for contract_id in sorted(last)], expected)

    with sc.Engine.open(tmp_path / "book.db", model) as stored:
        stored.update_many(frame(shifted[::2]))
        stored.set_model(own)
        stored.update_many(frame(shifted[1::2]))
        assert_same(stored.premiums(), expected)
    with sc.Engine.open(tmp_path / "book.db") as stored:
        assert_same(stored.premiums(), expected)
        as_of = date(2022, 11, 28)
        then = stored.premiums(add_months(as_of, year_start - 1))
        assert_same(then, premiums(model, events, as_of))


@pytest.mark.parametrize("name", ["decayed", "dynamic", "regression", "robust"])
def test_months_and_period_numbers_are_as_they_were(name):
    model, events = TIMED[name]._with(period="month"), book(3)
    assert premiums(model._with(year_start=8), events) == premiums(model, events)
    model, events = TIMED[name], [e | {"time": e["time"].year - 2019} for e in events]
    assert premiums(model._with(year_start=8), events) == premiums(model, events)


def test_an_event_is_late_only_if_it_is_of_an_earlier_year_of_the_book():
    engine = sc.Engine(TIMED["dynamic"]._with(year_start=7), history=False)
    engine.update("A", time="2023-03-01", exposure=1)
    assert engine.update("A", time="2022-07-01", amount=50).status == "applied"
    engine.update("A", time="2023-07-01", exposure=1)
    with pytest.raises(sc.InputError):
        engine.update("A", time="2023-06-30", amount=50)


def test_a_forecast_expires_with_its_year():
    engine = sc.Engine(sc.Dynamic(levels=[9, 10], start=2022, within=1, between=1, year_start=7))
    with warnings.catch_warnings(action="error"):
        engine.update("A", time="2024-06-30", exposure=1)
    with pytest.warns(sc.DataWarning, match="old forecast"):
        engine.update("A", time="2024-07-01", exposure=1)


def parameters(model):
    """All of a model file but its calendar and its words, which name periods."""

    def flat(content):
        for key, value in content.items():
            if isinstance(value, dict):
                yield from ((f"{key}.{inner}", each) for inner, each in flat(value))
            elif key not in (*BERLIN, "findings"):
                yield key, value

    return dict(flat(json.loads(model._to_json())))


FITS = [
    *((name, {}) for name in ("buhlmann-straub", "exact", "hierarchical", "limited-fluctuation")),
    *((name, {}) for name in ("dynamic", "regression", "sequential", "spline", "best")),
    ("buhlmann-straub", {"cap": "auto", "half_life": "auto"}),
    ("exact", {"target": "frequency", "dispersion": "auto"}),
    ("dynamic", {"period": "quarter"}),
    ("robust", {"target": "loss"}),
    ("compound", {"frequency": "dynamic", "severity.half_life": 2}),
]


@pytest.mark.parametrize(("name", "fixed"), FITS, ids=[f"{n} {f}" for n, f in FITS])
def test_a_fit_is_that_of_the_shifted_book(name, fixed):
    events = book(24)
    fitted = sc.fit(frame(later(events, 8)), name, **fixed, **BERLIN)
    assert parameters(fitted) == parameters(sc.fit(frame(events), name, **fixed))
    for each in (fitted, *fitted._models):
        assert (each.year_start, each.zone) == (8, "Europe/Berlin")
    again = read_request(fitted.model, fitted._choices(), {"time", "amount", "count", "exposure"})
    assert (again.year_start, again.zone) == (8, "Europe/Berlin")


def test_a_backtest_is_that_of_the_shifted_book():
    def tested(events, **calendar):
        request = read_request("best", calendar, {"time", "amount", "count", "exposure"})
        engine = sc.Engine(MODELS["buhlmann-straub"])
        engine.update_many(frame(events))
        return run_backtest(Forecasts(engine._journaled.book, request, None), everyone("loss"), 2)

    events = book(24)
    own, expected = tested(later(events, 8), **BERLIN), tested(events)
    assert own.table.drop_columns("note") == expected.table.drop_columns("note")
    assert (own.periods, expected.periods) == (["2022-23", "2023-24"], ["2022", "2023"])


@pytest.mark.parametrize(
    ("key", "value"),
    [("year_start", v) for v in (0, 13, 6.5, True, "July")] + [("zone", "Berlin"), ("zone", 1)],
)
def test_a_calendar_is_checked_before_the_rows_are_read(key, value):
    bad_rows = {"contract_id": ["A"], "amount": ["many"], "exposure": [1]}
    with pytest.raises(sc.InputError, match=f'^"{key}" cannot be .*Give'):
        sc.fit(bad_rows, **{key: value})


def test_a_calendar_is_shown_and_saved_only_if_it_is_set(tmp_path):
    plain = MODELS["compound"]
    assert not any(word in plain._to_json() + str(plain) for word in (*BERLIN, "Years start"))
    (model := plain._with(**BERLIN)).save(tmp_path / "model.json")
    assert sc.load_model(tmp_path / "model.json") == model
    lines = [" ".join(line.split()) for line in str(model).splitlines()]
    assert lines[-2:] == ["Years start in August", "Time zone Europe/Berlin"]


def test_the_parts_of_a_compound_model_share_its_calendar():
    frequency, severity = MODELS["poisson"]._with(year_start=7), MODELS["severity"]
    model = sc.Compound(frequency=frequency, severity=severity, zone="Asia/Tokyo")
    for each in (model, model.frequency, model.severity):
        assert (each.year_start, each.zone) == (7, "Asia/Tokyo")
    assert severity.year_start is None
    with pytest.raises(sc.InputError, match='the same "year_start", and not 4 and 7'):
        sc.Compound(frequency=frequency, severity=severity, year_start=4)
    with pytest.raises(sc.InputError, match=r'"severity\.zone" is not a parameter that can be'):
        sc.fit(frame(book(3)), "compound", **{"severity.zone": "Asia/Tokyo"})


@timed_models
def test_a_simulation_draws_the_same_periods(model):
    def periods(log, first):
        months = 12 if model.period == "year" and model.model != "compound" else 3
        times = log["time"].to_pylist()
        return [(12 * time.year + time.month - first) // months for time in times]

    if model.model == "compound":
        model = model._with(period="quarter")
    if not model._draws_dates:
        model = model._with(at=2024)
    plain = sc.simulate(model, contracts=20, periods=3)
    own = sc.simulate(model._with(year_start=8), contracts=20, periods=3)
    assert own.drop_columns("time") == plain.drop_columns("time")
    assert periods(own, 8) == periods(plain, 1)


@pytest.mark.parametrize("zone", ["Pacific/Kiritimati", "America/Los_Angeles"])
def test_simulated_claims_read_back_into_their_periods_under_a_zone(zone):
    model = MODELS["compound"]._with(period="month")
    plain, own = (
        sc.simulate(each, contracts=200, periods=4) for each in (model, model._with(zone=zone))
    )
    assert isinstance(first := own["time"][0].as_py(), datetime)
    assert first.tzinfo is None
    monthly = sc.BuhlmannStraub(**LINEAR, half_life=1, period="month")
    engines = sc.Engine(monthly), sc.Engine(monthly._with(zone=zone))
    for engine, log in zip(engines, (plain, own), strict=True):
        engine.update_many(log)
    assert engines[0].premiums() == engines[1].premiums()


def test_a_term_is_cut_where_the_books_year_ends(cli):
    Path("terms.csv").write_text("contract_id,time,end,exposure\nA,2023-04-01,2024-03-31,366\n")
    Path("claims.csv").write_text("contract_id,time,amount\nA,2023-08-01,5\n")
    TIMED["decayed by year"]._with(year_start=7).save("model.json")
    options = ("--until", "end", "--model", "model.json", "--out", "-")
    (row,) = cli("replay", "terms.csv", "claims.csv", *options).table
    assert float(row["weight"]) == pytest.approx(91 / 2 + 275)  # April to June, and the rest
