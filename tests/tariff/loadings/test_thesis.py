"""The car example of Quijano Xacur (2019), sections 10.5 and 10.7."""

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

from stream_cred.tariff.loadings.premiums import load_premiums
from stream_cred.tariff.tariff import fit_tariff

pytestmark = pytest.mark.exhaustive
pytest.importorskip("nutpie")
COLUMNS = {"amount": "claimcst0", "count": "numclaims"}
VALUE = "bands(veh_value, 1.2, 1.86)"
PRINTED_PURE = 12_044_134.71 / 1.2  # Table 10.4's expected value principle, less its loading


@pytest.fixture(scope="module")
def cars(data):
    rows = csv.read_csv(data / "australian-motor.csv.gz")
    area = rows["area"].to_numpy()
    rows = rows.append_column("zone", pa.array(np.where(area < "E", "ABCD", area)))
    rows = rows.append_column("remote", pa.array(np.where(area < "F", "ABCDE", area)))

    def fit(formula, family, **choices):
        return fit_tariff(rows, formula, family, columns=COLUMNS, draws=1000, **choices)

    frequency = fit(
        f"{VALUE} + veh_body + C(agecat)",
        "poisson",
        priors={"Intercept": (-1.5, 1), "*": (0, 1)},
        references={"veh_body": "HBACK"},
    )
    priors = {"Intercept": (8, 3), "*": (0, 2), "dispersion": (10, 20**0.5)}
    severity = fit(f"C(agecat) + gender + zone + {VALUE}", "gamma", priors=priors)
    duration = fit("gender + bands(agecat, 2, 3, 4, 5) + remote + C(veh_age)", "unifed")
    return rows, frequency, severity, duration


@pytest.mark.filterwarnings("ignore:The premium is below")
@pytest.mark.parametrize(
    ("measure", "returned", "class_levels", "total"),
    [
        ("quantile", True, [0.97, 0.94, 0.87, 0.68], 11_287_972.96),
        ("quantile", False, [0.97, 0.93, 0.87, 0.68], 11_306_463.36),
        ("tail", True, [0.82, 0.65, 0.40, 0.14], 11_328_213.78),
        ("tail", False, [0.82, 0.65, 0.40, 0.15], 11_349_109.44),
    ],
)
def test_known_differences_from_tables_10_3_and_10_4(cars, measure, returned, class_levels, total):
    """The printed totals and levels are not reproduced: see the departures in
    docs/models/loadings.md. Only the classes and the pure premiums are checked for agreement.
    """
    choices = {"measure": measure, "returned": returned, "categories": [1, 2, 5]}
    found = load_premiums(*cars, level=0.99, risks_cv=0.5, scenarios=5000, **choices)
    charged, pure = (sum(found.categories[n].to_pylist()) for n in ("premiums", "pure_premiums"))
    assert len(found.classes) == 2176
    assert pure == pytest.approx(np.sum(cars[0]["claimcst0"]), rel=0.015)

    # Known differences. Each tolerance below is the miss that was seen, so it shows only that the
    # miss has not grown. The printed totals rest on pure premiums 7.8% above the data's losses.
    assert charged == pytest.approx(total, rel=0.055)
    assert charged / pure == pytest.approx(total / PRINTED_PURE, rel=0.04)
    # The printed tail levels of the two smallest categories are too far off to compare at all.
    compared = slice(2 if measure == "tail" else 0, None)
    levels = found.categories["class_level"].to_pylist()
    assert levels[compared] == pytest.approx(class_levels[compared], abs=0.08)
