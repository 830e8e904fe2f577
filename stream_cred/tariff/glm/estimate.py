"""From class sums to all that a tariff holds: its coefficients, intervals and diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from stream_cred.errors import InputError, warn
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import RateCard, factors_of
from stream_cred.tariff.contents import ClassEstimate, ClassSum, Contents, Settings
from stream_cred.tariff.glm import entropic
from stream_cred.tariff.glm.class_sums import ClassSums
from stream_cred.tariff.glm.likelihood import Glm, Optimum
from stream_cred.tariff.glm.posterior import Posterior, diagnose
from stream_cred.tariff.glm.priors import DISPERSION, resolve

_KEPT = 1000  # draws in the file, and replicated samples
# How many more classes than terms it takes to estimate the dispersion from the classes: when the
# rows within classes could give it instead, and when they could not.
_ENOUGH_SPARE, _LEAST_SPARE = 10, 3
_SURPRISING = 0.005  # a p-value this near to 0 or 1 gives a warning


def glm_of(sums: ClassSums, classes: Sequence[ClassSum], settings: Settings) -> Glm:
    labels, formula = [row.factors for row in classes], sums.formula
    levels = formula.levels(factors_of(labels, formula.columns), settings.references)
    parts = {"target": sums.target, "link": settings.link, "levels": levels}
    card = RateCard.model_validate(parts | {"terms": formula.terms(levels)})
    weight, total = np.array([(row.weight, row.total) for row in classes]).T.copy()
    glm = Glm(card, sums.family, card.matrix(labels), total / weight, weight)
    glm.check_rank()
    return glm


def estimate(sums: ClassSums, settings: Settings, progress: bool = False) -> Contents:
    classes = sums.classes()
    glm = glm_of(sums, classes, settings)
    best = glm.maximise(glm.flat_start())
    evidence = _evidence(glm, best, classes)
    dispersion, source = _first_dispersion(glm, settings, evidence)
    varies, size = source == "classes", len(glm.card.terms)
    posterior = Posterior(glm, resolve(settings.priors, glm), dispersion, varies)
    chains = posterior.sample(settings, progress)
    r_hat, ess = diagnose(chains, [term.name for term in glm.card.terms] + [DISPERSION])

    pooled = chains.values.reshape(-1, size + varies)
    draws = pooled[:, :size]
    dispersions = pooled[:, -1] if varies else np.full(len(draws), dispersion)
    expected = entropic.predictive_means(glm, draws)
    coefficients = entropic.entropic_coefficients(glm, expected)
    kept = np.linspace(0, len(draws) - 1, min(_KEPT, len(draws))).astype(int)
    rng = np.random.default_rng(settings.seed)
    bounds, checks = entropic.replicate(glm, draws[kept], dispersions[kept], rng)
    _warn_of_misfit(checks)

    table = _summaries(best, dispersion, draws) | {"r_hat": r_hat[:size], "ess": ess[:size]}
    evidence |= {"dispersion_from": source}
    if varies:
        lower, upper = np.quantile(dispersions, entropic.INTERVAL).tolist()
        evidence |= {"dispersion_lower": lower, "dispersion_upper": upper}
        dispersion = entropic.entropic_dispersion(glm, coefficients, draws, dispersions)
    evidence |= {"r_hat": r_hat.max(), "ess": ess.min(), "divergences": chains.divergences}
    estimates = np.column_stack([glm.means(best.coefficients), expected, bounds])
    contents = {
        "settings": settings,
        "card": _with_coefficients(glm.card, coefficients),
        "dispersion": dispersion,
        "evidence": evidence,
        "checks": checks,
        "coefficients": _rows(table),
        "has_ids": sums.has_ids,
        "sums": classes,
        "estimates": _rows(dict(zip(ClassEstimate.model_fields, estimates.T, strict=True))),
        "draws": draws[kept].tolist(),
        "dispersion_draws": dispersions[kept].tolist(),
    }
    return Contents.model_validate(contents)


def _evidence(glm: Glm, best: Optimum, classes: Sequence[ClassSum]) -> dict[str, Any]:
    """The deviances of the maximum-likelihood fit, and the classical estimates of φ."""
    family, means = glm.family, glm.means(best.coefficients)
    spare, deviance = len(classes) - len(best.coefficients), max(glm.deviance(means), 0.0)
    rows = sum(row.rows for row in classes)
    evidence: dict[str, Any] = {
        "rows": rows,
        "classes": len(classes),
        "null_deviance": glm.deviance(glm.flat_means()),
        "deviance": deviance,
        "degrees_of_freedom": spare,
    }
    if not family.has_dispersion:
        return evidence
    variance = family.variance(means)
    if spare:
        pearson = float(glm.weight @ ((glm.y - means) ** 2 / variance)) / spare
        evidence["dispersion_maximum_likelihood"] = family.dispersion_for(glm.weight, deviance)
        evidence["dispersion_pearson"] = pearson
    scatter = np.array([row.scatter for row in classes], float)
    if rows > len(classes) and (within := float((scatter / variance).sum())) > 0:
        evidence["dispersion_within_classes"] = within / (rows - len(classes))
    return evidence


def _first_dispersion(glm: Glm, settings: Settings, evidence: dict[str, Any]) -> tuple[float, str]:
    """The dispersion, and its source: "fixed", "rows" or "classes".

    If the source is "classes", the value is only a start, and the dispersion is sampled.
    """
    prior = settings.priors.get(DISPERSION, "flat")
    if settings.dispersion or not glm.family.has_dispersion:
        if prior != "flat":
            raise InputError("The dispersion is fixed here, so it takes no prior.")
        return settings.dispersion or 1.0, "fixed"
    spare, within = evidence["degrees_of_freedom"], evidence.get("dispersion_within_classes")
    scattered = spare and evidence["deviance"] > 1e-12 * evidence["null_deviance"] > 0
    between = evidence["deviance"] / spare if scattered else None
    if prior != "flat":
        return between or within or max(prior), "classes"
    if between and spare >= (_ENOUGH_SPARE if within else _LEAST_SPARE):
        return between, "classes"
    if within:
        return within, "rows"
    raise InputError(
        f"The dispersion cannot be estimated: {evidence['classes']} classes leave too little "
        f"scatter about {len(glm.card.terms)} terms. Fix it with --dispersion, or give it a prior."
    )


def _summaries(best: Optimum, dispersion: float, draws: Floats) -> dict[str, Floats]:
    lower, upper = np.quantile(draws, entropic.INTERVAL, axis=0)
    errors = np.linalg.norm(best.spread(), axis=1) * np.sqrt(dispersion)
    above = (draws >= 0).mean(axis=0)
    return {
        "maximum_likelihood": np.where(best.unbounded, np.nan, best.coefficients),
        "std_error": np.where(best.unbounded, np.nan, errors),
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0, ddof=1),
        "lower": lower,
        "upper": upper,
        "significance": np.minimum(above, 1 - above),
    }


def _rows(columns: dict[str, Floats]) -> list[dict[str, float | None]]:
    rows = np.column_stack(list(columns.values())).tolist()
    return [{k: v if v == v else None for k, v in zip(columns, row, strict=True)} for row in rows]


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
