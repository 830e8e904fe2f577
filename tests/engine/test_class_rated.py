"""Credibility relative to a tariff, against the same model fed weights worked out by hand."""

import json
import math
from datetime import UTC, datetime
from pathlib import Path

import pytest

import stream_cred as sc
from tests.rated import BARE, MODEL, RURAL, TOWN, card, fed, rate
from tests.support import MODELS, assert_same, frame, row_of
from tests.twins.engine import Twin


def test_a_quote_by_hand():
    quote = fed(sc.Engine(MODEL)).premium("A")
    expected = 10 * 0.3 + 5 * 0.4
    assert (quote.weight, quote.observed) == pytest.approx((expected, 1 / expected))
    assert (quote.class_rate, quote.relativity) == pytest.approx((0.3, (4 + 1) / (4 + expected)))
    assert quote.premium == pytest.approx(0.3 * 5 / 9)
    assert quote.std_error == pytest.approx(0.3 * (0.25 * 4 / 9) ** 0.5)


def test_without_history_each_event_has_its_own_class_rate():
    engine = sc.Engine(MODEL, history=False)
    rates = [engine.update("A", exposure=1, factors=f).class_rate for f in (TOWN, RURAL, TOWN)]
    assert rates == pytest.approx([0.4, 0.3, 0.4])


def test_the_class_rate_follows_voids_and_cuts():
    engine = fed(sc.Engine(MODEL))
    assert engine.premiums(as_of=1)["class_rate"].to_pylist() == pytest.approx([0.4, 0.4])
    assert engine.update("A", event_id="y2", void=True).class_rate == pytest.approx(0.4)
    assert engine.explain("A")["premium_after"][-1].as_py() == engine.premium("A").premium


def test_a_new_contract_is_quoted_in_the_class_given():
    engine = fed(sc.Engine(MODEL))
    assert (engine.premium("new").premium, engine.premium("new").relativity) == (None, 1)
    assert engine.premium("new", factors=TOWN).premium == pytest.approx(0.4)
    assert engine.premium("A", factors=TOWN).premium == pytest.approx(0.4 * 5 / 9)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "compound"])
def test_every_model_takes_the_expected_value_for_its_weight(name):
    model, twin = MODELS[name], Twin(MODELS[name])
    engine = sc.Engine(model.with_tariff(card(model.target, base=1)))
    weight = "count" if model.target == "severity" else "exposure"
    for time, factors in enumerate([TOWN, RURAL, TOWN], 2020):
        event = {"time": datetime(time, 1, 1, tzinfo=UTC), "amount": 150.0, "count": 1, weight: 1}
        engine.update("A", **event, factors=factors)
        if model._TAKES_SINGLE_CLAIMS and weight == "count":
            twin.update("A", **event | {"amount": 150 / rate(factors, 1)})
        else:
            twin.update("A", **event | {weight: rate(factors, 1)})
    quote, expected = engine.premium("A"), twin.premium("A")
    assert quote.relativity == pytest.approx(expected["premium"], rel=1e-6)
    expected |= {key: expected[key] and 4 * expected[key] for key in ("premium", "std_error")}
    assert_same([row_of(quote)], [expected], 1e-6)


@pytest.mark.parametrize(
    ("factors", "words"),
    [
        (None, 'lacks the tariff\'s rating factor "area"'),
        ({"area": "coast", "power": 1}, 'unknown level "coast" of area'),
        ({"area": "town", "power": 0}, "no finite number for log(power)"),
    ],
)
def test_weight_without_a_class_rate_is_refused(factors, words):
    engine, event = sc.Engine(MODEL), {"contract_id": "A", "exposure": 1, "factors": factors}
    for send in (lambda: engine.update(**event), lambda: engine.update_many(frame([event]))):
        with pytest.raises(sc.InputError) as error:
            send()
        assert words in str(error.value)
    with pytest.raises(sc.InputError, match='contract "A"'):
        fed(sc.Engine(BARE), [event]).set_model(MODEL)


def test_a_store_folds_again_under_a_new_tariff(cli):
    Path("log.csv").write_text(
        "contract_id,time,exposure,count,Area,power\nA,2,10,1,rural,9\nA,1,5,0,town,4\n"
    )
    BARE.save("model.json")
    for name, base in (("old.json", 0.1), ("new.json", 0.2)):
        Path(name).write_text(json.dumps({"version": 1, "card": card(base=base)}))
    store = ("--store", "book.db", "--out", "-")
    [row] = cli("replay", "log.csv", "--model", "model.json", "--tariff", "old.json", *store).table
    assert list(row)[-3:] == ["events", "class_rate", "relativity"]
    assert float(row["premium"]) == pytest.approx(0.3 * 5 / 9)
    assert cli("replay", "log.csv", *store).table == [row]
    assert "its tariff is another" in cli("replay", "log.csv", "--tariff", "new.json", *store).err
    cli("set-model", *store[:2], "--model", "model.json", "--tariff", "new.json")
    assert float(cli("premiums", *store).table[0]["premium"]) == pytest.approx(0.6 * 5 / 14)


@pytest.mark.parametrize("area", ["town", 'a "b"', "a\\b", "Å", " x", None])
def test_factor_columns_are_the_same_event_as_a_set_of_factors(area):
    engine, claim = sc.Engine(MODEL), {"contract_id": "A", "event_id": "c", "amount": 5}
    engine.update_many(frame([claim | {"power": "4", "area": area}]))
    assert engine.update(**claim, factors={"power": "4", "area": area}).status == "duplicate"


def test_rates_of_many_levels_with_interactions_and_a_repeated_term():
    areas = [f"A{n}" for n in range(1000)]
    terms = [
        {"name": a, "coefficient": n / 999, "levels": {"area": a}} for n, a in enumerate(areas)
    ]
    terms += [terms[5], terms[5] | {"numbers": ["power"], "coefficient": 0.25}]
    terms += [{"name": "both", "coefficient": 3, "levels": {"use": "van", "area": "A7"}}]
    levels = {"area": areas, "use": ["car", "van"]}
    engine = sc.Engine(BARE.with_tariff(card() | {"levels": levels, "terms": terms[1:]}))
    for n, use, log_rate in [
        (0, "car", 0),
        (999, "van", 1),
        (5, "car", 10 / 999 + 0.5),
        (7, "car", 7 / 999),
        (7, "van", 7 / 999 + 3),
    ]:
        quote = engine.update("A", exposure=1, factors={"area": f"A{n}", "use": use, "power": 2})
        assert quote.class_rate == pytest.approx(math.exp(log_rate), rel=1e-14)
