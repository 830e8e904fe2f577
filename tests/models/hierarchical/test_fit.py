"""Hierarchical fits against R 4.2.2 with actuar 3.3-2, and where actuar gives no answer."""

import json

import numpy as np
import pandas as pd
import pytest

import stream_cred as sc

METHODS = ("buhlmann-gisler", "ohlsson", "iterative")


def numbers(text):
    return [float(word) for word in text.split()]


# X <- cbind(cohort = c(1, 2, 1, 2, 2), hachemeister)
# cm(~cohort + cohort:state, X, ratios = ratio.1:ratio.12, weights = weight.1:weight.12, ...)
# The structure is the collective, the variances between and that within. Each other list holds
# the two cohorts, then the five states.
HACHEMEISTER = [
    # method = "Buhlmann-Gisler"
    (
        "buhlmann-gisler",
        1e-12,
        {
            "structure": numbers(
                "1742.22012311394 87263.6957567749 13414.8431355335 139120025.925285"
            ),
            "weight": numbers("1.47595464115954 1.72012920025616 100155 19895 13735 4152 36110"),
            "observed": numbers(
                "1962.44962008994 1524.93955217584 2060.92139184264 1511.22412666499 "
                "1805.84273753185 1352.97591522158 1599.82860703406"
            ),
            "credibility": numbers(
                "0.905670170501132 0.917961901584146 0.906170121422641 0.657346868009541 "
                "0.569784519736897 0.285899140336717 0.7768831919099"
            ),
            "premium": numbers(
                "1941.67540918957 1542.76483703831 2049.73255576947 1522.03164985961 "
                "1864.2800556045 1488.50434744548 1587.09672081502"
            ),
        },
    ),
    # method = "Ohlsson"
    (
        "ohlsson",
        1e-12,
        {
            "structure": numbers(
                "1745.05481591344 88476.1089252776 11628.4454458328 139120025.925285"
            ),
            "weight": numbers("1.42775520973982 1.6332480286787 100155 19895 13735 4152 36110"),
            "observed": numbers(
                "1965.43604716146 1527.01089809837 2060.92139184264 1511.22412666499 "
                "1805.84273753185 1352.97591522158 1599.82860703406"
            ),
            "credibility": numbers(
                "0.915705770984298 0.925521643954323 0.893293795511665 0.624474865774486 "
                "0.53446141422815 0.257635872307771 0.751137290596447"
            ),
            "premium": numbers(
                "1946.85918118388 1543.25045064299 2048.7502462677 1523.25081627558 "
                "1871.49133328019 1494.22890473174 1585.74841374152"
            ),
        },
    ),
    # method = "iterative"
    (
        "iterative",
        1e-07,
        {
            "structure": numbers(
                "1746.24627122537 88981.289010509 10951.9072234159 139120025.925285"
            ),
            "weight": numbers("1.40696514235425 1.5964209472942 100155 19895 13735 4152 36110"),
            "observed": numbers(
                "1966.73375038622 1527.86368961347 2060.92139184264 1511.22412666499 "
                "1805.84273753185 1352.97591522158 1599.82860703406"
            ),
            "credibility": numbers(
                "0.919557319940834 0.928420544904036 0.887444100000465 0.610317023309375 "
                "0.519521042353781 0.246339136443385 0.739764787541438"
            ),
            "premium": numbers(
                "1948.99714664304 1543.4953958077 2048.32365769243 1523.7996908861 "
                "1874.62541880405 1496.56299148447 1585.1687218421"
            ),
        },
    ),
    # method = "iterative", tol = 1e-13, maxit = 10000
    (
        "iterative",
        1e-11,
        {
            "structure": numbers(
                "1746.24627134531 88981.2890675209 10951.9071573823 139120025.925285"
            ),
            "weight": numbers("1.40696514024693 1.59642094358008 100155 19895 13735 4152 36110"),
            "observed": numbers(
                "1966.73375051801 1527.86368969872 2060.92139184264 1511.22412666499 "
                "1805.84273753185 1352.97591522158 1599.82860703406"
            ),
            "credibility": numbers(
                "0.919557320323442 0.928420545192694 0.887444099398205 0.610317021875398 "
                "0.519521040848725 0.246339135323987 0.739764786380698"
            ),
            "premium": numbers(
                "1948.99714685823 1543.49539583239 2048.32365764925 1523.79969094201 "
                "1874.62541912291 1496.56299171635 1585.16872178313"
            ),
        },
    ),
]

# unit <- c(1,1,1,2,2,3,4,4,4,4,5,5,6,6,6,7,7); sector <- c(1,1,1,2,2,3,3)[unit]; i <- 1:17
# X <- data.frame(sector, unit, i, r = r, w = w), with r and w as in three_levels(), NA if skipped
# cm(~sector + sector:unit + sector:unit:i, X, ratios = r.1:r.5, weights = w.1:w.5,
#    method = ..., tol = 1e-13, maxit = 10000)
# The structure, the premiums of the sectors then the units, and those of the contracts.
THREE_LEVELS = {
    "buhlmann-gisler": (
        numbers("273.27379213 24711.5756694 2065.17430382 202.352519107 2093.76314531"),
        numbers(
            "154.176918865 216.692575893 448.951881633 107.020673221 175.669590487 "
            "169.887432604 219.718357737 208.938237868 411.432314376 501.153065354"
        ),
        numbers(
            "96.8900653341 116.976434319 102.57499714 170.264943547 183.180159546 "
            "171.42680002 206.206577907 213.710253756 237.886262611 221.366812658 "
            "191.861168147 225.255512238 408.862964915 410.118785162 411.638903387 "
            "515.10448869 492.316484385"
        ),
    ),
    "ohlsson": (
        numbers("273.289896928 24742.2573152 1999.47988184 197.485750265 2093.76314531"),
        numbers(
            "154.059054703 216.620018087 449.190617995 107.042337375 175.647758189 "
            "169.85174436 219.718674384 208.94173588 411.454967475 501.141218609"
        ),
        numbers(
            "96.9479413054 116.933358796 102.601938521 170.285566242 183.142235308 "
            "171.411565588 206.254079727 213.730562269 237.834597695 221.361507671 "
            "191.917759088 225.20733979 408.873303347 410.123717387 411.640785798 "
            "515.076502207 492.337021067"
        ),
    ),
    "iterative": (
        numbers("273.32532722 25206.1985433 1824.62470182 191.597700868 2093.76314531"),
        numbers(
            "153.68183186 216.395777313 449.898372486 107.159829141 175.539507089 "
            "169.685413595 219.710383606 208.96015837 411.571120663 501.007382714"
        ),
        numbers(
            "97.041402467 116.897408636 102.655557341 170.295653002 183.078562112 "
            "171.365895868 206.312992489 213.755064775 237.767954696 221.353578119 "
            "191.991519694 225.148007719 408.89758163 410.138282387 411.652882212 "
            "515.031000911 492.350549721"
        ),
    ),
}


def three_levels():
    """Groups of unequal sizes, one of a single contract, and some periods missing."""
    rows = []
    for i, unit in enumerate([1, 1, 1, 2, 2, 3, 4, 4, 4, 4, 5, 5, 6, 6, 6, 7, 7], 1):
        sector = [1, 1, 1, 2, 2, 3, 3][unit - 1]
        mean = 40 * sector**2 + 23 * (unit**2 % 5) + 9 * (i**2 % 7)
        for t in range(1, 6):
            r, w = mean + (i * t * 37 + t**2 * 11) % 41, 1 + (i * i * 5 + t * 3) % 13 + i
            if (i + 2 * t) % 7:
                rows.append((f"{i:02}", t, r * w, w, [str(sector), str(unit)]))
    return pd.DataFrame(rows, columns=["contract_id", "time", "amount", "exposure", "group"])


def panel(groups, means, noise=(-10, 10)):
    rows = [
        (f"C{i}", time, mean + gap, 1.0, group)
        for i, (group, mean) in enumerate(zip(groups, means, strict=True))
        for time, gap in enumerate(noise, 1)
    ]
    return pd.DataFrame(rows, columns=["contract_id", "time", "amount", "exposure", "group"])


def fit(book, **fixed):
    return sc.fit(book, model="hierarchical", **fixed)


def structure(model):
    return [model.collective, *model.between, model.within]


def tables(model, book, one_by_one=False):
    engine = sc.Engine(model)
    if one_by_one:
        for event in book.sample(frac=1, random_state=1).to_dict("records"):
            engine.update(**event)
    else:
        engine.update_many(book)
    return engine.group_premiums().to_pandas(), engine.premiums().to_pandas()


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize(("method", "tolerance", "expected"), HACHEMEISTER)
def test_hachemeister(hachemeister, method, tolerance, expected, one_by_one):
    raw = pd.read_csv(hachemeister)
    book = pd.DataFrame({"contract_id": raw.state, "time": raw.quarter, "exposure": raw.weight})
    book["amount"] = raw.ratio * raw.weight
    book["group"] = raw.state.map({1: 1, 2: 2, 3: 1, 4: 2, 5: 2})
    model = fit(book, method=method)
    assert structure(model) == pytest.approx(expected["structure"], rel=tolerance)
    groups, contracts = tables(model, book, one_by_one)
    for column in ("weight", "observed", "credibility", "premium"):
        found = [*groups[column], *contracts[column]]
        assert found == pytest.approx(expected[column], rel=tolerance), column


@pytest.mark.parametrize("one_by_one", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_three_unbalanced_levels(method, one_by_one):
    model = fit(book := three_levels(), method=method)
    groups, contracts = tables(model, book, one_by_one)
    groups = groups.sort_values(["group_2", "group_1"], na_position="first")
    found = structure(model), list(groups.premium), list(contracts.premium)
    for ours, theirs in zip(found, THREE_LEVELS[method], strict=True):
        assert ours == pytest.approx(theirs, rel=1e-10)
    assert [model.evidence[f"groups_of_level_{level}"] for level in (1, 2)] == [3, 7]
    alone = any("no other in their group" in text for text in model.evidence["findings"])
    assert alone == (method == "buhlmann-gisler")


@pytest.mark.parametrize("method", METHODS)
def test_neither_labels_nor_order_nor_weightless_groups_move_the_fit(method):
    book = three_levels()
    book["group"] = [[f'"{9 - int(top)}é', f"0{int(unit) % 3}"] for top, unit in book.group]
    book.loc[len(book)] = ["idle", 1, 0, 0, ["idle", "00"]]
    model = fit(book.sample(frac=1, random_state=2), method=method)
    assert structure(model) == pytest.approx(THREE_LEVELS[method][0], rel=1e-10)


def test_fixing_any_of_the_iterative_estimates_leaves_the_others():
    collective, *between, within = expected = THREE_LEVELS["iterative"][0]
    choices = [{"within": within}, {"between": between}, {"between": [None, between[1], None]}]
    for fixed in [*choices, {"collective": collective, "between": between, "within": within}]:
        model = fit(three_levels(), method="iterative", **fixed)
        assert structure(model) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_fixed_collective_costs_no_degree_of_freedom(method):
    model = fit(panel("AABB", [80, 120, 280, 320]), collective=150, method=method)
    # Balanced, so each variance is a mean square less the share of the one below.
    assert structure(model) == pytest.approx([150, (50**2 + 150**2) / 2 - 400, 800 - 100, 200])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("means", "level", "between", "premiums"),
    [
        ([99, 101, 299, 301], "contracts", [19950, 0], [100.25, 100.25, 299.75, 299.75]),
        ([100, 300, 100, 300], "groups of level 1", [0, 19900], [100.5, 299.5, 100.5, 299.5]),
        ([199, 201, 199, 201], "", [0, 0], [200] * 4),
    ],
)
def test_a_variance_of_zero_or_less(method, means, level, between, premiums):
    with pytest.warns(sc.DataWarning) as caught:
        model = fit(book := panel("AABB", means), method=method)
    said = [str(warning.message) for warning in caught if "set to zero" in str(warning.message)]
    assert len(said) == between.count(0)
    assert f"variance between {level}" in said[0]
    assert model.between == pytest.approx(between)
    groups, contracts = tables(model, book)
    assert list(contracts.premium) == pytest.approx(premiums)
    for table, variance in zip((groups, contracts), between, strict=True):
        assert (table.credibility > 0 if variance else table.credibility == 0).all()
        assert np.isfinite(table.select_dtypes("number")).all(axis=None)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("means", [[0, 0, 0, 0], [7, 7, 7, 7], [1, 2, 30, 40]])
def test_experience_that_never_varies(method, means):
    with pytest.warns(sc.DataWarning, match="within contracts is estimated at zero"):
        model = fit(book := panel("AABB", means, noise=(0, 0)), method=method)
    assert list(tables(model, book)[1].premium) == pytest.approx(means)


def test_a_contract_that_dwarfs_its_sibling():
    book = panel("AA", [0, 50], noise=(0,))
    book["exposure"] = [1e15, 0.01]
    model = fit(book, within=1e4, between=[0, None])
    assert model.between[1] == pytest.approx((5000**2 - 1e4 / 0.01) / 2)


@pytest.mark.parametrize(
    ("groups", "fixed", "message"),
    [
        ([None] * 4, {}, 'contract "C0" has none .*columns=..group'),
        (["A", "A", None, "B"], {}, r'contract "C2" has none \(1 such'),
        ([["A"], ["A", "x"], ["B"], ["B"]], {}, r'contract "C1" has 2 \(A, x\) and contract "C0"'),
        ("AAAA", {}, r"between groups of level 1 needs two.*\[\.\.\.,None\]"),
        ("ABCD", {}, r"between contracts needs two.*\[None,\.\.\.\]"),
        ("AABB", {"between": 5}, "a list of 2 variances"),
        ("AABB", {"between": [1, 2, 3]}, "a list of 2 variances"),
        ("AABB", {"between": [None, -1]}, '"between.1" cannot be -1'),
        ("AABB", {"method": "reml"}, '"method" cannot be reml'),
        ("AABB", {"cap": 5}, '"cap" is not a parameter'),
    ],
)
def test_refusals(groups, fixed, message):
    with pytest.raises(sc.InputError, match=message):
        fit(panel(groups, [80, 120, 280, 320]), **fixed)


def test_the_command_line_fixes_one_level(cli, tmp_path):
    panel("AAAA", [80, 120, 280, 320]).to_csv("book.csv", index=False)
    options = "--model", "hierarchical", "--set", "between=[5,null]", "--out", "model.json"
    assert cli("fit", "book.csv", *options).status == 0
    between = json.loads((tmp_path / "model.json").read_text())["between"]
    assert between == pytest.approx([5, np.var([80, 120, 280, 320], ddof=1) - 100])


def test_vehicles_within_policies(cli, data):
    files = data / "fleet-policies.csv.gz", data / "fleet-claims.csv"
    options = "--contract LicNb --group PolicyID --time Year --count ClaimNb --amount ClaimCharge"
    command = "replay", *files, *options.split(), "--model", "hierarchical", "--target", "frequency"
    policies = pd.read_csv(files[0], usecols=["LicNb", "PolicyID"])
    homes = policies.groupby("LicNb").PolicyID.nunique()
    (vehicle,) = homes.index[homes > 1]
    stopped = cli(*command)
    assert stopped.status == 2
    assert f'second group for contract "{vehicle}"' in " ".join(stopped.err.split())
    done = cli(*command, "--rejects", "rejects.csv", "--groups", "--out", "-")
    assert done.status == 0
    quotes = done.table
    assert {int(row["group_1"]) for row in quotes} == set(
        policies.drop_duplicates("LicNb").PolicyID
    )
    assert all(0 <= float(row["credibility"]) < 1 and float(row["premium"]) > 0 for row in quotes)
