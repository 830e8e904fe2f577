"""Tariffs against closed forms and plain calculations, and what a fit refuses."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from stream_cred import DataWarning, InputError
from stream_cred.engine.intake.logs import Intake
from stream_cred.events.naming import Naming
from stream_cred.files import opened
from stream_cred.tariff.glm.fit import TariffFit
from stream_cred.tariff.glm.formula import Formula
from stream_cred.tariff.tariff import fit_tariff, load_tariff

pytestmark = pytest.mark.slow
QUICK = {"chains": 2, "draws": 300, "warmup": 100}


@pytest.fixture(scope="module")
def policies():
    rng, size = np.random.default_rng(1), 3000
    area, age = rng.choice([*"ABCD"], size), rng.integers(1, 7, size)
    exposure = rng.uniform(0.1, 1, size)
    count = rng.poisson(exposure * np.exp(0.4 * (area == "B") - 0.1 * age))
    amount = rng.gamma(2 * count, 500 * np.exp(0.3 * (area == "C")))
    return pd.DataFrame(
        {"area": area, "age": age, "exposure": exposure, "count": count, "amount": amount}
    )


@pytest.fixture(scope="module")
def tariff(policies):
    return fit_tariff(policies, "area + age", "poisson", **QUICK)


def sums_of(data, formula="area", family="poisson"):
    job = TariffFit(None, None, {"formula": formula, "family": family})
    with opened(data, job.naming(Naming())) as log:
        job.read(Intake(log))
    return [(row.weight, row.total) for row in job.sums.classes()]


def test_a_flat_prior_on_a_log_rate_gives_a_gamma_posterior():
    rows = {"area": ["A", "B"], "exposure": [10, 40], "count": [6, 50]}
    classes = fit_tariff(rows, "0 + area", "poisson", priors={"*": "flat"}).classes().to_pydict()
    exact = stats.gamma(rows["count"], scale=np.reciprocal([10.0, 40.0]))
    assert classes["premium"] == pytest.approx(exact.mean(), rel=0.02)
    assert classes["premium"] == pytest.approx(classes["predictive_mean"])  # Remark 8.1
    assert classes["upper"] == pytest.approx(exact.ppf(0.975), rel=0.05)


def test_a_normal_prior_gives_linear_credibility():
    rows, options = {"count": [1, 3], "amount": [80, 400]}, {"link": "identity", "dispersion": 400}
    tariff = fit_tariff(rows, "1", "normal", priors={"Intercept": (100, 10)}, **options)
    assert tariff.card.terms[0].coefficient == pytest.approx((120 + 100) / 2, abs=0.5)
    assert tariff.draws.std() == pytest.approx(50**0.5, rel=0.08)


LAWS = {
    "normal": lambda mean, precision: stats.norm(mean, precision**-0.5),
    "gamma": lambda mean, precision: stats.gamma(precision, scale=mean / precision),
    "inverse-gaussian": lambda mean, precision: stats.invgauss(mean / precision, scale=precision),
}


@pytest.mark.parametrize(
    ("family", "link"), [("normal", "log"), ("gamma", "inverse"), ("inverse-gaussian", "identity")]
)
def test_dispersions_minimise_what_they_should(policies, family, link):
    tariff = fit_tariff(policies, "area + C(age)", family, link=link, **QUICK)
    classes, law = tariff.classes().to_pandas(), LAWS[family]
    weight = classes.weight.to_numpy()

    def best_dispersion(y, mean):
        def risk(log):
            return -law(mean.to_numpy(), weight / np.exp(log)).logpdf(y).mean()

        near = np.log(tariff.dispersion)
        return np.exp(optimize.minimize_scalar(risk, bounds=(near - 3, near + 3)).x)

    likeliest = best_dispersion(classes.observed, classes.maximum_likelihood)
    assert tariff.evidence["dispersion_maximum_likelihood"] == pytest.approx(likeliest, rel=1e-4)
    design = tariff.card.matrix([row.factors for row in tariff.contents.sums])
    means = tariff.card.mean(tariff.draws @ design.T)
    future = law(means, weight / tariff.dispersion_draws[:, None]).rvs(random_state=1)
    assert tariff.dispersion == pytest.approx(best_dispersion(future, classes.premium), rel=0.04)
    # With a flat prior on log φ, its posterior is near the deviance over a chi-squared.
    median = tariff.evidence["deviance"] / stats.chi2(24 - 9).median()
    assert np.median(tariff.dispersion_draws) == pytest.approx(median, rel=0.12)


def test_with_a_term_for_each_class_the_dispersion_comes_from_the_rows(policies):
    claims = policies[policies["count"] > 0]
    totals = claims.groupby("area")[["amount", "count"]].transform("sum")
    ratios = claims.amount / claims["count"] / (totals.amount / totals["count"])
    pearson = (claims["count"] * (ratios - 1) ** 2).sum() / (len(claims) - 4)
    assert fit_tariff(policies, "area", "gamma", **QUICK).dispersion == pytest.approx(pearson)


def test_overdispersed_counts_fail_the_predictive_check(policies):
    with pytest.warns(DataWarning, match="residual variance"):
        fit_tariff(policies.assign(count=policies["count"] * 9), "area + age", "poisson", **QUICK)


def test_a_level_with_no_claims_has_a_premium_but_no_maximum_likelihood():
    rows = {"area": ["A", "B"], "exposure": [100, 3], "count": [20, 0]}
    tariff = fit_tariff(rows, "area", "poisson", **QUICK)
    assert tariff.coefficients()["maximum_likelihood"].to_pylist() == [
        pytest.approx(np.log(0.2)),
        None,
    ]
    assert 0.05 < tariff.classes()["premium"][1].as_py() < 0.2
    with pytest.raises(InputError, match=r"do not bound area\[B\]"):
        fit_tariff(rows, "area", "poisson", priors={"*": "flat"})


def test_the_seed_decides_the_draws(policies, tariff):
    assert fit_tariff(policies, "area + age", "poisson", **QUICK).contents == tariff.contents
    other = fit_tariff(policies, "area + age", "poisson", seed=1, **QUICK)
    assert not np.allclose(other.draws, tariff.draws)


def test_a_saved_tariff_takes_more_rows_and_new_levels(policies, tariff, tmp_path):
    is_early = (policies.index < 1000) & (policies.area != "D")
    fit_tariff(policies[is_early], "area + age", "poisson", **QUICK).save(tmp_path / "t.json")
    again = load_tariff(tmp_path / "t.json").refit(policies[~is_early])
    pd.testing.assert_frame_equal(
        again.classes().to_pandas().iloc[:, :8], tariff.classes().to_pandas().iloc[:, :8], rtol=0.02
    )
    assert again.classes()["weight"].to_numpy() == pytest.approx(
        tariff.classes()["weight"].to_numpy()
    )
    with pytest.raises(InputError, match="fit all the logs again"):
        again.refit(policies, formula="area")


def test_repeats_revisions_and_voids_are_resolved():
    rows = [("a", 0, False, "A", 1), ("a", 0, False, "A", 1), ("b", 1, False, "B", 5)]
    rows += [("b", 0, False, "A", 2), ("c", 0, False, "A", 7), ("c", 1, True, None, None)]
    rows += [("d", 0, False, "A", 3), ("d", 2, False, "B", 4), (None, 0, False, "A", 1)]
    frame = pd.DataFrame(rows, columns=["event_id", "revision", "void", "area", "count"])
    frame["exposure"] = 1.0
    assert sums_of(frame) == [(2, 2), (2, 9)]
    with pytest.raises(InputError, match=r"keeps sums and no event ids.*the column of event ids"):
        fit_tariff(frame, "area", "poisson", **QUICK).refit(frame)


def test_policy_and_claim_files_add_up_only_if_claims_have_factors(tmp_path):
    paths = [tmp_path / "policies.csv", tmp_path / "claims.csv"]
    paths[0].write_text("area,exposure\nA,2\nB,3\nA,-0.5\n")
    paths[1].write_text("area,amount\nA,10\nB,5\nB,7\n")
    assert sums_of(paths) == [(1.5, 1), (3, 2)]
    paths[1].write_text("amount\n10\n")
    with pytest.raises(InputError, match=r'claims.csv, line 2: .*lacks the rating factor "area"'):
        sums_of(paths)


@pytest.mark.parametrize(
    ("formula", "names"),
    [
        ("C(a, Treatment('y')) * x", ["Intercept", "a[x]", "x", "a[x]:x"]),
        ("0 + a + np.log(x)", ["a[x]", "a[y]", "np.log(x)"]),
        ("a:C(`sum insured`)", ["Intercept", "`sum insured`[10]", *["a[y]:`sum insured`["] * 2]),
        ("`sum insured` + I(x ** 2)", ["Intercept", "`sum insured`", "I(x ** 2)"]),
    ],
)
def test_terms(formula, names):
    parsed, factors = Formula(formula), {"a": ["y", "x"], "x": [1, 2], "sum insured": ["10", "9"]}
    terms = parsed.terms(parsed.levels(factors, {}))
    assert all(term.name.startswith(name) for term, name in zip(terms, names, strict=True))


@pytest.mark.parametrize(
    ("change", "formula", "family", "options", "words"),
    [
        ({"twice": lambda f: 2 * f.age}, "age + twice", "poisson", {}, "collinear.*twice.*by age"),
        ({"count": -1}, "area", "poisson", {}, "row 1.*outside the poisson family's support"),
        ({"amount": 0.0}, "area", "gamma", {}, 'class area = "A".*outside the gamma'),
        ({"exposure": 1.5}, "area", "unifed", {}, "between 0 and 1"),
        ({"count": 0}, "area", "poisson", {}, "mean response of all classes is 0"),
        ({"exposure": 0}, "area", "poisson", {}, "a weight of 0"),
        ({}, "log(age - 1)", "poisson", {}, "no finite number"),
        ({}, "region", "poisson", {}, '"region", and there is no such column'),
        ({}, "count ~ area", "poisson", {}, "no ~"),
        ({}, "area +", "poisson", {}, "cannot be read"),
        ({}, "*".join("abcdefghijklmnopqrstuvwxyz"), "poisson", {}, "too large"),
        ({}, "(area + age)**99999", "poisson", {}, "too large"),
        ({}, "area", None, {}, "Give `family`, or `start` from"),
        ({}, "area", "poisson", {"target": "loss"}, 'target="frequency" .* give `dispersion`'),
        ({}, "area", "tweedie", {}, "The family cannot be"),
        ({}, "area", "poisson", {"link": "logit"}, "The link"),
        ({}, "area", "poisson", {"references": {"area": "Z"}}, "unknown level of area"),
        ({}, "area", "poisson", {"priors": {"aera": (0, 1)}}, "names no term"),
        ({}, "area", "poisson", {"priors": {"area": (0, 0)}}, "above zero"),
        ({}, "area", "poisson", {"draws": 8, "warmup": 10}, "have not converged: R-hat"),
    ],
)
def test_bad_input_is_named(policies, change, formula, family, options, words):
    with pytest.raises(InputError, match=words):
        fit_tariff(policies.assign(**change), formula, family, **options)


@pytest.mark.parametrize("form", ["{}", "C({})", "I({})", "{{{}}}", "C(area, Treatment({}))"])
def test_a_formula_runs_no_code(policies, tariff, tmp_path, form):
    mark, path = tmp_path / "ran", tmp_path / "tariff.json"
    formula = form.format(f"open('{mark}', 'w')")
    with pytest.raises(InputError):
        fit_tariff(policies, formula, "poisson")
    for part, key, value in [("settings", "formula", formula), ("card", "levels", {formula: []})]:
        content = tariff.contents.model_dump()
        content[part][key] = value
        path.write_text(json.dumps(content))
        with pytest.raises(InputError):
            load_tariff(path).refit(policies)
    assert not mark.exists()


def test_a_file_comes_back_whole_and_without_the_extra(tariff, tmp_path):
    tariff.save(path := tmp_path / "tariff.json")
    assert load_tariff(path).contents == tariff.contents
    script = "import sys; from stream_cred.tariff.tariff import load_tariff as load\n"
    script += "load(sys.argv[1]); assert not {'formulaic', 'nutpie', 'arviz'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", script, path], check=True)
    path.write_text(json.dumps(tariff.contents.model_dump() | {"draws": [[1.0]]}))
    with pytest.raises(InputError, match="not a sound tariff file"):
        load_tariff(path)


def test_a_missing_extra_gets_the_install_command(policies, monkeypatch):
    monkeypatch.setattr("stream_cred.system.extras.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r'pip install "\.\[tariff\]"'):
        fit_tariff(policies, "area", "poisson")


def test_the_command(cli, policies, tmp_path):
    rows = policies.rename(columns={"count": "N"})
    rows.loc[4, "area"] = None
    rows.to_csv(tmp_path / "log.csv", index=False)
    read = ["tariff", "fit", "log.csv", "--count", "N", "--out", "t.json"]
    glm = ["--formula", "area", "--family", "poisson", "--reference", "area=C", "--draws", 200]
    refused = cli(*read, *glm)
    assert refused.status == 2
    assert "line 6" in refused.err
    done = cli(*read, *glm, "--rejects", "bad.csv", "--prior", "area[B]=1,0.001")
    assert "1 set aside in bad.csv" in done.out
    terms = {term.name: term.coefficient for term in load_tariff("t.json").card.terms}
    assert [*terms] == ["Intercept", "area[A]", "area[B]", "area[D]"]
    assert terms["area[B]"] == pytest.approx(1, abs=0.002)
    more = cli(*read, "--start", "t.json", "--rejects", "bad.csv", "--classes", "-")
    assert sum(int(row["rows"]) for row in more.table) == 2 * (len(rows) - 1)
