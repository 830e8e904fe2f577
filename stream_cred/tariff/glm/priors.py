"""Independent normal priors, from what the user gave and defaults for the rest."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stream_cred.errors import InputError, quoted
from stream_cred.jit.compile import Floats
from stream_cred.rate_card.card import Term
from stream_cred.rate_card.expressions import expression
from stream_cred.tariff.contents import Prior
from stream_cred.tariff.glm.formula import INTERCEPT
from stream_cred.tariff.glm.likelihood import Glm

# The keys of priors that name no term or factor.
DISPERSION = "dispersion"
OTHERS = "*"

_LEAST_SD = 1e-100  # a smaller one would make the precision overflow
_THETA_SD = 3.0  # about as weak a prior, on a unifed's θ, as 1 is on its logit
_TERMS_IN_MESSAGE = 30


class Priors(NamedTuple):
    centre: Floats
    precision: Floats  # 0 where flat
    dispersion: tuple[float, float] | None  # a normal cut at zero; None is flat in log φ


def resolve(stated: Mapping[str, Prior], glm: Glm) -> Priors:
    """Each term's prior: the one `stated` under its most exact name, or else the default."""
    terms = glm.card.terms
    _check_names(stated, terms)
    centre = np.zeros(len(terms))
    sd = np.full(len(terms), np.inf)
    for place, default in enumerate(_defaults(glm)):
        matches = [stated[name] for name in _names(terms[place]) if name in stated]
        prior = matches[0] if matches else default
        if prior != "flat":
            centre[place], sd[place] = prior
    precision = np.maximum(sd, _LEAST_SD) ** -2.0
    dispersion = stated.get(DISPERSION, "flat")
    return Priors(centre, precision, None if dispersion == "flat" else dispersion)


def _check_names(stated: Mapping[str, Prior], terms: Sequence[Term]) -> None:
    known = {DISPERSION, OTHERS}
    for term in terms:
        known.update(_names(term))
    unknown = stated.keys() - known
    if unknown:
        examples = ", ".join(term.name for term in terms[:_TERMS_IN_MESSAGE])
        raise InputError(
            f"The prior {quoted(min(unknown))} names no term or factor. Use {OTHERS}, "
            f"{DISPERSION}, a factor, or one of {examples}."
        )


def _names(term: Term) -> list[str]:
    """The names that a term's prior may have, the most exact first."""
    if term.name == INTERCEPT:
        return [INTERCEPT, INTERCEPT.lower()]
    texts = [*term.levels, *term.numbers]
    if len(texts) != 1:  # an interaction belongs to no one factor
        return [term.name, OTHERS]
    [text] = texts
    return [term.name, text, f"C({text})", *expression(text).names, OTHERS]


def _defaults(glm: Glm) -> list[Prior]:
    """Weak priors: a level, or a standard deviation of a number, may scale a rate by about e."""
    terms = glm.card.terms
    unit = _predictor_unit(glm)
    # Without an intercept, the other terms must carry the overall mean.
    has_intercept = any(term.name == INTERCEPT for term in terms)
    centres = np.zeros(len(terms)) if has_intercept else glm.flat_start()
    priors: list[Prior] = []
    for term, centre, column in zip(terms, centres, glm.design.T, strict=True):
        if term.name == INTERCEPT:
            priors.append("flat")
        else:
            priors.append((centre, unit / _column_scale(term, column)))
    return priors


def _predictor_unit(glm: Glm) -> float:
    """A change in the linear predictor that scales a typical rate by about e."""
    typical_rate = float(np.sqrt(np.average(glm.y**2, weights=glm.weight)))
    match glm.card.link:
        case "identity":
            return 2 * typical_rate
        case "inverse":
            return 2 / typical_rate
        case "canonical":
            return _THETA_SD
        case _:
            return 1.0


def _column_scale(term: Term, column: Floats) -> float:
    """1 for a level. For a number, its standard deviation, or its size if it is constant."""
    if not term.numbers:
        return 1.0
    return float(column.std() or abs(column[0]))
