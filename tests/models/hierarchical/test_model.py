"""The hierarchical model against the normal posterior, worked out with whole matrices."""

import json

import numpy as np
import pyarrow as pa
import pytest

import stream_cred as sc
from stream_cred.events import columns, event, groups

FIELDS = ["contract_id", "amount", "exposure", "group"]
FLAT = sc.Hierarchical(collective=100, within=900, between=(400, 100))
DEEP = sc.Hierarchical(collective=100, within=900, between=(400, 50, 100))


def posterior(model, book, node):
    """The mean and error of a node. `book` maps a contract's whole path to (amount, exposure)."""

    def covariance(a, b):
        depths = range(min(len(a), len(b)))
        return sum(model.between[d] for d in depths if a[: d + 1] == b[: d + 1])

    amount, exposure = np.array([*book.values()], float).T
    joint = [[covariance(a, b) for b in book] for a in book] + np.diag(model.within / exposure)
    cross = np.array([covariance(node, path) for path in book])
    gains = np.linalg.solve(joint, cross)
    mean = model.collective + gains @ (amount / exposure - model.collective)
    return pytest.approx((mean, np.sqrt(covariance(node, node) - gains @ cross)), rel=1e-9)


def quoted(engine, contract, **group):
    quote = engine.premium(contract, **group)
    return quote.premium, quote.std_error


def check(engine, book):
    """Every contract and group. A label that starts with ? stands for no group."""
    for path in book:
        assert quoted(engine, path[-1]) == posterior(engine.model, book, path), path
    found = {}
    for row in engine.group_premiums().to_pylist():
        path = tuple(label for key, label in row.items() if key.startswith("group_") and label)
        found[path] = row["premium"], row["std_error"]
    nodes = {path[:n] for path in book for n in range(1, len(path)) if path[0][0] != "?"}
    assert found == {node: posterior(engine.model, book, node) for node in nodes}


def engine_of(model, book, **options):
    engine = sc.Engine(model, **options)
    for (*group, contract), (amount, exposure) in book.items():
        engine.update(contract, amount=amount, exposure=exposure, group=group)
    return engine


BOOK = {
    ("N", "a", "1"): (900, 6),
    ("S", "a", "2"): (100, 2),
    ("N", "b", "3"): (2500, 20),
    ("N", "a", "4"): (0, 1),
}


@pytest.mark.parametrize("history", [True, False])
@pytest.mark.parametrize("between", [(400, 50, 100), (0, 50, 100), (400, 0, 100), (400, 50, 0)])
def test_quotes_for_contracts_groups_and_newcomers(between, history):
    model = sc.Hierarchical(collective=100, within=900, between=between)
    check(engine := engine_of(model, BOOK, history=history), BOOK)
    for group in (["N", "a"], ["N", "new"], ["new", "a"]):
        assert quoted(engine, "9", group=group) == posterior(model, BOOK, (*group, "9"))
    assert quoted(engine, "9") == pytest.approx((100, sum(between) ** 0.5))
    check(engine, BOOK)  # a quote leaves no group behind


def test_a_contract_without_a_group_is_quoted_as_if_it_had_joined():
    engine = engine_of(DEEP, BOOK)
    engine.update("9", amount=800, exposure=3)
    for group in (["N", "a"], ["N", "new"], ["new", "a"]):
        path = (*group, "9")
        assert quoted(engine, "9", group=group) == posterior(DEEP, BOOK | {path: (800, 3)}, path)
    check(engine, BOOK | {("?", "?", "9"): (800, 3)})


def test_the_deepest_hierarchy():
    rng = np.random.default_rng(1)
    paths = rng.choice(["x", "y"], (12, 8), p=[0.8, 0.2]).tolist()
    book = {(*path, str(i)): rng.uniform(1, [900, 9]) for i, path in enumerate(paths)}
    check(engine_of(sc.Hierarchical(collective=9, within=90, between=[*range(1, 10)]), book), book)


@pytest.mark.parametrize("size", [1, 12, 70])
def test_labels_come_back_as_given(size):
    labels = ["007", "7", 'a","b', "é\\", " x", *map(str, range(100, 8, -1))][:size]
    book = {(label, f"C{i}"): (50.0 * i, 1 + i % 3) for i, label in enumerate(labels)}
    engine, (amount, exposure) = sc.Engine(FLAT), zip(*book.values(), strict=True)
    ids = [path[1] for path in book]
    engine.update_many(pa.table([ids, amount, exposure, labels], FIELDS))
    assert engine.group_premiums()["group_1"].to_pylist() == sorted(labels)
    for path in list(book)[:6]:
        assert quoted(engine, "new", group=path[0]) == posterior(FLAT, book, (path[0], "new"))


@pytest.mark.parametrize("history", [True, False])
@pytest.mark.parametrize("place", range(3))
def test_the_group_is_given_once_however_late(place, history):
    engine = engine_of(FLAT, {("N", "1"): (900, 6)}, history=history)
    for i in range(3):
        engine.update("2", amount=50, exposure=1, group="N" if i == place else None)
        group = "N" if i >= place else "?"
        check(engine, {("N", "1"): (900, 6), (group, "2"): (50 * (i + 1), i + 1)})


def test_the_group_follows_revisions_and_voids():
    engine = engine_of(FLAT, others := {("N", "1"): (900, 6), ("S", "3"): (10, 4)})
    engine.update("2", amount=50, exposure=1)
    engine.update("2", amount=1e14, exposure=2, event_id="E", group="N")
    engine.update("2", amount=70, exposure=2, event_id="E", revision=1)
    check(engine, others | {("N", "2"): (120, 3)})
    engine.update("2", amount=70, exposure=2, event_id="E", revision=2, group="S")
    check(engine, others | {("S", "2"): (120, 3)})
    engine.update("2", event_id="E", revision=3, void=True, group="S")
    check(engine, others | {("?", "2"): (50, 1)})
    engine.update("2", amount=5, exposure=1, group="W")
    check(engine, others | {("W", "2"): (55, 2)})
    engine.erase("2")
    check(engine, others)


def test_a_contract_of_negative_weight_leaves_its_group_alone():
    engine = engine_of(DEEP, BOOK | {("N", "a", "5"): (700, 2)})
    engine.update("5", exposure=-3)
    check(engine, BOOK)
    assert quoted(engine, "5") == posterior(DEEP, BOOK, ("N", "a", "5"))


def test_a_contract_in_two_groups_is_named_and_nothing_changes():
    engine = engine_of(FLAT, book := {("N", "1"): (900, 6)})
    with pytest.raises(sc.InputError, match='second group for contract "1"'):
        engine.update("1", amount=5, exposure=1, group="S")
    with pytest.raises(sc.InputError, match='second group for contract "2"'):
        engine.update_many(pa.table([["2", "2"], [1, 1], [1, 1], ["E", "W"]], FIELDS))
    engine.update("2", amount=5, exposure=1, group="Z")
    check(engine, book | {("Z", "2"): (5, 1)})


def test_a_path_of_the_wrong_depth():
    engine = sc.Engine(DEEP)
    for attempt in (
        lambda: engine.update("1", amount=1, exposure=1, group="N"),
        lambda: engine.update_many(pa.table([["1"], [1], [1], ['N","a']], FIELDS)),
        lambda: engine.premium("1", group=["N", "a", "b"]),
    ):
        with pytest.raises(sc.InputError, match="must have 2 levels"):
            attempt()


def test_std_error_is_the_spread_of_the_true_errors():
    rng, size = np.random.default_rng(3), 12_000
    truth = np.full(size, 100.0)
    for width, variance in zip((4, 2, 1), DEEP.between, strict=True):
        truth += rng.normal(0, variance**0.5, size // width).repeat(width)
    exposure, row = rng.lognormal(1, 1, size), np.arange(size)
    amount = exposure * rng.normal(truth, np.sqrt(DEEP.within / exposure))
    engine, paths = sc.Engine(DEEP), np.c_[row // 4, row // 2].tolist()
    engine.update_many(pa.table([row + 10**5, amount, exposure, paths], FIELDS))
    table = engine.premiums()
    errors = (table["premium"].to_numpy() - truth) / table["std_error"].to_numpy()
    for part in (errors[exposure < 2], errors[exposure >= 2]):
        assert np.mean(part**2) == pytest.approx(1, abs=0.07)


AWKWARD = [
    *("a", "007", 'q"', '","', "b\\", '\\"', "é", "aé", "a\u2028", " a", "a ", "a\tb", "a\x7f"),
    *("a\0", "", " ", "\u3000", "x" * 256, "x" * 257, "a" + "é" * 128, "null", '["a"]'),
    *(0, -7, 2**62, 7.0, 7.5, True, None),
]


def by_rule(value):
    try:
        return event.read_group(value)
    except ValueError:
        return "refused"


def by_column(*levels):
    refused = []
    paths = groups.read_groups(levels, lambda rows, _: refused.append(rows))
    found = np.array(paths.to_pylist(), object)
    for depth in (1, 2, 3):
        expected = [path is None or len(json.loads(path)) == depth for path in found]
        assert groups.has_depth(paths, depth).tolist() == expected
    for rows in refused:
        found[rows] = "refused"
    return found.tolist()


@pytest.mark.parametrize("label", AWKWARD, ids=lambda label: ascii(label)[:12])
def test_the_column_rule_agrees_with_the_rule_for_one_group(label):
    column, top = pa.array([label, label, None])[1:], pa.array(["T", None])
    absent = not columns.is_present(column)[0]
    assert by_column(column) == [None if absent else by_rule(label), None]
    assert by_column(top, column) == [by_rule(["T", label]), None]
    assert by_column(column, column) == [None if absent else by_rule([label, label]), None]
    assert by_column(pa.array([[label, label], None])) == [by_rule([label, label]), None]
    ragged = [[label], [label] * 3, []]
    assert by_column(pa.array(ragged)) == [*map(by_rule, ragged)]


def test_the_column_rule_limits_the_levels():
    assert by_column(*[pa.array(["a"])] * 9) == by_column(pa.array([["a"] * 9])) == ["refused"]
