"""Bühlmann-Straub fits against R 4.2.2 with actuar 3.3-2."""

import pandas as pd
import pytest

import stream_cred as sc

# cm(~state, hachemeister, ratios = ratio.1:ratio.12)
BUHLMANN = (
    [1671.0166666666669, 46040.47121212121, 72310.02462121216],
    [0.9496143050876725] * 5,
    [
        2044.0409926101893,
        1518.5877437950105,
        1814.2343307789724,
        1375.9873289810116,
        1602.2329371681494,
    ],
)
# cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12,
#    method = "Buhlmann-Gisler"), and the same figures from method = "Ohlsson"
UNBIASED = (
    [1683.713437047279, 139120025.9252855, 89638.72623275509],
    [
        0.9847404019333372,
        0.9276352179749179,
        0.8984753552065108,
        0.7279092094006695,
        0.9587911493993594,
    ],
    [
        2055.165350064919,
        1523.7062780124622,
        1793.4436036812792,
        1442.9665490159978,
        1603.2854044617372,
    ],
)
# cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12,
#    method = "iterative"), which stops at a relative change of 1.5e-8
ITERATIVE = (
    [1688.8949697041626, 139120025.9252855, 64366.507159226785],
    [
        0.9788755908331747,
        0.9020068742311487,
        0.8640335794713844,
        0.6576516306833985,
        0.9435250747254902,
    ],
    [
        2053.0625534805204,
        1528.6346479323865,
        1789.9417681515101,
        1467.9772557460667,
        1604.858623210329,
    ],
)
# cm(~state, hachemeister, ratios = ratio.1:ratio.12, weights = weight.1:weight.12,
#    method = "iterative", tol = 1e-13, maxit = 10000)
TIGHT = (
    [1688.894969710344, 139120025.9252855, 64366.507136062144],
    [
        0.9788755908257328,
        0.9020068741993382,
        0.864033579429105,
        0.6576516306023716,
        0.9435250747063133,
    ],
    [
        2053.062553477883,
        1528.634647938644,
        1789.9417681474063,
        1467.9772557754013,
        1604.858623212386,
    ],
)


def read(path, contract, time, **fields):
    frame = pd.read_csv(path)
    columns = {"contract_id": contract, "time": time, **fields}
    return pd.DataFrame({field: frame[column] for field, column in columns.items()})


@pytest.mark.parametrize(
    ("method", "expected", "tolerance"),
    [
        ("buhlmann-gisler", BUHLMANN, 1e-12),
        ("buhlmann-gisler", UNBIASED, 1e-12),
        ("ohlsson", UNBIASED, 1e-12),
        ("iterative", ITERATIVE, 1e-8),
        ("iterative", TIGHT, 1e-12),
    ],
)
def test_hachemeister(hachemeister, method, expected, tolerance):
    book = read(hachemeister, "state", "quarter", ratio="ratio", exposure="weight")
    if expected is BUHLMANN:
        book["exposure"] = 1
    model = sc.fit(book, model="buhlmann-straub", method=method)
    engine = sc.Engine(model)
    engine.update_many(book)
    table, (structure, credibility, premiums) = engine.premiums().to_pydict(), expected
    assert [model.collective, model.within, model.between] == pytest.approx(
        structure, rel=tolerance
    )
    assert table["credibility"] == pytest.approx(credibility, rel=tolerance)
    assert table["premium"] == pytest.approx(premiums, rel=tolerance)


# Each is cm(~contract, book, ratios, weights), with the cells of zero weight set to NA.
@pytest.mark.parametrize(
    ("file", "columns", "expected"),
    [
        (
            "workers-comp.csv",
            {"contract": "CL", "time": "YR", "exposure": "PR", "amount": "LOSS"},
            [0.0162685217040213, 7556.87900220992, 7.82597090058213e-05],
        ),
        (
            "wisconsin-policies.csv",
            {"contract": "PolicyNum", "time": "Year", "exposure": "BCcov", "count": "Freq"},
            [3.80881842560046e-08, 9.02424800234919e-08, 2.92906960384540e-15],
        ),
        (
            "wisconsin-policies.csv",
            {"contract": "PolicyNum", "time": "Year", "exposure": "BCcov", "amount": "y"},
            [0.000463704576832716, 987.782398157778, -1.27588208725904e-06],
        ),
    ],
)
def test_real_books(data, file, columns, expected):
    model = sc.fit(read(data / file, **columns), model="buhlmann-straub")
    between = model.evidence.get("raw_between", model.between)
    assert [model.collective, model.within, between] == pytest.approx(expected, rel=1e-12, abs=0)


def test_where_actuar_is_silent_the_losses_are_named_and_the_remedy_works(data):
    book = read(data / "wisconsin-policies.csv", "PolicyNum", "Year", exposure="BCcov", amount="y")
    with pytest.warns(sc.DataWarning, match=r'"138300" in 2010 \(13.3%\).*cap="auto"'):
        assert sc.fit(book, model="buhlmann-straub").between == 0
    assert sc.fit(book, model="buhlmann-straub", cap="auto").between > 0
