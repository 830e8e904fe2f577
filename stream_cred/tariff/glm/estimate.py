"""From class sums to all that a tariff holds: its coefficients, intervals and diagnostics."""

import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from stream_cred.errors import InputError, warn
from stream_cred.hints import Hint, Option
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import RateCard, factors_of
from stream_cred.tariff.contents import ClassSum, Contents, Settings
from stream_cred.tariff.glm import entropic
from stream_cred.tariff.glm.class_sums import ClassSums
from stream_cred.tariff.glm.entropic import Interval, Replication
from stream_cred.tariff.glm.likelihood import Glm, Optimum
from stream_cred.tariff.glm.posterior import Convergence, Posterior, diagnose
from stream_cred.tariff.glm.priors import DISPERSION, resolve

_KEPT_DRAWS = 1000  # in the file, and as replicated samples
# The degrees of freedom that it takes to estimate the dispersion from the classes:
_ENOUGH_FREEDOM = 10  # when the rows within classes could give it instead
_LEAST_FREEDOM = 3  # when they could not
_EXACT_FIT = 1e-12  # a deviance below this share of the null deviance is rounding error
_SURPRISING = 0.005  # a p-value this near to 0 or 1 gives a warning

_Rows = list[dict[str, float | None]]


class _Dispersion(NamedTuple):
    """The dispersion before sampling. One from the classes is only a start, and is sampled."""

    value: float
    source: Literal["fixed", "rows", "classes"]

    @property
    def varies(self) -> bool:
        return self.source == "classes"


def glm_of(sums: ClassSums, classes: Sequence[ClassSum], settings: Settings) -> Glm:
    """The GLM on these classes. Its card has the terms, and as yet no coefficients."""
    formula = sums.formula
    labels = [row.factors for row in classes]
    levels = formula.levels(factors_of(labels, formula.columns), settings.references)
    terms = formula.terms(levels)
    card = RateCard.model_validate(
        {"target": sums.target, "link": settings.link, "levels": levels, "terms": terms}
    )
    weight = np.array([row.weight for row in classes])
    total = np.array([row.total for row in classes])
    glm = Glm(card, sums.family, card.matrix(labels), total / weight, weight)
    glm.check_rank()
    return glm


def estimate(sums: ClassSums, settings: Settings, progress: bool = False) -> Contents:
    # 1. Fit by maximum likelihood.
    classes = sums.classes()
    glm = glm_of(sums, classes, settings)
    likeliest = glm.maximise(glm.flat_start())
    evidence = _evidence(glm, likeliest, classes)
    start = _first_dispersion(glm, settings, evidence)
    evidence["dispersion_from"] = start.source

    # 2. Sample the posterior.
    posterior = Posterior(glm, resolve(settings.priors, glm), start.value, start.varies)
    chains = posterior.sample(settings, progress)
    names = [term.name for term in glm.card.terms]
    convergence = diagnose(chains, [*names, DISPERSION])
    draws, dispersions = posterior.pool(chains)

    # 3. Take the entropic estimates from all the draws.
    predictive_means = entropic.predictive_means(glm, draws)
    coefficients = entropic.entropic_coefficients(glm, predictive_means)
    dispersion = start.value
    if start.varies:
        dispersion = entropic.entropic_dispersion(glm, coefficients, draws, dispersions)
        interval = Interval.of(dispersions)
        evidence["dispersion_lower"] = float(interval.lower)
        evidence["dispersion_upper"] = float(interval.upper)
    evidence["r_hat"] = convergence.r_hat.max()
    evidence["ess"] = convergence.ess.min()
    evidence["divergences"] = chains.divergences

    # 4. Check the fit, on the draws that the file keeps.
    kept = np.linspace(0, len(draws) - 1, min(_KEPT_DRAWS, len(draws))).astype(int)
    rng = np.random.default_rng(settings.seed)
    replication = entropic.replicate(glm, draws[kept], dispersions[kept], rng)
    _warn_of_misfit(replication.checks)

    likeliest_means = glm.means(likeliest.coefficients)
    return Contents.model_validate(
        {
            "settings": settings,
            "card": _with_coefficients(glm.card, coefficients),
            "dispersion": dispersion,
            "evidence": evidence,
            "checks": replication.checks,
            "coefficients": _coefficient_rows(likeliest, start.value, draws, convergence),
            "has_ids": sums.has_ids,
            "sums": classes,
            "estimates": _class_rows(likeliest_means, predictive_means, replication),
            "draws": draws[kept].tolist(),
            "dispersion_draws": dispersions[kept].tolist(),
        }
    )


def _evidence(glm: Glm, likeliest: Optimum, classes: Sequence[ClassSum]) -> dict[str, Any]:
    """The deviances of the maximum-likelihood fit, and the classical estimates of φ."""
    family = glm.family
    means = glm.means(likeliest.coefficients)
    deviance = max(glm.deviance(means), 0.0)
    freedom = len(classes) - len(likeliest.coefficients)
    rows = sum(row.rows for row in classes)
    evidence: dict[str, Any] = {
        "rows": rows,
        "classes": len(classes),
        "null_deviance": glm.deviance(glm.flat_means()),
        "deviance": deviance,
        "degrees_of_freedom": freedom,
    }
    if not family.has_dispersion:
        return evidence

    variance = family.variance(means)
    if freedom:
        pearson = float(glm.weight @ ((glm.y - means) ** 2 / variance))
        evidence["dispersion_maximum_likelihood"] = family.dispersion_for(glm.weight, deviance)
        evidence["dispersion_pearson"] = pearson / freedom
    if rows > len(classes):
        scatter = np.array([row.scatter for row in classes], float)
        within = float((scatter / variance).sum())  # NaN if any class's scatter is unknown
        if within > 0:
            evidence["dispersion_within_classes"] = within / (rows - len(classes))
    return evidence


def _first_dispersion(glm: Glm, settings: Settings, evidence: dict[str, Any]) -> _Dispersion:
    prior = settings.priors.get(DISPERSION, "flat")
    if settings.dispersion or not glm.family.has_dispersion:
        if prior != "flat":
            raise InputError("The dispersion is fixed here, so it takes no prior.")
        return _Dispersion(settings.dispersion or 1.0, "fixed")

    between = _dispersion_between_classes(evidence)
    within = evidence.get("dispersion_within_classes")
    if prior != "flat":
        prior_mean, prior_sd = prior
        return _Dispersion(between or within or max(prior_mean, prior_sd), "classes")
    needed_freedom = _ENOUGH_FREEDOM if within else _LEAST_FREEDOM
    if between and evidence["degrees_of_freedom"] >= needed_freedom:
        return _Dispersion(between, "classes")
    if within:
        return _Dispersion(within, "rows")
    advice = Hint(" Fix it with {}, or give it a prior.", Option("dispersion"))
    raise InputError(
        f"The dispersion cannot be estimated: {evidence['classes']} classes leave too little "
        f"scatter about {len(glm.card.terms)} terms.{advice}"
    )


def _dispersion_between_classes(evidence: dict[str, Any]) -> float | None:
    """The deviance for each degree of freedom, or None if the terms fit the classes exactly."""
    freedom = evidence["degrees_of_freedom"]
    rounding_error = _EXACT_FIT * evidence["null_deviance"]
    if freedom and evidence["deviance"] > rounding_error > 0:
        return evidence["deviance"] / freedom
    return None


def _coefficient_rows(
    likeliest: Optimum, dispersion: float, draws: Floats, convergence: Convergence
) -> _Rows:
    """The fields of a `Coefficient`, for each term."""
    terms = len(likeliest.coefficients)
    std_errors = np.linalg.norm(likeliest.spread(), axis=1) * np.sqrt(dispersion)
    interval = Interval.of(draws)
    share_positive = (draws >= 0).mean(axis=0)
    return _as_rows(
        maximum_likelihood=np.where(likeliest.unbounded, np.nan, likeliest.coefficients),
        std_error=np.where(likeliest.unbounded, np.nan, std_errors),
        mean=draws.mean(axis=0),
        sd=draws.std(axis=0, ddof=1),
        lower=interval.lower,
        upper=interval.upper,
        significance=np.minimum(share_positive, 1 - share_positive),
        r_hat=convergence.r_hat[:terms],
        ess=convergence.ess[:terms],
    )


def _class_rows(
    likeliest_means: Floats, predictive_means: Floats, replication: Replication
) -> _Rows:
    """The fields of a `ClassEstimate`, for each class."""
    return _as_rows(
        maximum_likelihood=likeliest_means,
        predictive_mean=predictive_means,
        lower=replication.true_mean.lower,
        upper=replication.true_mean.upper,
        replicated_lower=replication.response.lower,
        replicated_upper=replication.response.upper,
    )


def _as_rows(**columns: Floats) -> _Rows:
    """Columns turned into rows, with None for NaN."""
    rows = []
    for numbers in np.column_stack(list(columns.values())).tolist():
        values = [None if math.isnan(number) else number for number in numbers]
        rows.append(dict(zip(columns, values, strict=True)))
    return rows


def _with_coefficients(card: RateCard, coefficients: Floats) -> RateCard:
    pairs = zip(card.terms, coefficients.tolist(), strict=True)
    terms = tuple(term.model_copy(update={"coefficient": value}) for term, value in pairs)
    return card.model_copy(update={"terms": terms})


def _warn_of_misfit(checks: dict[str, float]) -> None:
    failed = [
        f"{name.replace('_', ' ')} (p = {p:.3f})"
        for name, p in checks.items()
        if min(p, 1 - p) < _SURPRISING
    ]
    if failed:
        warn(
            f"The classes are unlike those that the tariff predicts, in {', '.join(failed)}. "
            "A factor may be missing or the family wrong, and intervals may be too narrow."
        )
