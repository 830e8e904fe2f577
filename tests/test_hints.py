"""Advice names only options that the caller has, as that caller would write them."""

import pytest

import stream_cred as sc
from stream_cred.hints import (
    ANY_COMMAND,
    FILE,
    NO_OPTIONS,
    VALUE,
    Call,
    Column,
    CommandLine,
    Hint,
    Option,
    Parameter,
    worded_for,
)

MODEL = sc.BuhlmannStraub(collective=100, within=400, between=100)
OPEN_COVER = {
    "contract_id": ["A"],
    "time": ["2024-01-01"],
    "until": ["9999-12-31"],
    "exposure": [1],
}


@pytest.mark.parametrize(
    ("option", "flag", "keyword"),
    [
        (Option("year_start", "7"), "--year-start 7", "year_start=7"),
        (Option("period"), "--period", "`period`"),
        (Option("rejects", FILE), "--rejects FILE", "`rejects=...`"),
        (Option("decimal", "."), "--decimal .", 'decimal="."'),
        (Option("decimal", ","), "--decimal ,", 'decimal=","'),
        (Option("day_first", True), "--day-first", "day_first=True"),
        (Option("day_first", False), "--month-first", "day_first=False"),
        (Option("ignore", "c.csv:exposure"), "--ignore c.csv:exposure", 'ignore="c.csv:exposure"'),
        (Option("development", "0.5,0.9"), "--development 0.5,0.9", "development=[0.5,0.9]"),
        (Column("until"), "--until", 'columns={"until": ...}'),
        (Column("time", "Loss Date"), "--time 'Loss Date'", 'columns={"time": "Loss Date"}'),
        (Column("contract_id", "Policy"), "--contract Policy", 'columns={"contract_id": "Policy"}'),
        (Parameter("cap", "auto"), "--set cap=auto", 'cap="auto"'),
        (Parameter("within", VALUE), "--set within=VALUE", "`within=...`"),
    ],
)
def test_each_door_spells_an_option_its_own_way(option, flag, keyword):
    with worded_for(ANY_COMMAND):
        assert str(option) == flag
    with worded_for(NO_OPTIONS):
        assert str(option) == keyword


@pytest.mark.parametrize(
    ("door", "words"),
    [
        (CommandLine({"--as-of"}), "Cut {it} with --as-of."),
        (Call({"as_of"}), "Cut {it} with `as_of`."),
        (CommandLine({"--store"}), "Cut it yourself."),
        (NO_OPTIONS, "Cut it yourself."),
    ],
)
def test_a_door_without_the_option_gives_other_advice(door, words):
    hint = Hint("Cut {} with {}.", "{it}", Option("as_of"), otherwise="Cut it yourself.")
    with worded_for(door):
        assert str(hint) == words


def test_users_text_that_looks_like_a_flag_stays_as_it_is():
    frame = {"contract_id": ["A"], "amount": ["--amount x"]}
    with pytest.raises(sc.InputError, match='"--amount x"'):
        sc.Engine(MODEL).update_many(frame)


def test_open_cover_is_given_advice_that_works_by_each_door():
    with pytest.raises(sc.InputError, match="give its last day") as caught:
        sc.Engine(MODEL).update_many(OPEN_COVER, columns={"until": "until"})
    assert "as_of" not in str(caught.value) and "--" not in str(caught.value)
    with pytest.raises(sc.InputError, match="as_of"):
        sc.fit(OPEN_COVER | {"amount": [5]}, columns={"until": "until"})


@pytest.mark.parametrize(
    "send",
    [
        lambda engine, time: engine.update("A", amount=1, time=time),
        lambda engine, time: engine.preview("A", amount=1, time=time),
        lambda engine, time: engine.premiums(as_of=time),
    ],
    ids=["update", "preview", "premiums"],
)
def test_a_single_odd_time_is_told_the_form_and_no_option(send):
    with pytest.raises(sc.InputError, match="a date like 2026-03-01") as caught:
        send(sc.Engine(MODEL), "03/01/2026")
    assert "format" not in str(caught.value)


def test_a_cut_at_a_day_advises_the_keyword_of_premiums():
    engine = sc.Engine(MODEL)
    engine.update("A", exposure=1, time="2024-03-01T10:00:00")
    with pytest.warns(sc.DataWarning, match='give valued_at="2024-03-01"'):
        engine.premiums(as_of="2024-03-01")
