"""The fitted tables of Quijano Xacur (2019), on the motor data of de Jong and Heller (2008)."""

import numpy as np
import pandas as pd
import pytest

from stream_cred.tariff.tariff import fit_tariff

pytestmark = pytest.mark.exhaustive
VALUE = "bands(veh_value, 1.2, 1.86)"  # closed on the right, though the thesis writes [0, 1.2)
P2, P3 = f"{VALUE}[(1.2, 1.86]]", f"{VALUE}[(1.86, inf]]"
COLUMNS = {"count": "numclaims", "amount": "claimcst0"}
DURATION = "gender + C(max(agecat, 2)) + C(far) + C(veh_age)"


@pytest.fixture(scope="module")
def motor(data):
    frame = pd.read_csv(data / "australian-motor.csv.gz")
    frame["zone"] = frame.area.where(frame.area > "D", "ABCD")
    return frame.assign(far=frame.area == "F")


def column(tariff, name):
    table = tariff.coefficients().to_pydict()
    return dict(zip(table["term"], table[name], strict=True))


def frequency(motor, priors):
    formula, base = f"{VALUE} + veh_body + C(agecat)", {"veh_body": "HBACK"}
    return fit_tariff(motor, formula, "poisson", columns=COLUMNS, references=base, priors=priors)


def test_table_8_5_is_that_of_flat_priors(motor):
    tariff = frequency(motor, {"*": "flat"})
    printed = [-1.7079, 0.1116, 0.2353, 0.8786, -0.6559, 0.4036, 0.0323, 0.4618, -0.1316, 0.0486]
    printed += [0.3671, 0.0176, -0.0307, -0.0824, -0.2322, -0.1736, -0.2339, -0.2618, -0.4822]
    printed += [-0.4655]
    assert len(tariff.classes()) == 212
    assert [*column(tariff, "maximum_likelihood").values()] == pytest.approx(printed, abs=0.003)
    # The mean of 8,000 draws is within a twentieth of their standard deviation.
    errors = np.subtract([*column(tariff, "entropic").values()], printed)
    assert (np.abs(errors) < 0.003 + 0.05 * np.array([*column(tariff, "sd").values()])).all()
    assert column(tariff, "significance")["veh_body[SEDAN]"] == pytest.approx(0.319, abs=0.02)


def test_the_priors_of_table_8_4_shrink_the_thin_levels(motor):
    tariff = frequency(motor, {"Intercept": (-1.5, 1), "*": (0, 1)})
    entropic, means = column(tariff, "entropic"), column(tariff, "mean")
    thick = {"Intercept": -1.7096, P2: 0.1112, P3: 0.2351, "veh_body[UTE]": -0.2317}
    thick["agecat[6]"] = -0.4620
    thin = {"veh_body[BUS]": 0.798, "veh_body[CONVT]": -0.478, "veh_body[RDSTR]": 0.309}
    assert {name: entropic[name] for name in thick} == pytest.approx(thick, abs=0.003)
    assert {name: entropic[name] for name in thin} == pytest.approx(thin, abs=0.02)
    assert means["veh_body[CONVT]"] == pytest.approx(-0.58, abs=0.03)
    assert means["veh_body[RDSTR]"] == pytest.approx(0.18, abs=0.03)
    assert tariff.checks["residual_mean"] == pytest.approx(0.502, abs=0.08)


@pytest.fixture(scope="module")
def severity(motor):
    priors = {"Intercept": (8, 3), "*": (0, 2), "dispersion": (10, 20**0.5)}
    formula = f"C(agecat) + gender + zone + {VALUE}"
    return fit_tariff(motor, formula, "gamma", columns=COLUMNS, priors=priors)


def test_the_model_of_table_8_7_agrees_with_an_independent_fit(severity):
    entropic = column(severity, "entropic")
    independent = {"Intercept": 7.780, "agecat[2]": -0.204, "agecat[5]": -0.399, P2: -0.116}
    independent |= {"gender[M]": 0.183, "zone[F]": 0.376, P3: -0.155}
    assert len(severity.classes()) == 101
    assert {name: entropic[name] for name in independent} == pytest.approx(independent, abs=0.005)


def test_known_difference_from_table_8_7(severity):
    """The printed table is not reproduced. The tolerance is the miss that was seen, so this shows
    only that the miss has not grown. See the departures in docs/models/tariff-fit.md.
    """
    printed = [7.8394, -0.192, -0.2932, -0.2843, -0.4041, -0.3175, 0.1779, 0.1557, 0.3988]
    printed += [-0.1208, -0.1518]
    assert [*column(severity, "entropic").values()] == pytest.approx(printed, abs=0.065)


def test_table_9_2(motor):
    tariff = fit_tariff(motor, DURATION, "unifed", chains=2, draws=200, warmup=100)
    printed = [-0.3241, 0.0288, 0.0525, 0.0573, 0.1036, 0.0683, 0.0807, 0.1708, 0.1613, 0.1551]
    errors = [0.0133, 0.0090, 0.0125, 0.0124, 0.0140, 0.0167, 0.0200, 0.0138, 0.0133, 0.0134]
    assert [*column(tariff, "maximum_likelihood").values()] == pytest.approx(printed, abs=5e-5)
    assert [*column(tariff, "std_error").values()] == pytest.approx(errors, abs=5e-5)
    found = [tariff.evidence[key] for key in ("classes", "null_deviance", "deviance")]
    assert found == pytest.approx([80, 376.034, 92.506], abs=5e-4)


def test_table_9_4(motor):
    priors = {"Intercept": (0, 20), "*": (0, 20)}
    tariff = fit_tariff(motor, DURATION, "unifed", link="canonical", priors=priors)
    printed = [-0.9777, 0.0867, 0.1588, 0.1736, 0.3125, 0.2068, 0.2433, 0.5164, 0.488, 0.4694]
    assert [*column(tariff, "maximum_likelihood").values()] == pytest.approx(printed, abs=4e-4)
    assert [*column(tariff, "entropic").values()] == pytest.approx(printed, abs=0.002)
